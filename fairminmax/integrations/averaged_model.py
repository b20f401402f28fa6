"""The averaged model, shown to a framework that only ever looks at the model's own parameters."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from fairminmax.optim import HedgeOGDOptimizer
from fairminmax.optim._torch.tensors import is_sharded, local, reshard, sharded_like

_ITERATE = "last_iterate"


class AveragedModel:
    """Lends the average to the model between steps, and for good once training ends.

    A loan starts when the model is evaluated or any part of it is asked for its `state_dict`, and
    lasts until the next step, so that every hook in between finds the weights that were scored.
    Training has to resume from the last iterate, the parameters that the last step left, so these
    travel in the optimizer's state.
    """

    def __init__(self, optimizer: HedgeOGDOptimizer, model: nn.Module) -> None:
        self.optimizer, self._model = optimizer, model
        self._loan: _Loan | None = None
        self._final_iterate: dict[int, Tensor] | None = None
        self._between_steps = False
        self._watching: list[Any] = []
        optimizer.register_step_pre_hook(self._before_step)
        optimizer.register_state_dict_post_hook(self._add_iterate)
        optimizer.register_load_state_dict_pre_hook(self._before_loading)

    def start_training(self) -> None:
        self._final_iterate = None

    def start_step(self) -> None:
        self._between_steps = False
        self.take_back()

    def end_step(self) -> None:
        self._between_steps = True
        if not self._watching and self.optimizer.keeps_average:
            hook = _BeforeStateDict(self.offer)
            self._watching = [
                module.register_state_dict_pre_hook(hook) for module in self._model.modules()
            ]

    def pause(self) -> None:
        """An epoch or a validation is over, and hooks may now keep the model."""
        if self._between_steps and self.optimizer._algorithm.block is None:
            self.lend()
        else:  # With blocks, a hook may call `flush`, which needs the last iterate.
            self.take_back()

    def end_training(self, *, adopt: bool = True) -> None:
        """With `adopt`, the model keeps the average. Either way it is left alone from now on."""
        self._between_steps = False
        while self._watching:
            self._watching.pop().remove()
        if self.optimizer.keeps_average and self._final_iterate is None:
            was_lent, edits = self._loan is not None, self.take_back()
            self._final_iterate = self.iterate()
            if adopt or was_lent:
                self.optimizer.adopt_average(force=bool(edits))
            _write(edits)

    def offer(self) -> None:
        """Lend the average until the next step, unless one is under way."""
        if self._between_steps:
            self.lend()

    def lend(self) -> None:
        """Until `take_back`, the model holds the average."""
        if self._loan is None and self._final_iterate is None and self.optimizer.keeps_average:
            self._loan = _Loan(self.optimizer, self._model, list(self._trained().values()))

    def take_back(self) -> list[tuple[Tensor, Tensor]]:
        """End the loan. What was changed meanwhile, as by pruning, stays so, and is returned."""
        if self._loan is None:
            return []
        loan, self._loan = self._loan, None
        return loan.close()

    @contextmanager
    def lent(self) -> Iterator[None]:
        already = self._loan is not None
        self.lend()
        try:
            yield
        finally:
            if not already and not self._between_steps:
                self.take_back()

    def iterate(self) -> dict[int, Tensor]:
        """A copy of the parameters that have an average, by their position in the optimizer."""
        if self._final_iterate is not None:
            return self._final_iterate
        was_lent, edits = self._loan is not None, self.take_back()
        iterate = {
            position: p.detach().to(p.device if is_sharded(p) else "cpu", copy=True)
            for position, p in self._trained().items()
        }
        if was_lent:
            self.lend()
            _write(edits)
        return iterate

    @torch.no_grad()
    def restore(self, iterate: dict[int, Tensor]) -> None:
        parameters = self._parameters()
        for position, value in iterate.items():
            # The optimizer refuses any that do not fit.
            if position < len(parameters) and parameters[position].shape == value.shape:
                parameters[position].copy_(sharded_like(parameters[position], value))

    def _parameters(self) -> list[Tensor]:
        return [p for group in self.optimizer.param_groups for p in group["params"]]

    def _trained(self) -> dict[int, Tensor]:
        stepped = self.optimizer.state  # A parameter that was frozen later is averaged too.
        numbered = enumerate(self._parameters())
        return {position: p for position, p in numbered if p.requires_grad or p in stepped}

    def _before_step(self, *_: Any) -> None:
        self.take_back()

    def _add_iterate(self, _: Optimizer, state_dict: dict[str, Any]) -> None:
        if self.optimizer.keeps_average and self.optimizer.steps:
            state_dict[_ITERATE] = self.iterate()

    def _before_loading(self, _: Optimizer, state_dict: dict[str, Any]) -> None:
        self.start_step()
        self.restore(state_dict.pop(_ITERATE, {}))


class _Loan:
    """An open `averaged()` block, which notices what others write to the model."""

    def __init__(
        self, optimizer: HedgeOGDOptimizer, model: nn.Module, trained: list[Tensor]
    ) -> None:
        self._block, self._model = ExitStack(), model
        self._block.enter_context(optimizer.averaged())
        tensors = [*trained, *model.buffers()]
        self._tensors = [t for t in tensors if t.layout is torch.strided and not t.is_meta]
        self._checksums = [_checksum(tensor) for tensor in self._tensors]

    def close(self) -> list[tuple[Tensor, Tensor]]:
        reshard(self._model)
        edits = [
            (tensor, tensor.detach().clone())
            for tensor, before in zip(self._tensors, self._checksums, strict=True)
            if not torch.equal(_checksum(tensor), before)
        ]
        self._block.close()
        _write(edits)
        return edits


def _checksum(tensor: Tensor) -> Tensor:
    """Of the bits. Torch's count of writes misses `.data`, and counts a nested `averaged()`."""
    if nn.parameter.is_lazy(tensor):
        return torch.zeros(2)
    values = local(tensor.detach()).flatten().contiguous()
    bits = values.view({1: torch.uint8, 2: torch.int16}.get(values.element_size(), torch.int32))
    return torch.stack([bits.sum(), (bits * bits).sum()]).cpu()


def _write(edits: list[tuple[Tensor, Tensor]]) -> None:
    for tensor, value in edits:
        with torch.inference_mode() if tensor.is_inference() else torch.no_grad():
            tensor.copy_(value)


class _BeforeStateDict:
    def __init__(self, action: Callable[[], None]) -> None:
        self._action = action

    def __call__(self, *_: Any) -> None:
        self._action()

    def __reduce__(self) -> tuple[Any, ...]:
        # In a copy or a pickle of the model this becomes a call that does nothing, and needs no
        # fairminmax to load: `slice` takes the hook's three arguments.
        return partial, (slice,)

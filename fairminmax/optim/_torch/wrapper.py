"""What it takes to stand in for a torch optimizer."""

import weakref
from collections import OrderedDict
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer
from torch.utils._pytree import tree_map_only

from fairminmax.optim._torch import checkpoint
from fairminmax.optim.group_sums import GroupSums
from fairminmax.optim.hedge_ogd import HedgeOGDAlgorithm

_PASS_IDS = (
    "Names and lists would be compiled anew for each batch. Pass tensors to weighted_loss: call "
    "optimizer.group_ids(group) outside the compiled function."
)
_HOOKS = (
    "step_pre",
    "step_post",
    "state_dict_pre",
    "state_dict_post",
    "load_state_dict_pre",
    "load_state_dict_post",
)


def _of_base(name: str) -> Any:
    """A property, because loading replaces the object and an alias would cut schedulers off."""
    return property(
        lambda self: getattr(self._algorithm.base, name),
        lambda self, value: setattr(self._algorithm.base, name, value),
    )


def _mode_of_base(name: str) -> Any:
    """The `train` or `eval` of a schedule-free base. Other bases have none."""

    def method(self: Any) -> Callable[[], None]:
        algorithm = self._algorithm
        switch = getattr(algorithm.base, name)

        def switch_mode() -> None:
            # It rewrites the parameters, which within `averaged()` are not the base's own.
            if not algorithm.averaged_depth:
                with algorithm.average.own_writes() if algorithm.average else nullcontext():
                    switch()

        return switch_mode

    return property(method)


class OptimizerWrapper(Optimizer):
    """Shows the base optimizer's groups and state as its own, and runs torch's hooks.

    `Optimizer.__init__` is not called, since it would erase the base's state. There is no
    catch-all `__getattr__` either: it would tell GradScaler that this unscales like a fused base.
    """

    param_groups = _of_base("param_groups")
    state = _of_base("state")
    defaults = _of_base("defaults")
    train = _mode_of_base("train")
    eval = _mode_of_base("eval")

    def __init__(self, algorithm: HedgeOGDAlgorithm) -> None:
        self.__setstate__({"_algorithm": algorithm})
        checkpoint.mark(algorithm)

    def __getstate__(self) -> dict[str, Any]:
        # Not `__dict__`: a scheduler puts a `step` there that is bound to the original.
        return {"_algorithm": self._algorithm}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Release 0.1 pickled an engine, which unpickles as the algorithm that it stands for.
        self._algorithm: HedgeOGDAlgorithm = state.get("_algorithm") or state["_engine"].upgraded()
        take_part_in_join(self._algorithm)
        # A step branches on its number, so under torch.compile it would keep recompiling.
        self._uncompiled_step = torch.compiler.disable(self._algorithm.step)
        self._uncompiled_loss = torch.compiler.disable(self._algorithm.loss.of, reason=_PASS_IDS)
        for name in _HOOKS:
            setattr(self, f"_optimizer_{name}_hooks", OrderedDict())

    @property
    def base(self) -> Optimizer:
        """The optimizer that moves the parameters."""
        return self._algorithm.base

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Train more parameters from now on."""
        self._algorithm.base.add_param_group(param_group)

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Drop the gradients, and with them the group statistics of their batches."""
        self._algorithm.base.zero_grad(set_to_none)
        self._algorithm.loss.recorder.clear()

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Update the parameters, their average and the Hedge weights; return the closure's loss."""
        args: tuple[Any, ...] = (self,) if closure is None else (self, closure)
        kwargs: dict[str, Any] = {}
        for before in self._optimizer_step_pre_hooks.values():
            if (changed := before(self, args, kwargs)) is not None:
                args, kwargs = changed
        loss = self._uncompiled_step(*args[1:], **kwargs)
        for after in self._optimizer_step_post_hooks.values():
            after(self, args, kwargs)
        return loss

    def state_dict(self) -> dict[str, Any]:
        """The base's state with Hedge's, the average and any unfinished block."""
        for before in self._optimizer_state_dict_pre_hooks.values():
            before(self)
        state_dict = checkpoint.save(self._algorithm)
        for after in self._optimizer_state_dict_post_hooks.values():
            if (changed := after(self, state_dict)) is not None:
                state_dict = changed
        return state_dict

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from `state_dict`. One that does not fit is refused, and changes nothing."""
        state_dict = state_dict.copy()
        for before in self._optimizer_load_state_dict_pre_hooks.values():
            if (changed := before(self, state_dict)) is not None:
                state_dict = changed
        checkpoint.load(self._algorithm, state_dict)
        for after in self._optimizer_load_state_dict_post_hooks.values():
            after(self)


def take_part_in_join(algorithm: HedgeOGDAlgorithm) -> None:
    """Under DDP's `model.join()`, ranks may run out of batches at different times.

    A rank that has finished answers the all-reduces of the others. The model's hook is made to
    answer the optimizer's as well, and at the end to fetch the state of the last rank to finish.
    """
    if isinstance(algorithm.model, DistributedDataParallel) and algorithm.bandit is None:
        vars(algorithm.model)["join_hook"] = _MakeJoinHook(algorithm.model, algorithm)


class _MakeJoinHook:
    def __init__(self, model: DistributedDataParallel, algorithm: HedgeOGDAlgorithm | None) -> None:
        self._model, self._algorithm = model, algorithm and weakref.ref(algorithm)

    def __reduce__(self) -> tuple[Any, ...]:
        return _MakeJoinHook, (self._model, None)  # A copy of the model has no optimizer.

    def __call__(self, **options: Any) -> Any:
        hook = type(self._model).join_hook(self._model, **options)
        algorithm = self._algorithm and self._algorithm()
        if not algorithm:
            return hook
        algorithm.agree()  # Now, while every rank is still here.
        algorithm.loss.guess_no_unit()
        return _JoinHook(self._model, hook, algorithm)


class _JoinHook:
    def __init__(
        self, model: DistributedDataParallel, model_hook: Any, algorithm: HedgeOGDAlgorithm
    ) -> None:
        self._model, self._model_hook, self._algorithm = model, model_hook, algorithm

    def main_hook(self) -> None:
        """Runs on a finished rank for each forward pass of the others."""
        self._model_hook.main_hook()
        if self._model.require_forward_param_sync:  # They joined gradients, so they now step.
            algorithm = self._algorithm
            nothing = GroupSums.zeros(len(algorithm.group_names), algorithm.weighting.device)
            algorithm.ranks.sum_(nothing.stacked())

    def post_hook(self, is_last_joiner: bool) -> None:
        self._model_hook.post_hook(is_last_joiner)
        algorithm, group = self._algorithm, self._algorithm.ranks.group
        is_last: list[Any] = [None] * algorithm.ranks.size
        dist.all_gather_object(is_last, (is_last_joiner, dist.get_rank()), group)
        if not all(last for last, _ in is_last):
            source, state = max(is_last)[1], [None]
            if dist.get_rank() == source:
                state = [tree_map_only(torch.Tensor, torch.Tensor.cpu, checkpoint.save(algorithm))]
            dist.broadcast_object_list(state, source, group)
            if not is_last_joiner and state[0] is not None:
                checkpoint.load(algorithm, state[0])
        if algorithm.average is not None:  # The model's hook has just written the parameters.
            algorithm.average.note_last_iterate()

"""The group sums of the step under way, which are added and cleared together with `.grad`."""

import weakref
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.autograd import Variable
from torch.compiler import is_dynamo_compiling
from torch.optim import Optimizer

from fairminmax.optim._torch.distributed import is_running
from fairminmax.optim._torch.tensors import total_norm
from fairminmax.optim.group_sums import GroupSums, PlainBatch, Rows, summed

# A larger batch is added up at once, rather than kept for later.
_MOST_KEPT_ROWS = 4096


class _AsGradient(torch.autograd.Function):
    """Pass `loss` through, and give `sums` to `inbox` as its gradient, whatever the loss scale."""

    @staticmethod
    def forward(ctx: Any, loss: Tensor, inbox: Tensor, sums: Tensor) -> Tensor:
        ctx.save_for_backward(sums)
        return loss.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        return gradient, ctx.saved_tensors[0].clone(), None


class BatchRecorder:
    """Records a batch when its `backward()` runs, so that a validation pass leaves no trace.

    `model.zero_grad()` and `p.grad = None` tell the optimizer nothing. So after each backward pass
    the recorder notes one parameter's gradient, and later looks whether that is still there.
    """

    def __init__(self, base: Optimizer, n_groups: int, device: torch.device) -> None:
        self._base, self._n_groups = base, n_groups
        self.clear()
        self.to(device)

    def __reduce__(self) -> tuple[Any, ...]:
        # Like `.grad`, the step under way is not copied.
        return BatchRecorder, (self._base, self._n_groups, self._zeros.device)

    def to(self, device: torch.device) -> None:
        with torch.inference_mode(False):
            nothing = GroupSums.zeros(self._n_groups, device)
            self._zeros, self._inbox = nothing.signal, nothing.stacked().requires_grad_()
        self._inbox.register_post_accumulate_grad_hook(torch.compiler.disable(self._empty_inbox))
        self.clear()

    def clear(self) -> None:
        self._sums: GroupSums | PlainBatch | None = None
        # Those of `autograd.grad`, which count only if the step has no `backward()` at all.
        self._side_sums: GroupSums | PlainBatch | None = None
        self._noted: tuple[Tensor, weakref.ref[Tensor], int] | None = None

    @property
    def has_batches(self) -> bool:
        return self._sums is not None

    def record(self, trained: Rows, signal: Rows) -> None:
        self._sums = self._joined(GroupSums.of(trained, signal, self._zeros), self._sums)

    def record_on_backward(self, loss: Tensor, trained: Rows, signal: Rows) -> Tensor:
        if is_dynamo_compiling():
            # A compiled backward pass cannot call back into Python, but it can return gradients.
            sums = GroupSums.of(trained, signal, self._zeros).stacked()
            return _AsGradient.apply(loss, self._inbox, sums)  # type: ignore[no-any-return]
        loss.grad_fn.register_prehook(  # type: ignore[union-attr]
            lambda _: self._on_backward(self._kept(trained, signal))
        )
        return loss

    def take(self) -> GroupSums | PlainBatch | None:
        """The sums of the batches whose gradients are in `.grad`, if any. Then start anew."""
        if self._noted is not None:
            if self._noted[0].grad is None and next(self._with_gradients(), None) is None:
                self.clear()
            else:
                self._drop_if_zeroed()
        sums = self._side_sums if self._sums is None else self._sums
        self.clear()
        return sums

    def _kept(self, trained: Rows, signal: Rows) -> GroupSums | PlainBatch:
        losses, slots, weight = trained
        plain = signal is trained and weight is None and not torch.is_grad_enabled()
        if plain and slots is not None and slots.ndim == 1 and slots.shape[0] <= _MOST_KEPT_ROWS:
            return PlainBatch(losses.to(self._zeros.dtype, copy=True), slots)
        return GroupSums.of(trained, signal, self._zeros)

    def _joined(
        self, new: GroupSums | PlainBatch, earlier: GroupSums | PlainBatch | None
    ) -> GroupSums | PlainBatch:
        if earlier is None:
            return new
        return summed(new, self._zeros).plus(summed(earlier, self._zeros))

    def _empty_inbox(self, inbox: Tensor) -> None:
        assert inbox.grad is not None
        sums, inbox.grad = GroupSums(*inbox.grad), None
        self._on_backward(sums)

    def _on_backward(self, sums: GroupSums | PlainBatch) -> None:
        if not torch.autograd._is_checkpoint_valid():  # False unless this pass fills all `.grad`.
            self._side_sums = self._joined(sums, self._side_sums)
            return
        if self._noted is not None:
            parameter, gradient, _ = self._noted
            if parameter.grad is None or parameter.grad is not gradient():
                self.clear()
            else:
                self._drop_if_zeroed()
        self._sums, self._noted = self._joined(sums, self._sums), None
        if is_running():  # DDP and FSDP finish the gradients in callbacks of their own.
            _after_backward(lambda: _after_backward(self._note_gradient))
        else:
            _after_backward(self._note_gradient)

    def _note_gradient(self) -> None:
        for parameter, gradient in self._with_gradients():
            self._noted = parameter, weakref.ref(gradient), gradient._version
            return

    def _drop_if_zeroed(self) -> None:
        """A gradient that was changed in place was clipped, unscaled or zeroed."""
        assert self._noted is not None
        parameter, _, version = self._noted
        if self._sums and parameter.grad is not None and parameter.grad._version != version:
            gradients = [
                g.coalesce().values() if g.is_sparse else g for _, g in self._with_gradients()
            ]
            still_there = total_norm(gradients, self._zeros.device) != 0
            self._sums = summed(self._sums, self._zeros).times(still_there)

    def _with_gradients(self) -> Iterator[tuple[Tensor, Tensor]]:
        for group in self._base.param_groups:
            for parameter in group["params"]:
                if (gradient := parameter.grad) is not None:
                    yield parameter, gradient


_after_backward = Variable._execution_engine.queue_callback

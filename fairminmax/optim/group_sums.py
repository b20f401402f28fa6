"""A batch of rows, and what it adds up to in each group."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from fairminmax.optim._torch.tensors import widest_dtype

# A mean over fewer rows than this is too noisy to be taken at face value.
TRUSTED_ROWS = 8


class Rows(NamedTuple):
    """A value for each row, with the rows' groups and weights.

    `slots` is each row's group id plus 1, so that 0 means an unknown group; or an N x K membership
    matrix; or None if the values are the K losses themselves.
    """

    values: Tensor
    slots: Tensor | None
    weight: Tensor | None


class GroupSums(NamedTuple):
    """Sums over the rows of each group. Those of several batches or processes simply add up.

    Each has K + 1 entries. Entry 0 is what the K groups lack of the total over all rows: the rows
    of unknown group, less those that overlapping groups count twice.
    """

    signal: Tensor
    """What Hedge follows, usually the loss, times the row's weight."""
    signal_weight: Tensor
    signal_rows: Tensor
    """The rows in those two sums whose weight is above 0."""
    trained_weight: Tensor
    trained_rows: Tensor
    """The rows that the gradient comes from, which differ if the signal is held out."""

    @classmethod
    def zeros(cls, n_groups: int, device: torch.device) -> "GroupSums":
        return cls(*torch.zeros(5, n_groups + 1, dtype=widest_dtype(device), device=device))

    @classmethod
    def of(cls, trained: Rows, signal: Rows, zeros: Tensor) -> "GroupSums":
        """Add up a batch. `zeros` has the shape, dtype and device of one sum."""
        values = signal.values.detach().to(zeros.dtype)
        if signal.weight is None:
            weight = rows = _by_group(torch.ones_like(values), signal.slots, zeros)
        else:
            values = values * signal.weight
            weight = _by_group(signal.weight.to(zeros.dtype), signal.slots, zeros)
            rows = _by_group((signal.weight > 0).to(zeros.dtype), signal.slots, zeros)
        total = _by_group(values, signal.slots, zeros)
        if trained.slots is signal.slots and trained.weight is None and signal.weight is None:
            return cls(total, weight, rows, weight, rows)
        ones = zeros.new_ones(len(trained.values))
        trained_weight = ones if trained.weight is None else ones * trained.weight
        trained_sums = (_by_group(each, trained.slots, zeros) for each in (trained_weight, ones))
        return cls(total, weight, rows, *trained_sums)

    def plus(self, other: "GroupSums") -> "GroupSums":
        return GroupSums(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))

    def times(self, factor: Tensor | float) -> "GroupSums":
        """The sums multiplied by `factor`. A factor of 0 also clears what is not finite."""
        stacked = self.stacked()
        return GroupSums(*torch.where(stacked.new_zeros(()) < factor, stacked * factor, 0.0))

    def stacked(self) -> Tensor:
        return torch.stack(tuple(self))

    def mean_weight(self) -> Tensor:
        """The mean weight of a row that was trained on, or 1 if there is none with any weight."""
        weight = self.trained_weight.sum()
        return torch.where(weight > 0, weight / self.trained_rows.sum(), 1.0)


def _by_group(values: Tensor, slots: Tensor | None, zeros: Tensor) -> Tensor:
    if slots is None:  # K losses are exact, so each stands for enough rows.
        return torch.cat([zeros[:1], TRUSTED_ROWS * values])
    if slots.ndim == 1:
        return zeros.scatter_add(0, slots, values)
    sums = values @ slots.to(values.dtype)
    return torch.cat([(values.sum() - sums.sum()).unsqueeze(0), sums])


class PlainBatch(NamedTuple):
    """Unweighted losses with their slots, not yet added up.

    Adding up the batches of a whole pool at once spares a small model a tenth of each step.
    """

    losses: Tensor
    slots: Tensor


def summed(step: GroupSums | PlainBatch, zeros: Tensor) -> GroupSums:
    if isinstance(step, GroupSums):
        return step
    rows = Rows(step.losses, step.slots, None)
    return GroupSums.of(rows, rows, zeros)


def pool(
    steps: Sequence[GroupSums | PlainBatch], zeros: Tensor
) -> tuple[GroupSums, Tensor, Tensor]:
    """The sums over the usable steps, their number, and the number that were not finite."""
    if all(type(step) is PlainBatch and step[0].shape == steps[0][0].shape for step in steps):
        losses, slots = map(torch.stack, zip(*steps, strict=True))
        zeros = zeros.expand(len(steps), -1)
        signal = zeros.scatter_add(1, slots, losses)
        counts = [zeros.scatter_add(1, slots, torch.ones_like(losses))] * 4
    else:
        signal, *counts = map(torch.stack, zip(*(summed(s, zeros) for s in steps), strict=True))
    finite = signal.sum(1).abs() < torch.inf
    usable = (finite & (counts[1].sum(1) > 0)).to(signal.dtype)
    parts = signal.nan_to_num_(0.0, 0.0, 0.0), *counts
    return GroupSums(*(usable @ part for part in parts)), usable.sum(), (~finite).sum()

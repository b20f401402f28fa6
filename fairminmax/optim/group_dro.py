"""Group DRO, the usual baseline: Algorithm 1 of Sagawa, Koh, Hashimoto and Liang (2020)."""

import torch
from torch import Tensor

from fairminmax.optim.group_sums import GroupSums, Rows
from fairminmax.optim.weighting import GroupWeighting

DEFAULT_STEP = 0.01


class GroupDROWeighting(GroupWeighting):
    """q <- q exp(step x the groups' means in this batch), normalised; the loss is q . means.

    Unlike Hedge's, the weights see a batch before its gradient is taken, and a group with no row
    in the batch scores 0.
    """

    def coefficients(self, trained: Rows, signal: Rows) -> Tensor:
        sums, hedge = GroupSums.of(trained, signal, self._zeros()), self.hedge
        assert isinstance(hedge.step_size, float | int)
        gains = self._estimated_losses(sums) - self.offsets
        weights = torch.softmax(hedge.scores + hedge.step_size * gains, 0)
        slots, dtype = trained.slots, trained.values.dtype
        if slots is None:
            return weights.to(dtype)
        totals = sums.trained_weight[1:]
        by_group = torch.where(totals > 0, weights / totals, 0.0).to(dtype)
        if slots.ndim == 2:
            return (slots.to(dtype) * by_group).sum(1)
        return torch.constant_pad_nd(by_group, (1, 0)).index_select(0, slots)

    def _estimated_losses(self, sums: GroupSums) -> Tensor:
        return torch.where(sums.signal_weight > 0, sums.signal / sums.signal_weight, 0.0)[1:]

    def _play(self, rounds: Tensor, rows_so_far: Tensor) -> Tensor:
        self.hedge.update(self.losses - self.offsets, rounds=rounds)
        return self.hedge.weights

    def first_step_factor(self, mean_weight: Tensor) -> Tensor:
        return torch.ones_like(mean_weight)  # Means within a batch have no unit.

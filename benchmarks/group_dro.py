"""Group DRO on minibatches, written from Algorithm 1 of Sagawa, Koh, Hashimoto and Liang (2020)."""

import torch
from torch import Tensor


def group_means(values: Tensor, group: Tensor, like: Tensor) -> Tensor:
    """A mean for each of the groups in `like`; 0 for one that has no row."""
    counts = torch.bincount(group, minlength=len(like)).clamp_min(1)
    return torch.zeros_like(like).index_add(0, group, values) / counts


class GroupDRO:
    """q <- q exp(step x group means), normalised; the loss is q . group means.

    As in the trainers in common use, a group with no row in the batch has a mean of 0. The sums
    are scattered in O(N + K), so this is faster than an implementation with a K x N matrix.
    """

    def __init__(self, groups: int, step: float = 0.01, adjustments: Tensor | None = None) -> None:
        self.step, self.adjustments = step, adjustments
        self.weights = torch.full((groups,), 1 / groups)

    def loss(self, losses: Tensor, group: Tensor) -> Tensor:
        means = group_means(losses, group, self.weights)
        seen = means.detach() if self.adjustments is None else means.detach() + self.adjustments
        self.weights = torch.softmax(self.weights.log() + self.step * seen, 0)
        return means @ self.weights

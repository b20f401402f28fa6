"""Ways of scoring logits against labels, row by row. What cannot be scored becomes NaN."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

IGNORED = -100


class RowValues(NamedTuple):
    """One value for each row, token or output, and the mask of those that count."""

    values: Tensor
    mask: Tensor

    @classmethod
    def whole(cls, values: Tensor) -> "RowValues":
        return cls(values, torch.ones_like(values, dtype=torch.bool))

    def sums(self) -> Tensor:
        """N x 2: how many values each row has, and their sum."""
        values = widened(self.values.detach()).masked_fill(~self.mask, 0)
        columns = torch.stack([self.mask.to(values.dtype), values], -1)
        return columns.reshape(len(values), -1, 2).sum(1)

    def mean(self) -> Tensor:
        count, total = self.sums().sum(0)
        return total / count.clamp_min(1)  # type: ignore[no-any-return]

    def rows(self, which: slice) -> "RowValues":
        return RowValues(self.values[which], self.mask[which])


def widened(tensor: Tensor) -> Tensor:
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))


def row_sums(losses: RowValues, hits: RowValues | None) -> Tensor:
    """N x 4 on the CPU: `sums` of the losses, then of the hits, which are NaN if there are none."""
    first = losses.sums().cpu().double()
    second = torch.full_like(first, torch.nan) if hits is None else hits.sums().cpu().double()
    return torch.cat([first, second], 1)


@dataclass
class Task(ABC):
    """A batch's logits and labels, and what they mean."""

    logits: Tensor
    labels: Tensor

    @abstractmethod
    def losses(self) -> RowValues: ...

    def smoothed_losses(self, smoothing: float) -> RowValues:
        return self.losses()

    def hits(self) -> RowValues | None:
        """1 for a right answer and 0 for a wrong one, if answers can be right."""
        return None

    def reduced(self, losses: RowValues) -> Tensor:
        """The one number that a model makes of these losses."""
        return losses.mean()

    @property
    def n_classes(self) -> int | None:
        """The number of classes, if each row has one of them."""
        return None


class Classes(Task):
    """A class id for each row or token, and its logits in the last dimension."""

    def losses(self) -> RowValues:
        return self.smoothed_losses(0.0)

    def smoothed_losses(self, smoothing: float) -> RowValues:
        losses = F.cross_entropy(
            widened(self.logits).flatten(0, -2),
            self.labels.long().masked_fill(~self._valid, IGNORED).flatten(),
            reduction="none",
            label_smoothing=smoothing,
        )
        return self._checked(losses.view_as(self.labels))

    def hits(self) -> RowValues:
        highest, answers = self.logits.max(-1)
        hits = (answers == self.labels).float()
        return self._checked(hits.masked_fill(~highest.isfinite(), torch.nan))

    @property
    def n_classes(self) -> int | None:
        return self.logits.shape[-1] if self.labels.ndim == 1 else None

    @property
    def _valid(self) -> Tensor:
        labels = self.labels
        return (labels >= 0) & (labels < self.logits.shape[-1]) & (labels == labels.long())

    def _checked(self, values: Tensor) -> RowValues:
        counts = self.labels.long() != IGNORED
        return RowValues(values.masked_fill(counts & ~self._valid, torch.nan), counts)


class SoftClasses(Task):
    """A probability for each class."""

    def losses(self) -> RowValues:
        logits = widened(self.logits)
        return RowValues.whole(-(logits.log_softmax(-1) * self.labels.to(logits.dtype)).sum(-1))

    def hits(self) -> RowValues:
        return Classes(self.logits, self.labels.float().argmax(-1)).hits()


class YesOrNo(Task):
    """A logit for each label, which is 0 or 1: one for two classes, or several for each row."""

    def losses(self) -> RowValues:
        logits = widened(self.logits)
        targets = self.labels.to(logits.dtype).nan_to_num().clamp(0, 1)
        return self._checked(F.binary_cross_entropy_with_logits(logits, targets, reduction="none"))

    def hits(self) -> RowValues:
        hits = ((self.logits > 0) == (self.labels > 0.5)).float()
        return self._checked(hits.masked_fill(self.logits.isnan(), torch.nan))

    @property
    def n_classes(self) -> int | None:
        return 2 if self.labels.numel() == len(self.labels) and is_binary(self.labels) else None

    def _checked(self, values: Tensor) -> RowValues:
        labels = self.labels.to(values.dtype)
        counts, valid = labels != IGNORED, (labels >= 0) & (labels <= 1)
        return RowValues(values.masked_fill(counts & ~valid, torch.nan), counts)


class Regression(Task):
    def losses(self) -> RowValues:
        outputs = widened(self.logits)
        return RowValues.whole((outputs - self.labels.to(outputs.dtype)) ** 2)


def is_binary(labels: Tensor) -> bool:
    labels = labels.float()
    return bool(((labels == 0) | (labels == 1) | (labels == IGNORED)).all())


def sums_to_one(labels: Tensor) -> bool:
    return labels.shape[-1] > 1 and bool(((labels.float().sum(-1) - 1).abs() < 1e-2).all())


def next_tokens(labels: Tensor) -> Tensor:
    """The label of the following position, at each position."""
    return F.pad(labels[:, 1:], (0, 1), value=IGNORED)

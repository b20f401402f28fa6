"""What a model's output means: a logit for each class or tag, or a single one for two classes."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from fairminmax.errors import InputError
from fairminmax.evaluation.group_results import GroupMetrics
from fairminmax.evaluation.metrics import group_metrics
from fairminmax.groups.counting import MinCount
from fairminmax.optim._torch.names import Names
from fairminmax.training.batch import Batch, Batches, read_batches

IGNORED_LABEL = -100
# Class probabilities in half precision sum to 1 only this closely.
_ROUNDING = 0.02


def _single(logits: Tensor) -> bool:
    return logits.ndim == 1 or logits.shape[1] == 1


def is_multi_hot(logits: Tensor, labels: Tensor) -> bool:
    """Whether there is a label for each logit, and they cannot be one row's class probabilities."""
    if labels.ndim != 2 or labels.shape != logits.shape:
        return False
    return not ((labels.sum(1) - 1).abs() < _ROUNDING).all()


def row_losses(logits: Tensor, labels: Tensor, multi_hot: bool = False) -> Tensor:
    """A loss for each row; if `multi_hot`, for each of its tags."""
    if multi_hot or _single(logits):
        logits = logits if multi_hot else logits.reshape(-1)
        if logits.shape != labels.shape:
            raise InputError(
                f"The model gives logits of shape {tuple(logits.shape)} for labels of shape "
                f"{tuple(labels.shape)}. For multi-label targets it needs a logit for each tag."
            )
        return F.binary_cross_entropy_with_logits(logits, labels.to(logits), reduction="none")
    targets = labels.to(logits) if labels.shape == logits.shape else labels
    return F.cross_entropy(logits, targets, reduction="none")


def row_errors(logits: Tensor, labels: Tensor, multi_hot: bool = False) -> Tensor:
    if multi_hot or _single(logits):
        return ((logits.reshape(labels.shape) > 0) != labels).to(logits.dtype)
    classes = labels.argmax(1) if labels.shape == logits.shape else labels
    return (logits.argmax(1) != classes).to(logits.dtype)


def probabilities(logits: Tensor) -> Tensor:
    """N x C, in float64 on the CPU, so that confident rows keep their order."""
    logits = logits.detach().cpu().double()
    return (F.pad(logits.reshape(-1, 1), (1, 0)) if _single(logits) else logits).softmax(1)


def device_of(model: nn.Module) -> torch.device:
    return next(model.parameters()).device


class Predicted(NamedTuple):
    """A model's logits for some rows, beside what is known of the rows; all on the CPU."""

    logits: Tensor
    labels: Tensor
    group_ids: Tensor
    weight: Tensor

    @classmethod
    def joined(cls, parts: Iterable["Predicted"]) -> "Predicted":
        return cls(*(torch.cat(column) for column in zip(*parts, strict=True)))

    def with_one_class(self) -> "Predicted":
        """Class probabilities, if those are the labels, give way to the likeliest class."""
        return self._replace(labels=self.labels.argmax(1)) if self.labels.ndim == 2 else self

    def metrics(
        self, group_names: Sequence[Any], min_count: MinCount, by_label: bool = False
    ) -> GroupMetrics:
        if self.labels.ndim == 2:
            chances = self.logits.sigmoid()
            answers = (chances > 0.5).long()
        else:
            chances = probabilities(self.logits)
            answers = chances.argmax(1)
        return group_metrics(
            self.labels.numpy(),
            answers.numpy(),
            self.group_ids.numpy(),
            probabilities=chances.numpy(),
            classes=list(range(chances.shape[1])),
            group_names=group_names,
            by_label=by_label,
            min_count=min_count,
            sample_weight=self.weight.numpy(),
        )


@torch.no_grad()
def predict(model: nn.Module, batch: Batch, group_ids: Tensor) -> Predicted:
    weight = torch.ones(len(batch.labels)) if batch.weight is None else batch.weight
    labels = batch.labels.cpu()
    return Predicted(
        batch.logits(model).cpu().double(),
        labels.double() if labels.is_floating_point() else labels.long(),
        group_ids.cpu(),
        torch.as_tensor(weight).cpu().double(),
    )


def evaluate_model(
    model: nn.Module,
    batches: Batches,
    group_names: Sequence[Any],
    *,
    min_count: MinCount = 1,
    by_label: bool = False,
) -> GroupMetrics:
    """Measure how well a PyTorch classifier serves each group. The model is left in eval mode.

    Args:
        model: Gives a logit for each class or tag, or a single one for two classes.
        batches: A DataLoader of `(x, y, group)` or `(x, y, group, weight)`, as for `train_model`.
        group_names: The name of each group id.
        min_count: The rows that a group needs to count as the worst, or "auto" for the rule
            that `train_model` uses.
        by_label: Cross the groups with the label.

    Returns:
        The `group_metrics` of the model's predictions for all the rows.

    Example:
        >>> batch = torch.eye(2), torch.tensor([0, 0]), torch.tensor([0, 1])
        >>> model = nn.Linear(2, 2, bias=False)
        >>> _ = nn.init.eye_(model.weight)
        >>> evaluate_model(model, [batch], ["young", "old"]).worst_group
        'old'
    """
    model.eval()
    names, device = Names("groups", [str(name) for name in group_names]), device_of(model)
    rows = Predicted.joined(
        predict(model, batch, names.read("group", batch.group, device))
        for batch in read_batches("batches", batches, device)
    )
    if not is_multi_hot(rows.logits, rows.labels):
        rows = rows.with_one_class()
    return rows.metrics(group_names, min_count, by_label)

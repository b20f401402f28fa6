"""What a model's output means: one logit for each class, or a single one for two classes."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from fairminmax.evaluation.group_results import GroupMetrics
from fairminmax.evaluation.metrics import group_metrics
from fairminmax.groups.counting import MinCount
from fairminmax.optim._torch.names import Names
from fairminmax.training.batch import Batch, Batches, read_batches


def _single(logits: Tensor) -> bool:
    return logits.ndim == 1 or logits.shape[1] == 1


def row_losses(logits: Tensor, labels: Tensor) -> Tensor:
    if _single(logits):
        targets = labels.to(logits.dtype)
        return F.binary_cross_entropy_with_logits(logits.reshape(-1), targets, reduction="none")
    return F.cross_entropy(logits, labels, reduction="none")


def row_errors(logits: Tensor, labels: Tensor) -> Tensor:
    chosen = logits.reshape(-1) > 0 if _single(logits) else logits.argmax(1)
    return (chosen != labels).to(logits.dtype)


def probabilities(logits: Tensor) -> Tensor:
    """N x C, in float64 on the CPU, so that confident rows keep their order."""
    logits = logits.detach().cpu().double()
    return (F.pad(logits.reshape(-1, 1), (1, 0)) if _single(logits) else logits).softmax(1)


def device_of(model: nn.Module) -> torch.device:
    return next(model.parameters()).device


class Predicted(NamedTuple):
    """A model's probabilities for some rows, beside what is known of the rows; all on the CPU."""

    probabilities: Tensor
    labels: Tensor
    group_ids: Tensor
    weight: Tensor

    @classmethod
    def joined(cls, parts: Iterable["Predicted"]) -> "Predicted":
        return cls(*(torch.cat(column) for column in zip(*parts, strict=True)))

    def metrics(self, group_names: Sequence[Any], min_count: MinCount) -> GroupMetrics:
        return group_metrics(
            self.labels.numpy(),
            self.probabilities.argmax(1).numpy(),
            self.group_ids.numpy(),
            probabilities=self.probabilities.numpy(),
            classes=list(range(self.probabilities.shape[1])),
            group_names=group_names,
            min_count=min_count,
            sample_weight=self.weight.numpy(),
        )


@torch.no_grad()
def predict(model: nn.Module, batch: Batch, group_ids: Tensor) -> Predicted:
    weight = torch.ones(len(batch.labels)) if batch.weight is None else batch.weight
    return Predicted(
        probabilities(batch.logits(model)),
        batch.labels.cpu(),
        group_ids.cpu(),
        torch.as_tensor(weight).cpu().double(),
    )


def evaluate_model(
    model: nn.Module, batches: Batches, group_names: Sequence[Any], *, min_count: MinCount = 1
) -> GroupMetrics:
    """Measure how well a PyTorch classifier serves each group. The model is left in eval mode.

    Args:
        model: Gives a logit for each class, or a single one for two classes.
        batches: A DataLoader of `(x, y, group)` or `(x, y, group, weight)`, as for `train_model`.
        group_names: The name of each group id.
        min_count: The rows that a group needs to count as the worst, or "auto" for the rule
            that `train_model` uses.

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
    parts = (
        predict(model, batch, names.read("group", batch.group, device))
        for batch in read_batches("batches", batches, device)
    )
    return Predicted.joined(parts).metrics(group_names, min_count)

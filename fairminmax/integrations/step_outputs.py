"""The logits, labels and groups that a Lightning step returns, and the figures that they give."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from fairminmax.errors import InputError
from fairminmax.integrations.group_scores import crossed, group_scores, memberships
from fairminmax.integrations.tasks import (
    Classes,
    Task,
    YesOrNo,
    is_binary,
    next_tokens,
    row_sums,
    sums_to_one,
)

_MEASURED = ("logits", "label", "group")


class StepOutputs(NamedTuple):
    """One batch on the CPU. Tokens and pixels are added up at once, as their logits are large."""

    groups: list[list[Any]]
    """The groups of each row."""
    logits: Tensor | None = None
    labels: Tensor | None = None
    sums: Tensor | None = None
    shifted_hits: float = 0.0

    @classmethod
    def read(cls, outputs: Mapping[str, Any]) -> "StepOutputs":
        if missing := [name for name in _MEASURED if name not in outputs]:
            raise InputError(
                f"The step returned 'group' without {missing[0]!r}. For the worst group's metrics, "
                "return {'logits': ..., 'label': ..., 'group': ...}."
            )
        try:
            logits, labels = (torch.as_tensor(outputs[name]).detach() for name in _MEASURED[:2])
            groups = _groups_of_rows(outputs["group"])
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(
                f"The step's 'logits' and 'label' must be numbers, and 'group' must have an entry "
                f"for each row: {error}"
            ) from error
        if not logits.shape[:1] == labels.shape[:1] == (len(groups),):
            raise InputError(
                f"The step returned logits of shape {tuple(logits.shape)}, labels of shape "
                f"{tuple(labels.shape)} and {len(groups)} groups. Return one of each for each row."
            )
        if logits.ndim <= 2:
            return cls(groups, logits.cpu(), labels.cpu())
        task, shifted = _task(logits, labels.to(logits.device)), 0.0
        if isinstance(task, Classes) and task.labels.ndim == 2:
            shifted = (
                Classes(task.logits, next_tokens(task.labels)).hits().sums()[:, 1].sum().item()
            )
        return cls(groups, sums=row_sums(task.losses(), task.hits()), shifted_hits=shifted)


class Epoch:
    """All batches of one loader."""

    def __init__(self, batches: Sequence[StepOutputs]) -> None:
        self._batches = batches
        rows = [groups for batch in batches for groups in batch.groups]
        ids: dict[Any, int] = {}
        coded = [[ids.setdefault(group, len(ids)) for group in groups] for groups in rows]
        self.membership = memberships(coded, len(ids))

    def task(self) -> Task | None:
        """The rows' logits and labels together, unless they were added up batch by batch."""
        parts = [(batch.logits, batch.labels) for batch in self._batches]
        if all(logits is None for logits, _ in parts):
            return None
        try:
            logits, labels = (torch.cat(column) for column in zip(*parts, strict=True))
        except (TypeError, RuntimeError):
            raise InputError(
                "The batches' logits or labels differ in shape. Give the labels of tokens logits "
                "of the shape rows x tokens x classes."
            ) from None
        return _task(logits.double(), labels)

    def scores(self, by_label: bool) -> dict[str, float]:
        membership, class_ids = self.membership, np.zeros(self.membership.shape[1], int)
        if (task := self.task()) is None:
            sums = torch.cat([batch.sums for batch in self._batches if batch.sums is not None])
            self._refuse_unshifted(sums)
        else:
            sums = row_sums(task.losses(), task.hits())
            if count := task.n_classes:
                class_ids = task.labels.flatten().long().clamp(0, count - 1).numpy()
                membership = crossed(membership, class_ids, count) if by_label else membership
        return group_scores(sums.numpy(), membership, class_ids)

    def _refuse_unshifted(self, sums: Tensor) -> None:
        hits, shifted = sums[:, 3].sum().item(), sum(each.shifted_hits for each in self._batches)
        if shifted > 2 * hits + 5 * shifted**0.5:  # Far more than chance would give.
            raise InputError(
                "The logits match the next position's labels far better than their own, as a "
                "causal language model's do. Return logits[:, :-1] and labels[:, 1:]."
            )


def _task(logits: Tensor, labels: Tensor) -> Task:
    if labels.numel() == logits.numel():
        labels = labels.reshape(logits.shape)
        if not is_binary(labels):
            raise InputError(
                "There is one output for each label, but not every label is 0 or 1, so there is no "
                "accuracy. For a regression, return no 'group', and log the losses yourself."
            )
        if labels.ndim > 1 and sums_to_one(labels):
            return Classes(logits, labels.float().argmax(-1))
        return YesOrNo(logits, labels)
    labels = labels.squeeze(1) if labels.ndim == logits.ndim else labels
    for classes_last in (logits, logits.movedim(min(1, logits.ndim - 1), -1)):
        if labels.shape == classes_last.shape[:-1]:
            return Classes(classes_last, labels)
    raise InputError(
        f"Logits of shape {tuple(logits.shape)} do not fit labels of shape {tuple(labels.shape)}. "
        "Return a logit for each class of each label."
    )


def _groups_of_rows(group: Any) -> list[list[Any]]:
    """None, NaN and -1 mark a row of unknown group."""
    values = group.tolist() if hasattr(group, "tolist") else list(group)
    if values and isinstance(values[0], Tensor) and values[0].ndim:
        values = torch.stack(values, 1).tolist()  # The default collator turns lists on their side.
    values = [value.item() if isinstance(value, Tensor) else value for value in values]
    if any(isinstance(row, list) and len(row) > 1 for row in values):
        if not all(each in (0, 1) for row in values for each in row or ()):
            raise ValueError("several columns of groups must hold 0 and 1 alone.")
        return [[k for k, member in enumerate(row or ()) if member] for row in values]
    values = [row[0] if isinstance(row, list) and row else row for row in values]
    return [[] if pd.isna(value) is True or value in (-1, []) else [value] for value in values]

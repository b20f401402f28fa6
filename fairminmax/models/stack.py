"""The default model: cross-fitted probabilities, and a head that combines them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from fairminmax._support.arrays import Floats, Ids, thin
from fairminmax.decision.game import Evidence
from fairminmax.decision.held_out import HeldOut
from fairminmax.encoders.encoder import Encoder
from fairminmax.models.cross_fitting.fitting import CrossFitting
from fairminmax.models.cross_fitting.fold_models import (
    FoldModels,
    GroupModels,
    ModelRows,
    out_of_fold,
)
from fairminmax.models.cross_fitting.folds import NEW
from fairminmax.models.head import Head, fit_head
from fairminmax.models.kind import ModelKind, Predictor, Task, Trained
from fairminmax.models.training_set import TrainingSet, composition_of

# A limit on the probabilities that are kept for held-out rows.
_MOST_KEPT = 2**24
# Beside validation rows, the training rows of a cell count as this many at most.
_TRAINING_SAY = 100


@dataclass(frozen=True)
class StackedPredictor(Predictor):
    """P(s, c | x) = P(s | x) P(c | x, s). The head makes the second of the families' logits."""

    kind = "stack"
    label_models: Sequence[FoldModels]
    group_models: GroupModels
    head: Head

    def joint(self, rows: ModelRows) -> Floats:
        folds = np.full(len(rows), NEW)
        logits = out_of_fold(self.label_models, rows, folds)
        return self.head.joint(logits, self.group_models.probabilities(rows, folds))

    @cached_property
    def network(self) -> Any:
        from fairminmax.models.network.modules import module_of

        return module_of(self.head.weights)

    def portable(self) -> Self:
        return replace(self, label_models=[each.portable() for each in self.label_models])

    def given(self, model: Any, n_classes: int) -> Self:
        return replace(self, label_models=[each.given(model) for each in self.label_models])


class Stack(ModelKind):
    """Every row is held out in turn, so none has to be set aside."""

    name = "auto"
    reads_ngrams = True

    def label_models(self, fitting: CrossFitting, task: Task) -> list[FoldModels]:
        return fitting.built_in_families()

    def fit_on(self, task: Task, readers: Sequence[Encoder]) -> Trained:
        data, target = task.data, task.data.folded()
        encoders, rows = self.encode(task, readers)
        folds = np.full(len(rows), NEW)
        folds[target.rows] = target.folds
        ridge = task.training.ridge
        fitting = CrossFitting(
            encoders, rows, target, data.strata, folds, ridge, data.seed, task.progress
        )
        label_models, group_models = self.label_models(fitting, task), fitting.group_models

        unseen = target.rows[target.held_out]
        if not len(unseen):
            task.notes.add(
                "There are too few rows for folds, so the decision rests on the training rows."
            )
            unseen = target.rows
        # A fine-tuned backbone has seen every training row, so no fold of them is truly held out.
        head_rows = _of_known_group(
            data, data.validation if task.fine_tuned else unseen, target.rows
        )
        deciding = _of_known_group(data, data.validation, head_rows)
        most = _MOST_KEPT // (data.n_strata * data.n_classes)
        deciding = deciding[thin(data.cells[deciding], most, 0)[0]]

        used = np.union1d(head_rows, deciding)
        logits = out_of_fold(label_models, fitting.rows[used], folds[used])
        of_groups = group_models.probabilities(fitting.rows[used], folds[used])
        places = used.searchsorted(head_rows)
        head, training = fit_head(task, head_rows, logits[places], of_groups[places])

        def joint_of(some: Ids) -> Floats:
            places = used.searchsorted(some)
            return head.joint(logits[places], of_groups[places])

        predictor = StackedPredictor(fitting.rows.encoder, label_models, group_models, head)
        return Trained(
            predictor, training, _evidence(data, head_rows, deciding, joint_of), deciding
        )


def _evidence(
    data: TrainingSet, head_rows: Ids, deciding: Ids, joint_of: Callable[[Ids], Floats]
) -> Evidence:
    known = np.flatnonzero(data.groups.known)

    def held_out(data: TrainingSet, rows: Ids) -> HeldOut:
        composition = composition_of(data.shares(known)[1])
        return replace(data.held_out(rows, joint_of(rows)), composition=composition)

    support = None
    if len(data.validation) and len(others := np.setdiff1d(head_rows, data.validation)):
        # A group may have few validation rows, so its out-of-fold training rows have a say too.
        weights, cells = data.weights.copy(), data.cells[others]
        weights[others] *= np.minimum(_TRAINING_SAY / np.bincount(cells)[cells], 1)
        support = held_out(replace(data, weights=weights), np.union1d(deciding, others))
    shares, cell_shares = data.shares(head_rows)[0], data.shares(known)[1]
    return Evidence(held_out(data, deciding), support, shares, cell_shares, data.seed)


def _of_known_group(data: TrainingSet, *candidates: Ids) -> Ids:
    """The rows of known group among the first of these that has any."""
    return next(known for rows in candidates if len(known := rows[data.groups.known[rows]]))

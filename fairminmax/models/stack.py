"""The default model: cross-fitted probabilities, and a head that combines them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from fairminmax._support.arrays import Floats, Ids, take, thin
from fairminmax.decision.held_out import Evidence
from fairminmax.encoders.encoder import Encoder
from fairminmax.encoders.table.column_note import ColumnNote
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
from fairminmax.models.training_set import TrainingSet

# A limit on the probabilities that are kept for held-out rows.
_MOST_KEPT = 2**24
# Beside validation rows, the training rows of a cell count as this many at most.
_TRAINING_SAY = 100
# Among this many equal rows, a row's own label has next to no say in its prediction.
_LEAST_TIED_ROWS = 25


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

    def described(self, notes: Sequence[ColumnNote], X: Any) -> Sequence[ColumnNote]:
        return self.label_models[0].described(notes, X)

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
        data = task.data
        fitting = CrossFitting.of(
            data, *self.encode(task, readers), task.training.ridge, task.progress
        )
        target, folds = fitting.label, fitting.folds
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

        predictor = StackedPredictor(fitting.rows.encoder, label_models, group_models, head)

        def joint_of(some: Ids) -> Floats:
            places = used.searchsorted(some)
            joint = head.joint(logits[places], of_groups[places])
            # The folds would part equal rows, which no decision can do with new ones.
            tied, examples, kinds = _large_ties(fitting.rows[some], take(data.subjects, some))
            if len(tied) and not self.reads_raw:
                joint[tied] = predictor.joint(fitting.rows[some[examples]])[kinds]
            return joint

        return Trained(
            predictor, training, _evidence(data, head_rows, deciding, joint_of), deciding
        )


def _evidence(
    data: TrainingSet, head_rows: Ids, deciding: Ids, joint_of: Callable[[Ids], Floats]
) -> Evidence:
    support = None
    if len(data.validation) and len(others := np.setdiff1d(head_rows, data.validation)):
        # A group may have few validation rows, so its out-of-fold training rows have a say too.
        weights, cells = data.weights.copy(), data.cells[others]
        weights[others] *= np.minimum(_TRAINING_SAY / np.bincount(cells)[cells], 1)
        both = np.union1d(deciding, others)
        support = replace(data, weights=weights).evidence(both, joint_of(both)).held_out
    evidence = data.evidence(deciding, joint_of(deciding))
    return replace(evidence, support=support, shares=data.shares(head_rows)[0])


def _large_ties(rows: ModelRows, subjects: Ids | None) -> tuple[Ids, Ids, Ids]:
    """The rows whose features many others share, one example of each kind, and each one's kind."""
    keys = rows.encoded.keys()
    _, first, kinds, sizes = np.unique(keys, True, True, True)
    if subjects is not None:  # Copies of one row, or visits of one patient, count once.
        sizes = np.bincount(np.unique(np.stack([kinds, subjects]), axis=1)[0])
    large = (sizes >= max(_LEAST_TIED_ROWS, len(keys) // 500)) & bool(rows.encoder.width)
    tied = np.flatnonzero(large[kinds])
    return tied, first[large], (np.cumsum(large) - 1)[kinds[tied]]


def _of_known_group(data: TrainingSet, *candidates: Ids) -> Ids:
    """The rows of known group among the first of these that has any."""
    return next(known for rows in candidates if len(known := rows[data.groups.known[rows]]))

"""The rows that `fit` learns from, with their classes, groups, weights and parts."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fairminmax._support.arrays import Floats, Ids
from fairminmax.data.splits import stratified_folds, stratified_split
from fairminmax.decision.held_out import Evidence, HeldOut
from fairminmax.groups.counting import membership_matrix
from fairminmax.groups.label_coder import LabelCoder
from fairminmax.groups.weighted_groups import WeightedGroups
from fairminmax.models.cross_fitting.folds import FoldedTarget

N_FOLDS = 4
# Once this many rows are held out, further folds get no model of their own.
_ENOUGH_HELD_OUT = 60_000
_LEAST_VALIDATION_ROWS = 50
_LEAST_ROWS_FOR_FOLDS = 24


@dataclass(frozen=True)
class TrainingSet:
    """The rows of one fit.

    Attributes:
        X: The rows that have a label and a weight.
        positions: Where each of them lay in the X that `fit` was given.
        plain_ids: Each row's id among the user's own groups, or its memberships.
        plain_names: The names of those groups; none if the user gave none.
        least_rows: The rows that a group needs in order to count.
        strata: Each row's group as the models learn to tell them, or -1 if it is unknown.
        subjects: For each row, an id that keeps rows together in every split; or None.
        training: The rows that models are trained on.
        validation: The rows that are held out to choose and decide. There may be none.
    """

    X: Any
    positions: Ids
    labels: LabelCoder
    class_ids: Ids
    weights: Floats
    groups: WeightedGroups
    plain_ids: NDArray[Any]
    plain_names: tuple[str, ...]
    least_rows: int
    strata: Ids
    subjects: NDArray[Any] | None
    training: Ids
    validation: Ids
    seed: int

    @property
    def n_classes(self) -> int:
        return len(self.labels.classes)

    @property
    def n_strata(self) -> int:
        return int(self.strata.max()) + 1

    @cached_property
    def cells(self) -> Ids:
        """A number for each stratum and class, by which splits are stratified."""
        return (self.strata + 1) * self.n_classes + self.class_ids

    def holding_out(self, fraction: float, least: int = _LEAST_VALIDATION_ROWS) -> Self:
        """With this part of the training rows as validation rows, unless they would be too few."""
        rows = self.training
        if fraction * len(rows) < least:
            return replace(self, validation=rows[:0])
        parts = stratified_split(
            self.cells[rows],
            (1 - fraction, fraction),
            seed=self.seed,
            subjects=self._subjects(rows),
        )
        return replace(self, training=rows[parts[0]], validation=rows[parts[1]])

    def folded(self) -> FoldedTarget:
        """The training rows in folds. Of too few rows, none is held out."""
        rows, subjects = self.training, self._subjects(self.training)
        units = len(rows) if subjects is None else len(set(subjects.tolist()))
        class_sizes = np.bincount(self.class_ids[rows])
        folds, n_models = np.ones(len(rows), dtype=np.int64), 1
        if (
            len(rows) >= _LEAST_ROWS_FOR_FOLDS
            and min(units, np.sort(class_sizes)[-2:][0]) >= N_FOLDS
        ):
            folds = stratified_folds(self.cells[rows], N_FOLDS, seed=self.seed, subjects=subjects)
            # Only rows of a known group help to decide.
            known = int(np.count_nonzero(self.strata[rows] >= 0))
            n_models = int(min(np.ceil(N_FOLDS * _ENOUGH_HELD_OUT / max(known, 1)), N_FOLDS))
        weights, cells = self.weights[rows], self.cells[rows]
        return FoldedTarget(
            rows, self.class_ids[rows], self.n_classes, weights, folds, n_models, cells
        )

    def held_out(self, rows: Ids, joint: Floats) -> HeldOut:
        """These rows, with their P(stratum, class | x)."""
        return HeldOut(
            joint.astype(np.float32),
            self.class_ids[rows],
            self.weights[rows],
            self.strata[rows],
            self.groups.group_ids[rows],
            len(self.groups.keys),
            self.plain_ids[rows],
            rows if self.subjects is None else self.subjects[rows],
        )

    def evidence(self, rows: Ids, joint: Floats) -> Evidence:
        """What these held-out rows say, with their P(stratum, class | x)."""
        shares, cell_shares = self.shares(np.flatnonzero(self.groups.known))
        held_out = replace(self.held_out(rows, joint), composition=composition_of(cell_shares))
        return Evidence(
            held_out, None, shares, cell_shares, self.seed, self.plain_names, self.least_rows
        )

    def shares(self, rows: Ids) -> tuple[Floats, Floats]:
        """Among these rows of known group, P(stratum, class) and P(group, stratum, class)."""
        shape, weights = (self.n_strata, self.n_classes), self.weights[rows]
        members = membership_matrix(self.cells[rows] - self.n_classes, shape[0] * shape[1])
        cells = (members * (weights / weights.sum())).T
        by_group = (self.groups.membership(rows) @ cells).toarray()
        return cells.sum(0).reshape(shape), by_group.reshape(-1, *shape)

    def _subjects(self, rows: Ids) -> NDArray[Any] | None:
        return None if self.subjects is None else self.subjects[rows]


def composition_of(cell_shares: Floats) -> Floats:
    """K x strata x classes: P(stratum, class | group), from P(group, stratum, class)."""
    return np.asarray(cell_shares / np.maximum(cell_shares.sum((1, 2), keepdims=True), 1e-300))

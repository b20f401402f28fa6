"""Rows that no model has trained on, and how any decision fares on them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fairminmax._support.arrays import Floats, Ids, thin
from fairminmax.decision.decision import CurvePoint, Rules
from fairminmax.groups.counting import membership_matrix

# A group's measured error is shrunk toward what the probabilities expect, as if by this many rows.
SHRINKAGE_ROWS = 50
# Limits on the probabilities that each round of Hedge reads.
_MOST_PLAYED, _LEAST_PLAYED_ROWS = 200_000, 4000


@dataclass(frozen=True)
class HeldOut:
    """Held-out rows. A stratum is a group as the models know it, not crossed with the label.

    Attributes:
        joint: N x strata x classes: each row's P(stratum, class | x).
        class_ids: Each row's class.
        weights: Each row's weight.
        strata: Each row's stratum, or -1.
        group_ids: Each row's id among the groups that Hedge weighs, or its memberships.
        n_groups: K, the number of those groups.
        plain_ids: Likewise among the user's own groups, which requirements compare.
        subjects: Each row's subject, as a number.
        composition: K x strata x classes: the parts of each such group. Without it, measured errors
            are taken as they are.
    """

    joint: Floats
    class_ids: Ids
    weights: Floats
    strata: Ids
    group_ids: NDArray[Any]
    n_groups: int
    plain_ids: NDArray[Any]
    subjects: Ids
    composition: Floats | None = None

    def __getitem__(self, rows: Any) -> Self:
        by_row = "joint", "class_ids", "weights", "strata", "group_ids", "plain_ids", "subjects"
        return replace(self, **{name: getattr(self, name)[rows] for name in by_row})

    def thinned(self, most: int, seed: int) -> Self:
        """About `most` rows at most, reweighted so that every cell keeps its total weight."""
        rows, factors = thin((self.strata + 1) * self.joint.shape[2] + self.class_ids, most, seed)
        return replace(self[rows], weights=self.weights[rows] * factors)

    def error_rates(self, answers: Ids) -> tuple[Floats, Floats]:
        """Each group's rows, and the part of them that is wrong. Weights play no part."""
        members = membership_matrix(self.group_ids, self.n_groups)
        counts = np.diff(members.indptr).astype(np.float64)
        return counts, members @ (answers != self.class_ids) / np.maximum(counts, 1)

    @cached_property
    def _by_class(self) -> Floats:
        return np.ascontiguousarray(self.joint.transpose(2, 1, 0), dtype=np.float32)

    @cached_property
    def _group_means(self) -> Any:
        members = membership_matrix(self.group_ids, self.n_groups)
        totals = np.maximum(members @ self.weights, 1e-300)
        return sparse.diags_array(1 / totals) @ members @ sparse.diags_array(self.weights)

    @cached_property
    def _expected_means(self) -> Floats:
        """Classes x strata x N: how far each row stands for a stratum and a class."""
        mass = self._by_class * (self.weights / self.weights.mean()).astype(np.float32)
        return np.asarray(mass / (mass.sum(2, keepdims=True) + 1e-30))

    @cached_property
    def effective_rows(self) -> Floats:
        squares = (self._group_means * self._group_means).sum(1)
        return np.asarray(np.divide(1, squares, out=np.zeros_like(squares), where=squares > 0))

    @property
    def measured(self) -> Any:
        """Which groups have an error to speak of."""
        return (self.effective_rows > 0) | (self.composition is not None)

    @property
    def standard_error(self) -> float:
        """The most that the standard error of the smallest group's error rate can be."""
        return float(0.5 / np.sqrt(self.effective_rows.min() + SHRINKAGE_ROWS))

    def errors(self, costs: Floats) -> tuple[Floats, Floats]:
        """For T x strata x classes costs, the T overall error rates and the T x K of the groups."""
        scores = self._scores(costs)
        # Of classes that tie, the first is predicted.
        chosen, taken = scores == scores.max(0), np.zeros(scores.shape[1:], dtype=bool)
        for of_class in chosen:
            of_class &= ~taken
            taken |= of_class
        overall, errors = self._means(~self._of_true_class(chosen))
        if self.composition is None:
            return overall, errors
        right = self._expected_means @ chosen.transpose(0, 2, 1).astype(np.float32)
        expected = 1 - np.tensordot(right, self.composition, ([1, 0], [1, 2]))
        trust = self.effective_rows / (self.effective_rows + SHRINKAGE_ROWS)
        return overall, trust * errors + (1 - trust) * expected

    def cautious_errors(self, costs: Floats) -> tuple[Floats, Floats]:
        """Each group's error plus its standard error: a small group may be worse than it looks."""
        overall, errors = self.errors(costs)
        variances = np.maximum(errors * (1 - errors), 0) / (self.effective_rows + SHRINKAGE_ROWS)
        return overall, errors + np.sqrt(variances)

    def losses(self, costs: Floats) -> tuple[Floats, Floats]:
        """Likewise the log losses."""
        scores = self._scores(costs) + np.float32(1e-15)
        return self._means(np.log(scores.sum(0).T / self._of_true_class(scores)))

    def losses_of(self, chances: Floats) -> tuple[float, float]:
        """The log loss of N x classes `chances`: overall, and in the worst group."""
        losses = -np.log(chances[np.arange(len(chances)), self.class_ids] + 1e-15)
        return float(np.average(losses, weights=self.weights)), float(
            max(self._group_means @ losses)
        )

    def point(self, tradeoff: float, costs: Floats) -> CurvePoint:
        (error, errors), (loss, losses) = self.errors(costs[None]), self.losses(costs[None])
        worst_error, worst_loss = (float(each[0, self.measured].max()) for each in (errors, losses))
        return CurvePoint(
            tradeoff, 1 - float(error[0]), 1 - worst_error, float(loss[0]), worst_loss
        )

    def _scores(self, costs: Floats) -> Floats:
        """Classes x T x N."""
        return np.ascontiguousarray(costs.transpose(2, 0, 1), dtype=np.float32) @ self._by_class

    def _of_true_class(self, values: Any) -> Any:
        return values[self.class_ids, :, np.arange(len(self.class_ids))]

    def _means(self, values: Any) -> tuple[Floats, Floats]:
        values = values.astype(np.float64)
        return self.weights @ values / self.weights.sum(), (self._group_means @ values).T


@dataclass(frozen=True)
class Evidence:
    """All that a decision is made from. Every kind of model gives it.

    Attributes:
        held_out: The rows on which the decision is measured.
        support: Those rows or others, if more should have a say in choosing it.
        shares: P(stratum, class) among the rows that the probabilities were learned from.
        cell_shares: K x strata x classes: the part of all rows that is in each group too.
        group_names: Those of the user's own groups; none if the user gave none.
        least_rows: The held-out rows that a group's rate needs to count in a requirement.
        trained: For a network that Hedge has trained already, the rules that it came with.
        own_costs: The costs that give a network's own answers, which rest on its training rows.
        stratified: For a network, the held-out rows' probabilities with its groups inferred.
    """

    held_out: HeldOut
    support: HeldOut | None
    shares: Floats
    cell_shares: Floats
    seed: int
    group_names: tuple[str, ...]
    least_rows: int
    trained: Rules | None = None
    stratified: Floats | None = None
    own_costs: Floats | None = None

    def affordable(self, rows: HeldOut) -> HeldOut:
        """Few enough of the rows for Hedge to read them in every round."""
        most = _MOST_PLAYED // (self.shares.shape[1] + self.shares.size // 8)
        return rows.thinned(max(most, _LEAST_PLAYED_ROWS), self.seed)

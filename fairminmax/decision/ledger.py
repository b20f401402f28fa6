"""Held-out rows as requirements see them: sets of rows, and the outcomes in each set."""

from functools import cached_property

import numpy as np
from scipy import sparse

from fairminmax._support.arrays import Floats, Ids
from fairminmax.decision.figures import ACCURACY, OUTCOMES, PRECISION, RECALL, Rate, outcomes_of
from fairminmax.decision.held_out import SHRINKAGE_ROWS, HeldOut
from fairminmax.decision.objective import Objective
from fairminmax.decision.sets import Sets
from fairminmax.groups.counting import membership_matrix


class Ledger:
    """Counts what any answers do to the held-out rows.

    Attributes:
        sets: All rows, the user's groups and Hedge's cells, and which of their rates count.
        outcomes: Classes x answers: the outcome of each pair.
        costs: Classes x answers, scaled so that the mean mistake costs 1.
        within: Sets x (strata x classes): the chance that such a row is in the set.
    """

    def __init__(self, rows: HeldOut, n_groups: int, objective: Objective, least: int) -> None:
        self.rows, self.positive, self._options = rows, objective.positive, (n_groups, objective)
        n_rows, n_strata, n_classes = rows.joint.shape
        self.joint = rows.joint.reshape(n_rows, -1).astype(np.float64)
        self.weights = rows.weights / rows.weights.sum()
        classes = np.arange(n_classes)
        self.outcomes = outcomes_of(classes[:, None], classes, objective.positive)
        costs = 1 - np.eye(n_classes) if objective.costs is None else objective.costs
        costs = costs - costs.diagonal()[:, None]
        self.costs = costs * (n_classes - 1) / (self.weights @ costs.sum(1)[rows.class_ids] or 1)

        groups = membership_matrix(rows.plain_ids, n_groups)
        cells = membership_matrix(rows.group_ids, rows.n_groups)
        self._members = sparse.vstack([np.ones((1, n_rows)), groups, cells], format="csr")
        self._weighted = sparse.csr_array(self._members * self.weights)
        if_right = np.eye(len(OUTCOMES))[self.outcomes[rows.class_ids, rows.class_ids]]
        self.sets = Sets(n_groups, self._members @ if_right, least)
        self.totals = self._weighted @ if_right
        strata = rows.strata if n_strata > 1 else np.zeros(n_rows, dtype=np.int64)
        kinds = np.where(strata < 0, -1, strata * n_classes + rows.class_ids)
        parts = (self._weighted @ membership_matrix(kinds, n_strata * n_classes).T).toarray()
        self.within = parts / np.maximum(parts[0], 1e-300)
        self.within[0] = 1

    def of_rows(self, rows: HeldOut) -> "Ledger":
        """A ledger of some of the rows, in which the same groups count."""
        other = Ledger(rows, *self._options, 1)
        other.sets = self.sets
        return other

    def scores(self, gains: Floats) -> Floats:
        return self.joint @ gains.reshape(-1, gains.shape[-1])

    def counts(self, answers: Ids) -> Floats:
        """Sets x outcomes: the part of all the rows' weight that has each."""
        outcomes = self.outcomes[self.rows.class_ids, answers]
        return np.asarray(self._weighted @ np.eye(len(OUTCOMES)).take(outcomes, 0))

    def mean_cost(self, answers: Ids) -> float:
        return float(self.weights @ self.costs[self.rows.class_ids, answers])

    def cell_errors(self, answers: Ids, counts: Floats) -> Floats:
        """As `HeldOut.errors`: each cell's is drawn toward what the probabilities expect."""
        n_classes, cells = len(self.costs), self.sets.places("cells")
        chosen = np.eye(n_classes).take(answers, 0).T * self.weights
        right = (chosen @ self.joint).reshape(n_classes, -1, n_classes).diagonal(0, 0, 2).ravel()
        expected = 1 - self.within[cells] @ right / (self.within[cells] @ self._mass + 1e-300)
        trust = self.cell_rows / (self.cell_rows + SHRINKAGE_ROWS)
        measured = 1 - np.nan_to_num(ACCURACY.of(counts[cells]))
        return np.asarray(trust * measured + (1 - trust) * expected)

    def denominators(self, rate: Rate) -> Floats:
        """Each set's total for `rate`. A precision's depends on the answers, so is a guess."""
        return np.maximum((RECALL if rate == PRECISION else rate).totals(self.totals), 1e-12)

    def effective_rows(self, answers: Ids, rate: Rate) -> Floats:
        """For each set, how many independent rows of equal weight its `rate` is worth."""
        among = np.isin(self.outcomes[self.rows.class_ids, answers], rate.among)
        subjects = np.unique(self.rows.subjects, return_inverse=True)[1]
        by_subject = (self._weighted * among) @ membership_matrix(subjects, subjects.max() + 1).T
        return np.asarray(by_subject.sum(1) ** 2 / ((by_subject * by_subject).sum(1) + 1e-300))

    @cached_property
    def cell_rows(self) -> Floats:
        return self.rows.effective_rows

    @cached_property
    def _mass(self) -> Floats:
        return np.asarray(self.weights @ self.joint)

    def along_thresholds(self, scores: Floats) -> tuple[Floats, Floats, Floats]:
        """What adding each of many offsets to the positive class's score does.

        Returns the offsets, and the counts and the mean cost at each. An offset lies midway between
        two rows, so it never parts rows that tie.
        """
        others = scores.copy()
        others[:, self.positive] = -np.inf
        rival, lead = others.argmax(1), others.max(1) - scores[:, self.positive]
        levels = np.unique(lead)
        levels = np.concatenate([[levels[0] - 1e-6], levels, [levels[-1] + 1e-6]])
        apart = np.diff(levels) > 1e-9 * np.abs(scores).max()
        edges = ((levels[1:] + levels[:-1]) / 2)[apart]
        nearest = np.searchsorted(edges, 0) + np.arange(-100, 100)
        places = np.concatenate([np.linspace(0, len(edges) - 1, 200).astype(int), nearest])
        edges = edges[np.unique(places.clip(0, len(edges) - 1))]
        steps = membership_matrix(np.searchsorted(edges, lead), len(edges) + 1)[:-1]

        class_ids, one_hot = self.rows.class_ids, np.eye(len(OUTCOMES))
        change = one_hot[self.outcomes[class_ids, self.positive]]
        change -= one_hot[self.outcomes[class_ids, rival]]
        changes = [((steps * column) @ self._weighted.T).toarray() for column in change.T]
        counts = self.counts(rival) + np.stack(changes, -1).cumsum(0)
        dearer = self.costs[class_ids, self.positive] - self.costs[class_ids, rival]
        costs = self.mean_cost(rival) + (steps @ (self.weights * dearer)).cumsum()
        return edges, np.where(counts < 1e-13, 0, counts), costs

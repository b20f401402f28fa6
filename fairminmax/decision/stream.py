"""The paper's game, carried on after the fit: score each row, then learn from it.

Rows are summed into rounds of a fixed size, and the model changes only when a round ends. The
result thus does not depend on how the rows were cut into batches, and no row is kept.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from fairminmax._support.arrays import Floats, Ids
from fairminmax.decision.alerts import CellWatch
from fairminmax.decision.correction import Correction
from fairminmax.decision.decision import Decision, decided_probabilities
from fairminmax.decision.game import LEAST_AUTO_TRADEOFF
from fairminmax.decision.stream_hedge import StreamHedge
from fairminmax.decision.stream_tally import StreamTally

ROUND_ROWS = 100
# A model of an earlier release has no shares and no promise, and takes them from this many rows.
LEARNING_ROWS = 1000
_ROWS_BETWEEN_TESTS = 500
# The part of the chance of a false alert that is kept for cells that appear later.
_LATER_CELLS = 0.2


class Batch(NamedTuple):
    """N labelled rows.

    Attributes:
        joint: Their P(stratum, class | x).
        features: What the correction reads.
        members: The sparse N x groups matrix of ones, in which group 0 holds every row.
        given: The answers that were given at the time, or -1.
    """

    joint: Floats
    features: Any
    class_ids: Ids
    weights: Floats
    members: Any
    given: Ids


@dataclass
class Stream:
    """All that updating has learned.

    Attributes:
        gains: The decision's, as Hedge has moved them.
        cell_of: Groups x classes: the cell of such a row, or -1.
        strata: Groups x strata x classes: the rows' weight, spread as the model infers it.
        totals: P(stratum, class) in the fit.
        hedge: None while there are no cells yet.
        later_cells: The group and the class (-1 for all) of each cell that the fit did not have.
    """

    gains: Floats
    correction: Correction
    tally: StreamTally
    cell_of: Ids
    strata: Floats
    by_label: bool
    least_rows: int
    round_weight: float = 0.0
    totals: Floats | None = None
    hedge: StreamHedge | None = None
    watches: list[CellWatch] = field(default_factory=list)
    later_cells: list[list[int]] = field(default_factory=list)

    @classmethod
    def start(
        cls, decision: Decision, cell_of: Ids, n_features: int, by_label: bool, least_rows: int
    ) -> Self:
        """From the fitted decision. `cell_of` has a row for each of the fit's groups."""
        n_strata, n_classes = decision.rules.costs.shape[1:]
        cell_of = np.vstack([np.full(n_classes, -1), cell_of])
        counts = np.zeros((3, len(cell_of), n_classes, n_classes))
        stream = cls(
            np.array(decision.gains),
            Correction.zero(n_features, n_classes),
            StreamTally(counts, counts.copy()),
            cell_of,
            np.zeros((len(cell_of), n_strata, n_classes)),
            by_label,
            least_rows,
        )
        if (cells := decision.cells) and decision.errors is not None:
            if stream.gains.ndim == 2:  # A class that the fit never saw must not be ruled out.
                stream.gains[:, ~cells.totals.any(0)] = 1
            stream._begin(decision, cells.shares, cells.totals, decision.errors, cells.counts)
        return stream

    def add_groups(self, count: int) -> None:
        self.tally.add_groups(count)
        self.cell_of = np.pad(self.cell_of, ((0, count), (0, 0)), constant_values=-1)
        self.strata = np.pad(self.strata, ((0, count), (0, 0), (0, 0)))

    def probabilities(self, joint: Floats, features: Any) -> Floats:
        return self._corrected(joint, self.correction.shifts(features))

    def learn(self, batch: Batch, decision: Decision) -> None:
        """Score the rows in their order, and learn from them."""
        before, n_rows, pairs = self.tally.rows, len(batch.class_ids), batch.members.indptr
        rows = np.repeat(np.arange(n_rows), np.diff(pairs))
        slots = batch.members.indices * self.cell_of.shape[1] + batch.class_ids[rows]
        cells, wrong = np.empty_like(slots), np.empty(n_rows, dtype=bool)
        start = 0
        while start < n_rows:
            end = min(start + ROUND_ROWS - (before + start) % ROUND_ROWS, n_rows)
            span = slice(pairs[start], pairs[end])
            cells[span] = self.cell_of.take(slots[span])
            wrong[start:end] = self._add(batch, slice(start, end), rows[span] - start, slots[span])
            if not (before + end) % ROUND_ROWS:
                self._end_round(decision, before + end)
            start = end
        for cell in np.unique(cells[cells >= 0]):
            own = np.unique(rows[cells == cell])
            self.watches[cell].see(wrong[own], before + own + 1)

    def _corrected(self, joint: Floats, shifts: Floats) -> Floats:
        factors = np.exp(self.correction.trust * (shifts - shifts.max(1, keepdims=True)))
        return decided_probabilities(joint * factors[:, None], self.gains)

    def _add(self, batch: Batch, part: slice, rows: Ids, slots: Ids) -> NDArray[np.bool_]:
        """Add rows of one round. `rows` and `slots` pair each with each of its groups."""
        joint, features, class_ids = batch.joint[part], batch.features[part], batch.class_ids[part]
        weights, given, n_classes = batch.weights[part], batch.given[part], joint.shape[2]
        shifts = self.correction.shifts(features)
        answers = self._corrected(joint, shifts).argmax(1)
        scored = np.where(given < 0, answers, given)
        self.tally.add(slots, scored[rows], weights[rows])
        self.round_weight += weights.sum()

        cells = self.cell_of.take(slots)
        strata = joint[np.arange(len(joint)), :, class_ids] + 1e-300  # P(stratum | x, class)
        strata /= strata.sum(1, keepdims=True)
        if self.strata.shape[1] == 1:  # A network's game has one stratum, whatever is inferred.
            strata = strata.sum(1, keepdims=True)
        if (homeless := (cells < 0) & ((slots >= n_classes) | (self.hedge is None))).any():
            places: Any = slots[homeless] // n_classes, slice(None), slots[homeless] % n_classes
            np.add.at(self.strata, places, (strata * weights[:, None])[rows[homeless]])
        if (hedge := self.hedge) is None:
            return np.asarray(scored != class_ids)

        rows, cells, size = rows[cells >= 0], cells[cells >= 0], len(hedge.weights)
        has_cell = np.bincount(rows, minlength=len(joint)) > 0
        # Labels come late, so Hedge scores what the model would answer now, or it would overshoot.
        for sums, values in zip(
            hedge.pending, (weights, weights * (answers != class_ids)), strict=True
        ):
            sums[:-1] += np.bincount(cells, values[rows], size)
            sums[-1] += values @ has_cell
        # Under costs or requirements Hedge's weight is only part of a price, so rows weigh alike.
        chances = joint.sum(1)
        emphasis: Floats = np.ones(len(joint))
        if self.gains.ndim == 2:
            chances = decided_probabilities(joint, self.gains)
            of_cells = np.bincount(rows, hedge.row_weights()[cells], len(joint))
            emphasis = 1 - hedge.tradeoff + of_cells
            if not has_cell.all():  # A row of unknown group weighs as its likely groups do.
                likely = (strata * hedge.best_response().T[class_ids]).sum(1)
                emphasis = np.where(has_cell, emphasis, likely)
        self.correction.learn(features, shifts, chances, class_ids, weights * emphasis)
        return np.asarray(scored != class_ids)

    def _end_round(self, decision: Decision, rows: int) -> None:
        if (hedge := self.hedge) is not None:
            before = hedge.best_response()
            hedge.step(self.round_weight)
            self.correction.step(self.round_weight, rows // ROUND_ROWS)
            after = hedge.best_response()
            if self.gains.ndim == 2:
                self.gains = self.gains * after / before
            else:  # The requirements' multipliers stay as they are.
                gains = self.gains + (after - before)[..., None] * np.eye(after.shape[1])
                self.gains = gains - gains.min(2, keepdims=True)
        self.round_weight = 0.0
        if hedge is not None or rows >= LEARNING_ROWS:
            self._add_cells(decision)
        if decision.objective.requirements and not rows % _ROWS_BETWEEN_TESTS:
            self.tally.test_requirements(decision, self.cell_of, self.least_rows)

    def _add_cells(self, decision: Decision) -> None:
        """Give a weight to each group and class that has come to have enough rows."""
        sizes = self.tally.counts[0].sum(2) * (self.cell_of < 0)
        sizes[0] = 0
        large = (sizes if self.by_label else sizes.sum(1, keepdims=True)) >= self.least_rows
        if not large.any():
            return
        shares: list[Floats] = []
        errors, counts = [], []
        total = self.tally.counts[1, 0].sum()
        for group, place in np.argwhere(large).tolist():
            classes = np.arange(sizes.shape[1]) == place if self.by_label else sizes[group] >= 0
            self.cell_of[group, classes] = len(self.watches) + len(shares)
            self.later_cells.append([group, place if self.by_label else -1])
            shares.append(self.strata[group] * classes / total)
            counts.append(sizes[group] @ classes)
            errors.append(1 - self.tally.counts[0, group].diagonal() @ classes / counts[-1])
        if self.hedge is None or self.totals is None:
            self._begin(
                decision, np.array(shares), self.strata[0] / total, *np.array([errors, counts])
            )
            return
        # No model was made for these rows, so they are promised what the worst group was.
        worst = max(self.watches, key=lambda watch: watch.promised)
        for _ in shares:
            place = len(self.watches) - len(decision.group_weights) + 1
            alpha = self.watches[0].alpha * _LATER_CELLS / max(place * (place + 1), 2)
            self.watches.append(CellWatch(worst.promised, worst.limit, alpha))
        newcomers = StreamHedge.of(0, np.array(shares), self.totals, np.array(errors), np.ones(0))
        newcomers.liftable[:] = 1
        self.hedge = self.hedge.joined_by(newcomers)

    def _begin(
        self, decision: Decision, shares: Floats, totals: Floats, errors: Floats, counts: Floats
    ) -> None:
        tradeoff = decision.tradeoff
        if decision.objective.tradeoff is None and decision.objective.is_plain:
            # That the ordinary model was good enough then says nothing of later rows.
            tradeoff = max(tradeoff, LEAST_AUTO_TRADEOFF)
        weights = shares.sum((1, 2)) / shares.sum()
        if decision.cells and decision.tradeoff:
            weights = decision.group_weights + 1e-6
        self.totals, self.hedge = totals, StreamHedge.of(tradeoff, shares, totals, errors, weights)
        self.hedge.is_cautious = bool(decision.objective.requirements)
        if self.gains.ndim == 2 and tradeoff and len(totals) > 1:
            self.hedge.explain(self.gains, totals)
        self.watches = CellWatch.for_cells(errors, counts, 1 - _LATER_CELLS)

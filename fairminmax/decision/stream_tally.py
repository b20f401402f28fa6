"""What a stream has seen, as counts, and the tests of them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fairminmax._support.arrays import Floats, Ids
from fairminmax.decision.alerts import ALPHA, Alert, is_broken
from fairminmax.decision.decision import Decision
from fairminmax.decision.figures import OUTCOMES, outcomes_of
from fairminmax.decision.sets import Sets

# A late fall would drown in the rows before it, so the latest rows are also tested by themselves.
_WINDOW_ROWS = 5000


@dataclass
class StreamTally:
    """The rows of each group, class and answer. Group 0 stands for all rows.

    Attributes:
        counts: 3 x groups x classes x answers: the rows, their weights and their squared weights.
        before_window: The same when the present window began.
        broken: The requirements that were found to be no longer met.
    """

    counts: Floats
    before_window: Floats
    broken: list[Alert] = field(default_factory=list)

    @property
    def rows(self) -> int:
        return int(self.counts[0, 0].sum())

    def add_groups(self, count: int) -> None:
        more = (0, 0), (0, count), (0, 0), (0, 0)
        self.counts, self.before_window = (
            np.pad(a, more) for a in (self.counts, self.before_window)
        )

    def add(self, slots: Ids, answers: Ids, weights: Floats) -> None:
        """A slot is a group's number times the number of classes, plus the class."""
        places = slots * self.counts.shape[-1] + answers
        for table, values in zip(self.counts, (weights**0, weights, weights**2), strict=True):
            np.add.at(table.reshape(-1), places, values)

    def by_outcome(self, counts: Floats, cell_of: Ids, positive: int | None) -> Any:
        """3 x sets x outcomes, for all rows, each group and each cell."""
        classes = np.arange(counts.shape[-1])
        one_hot = np.eye(len(OUTCOMES))[outcomes_of(classes[:, None], classes, positive)]
        by_slot = np.einsum("tgca,cao->tgco", counts, one_hot)
        cells = np.zeros((cell_of.max() + 2, 3, len(OUTCOMES)))
        np.add.at(cells, cell_of, by_slot.transpose(1, 2, 0, 3))
        return np.concatenate([by_slot.sum(2), cells[:-1].transpose(1, 0, 2)], 1)

    def sets(self, counts: Floats, cell_of: Ids, positive: int | None, least: int) -> Sets:
        if_right = counts.sum(-1, keepdims=True) * np.eye(counts.shape[-1])
        return Sets(counts.shape[1] - 1, self.by_outcome(if_right, cell_of, positive)[0], least)

    def test_requirements(self, decision: Decision, cell_of: Ids, least: int) -> None:
        objective, rows = decision.objective, self.rows
        window = (rows - 1) // _WINDOW_ROWS
        # Half of the chance of a false alert goes to all the rows, and half to the windows.
        spans = [(self.counts, 1, 0.5)]
        if window:
            recent = self.counts - self.before_window
            spans.append((recent, window * _WINDOW_ROWS + 1, 0.5 / (window * (window + 1))))
        for counts, since, part in spans:
            sets = self.sets(counts, cell_of, objective.positive, least)
            outcomes = self.by_outcome(counts, cell_of, objective.positive)
            alpha = part * ALPHA / 4 / len(objective.requirements)
            for each, limit in zip(objective.requirements, decision.limits, strict=True):
                is_known = any(alert.figure == str(each) for alert in self.broken)
                if not is_known and is_broken(each, limit, sets, outcomes, alpha):
                    value = float(sets.value(each, outcomes[1]))
                    self.broken.append(Alert(str(each), None, each.bound, value, since, rows))
        if not rows % _WINDOW_ROWS:
            self.before_window = self.counts.copy()

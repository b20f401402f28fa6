"""Tests of a stream that may be looked at after every row (Podkopaev and Ramdas 2022).

Half of `ALPHA` is spent on the error in the promise itself, and half on the stream.
"""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from fairminmax._support.arrays import Floats, Ids
from fairminmax.decision.figures import Rate
from fairminmax.decision.requirement import Requirement
from fairminmax.decision.sets import Sets, clopper_pearson

ALPHA = 0.05
# The rises in a cell's error rate that the test bets on.
_RISES = np.array([0.02, 0.05, 0.1, 0.2])
# The bet that starts at a cell's j-th row has the stake 10 / ((j + 9)(j + 10)). These sum to 1.
_PATIENCE = 10


class Alert(NamedTuple):
    """Something that has fallen below what the held-out rows promised. Rows count from 1.

    Attributes:
        figure: "accuracy", or a requirement.
        group: The group; None for a requirement.
        value: The figure from `since_row` to `row`.
        since_row: Where the fall most likely began, among the stream's labelled rows.
        row: Where it was noticed.
    """

    figure: str
    group: str | None
    promised: float
    value: float
    since_row: int
    row: int

    def __str__(self) -> str:
        if self.group is None:
            since = f"since row {self.since_row:,} it is {self.value:.3f}"
            return f"'{self.figure}' is no longer met: {since}."
        return (
            f"The accuracy of {self.group} has fallen to {self.value:.1%} since row "
            f"{self.since_row:,}; {self.promised:.1%} was promised."
        )


@dataclass
class CellWatch:
    """One cell's mistakes against the most that its error rate was promised to be.

    Attributes:
        promised: Its error rate on held-out rows.
        limit: The error rate that has to be exceeded.
        alpha: Its part of the chance of a false alert.
        log_wealth: For each rise, the sum of the bets' likelihood ratios.
        run: Since the fall's likeliest start: the log ratio, that row, the rows and the mistakes.
        raised_at: The row of the alert, or 0. From then on nothing changes.
    """

    promised: float
    limit: float
    alpha: float
    rows: int = 0
    log_wealth: Floats = field(default_factory=lambda: np.full(len(_RISES), -1e9))
    run: Floats = field(default_factory=lambda: np.zeros(4))
    raised_at: int = 0

    @classmethod
    def for_cells(cls, errors: Floats, counts: Floats, part: float) -> list[Self]:
        """Hedge lowers better cells on purpose, so each is held to what the worst was promised."""
        alpha = part * ALPHA / 2 / len(errors)
        limits = clopper_pearson(errors, counts, alpha)[1]
        limits = np.maximum(limits, limits[errors.argmax()])
        return [cls(*pair, alpha) for pair in zip(errors.tolist(), limits.tolist(), strict=True)]

    @property
    def smallest_fall(self) -> float:
        """The fall in accuracy that it takes to raise an alert, given enough rows."""
        return float(min(self.limit + _RISES[0] / 2, 1) - self.promised)

    def see(self, wrong: NDArray[np.bool_], positions: Ids) -> None:
        if self.raised_at or self.limit > 0.999:
            return
        rates = np.minimum(self.limit + _RISES, (9 + self.limit) / 10)
        if_wrong, if_right = np.log(rates / self.limit), np.log((1 - rates) / (1 - self.limit))
        steps = np.where(wrong[:, None], if_wrong, if_right)
        totals, j = steps.cumsum(0), self.rows + np.arange(1.0, len(wrong) + 1)
        stakes = np.log(_PATIENCE / ((j + _PATIENCE - 1) * (j + _PATIENCE)))
        starts = np.vstack([self.log_wealth, stakes[:, None] - (totals - steps)])
        log_wealth = totals + np.logaddexp.accumulate(starts)[1:]
        is_rich = np.exp(np.minimum(log_wealth, 50)).mean(1) >= 1 / self.alpha
        seen = int(is_rich.argmax()) + 1 if is_rich.any() else len(wrong)
        self.rows, self.log_wealth = self.rows + seen, log_wealth[seen - 1]
        self.raised_at = int(positions[seen - 1]) if is_rich.any() else 0

        # The likeliest start of a fall is where the running log ratio was lowest (Page's CUSUM).
        path = self.run[0] + totals[:seen, 2]
        start = int(path.argmin()) + 1 if path.min() <= 0 else 0
        if start:
            self.run = np.zeros(4)
        if start < seen:
            since = self.run[1] or positions[start]
            self.run += steps[start:seen, 2].sum(), 0, seen - start, wrong[start:seen].sum()
            self.run[1] = since

    def alert(self, group: str) -> Alert | None:
        _, since, rows, mistakes = self.run.tolist()
        accuracy = 1 - (mistakes / rows if rows else self.limit)
        since_row = int(since) or 1
        alert = Alert("accuracy", group, 1 - self.promised, accuracy, since_row, self.raised_at)
        return alert if self.raised_at else None


def is_broken(
    requirement: Requirement, limit: float, sets: Sets, counts: Floats, alpha: float
) -> bool:
    """Whether the figure is surely beyond both its bound and `limit`, however often one looks.

    Args:
        limit: How bad the held-out rows allowed it to be.
        counts: 3 x sets x outcomes: the rows, their weights and their squared weights.
    """
    figure = requirement.figure
    n_sets = len(sets.places(figure.over))
    alpha /= len(figure.rates) * (n_sets if figure.summary == "least" else n_sets**2)
    # Robbins' normal mixture, which is tightest after about a thousand rows.
    age = 1 + counts[0, 0].sum() / 100
    z = np.sqrt(age / (age - 1) * np.log(age / (2 * alpha) ** 2))

    def rows(rate: Rate) -> Floats:
        return rate.totals(counts[1]) ** 2 / (rate.totals(counts[2]) + 1e-300)

    best = sets.limit(requirement, counts[1], rows, float(ndtr(-z)), worst=False)
    return all(requirement.sign * (best - bar) > 0 for bar in (requirement.bound, limit))

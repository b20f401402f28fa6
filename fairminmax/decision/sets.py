"""The figures of requirements, and their confidence limits, from the counts of sets of rows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv

from fairminmax._support.arrays import Floats, Ids
from fairminmax.decision.figures import PRECISION, RECALL, Counts, Rate
from fairminmax.decision.requirement import Requirement


@dataclass(frozen=True)
class Sets:
    """All rows, then each of the user's groups, then each of Hedge's cells.

    Attributes:
        sizes: Sets x outcomes: the number of rows with each, if every answer were right.
        least: A group's rate counts from twice this many rows, or the rule would chase its noise at
            great cost. If that leaves nothing to compare, it counts from this many.
    """

    n_groups: int
    sizes: Floats
    least: int

    def places(self, over: str) -> Ids:
        ends = {"overall": (0, 1), "groups": (1, 1 + self.n_groups)}
        return np.arange(*ends.get(over, (1 + self.n_groups, len(self.sizes))))

    def counted(self, over: str, rate: Rate) -> Ids:
        """The sets in which `rate` counts. Cells are large enough by their making."""
        places = self.places(over)
        rows = (RECALL if rate == PRECISION else rate).totals(self.sizes[places])
        least = self.least * (2 if np.count_nonzero(rows >= 2 * self.least) > 1 else 1)
        return places[rows >= (least if over == "groups" else 1)]

    def value(self, requirement: Requirement, counts: Floats) -> Floats:
        """The figure, for `counts` of sets x outcomes with any axes in front."""
        figure, values = requirement.figure, []
        for rate in figure.rates:
            own = counts[..., self.counted(figure.over, rate), :]
            values.append(figure._replace(rates=(rate,)).of(Counts(own, own, own)))
        return np.asarray(np.fmax.reduce(values))

    def limit(
        self,
        requirement: Requirement,
        counts: Floats,
        rows: Callable[[Rate], Floats],
        alpha: float,
        worst: bool = True,
    ) -> float:
        """How bad the population's figure can be, or how good, with a chance `alpha` of more.

        A requirement holds only if all its inequalities do, so each may be tested at `alpha`
        (Berger 1982). To show that it fails, the caller shares `alpha` among them.

        Args:
            rows: For a rate, each set's effective number of rows.
        """
        figure, up = requirement.figure, (requirement.sign > 0) == worst
        limits = []
        for rate in figure.rates:
            places = self.counted(figure.over, rate)
            places = places[rate.totals(counts[places]) > 0]
            if len(places) < (1 if figure.summary == "least" else 2):
                continue
            seen = rate.of(counts[places])
            low, high = clopper_pearson(seen, rows(rate)[places], alpha)
            if figure.summary == "least":
                limits.append((high if up else low).min())
                continue
            if figure.summary == "ratio":  # A ratio is a difference of logarithms.
                seen, low, high = (np.log(np.maximum(each, 1e-12)) for each in (seen, low, high))
            # Each pair's difference, with the two rates' own margins in quadrature (Newcombe 1998).
            above, below = (high - seen, seen - low) if worst else (seen - low, high - seen)
            gaps = seen[:, None] - seen + (1 if worst else -1) * np.hypot(above[:, None], below)
            gap = max(gaps[~np.eye(len(seen), dtype=bool)].max(), 0)
            limits.append(np.exp(-gap) if figure.summary == "ratio" else gap)
        return float(max(limits, default=np.nan))


def clopper_pearson(rates: Floats, rows: Floats, alpha: float) -> tuple[Floats, Floats]:
    """Exact limits on rates that were seen in so many rows. Each errs with a chance of `alpha`."""
    hits, misses = rates * rows, (1 - rates) * rows
    low = np.where(hits > 1e-9, betaincinv(np.maximum(hits, 1e-9), misses + 1, alpha), 0)
    high = np.where(misses > 1e-9, 1 - betaincinv(np.maximum(misses, 1e-9), hits + 1, alpha), 1)
    return low, high

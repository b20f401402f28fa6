"""The figures that can be required, as data. A new figure is one row of `FIGURES`.

Each figure is made of rates, and each rate is a share of some outcomes among others. The counts of
group x class x answer matter only through five outcomes, however many classes there are.
"""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from fairminmax._support.arrays import Floats, Ids

# A rejection rightly names a class that is not the positive one; a mix-up names another such class.
OUTCOMES = HIT, MISS, FALSE_ALARM, REJECTION, MIX_UP = range(5)


def outcomes_of(class_ids: Any, answers: Any, positive: int | None) -> Ids:
    """Each row's outcome. With no positive class, there are only rejections and mix-ups."""
    actual, chosen, right = class_ids == positive, answers == positive, class_ids == answers
    outcomes = np.select(
        [actual & chosen, actual, chosen, right], [HIT, MISS, FALSE_ALARM, REJECTION], MIX_UP
    )
    return outcomes.astype(np.int64)


@dataclass(frozen=True)
class Counts:
    """The weight of the rows with each outcome. All three may have further axes in front.

    Attributes:
        overall: 1 x outcomes.
        groups: G x outcomes, for the groups that count. They may overlap.
        cells: K x outcomes, for the groups among which the worst group's accuracy is sought: the
            same, or those crossed with the label.
    """

    overall: Floats
    groups: Floats
    cells: Floats

    @classmethod
    def of(
        cls,
        class_ids: Ids,
        answers: Ids,
        positive: int | None,
        groups: Any,
        cells: Any = None,
        weights: Floats | None = None,
    ) -> Self:
        """From N rows. `groups` and `cells` are membership matrices, G x N and K x N."""
        rows = np.eye(len(OUTCOMES))[outcomes_of(class_ids, answers, positive)]
        if weights is not None:
            rows *= weights[:, None]
        by_group = groups @ rows
        return cls(
            rows.sum(0, keepdims=True), by_group, by_group if cells is None else cells @ rows
        )


class Rate(NamedTuple):
    """The share of the outcomes `event` among the outcomes `among`."""

    event: tuple[int, ...]
    among: tuple[int, ...] = tuple(OUTCOMES)

    def totals(self, counts: Floats) -> Floats:
        return np.asarray(counts[..., self.among].sum(-1))

    def of(self, counts: Floats) -> Floats:
        """The rate in each row of `counts`; NaN where there is nothing to take a share of."""
        return _divided(counts[..., self.event].sum(-1), self.totals(counts))


ACCURACY = Rate((HIT, REJECTION))
SELECTION_RATE = Rate((HIT, FALSE_ALARM))
PRECISION = Rate((HIT,), among=(HIT, FALSE_ALARM))
RECALL = Rate((HIT,), among=(HIT, MISS))
FALSE_POSITIVE_RATE = Rate((FALSE_ALARM,), among=(FALSE_ALARM, REJECTION, MIX_UP))


class Figure(NamedTuple):
    """One number from some rates.

    Attributes:
        rates: Of several, the figure is the worst that any of them gives.
        over: The attribute of `Counts` in whose rows the rates are taken.
        summary: The least of those rates, the greatest less the least, or the least over the
            greatest.
    """

    rates: tuple[Rate, ...]
    over: Literal["overall", "groups", "cells"] = "overall"
    summary: Literal["least", "difference", "ratio"] = "least"

    @property
    def needs_positive(self) -> bool:
        """Whether it has a meaning only once one class is the positive one."""
        return self.rates != (ACCURACY,)

    @property
    def directions(self) -> tuple[str, ...]:
        """The ways in which it can be bounded."""
        if self.over == "overall":
            return "<=", ">="
        return ("<=",) if self.summary == "difference" else (">=",)

    def of(self, counts: Counts) -> Floats:
        """Its value. Undefined rates are passed over; if too few are left, it is NaN."""
        rates = np.stack([rate.of(getattr(counts, self.over)) for rate in self.rates])
        least = np.fmin.reduce(rates, axis=-1, initial=np.nan)
        if self.summary == "least":
            return np.asarray(np.fmin.reduce(least))
        greatest = np.fmax.reduce(rates, axis=-1, initial=np.nan)
        least = np.where(np.isfinite(rates).sum(-1) > 1, least, np.nan)
        if self.summary == "difference":
            return np.asarray(np.fmax.reduce(greatest - least))
        return np.asarray(np.fmin.reduce(_divided(least, greatest)))


FIGURES = {
    "accuracy": Figure((ACCURACY,)),
    "selection_rate": Figure((SELECTION_RATE,)),
    "precision": Figure((PRECISION,)),
    "recall": Figure((RECALL,)),
    "false_positive_rate": Figure((FALSE_POSITIVE_RATE,)),
    "worst_group_accuracy": Figure((ACCURACY,), "cells"),
    "worst_group_recall": Figure((RECALL,), "groups"),
    "worst_group_precision": Figure((PRECISION,), "groups"),
    "demographic_parity_difference": Figure((SELECTION_RATE,), "groups", "difference"),
    "demographic_parity_ratio": Figure((SELECTION_RATE,), "groups", "ratio"),
    "equal_opportunity_difference": Figure((RECALL,), "groups", "difference"),
    "equalized_odds_difference": Figure((RECALL, FALSE_POSITIVE_RATE), "groups", "difference"),
}


def _divided(part: Any, whole: Any) -> Floats:
    return np.asarray(part / np.where(whole > 0, whole, np.nan))

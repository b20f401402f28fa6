"""The rule that turns probabilities into a prediction, and what held-out rows say of it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from fairminmax._support.arrays import Floats
from fairminmax.errors import InputError


class CurvePoint(NamedTuple):
    """What the held-out rows say of one trade-off."""

    tradeoff: float
    accuracy: float
    worst_group_accuracy: float
    loss: float
    worst_group_loss: float


@dataclass(frozen=True)
class Rules:
    """Predict the class c with the largest sum over strata s of costs[s, c] x P(s, c | x).

    Between two of its trade-offs, costs and weights are interpolated.

    Attributes:
        tradeoffs: T numbers that rise.
        costs: T x strata x classes: what it costs to misjudge a row of that stratum and class.
        group_weights: T x K: Hedge's weights, which led to those costs.
    """

    tradeoffs: Floats
    costs: Floats
    group_weights: Floats

    def at(self, tradeoff: float) -> tuple[Floats, Floats]:
        """The costs and the weights at `tradeoff`."""
        low, high = self.tradeoffs[[0, -1]]
        if not low <= tradeoff <= high:
            reach = f"{high:g} alone" if low == high else f"{low:g} to {high:g}"
            raise InputError(
                f"Without new training, this model has the trade-off {reach}, not {tradeoff:g}. "
                'Fit it again with tradeoff="auto".'
            )
        mixture = _mixture(tradeoff, self.tradeoffs)
        return np.tensordot(mixture, self.costs, 1), np.asarray(mixture @ self.group_weights)


@dataclass(frozen=True)
class Cells:
    """The K groups that Hedge weighs, as the fit found them.

    Attributes:
        shares: K x strata x classes: the part of all rows that is in each group, stratum and class.
        counts: Each group's effective number of held-out rows.
        tradeoffs: The T points at which their errors were measured.
        errors: T x K: their held-out error rates.
        threshold_errors: Likewise when only one threshold is moved.
    """

    shares: Floats
    counts: Floats
    tradeoffs: Floats
    errors: Floats
    threshold_errors: Floats

    def errors_at(self, tradeoff: float) -> Floats:
        return np.asarray(_mixture(tradeoff, self.tradeoffs) @ self.errors)


@dataclass(frozen=True)
class Decision:
    """A rule for every trade-off, the one in use, and the state of the game that chose it.

    Attributes:
        threshold_costs: The cost of each class that moves one threshold; empty if not known.
        cells: None in a model of an earlier release.
    """

    rules: Rules
    tradeoff: float
    curve: tuple[CurvePoint, ...]
    threshold_costs: Floats
    cells: Cells | None = None

    def at(self, tradeoff: float) -> Self:
        self.rules.at(tradeoff)  # Refuses one that is out of reach.
        return replace(self, tradeoff=tradeoff)

    def moved(self) -> Self:
        """The decision that only moves a threshold."""
        if not len(self.threshold_costs):
            raise InputError("This model of an earlier release has no such copy. Fit it again.")
        (costs, weights), only = self.rules.at(self.tradeoff), np.array([self.tradeoff])
        rules = Rules(only, (np.ones_like(costs) * self.threshold_costs)[None], weights[None])
        cells = self.cells and replace(
            self.cells, tradeoffs=only, errors=self.cells.threshold_errors[None]
        )
        return replace(self, rules=rules, cells=cells)

    @cached_property
    def costs(self) -> Floats:
        return self.rules.at(self.tradeoff)[0]

    @property
    def group_weights(self) -> Floats:
        return self.rules.at(self.tradeoff)[1]

    def probabilities(self, joint: Floats) -> Floats:
        """N x classes, from N x strata x classes probabilities. The largest is the prediction."""
        scores = np.einsum("nsc,sc->nc", joint, self.costs) + 1e-300
        return np.asarray(scores / scores.sum(1, keepdims=True))


def _mixture(tradeoff: float, tradeoffs: Floats) -> Floats:
    return np.array([np.interp(tradeoff, tradeoffs, corner) for corner in np.eye(len(tradeoffs))])

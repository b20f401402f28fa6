"""The rule that turns probabilities into a prediction, and what held-out rows say of it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from fairminmax._support.arrays import Floats
from fairminmax.decision.objective import Objective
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


class RequirementResult(NamedTuple):
    """A requirement on the held-out rows. A price is what would be gained without it."""

    requirement: str
    value: float
    met: bool
    accuracy_price: float
    worst_group_price: float


@dataclass(frozen=True)
class Cells:
    """The K groups that Hedge weighs, as the fit found them.

    Attributes:
        shares: K x strata x classes: the part of all rows that is in each group, stratum and class.
        totals: Strata x classes: likewise in any group.
        counts: Each group's held-out rows.
        tradeoffs: The T points at which their errors were measured.
        errors: T x K: the part of those rows that `Rules` got wrong.
        threshold_errors: Likewise when only one threshold is moved.
    """

    shares: Floats
    totals: Floats
    counts: Floats
    tradeoffs: Floats
    errors: Floats
    threshold_errors: Floats


@dataclass(frozen=True)
class OwnRule:
    """A rule that holds at one trade-off alone, in place of `Rules`.

    Attributes:
        gains: Strata x classes x answers, or strata x classes if only the right answer gains.
        errors: Each group's held-out error rate under it; None in a model of an earlier release.
    """

    gains: Floats
    group_weights: Floats
    errors: Floats | None


@dataclass(frozen=True)
class Decision:
    """The rule in use, the rules for other trade-offs, and the state of the game that chose them.

    Attributes:
        rules: They know nothing of the objective's costs and requirements.
        threshold_costs: The cost of each class that moves one threshold; empty if not known.
        cells: None in a model of an earlier release.
        results: One for each requirement.
        limits: For each, how bad its figure may be on the population, by the held-out rows.
        notes: What the user should know of it; `warnings` likewise for what may mislead.
    """

    rules: Rules
    tradeoff: float
    curve: tuple[CurvePoint, ...]
    threshold_costs: Floats
    cells: Cells | None = None
    objective: Objective = field(default_factory=Objective)
    own: OwnRule | None = None
    results: tuple[RequirementResult, ...] = ()
    limits: tuple[float, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def at(self, tradeoff: float) -> Self:
        """The rule at another trade-off, with no costs and no requirements."""
        self.rules.at(tradeoff)  # Refuses one that is out of reach.
        objective = replace(self.objective, tradeoff=tradeoff, requirements=(), costs=None)
        return type(self)(
            self.rules, tradeoff, self.curve, self.threshold_costs, self.cells, objective
        )

    def moved(self) -> Self:
        """The decision that only moves a threshold."""
        if not len(self.threshold_costs):
            raise InputError("This model of an earlier release has no such copy. Fit it again.")
        gains = np.ones_like(self.rules.costs[0]) * self.threshold_costs
        errors = None if self.cells is None else self.cells.threshold_errors
        return replace(self, own=OwnRule(gains, self.group_weights, errors))

    @cached_property
    def gains(self) -> Floats:
        return self.own.gains if self.own else self.rules.at(self.tradeoff)[0]

    @cached_property
    def group_weights(self) -> Floats:
        return self.own.group_weights if self.own else self.rules.at(self.tradeoff)[1]

    @property
    def errors(self) -> Floats | None:
        """Each group's held-out error rate, which is the promise for new rows."""
        if self.own or self.cells is None:
            return self.own.errors if self.own else None
        return np.asarray(_mixture(self.tradeoff, self.cells.tradeoffs) @ self.cells.errors)


def decided_probabilities(joint: Floats, gains: Floats) -> Floats:
    """N x answers, from N x strata x classes probabilities. The largest is the prediction."""
    if gains.ndim == 2:
        scores = np.einsum("nsc,sc->nc", joint, gains) + 1e-300
    else:  # One threshold has a single stratum, which stands for all.
        joint = joint.sum(1, keepdims=True) if len(gains) == 1 else joint
        scores = np.tensordot(joint, gains, 2) + 1e-300
    return np.asarray(scores / scores.sum(1, keepdims=True))


def _mixture(tradeoff: float, tradeoffs: Floats) -> Floats:
    return np.array([np.interp(tradeoff, tradeoffs, corner) for corner in np.eye(len(tradeoffs))])

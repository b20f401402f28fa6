"""Min-max regret and its parts, from Hedge's sums and a known optimum."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from fairminmax._support.warning import warn
from fairminmax.errors import InputError
from fairminmax.optim.hedge import HedgeStatistics

if TYPE_CHECKING:
    from fairminmax.evaluation.solver.logistic_problem import LogisticProblem

# R2 and R3 cost a solve, so each point lies this many times further on than the last.
_SPLIT_GROWTH = 1.5
# No learner's mean cost stays this share of the loss below the optimum for so many rounds.
_IMPLAUSIBLE_SHARE = 0.2
_IMPLAUSIBLE_ROUNDS = 500


class RegretCurves:
    """regret = cost - rounds x optimum = R1 + R2 + R3."""

    def __init__(self, optimum: Any, bound: Callable[[int], float] | None, groups: int) -> None:
        self.problem: LogisticProblem | None = None
        self.bound = bound
        self._split_at = 0
        self._warned = False
        if hasattr(optimum, "weighted_minimum"):
            self.problem, solution = optimum, optimum.solve()
            self._groups, optimum = len(solution.weights), solution.lower_bound
            if self._groups > groups:
                raise self._other_groups(groups)
        try:
            self._optimum = float(optimum)
        except (TypeError, ValueError):
            self._optimum = math.nan
        if not math.isfinite(self._optimum):
            raise InputError(
                "optimum must be a LogisticProblem, or the min-max loss of one round as a finite "
                f"number; got {optimum!r:.60}."
            )

    def values(self, statistics: HedgeStatistics, *, last: bool) -> dict[str, float]:
        rounds = statistics.rounds
        regret = float(statistics.cost) - rounds * self._optimum
        self._check_plausible(regret / rounds, statistics)
        values = {"regret/min_max": regret, "regret_over_sqrt_t/min_max": regret / rounds**0.5}
        if self.bound is not None:
            values["regret/bound"] = bound = float(self.bound(rounds))
            values["regret_over_sqrt_t/bound"] = bound / rounds**0.5
        weighted_loss = float(statistics.cumulative_weighted_loss)
        if self.problem is None:
            values["regret/R2_plus_R3"] = weighted_loss - rounds * self._optimum
        elif rounds >= _SPLIT_GROWTH * self._split_at or (last and rounds != self._split_at):
            if statistics.seen[self._groups :].any():
                raise self._other_groups(len(statistics.seen))
            weights = statistics.cumulative_weights[: self._groups].cpu() / rounds
            best = rounds * self.problem.weighted_minimum(weights)
            values["regret/R2"] = weighted_loss - best
            values["regret/R3"] = best - rounds * self._optimum
            self._split_at = rounds
        return values

    def restart(self) -> None:
        self._split_at = 0

    def _other_groups(self, groups: int) -> InputError:
        return InputError(
            f"The optimum's problem has {self._groups} groups and the optimizer has {groups}. "
            "State both with the same groups."
        )

    def _check_plausible(self, mean_regret: float, statistics: HedgeStatistics) -> None:
        if self._warned or mean_regret >= 0 or statistics.rounds < _IMPLAUSIBLE_ROUNDS:
            return
        scale = max(abs(self._optimum), float(statistics.losses.abs().max()))
        if -mean_regret > _IMPLAUSIBLE_SHARE * scale:
            self._warned = True
            warn(
                f"The worst group's mean loss, {self._optimum + mean_regret:.4g}, is far below the "
                f"optimum, {self._optimum:.4g}, so the regret curves compare different things. "
                "The optimum must be that of what Hedge sees: the same ridge term, offsets and "
                "rows, and the signal if there is one."
            )

"""Step sizes: constant, scheduled, the paper's, and the guard of the self-tuned ones."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import torch
from torch import Tensor

from fairminmax._support.arguments import checked_number
from fairminmax.errors import InputError
from fairminmax.optim._torch.state import TensorState
from fairminmax.optim._torch.tensors import widest_dtype

Feedback: TypeAlias = Literal["full", "two-point", "one-point"]
Schedule: TypeAlias = float | Callable[[int], float]


def checked_schedule(name: str, value: Any, *, zero_allowed: bool = True) -> Schedule | None:
    if value is None or callable(value):
        return value  # type: ignore[no-any-return]
    return checked_number(name, value, zero_allowed=zero_allowed)


def value_at(name: str, schedule: Schedule, t: int, *, zero_allowed: bool = True) -> float:
    """The schedule's value in round t, counted from 1."""
    if callable(schedule):
        return checked_number(f"{name}({t})", float(schedule(t)), zero_allowed=zero_allowed)
    return schedule


@dataclass(frozen=True)
class PowerSchedule:
    """scale / t^power. Unlike a lambda, it can be pickled."""

    scale: float
    power: float

    def __call__(self, t: int) -> float:
        return self.scale / math.pow(t, self.power)


@dataclass(frozen=True)
class PaperStepSizes:
    """The step sizes of Vaze and Mishra's theorems, for a problem whose constants are known.

    | feedback  | OGD                      | probe radius |
    |-----------|--------------------------|--------------|
    | full      | D / (G sqrt(t))          |              |
    | two-point | D / (G sqrt(d) sqrt(t))  | T^(-1/2)     |
    | one-point | D / (G sqrt(d) t^(3/4))  | T^(-1/4)     |

    Hedge's step is sqrt(ln K) / (B sqrt(t)) throughout.

    Args:
        diameter: D, the diameter (not the radius) of the feasible set.
        gradient_bound: G, a bound on the norm of every loss's gradient.
        loss_bound: B, a bound on the size of every loss.
        rounds: T, the length of the run. Only bandit feedback needs it.
        strong_convexity: mu, if every loss is mu-strongly convex. OGD's step is then 1 / (mu t).

    Example:
        >>> sizes = PaperStepSizes(diameter=2, gradient_bound=1, loss_bound=1)
        >>> round(sizes.regret_bound(rounds=100, groups=2), 1)
        46.7
    """

    diameter: float
    gradient_bound: float
    loss_bound: float
    rounds: int | None = None
    strong_convexity: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None or name not in ("rounds", "strong_convexity"):
                checked_number(name, value)

    def regret_bound(self, rounds: int, groups: int) -> float:
        """The theorem's bound on the expected regret under full feedback.

        It is 2 B sqrt(T ln K) for Hedge plus 3/2 D G sqrt(T) for OGD, whose part under strong
        convexity is G^2 (1 + ln T) / (2 mu).
        """
        hedge = 2 * self.loss_bound * math.sqrt(rounds * math.log(groups))
        if self.strong_convexity is None:
            return hedge + 1.5 * self.diameter * self.gradient_bound * math.sqrt(rounds)
        harmonic_sum = 1 + math.log(max(rounds, 1))
        return hedge + self.gradient_bound**2 * harmonic_sum / (2 * self.strong_convexity)

    def ogd_schedule(self, feedback: Feedback, dimension: int) -> PowerSchedule:
        """OGD's learning rate as a function of t, for `dimension` trainable numbers."""
        if self.strong_convexity is not None:
            if feedback != "full":
                raise InputError(
                    "strong_convexity has no effect under bandit feedback, for which the paper "
                    "gives no such step size. Leave it out, or pass your own lr."
                )
            return PowerSchedule(1 / self.strong_convexity, 1.0)
        scale = self.diameter / self.gradient_bound
        if feedback == "full":
            return PowerSchedule(scale, 0.5)
        return PowerSchedule(scale / math.sqrt(dimension), 0.5 if feedback == "two-point" else 0.75)

    def hedge_schedule(self, n_groups: int) -> PowerSchedule:
        """Hedge's learning rate as a function of t."""
        return PowerSchedule(math.sqrt(math.log(n_groups)) / self.loss_bound, 0.5)

    def probe_radius(self, feedback: Feedback) -> float:
        """How far from the parameters bandit feedback evaluates the loss."""
        if self.rounds is None:
            raise InputError(
                "The paper's probe radius depends on the length of the run. "
                "Pass rounds=T to PaperStepSizes, or give the optimizer a probe_radius."
            )
        return math.pow(self.rounds, -0.5 if feedback == "two-point" else -0.25)


def paper_block_size(rounds: int, mixing_time: float) -> int:
    """The paper's block length for Markov input, H = (T tau^2)^(1/3), kept within 1..T.

    Args:
        rounds: T, the length of the run.
        mixing_time: tau, about how many steps the input takes to forget its state.

    Example:
        >>> paper_block_size(rounds=10_000, mixing_time=10)
        100
    """
    checked_number("rounds", rounds)
    checked_number("mixing_time", mixing_time, zero_allowed=True)
    return max(1, min(int(rounds), round(math.cbrt(rounds * mixing_time**2))))


# A round counts as at most this many times the root mean square of the earlier ones.
_LARGEST_ROUND = 10.0
# The root mean square may be this many times the geometric mean before it is cut back.
_LARGEST_EXCESS = 4.0
# A round this far below the root mean square is the rounding error of a converged run.
_SMALLEST_ROUND = 1e-5
_PEAK_DECAY = 0.9


class SpikeFilter(TensorState):
    """Guards `root` = sqrt(sum of size^2), by which Hedge and OGD both divide their steps.

    Such a sum never forgets. So a lone spike is clipped before it is added. Large sizes at the
    start have no past to be compared with; once the geometric mean of the run shows that they were
    the exception, the root is cut back. Neither rule acts on a run whose sizes stay alike.
    """

    STATE = ("count", "mean_log", "largest", "recent_peak")

    def __init__(self, device: torch.device) -> None:
        self.count = torch.zeros((), dtype=widest_dtype(device), device=device)
        self.mean_log = torch.zeros_like(self.count)
        self.recent_peak = torch.zeros_like(self.count)
        self.largest = torch.full_like(self.count, torch.inf)

    def clip(self, size: Tensor) -> tuple[Tensor, Tensor]:
        """The size as it should count, and the factor (at most 1) that makes it so."""
        # A second large round soon after the first is a change of scale, and counts in full.
        clipped = torch.minimum(size, torch.maximum(self.largest, self.recent_peak))
        self.recent_peak = torch.maximum(size, _PEAK_DECAY * self.recent_peak)
        return clipped, (clipped / size).nan_to_num(1.0)

    def review(self, root: Tensor, size: Tensor, rounds: int = 1) -> Tensor:
        """The factor (at most 1) for `root`, whose latest `rounds` were of about this `size`."""
        counts = size > 0
        self.count = self.count.add(counts, alpha=rounds)
        sqrt_count = self.count.sqrt()
        log_size = torch.maximum(size, _SMALLEST_ROUND * root / sqrt_count).log()
        mean_log = self.mean_log.lerp(log_size, rounds / self.count)
        self.mean_log = torch.where(counts, mean_log, self.mean_log)
        typical = self.mean_log.exp()
        # A few tiny rounds pull the geometric mean down, so the recent ones have to agree.
        level = torch.maximum(typical, self.recent_peak / 3)
        limit = (_LARGEST_EXCESS * level * sqrt_count / root).clamp_max(1.0)
        # While sizes are still falling the run is converging, and its step should be left alone.
        factor = torch.where(2 * size > typical, limit, 1.0)
        self.largest = (_LARGEST_ROUND * factor * root / sqrt_count).nan_to_num(torch.inf)
        return factor

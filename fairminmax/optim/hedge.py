"""Hedge: exponential weights that move toward the groups with the largest losses."""

import math
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, Literal, TypeAlias

import torch
from torch import Tensor

from fairminmax.optim._torch.state import TensorState
from fairminmax.optim._torch.tensors import widest_dtype
from fairminmax.optim.step_sizes import Schedule, SpikeFilter, value_at

HedgeRule: TypeAlias = Literal["cumulative", "multiplicative", "group-dro"]

# Weights that move faster than the model can answer swing from group to group. So the scale of
# the self-tuned step starts low, and rises only beside OGD, whose own steps lengthen as it runs.
FIRST_SCALE, FULL_SCALE = 0.25, 1.5
_ROUNDS_TO_DOUBLE = 300
# Without a floor, a group that does well early needs thousands of steps to regain any weight.
_LOWEST_LOGIT = -4.0
# Differences below this part of the loss are rounding, which a unit-free rule would magnify.
_RESOLUTION = 1e-6


class Hedge(TensorState):
    """Weights over K losses, which grow exponentially with each loss.

    With gain_t = losses_t - weights_t . losses_t, the rules are

        cumulative:      weights_{t+1} = softmax(eta_t * sum of gain_s)
        multiplicative:  weights_{t+1} = softmax(sum of eta_s * gain_s)

    Subtracting Hedge's own loss changes neither softmax. It keeps the sums small, and lets a
    group that is first seen late start level with Hedge instead of a whole run behind.

    Args:
        n_groups: K.
        step_size: eta, a number or a function of the round t = 1, 2, ... By default it is
            scale * sqrt(ln K / sum of the squared half-ranges of the gains).
        scale: the factor in the default step size.
        warm_up: whether that factor starts at 0.25 and rises to `scale`.
        rule: "cumulative" or "multiplicative". "group-dro" moves as the latter does.
        device: where the state is kept.

    Examples:
        >>> hedge = Hedge(2, step_size=1.0)
        >>> hedge.update([0.0, 1.0])
        >>> hedge.weights.round(decimals=2).tolist()
        [0.27, 0.73]
    """

    STATE = ("weights", "scores", "spread", "rounds", "spikes")

    def __init__(
        self,
        n_groups: int,
        step_size: Schedule | None = None,
        *,
        scale: float = FULL_SCALE,
        warm_up: bool = False,
        rule: HedgeRule = "cumulative",
        device: torch.device | str = "cpu",
    ) -> None:
        self.n_groups, self.step_size, self.rule = n_groups, step_size, rule
        self.scale, self.warm_up = scale, warm_up
        device = torch.device(device)
        self.scores = torch.zeros(n_groups, dtype=widest_dtype(device), device=device)
        self.weights = torch.full_like(self.scores, 1 / n_groups)
        self.spread = self.scores.new_zeros(())
        self.rounds = self.scores.new_zeros(())
        self.spikes = SpikeFilter(device)
        self.t = 0

    def update(
        self,
        losses: Any,
        *,
        rounds: Tensor | int = 1,
        rates: Tensor | float = 1.0,
        seen: Tensor | None = None,
    ) -> None:
        """Move the weights by one round of K losses.

        Args:
            losses: the K losses, as a tensor, an array or a list.
            rounds: how many rounds these losses stand for. With 0 the weights stay as they are.
            rates: a factor for each group's gain.
            seen: which groups may hold weight. By default all may.
        """
        losses = torch.as_tensor(losses, dtype=self.scores.dtype, device=self.scores.device)
        self.t += 1
        self.rounds = self.rounds + rounds
        own_loss = self.weights @ losses
        gains = (losses - own_loss) * rates * rounds
        if self.step_size is None:
            logits = self._self_tuned_logits(gains, _RESOLUTION * own_loss.abs() * rounds)
        else:
            logits = self._logits(gains, value_at("hedge_lr", self.step_size, self.t))
        weights = softmax_over(logits, seen)
        self.weights = torch.where(torch.as_tensor(rounds) > 0, weights, self.weights)

    def _logits(self, gains: Tensor, eta: float) -> Tensor:
        if self.rule == "cumulative":
            self.scores = self.scores + gains
            return eta * self.scores
        self.scores = self.scores + eta * gains
        return self.scores

    def _self_tuned_logits(self, gains: Tensor, resolution: Tensor) -> Tensor:
        lowest, highest = gains.aminmax()
        span, of_round = self.spikes.clip(highest - lowest + resolution)
        spread = torch.hypot(self.spread, span)
        of_past = self.spikes.review(spread, span)
        self.spread = of_past * spread
        # 1 / eta, which stays finite where the spread is 0. The spread sums whole ranges.
        temperature = self.spread / (2 * math.sqrt(math.log(max(self.n_groups, 2))) * self._scale())
        temperature = temperature.clamp_min(torch.finfo(gains.dtype).tiny)
        # Where the past was a spike, the logits that it built up shrink along with the spread.
        if self.rule == "cumulative":
            scores = of_past * (of_past * self.scores + of_round * gains)
            self.scores = scores.clamp_min(_LOWEST_LOGIT * temperature)
            return self.scores / temperature
        scores = of_past * self.scores + of_round * gains / temperature
        self.scores = scores.clamp_min(_LOWEST_LOGIT)
        return self.scores

    def _scale(self) -> Tensor | float:
        if not self.warm_up:
            return self.scale
        return (FIRST_SCALE + FIRST_SCALE / _ROUNDS_TO_DOUBLE * self.rounds).clamp_max(self.scale)


def softmax_over(logits: Tensor, seen: Tensor | None) -> Tensor:
    """The softmax over the groups that were `seen`, or even weights if none was."""
    if seen is not None:
        logits = torch.where(seen, logits, torch.finfo(logits.dtype).min)
    return torch.softmax(logits, 0)


@dataclass(frozen=True)
class HedgeStatistics:
    """A snapshot of Hedge, from `HedgeOGDOptimizer.statistics()`.

    Sums are over its rounds, and net of any offsets.

    Attributes:
        rounds: the steps that Hedge has counted. A block is one round; a skipped batch is none.
        weights: the K weights for the next round.
        losses: the K losses of the last round. A missing group's is its running estimate.
        seen: whether each group has had a row yet. Until then its loss counts as 0.
        cumulative_losses: each group's summed losses.
        cumulative_weights: each group's summed weights.
        cumulative_weighted_loss: the sum of weights . losses.

    Examples:
        >>> from fairminmax import HedgeOGDOptimizer
        >>> x = torch.nn.Parameter(torch.zeros(()))
        >>> optimizer = HedgeOGDOptimizer([x], groups=2)
        >>> optimizer.weighted_loss(x + torch.tensor([1.0, 3.0])).backward()
        >>> optimizer.step()
        >>> statistics = optimizer.statistics()
        >>> statistics.cost.item(), statistics.hedge_regret.item()
        (3.0, 1.0)
    """

    rounds: int
    weights: Tensor
    losses: Tensor
    seen: Tensor
    cumulative_losses: Tensor
    cumulative_weights: Tensor
    cumulative_weighted_loss: Tensor

    @property
    def cost(self) -> Tensor:
        """The min-max cost: the largest cumulative loss of any group seen."""
        if self.rounds == 0:
            return torch.zeros_like(self.cumulative_weighted_loss)
        return self.cumulative_losses.masked_fill(~self.seen, -torch.inf).max()

    @property
    def hedge_regret(self) -> Tensor:
        """The cost less the cumulative weighted loss: the paper's R1, which needs no optimum."""
        return self.cost - self.cumulative_weighted_loss

    @property
    def effective_groups(self) -> Tensor:
        """exp(entropy of the weights): K when they are even, 1 when one group holds them all."""
        entropy: Tensor = torch.special.entr(self.weights).sum()
        return entropy.exp()


# Pickles of release 0.1 name this class. What it held is not needed.
DominanceWatch = SimpleNamespace

"""Choosing the decision on held-out rows: Hedge plays against the best response."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp, softmax

from fairminmax._support.arrays import Floats
from fairminmax.decision.decision import CurvePoint, Rules
from fairminmax.decision.held_out import HeldOut
from fairminmax.decision.objective import Measure

_TRADEOFFS = (0.0, 0.15, 0.35, 0.55, 0.7, 0.85, 0.9, 0.95, 1.0)
_ROUNDS, _STEP_SIZE = 100, 8.0
_CURVE_POINTS = 21
# A rule that beats a simpler one by this many standard errors gets half of the say.
_DOUBT = 0.5
# "auto" gives up this much worst-group accuracy for any gain in overall accuracy.
_SLACK = 0.01
# And this much more for each point overall, since the curve's last point often only levels down.
_SLACK_PER_ACCURACY = 0.1
# At trade-off t, a point of the worst group is worth t / (1 - t) points overall. Below this one
# it is sold too cheaply, so "auto" goes there only if the ordinary model itself is good enough.
LEAST_AUTO_TRADEOFF = 0.7


def hedge_step(log_weights: Floats, losses: Floats, step_size: float) -> Floats:
    """theta <- theta x exp(step size x losses), in logarithms. The weights are their softmax."""
    return log_weights + step_size * losses


def play(held_out: HeldOut, shares: Floats, threshold: Floats, signal: Measure) -> Rules:
    """Find the costs that minimise (1 - t) x the overall error + t x the worst group's, for all t.

    Against weights theta, no classifier does better than the one whose cost for stratum s and
    class c is (1 - t) + t x the sum over groups k of theta_k P(s, c | k) / P(s, c). Hedge answers
    with more weight on the groups that this classifier serves worst.

    Args:
        held_out: The rows on which errors are measured.
        shares: P(s, c) among the rows that the probabilities were learned from.
        threshold: The class costs of one moved threshold, which no rule should be worse than.
        signal: Whether Hedge follows the groups' errors or their log losses.
    """
    assert held_out.composition is not None
    tradeoffs = np.array(_TRADEOFFS)
    t, lift = tradeoffs[:, None, None], held_out.composition / np.maximum(shares, 1e-12)
    measure = held_out.cautious_errors if signal == "error" else held_out.losses
    scale = _STEP_SIZE if signal == "error" else _STEP_SIZE / 4  # Losses spread wider.

    def step_size(n: int) -> float:
        """It falls to nothing, or groups that are all near chance would take turns for ever."""
        return scale / math.sqrt(n) * (1 - n / (1.05 * _ROUNDS))

    def best_response(theta: Floats) -> Floats:
        return np.asarray((1 - t) + t * np.tensordot(theta, lift, 1))

    log_weights: Floats = np.zeros((len(tradeoffs), len(lift)))
    thetas, results = [], []
    for n in range(1, 1 + (_ROUNDS if len(lift) > 1 else 1)):
        thetas.append(softmax(log_weights, 1))
        results.append(measure(best_response(thetas[-1])))
        log_weights = hedge_step(log_weights, results[-1][1], step_size(n))
    theta = np.mean(thetas[len(thetas) // 2 :], 0)
    costs = best_response(theta)

    # Where groups pull in opposite directions, only a random mix of responses is best, and the
    # response to the mean weights may be poor. One that is better beyond chance replaces it.
    moved = np.broadcast_to(threshold / (threshold @ shares.sum(0)), (1, *shares.shape))
    tried = np.concatenate([*map(best_response, thetas), moved])
    overall, by_group = (
        np.concatenate(part) for part in zip(*results, measure(moved), strict=True)
    )
    mean_overall, mean_by_group = measure(costs)
    noise = max(held_out.standard_error, _SLACK)
    for place, share in enumerate(tradeoffs[1:], start=1):
        value = (1 - share) * overall + share * by_group.max(1)
        of_mean = (1 - share) * mean_overall[place] + share * mean_by_group[place].max()
        if value.min() < of_mean - share * noise:
            costs[place] = tried[value.argmin()]
    return Rules(tradeoffs, costs, theta)


def leaning(rules: Rules, simpler: Floats, held_out: HeldOut, shares: Floats) -> Rules:
    """`rules`, each drawn toward the `simpler` costs unless it beats them beyond chance.

    The game fits the luck of small groups' rows too, which new rows do not share.
    """
    t, simpler = rules.tradeoffs, simpler / (simpler * shares).sum() * np.ones_like(shares)
    overall, errors = held_out.errors(np.concatenate([rules.costs, simpler[None]]))
    worst, rows = errors[-1].max(), max(held_out.effective_rows[errors[-1].argmax()], 1)
    gains = (1 - t) * (overall[-1] - overall[:-1]) + t * (worst - errors[:-1].max(1))
    noise = _DOUBT * t * np.sqrt(abs(worst * (1 - worst)) / rows)
    evidence = np.maximum(gains, 0) ** 2 + 1e-18  # With no noise, as at 0, a rule stays as it is.
    trust = (evidence / (evidence + noise**2))[:, None, None]
    return replace(rules, costs=trust * rules.costs + (1 - trust) * simpler)


def moved_threshold(held_out: HeldOut) -> Floats:
    """The cost for each class, the same in all groups, with the best worst group."""
    plain = replace(held_out, joint=held_out.joint.sum(1, keepdims=True), composition=None)
    n_classes = plain.joint.shape[2]

    def best_of(offsets: Floats) -> Floats:
        overall, errors = plain.errors(np.exp(offsets)[:, None])
        # A soft maximum lets one class's offset improve while another's group ties for worst.
        worst = logsumexp(1000 * errors[:, plain.measured], axis=1) / 1000
        return np.asarray(offsets[np.argmin(worst + 1e-3 * overall)])

    balanced = -np.log(np.average(plain.joint[:, 0], 0, plain.weights) + 1e-12)
    offsets = best_of(np.stack([np.zeros(n_classes), balanced - balanced.mean()]))
    for reach in 4, 1, 0.5, 0.1:
        for direction in np.eye(n_classes)[n_classes == 2 :]:
            offsets = best_of(offsets + np.linspace(-reach, reach, 21)[:, None] * direction)
    return np.asarray(np.exp(offsets))


def curve_of(rules: Rules, held_out: HeldOut) -> tuple[CurvePoint, ...]:
    tradeoffs = np.unique(np.linspace(0, 1, _CURVE_POINTS).round(2) * rules.tradeoffs[-1])
    return tuple(held_out.point(t, rules.at(t)[0]) for t in tradeoffs.tolist())


def automatic_tradeoff(n_classes: int, *curves: Sequence[CurvePoint]) -> float:
    """The most accurate point, by the first curve, whose worst group is near the best on all."""
    allowed = np.array([not 0 < point.tradeoff < LEAST_AUTO_TRADEOFF for point in curves[0]])
    # A model that is clearly worse than guessing helps nobody, whatever its worst group.
    allowed[1:] &= np.array([point.accuracy for point in curves[0][1:]]) > 0.9 / n_classes
    near_best = allowed.copy()
    for curve in curves:
        merit = np.array([p.worst_group_accuracy + _SLACK_PER_ACCURACY * p.accuracy for p in curve])
        near_best &= merit >= merit[allowed].max() - _SLACK
    points = [point for point, near in zip(curves[0], near_best, strict=True) if near]
    return max(
        points or curves[0][-1:], key=lambda point: (point.accuracy, point.tradeoff)
    ).tradeoff

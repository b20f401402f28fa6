"""The decision alone, on true probabilities, where the best one is known."""

import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import norm

from fairminmax.decision.decide import decide
from fairminmax.decision.decision import CurvePoint, decided_probabilities
from fairminmax.decision.game import automatic_tradeoff, hedge_step
from fairminmax.decision.held_out import Evidence, HeldOut
from fairminmax.decision.objective import Objective
from fairminmax.optim.hedge import Hedge


def test_hedge_finds_the_min_max_threshold_of_the_harder_group():
    rng = np.random.default_rng(0)
    shares, means = np.array([[0.6, 0.2], [0.17, 0.03]]), np.array([[0, 3], [0, 1.5]])
    cell = rng.choice(4, 20_000, p=shares.ravel())
    x = means.ravel()[cell] + rng.normal(size=20_000)
    joint = shares * norm.pdf(x[:, None, None] - means) * np.eye(2)[cell // 2, :, None]
    joint /= joint.sum((1, 2), keepdims=True)
    composition = np.eye(4).reshape(4, 2, 2)
    held_out = HeldOut(
        joint,
        cell % 2,
        np.ones(20_000),
        cell // 2,
        cell,
        4,
        cell // 2,
        np.arange(20_000),
        composition,
    )
    decision = decide(
        Evidence(held_out, None, shares, composition * shares, 0, ("a", "b"), 20), Objective()
    )
    ordinary, blend, pure = (held_out.point(t, decision.at(t).gains) for t in (0, 0.7, 1))
    # The harder group is served best by a threshold midway between its means.
    assert pure.worst_group_accuracy == pytest.approx(norm.cdf(0.75), abs=0.015)
    assert blend.worst_group_accuracy == pytest.approx(norm.cdf(0.75), abs=0.015)
    assert ordinary.accuracy > blend.accuracy > 0.89
    assert ordinary.worst_group_accuracy < 0.45
    assert decision.at(1).group_weights[2:].sum() > 0.95
    assert decision.cells.counts == pytest.approx(np.bincount(cell))
    wrong = decided_probabilities(joint, decision.at(1).gains).argmax(1) != cell % 2
    by_cell = np.bincount(cell, wrong) / np.bincount(cell)
    assert decision.at(1).errors == pytest.approx(by_cell, abs=1e-3)


def test_the_decisions_hedge_step_is_the_optimizers():
    hedge, log_weights = Hedge(3, step_size=0.7, rule="multiplicative"), np.zeros(3)
    for losses in np.random.default_rng(0).random((20, 3)):
        hedge.update(losses)
        log_weights = hedge_step(log_weights, losses, 0.7)
        assert softmax(log_weights) == pytest.approx(hedge.weights.tolist())


@pytest.mark.parametrize(
    ("points", "expected"),
    [
        ([(0, 0.90, 0.30), (0.7, 0.78, 0.601), (1, 0.65, 0.609)], 0.7),
        ([(0, 0.90, 0.30), (0.7, 0.78, 0.58), (1, 0.65, 0.609)], 1),
        ([(0, 0.90, 0.20), (0.7, 0.805, 0.596), (1, 0.62, 0.617)], 0.7),
        ([(0, 0.90, 0.20), (0.7, 0.645, 0.596), (1, 0.62, 0.617)], 1),
        ([(0, 0.99, 0.975), (0.7, 0.985, 0.98), (1, 0.98, 0.98)], 0),
        ([(0, 0.85, 0.60), (0.3, 0.815, 0.792), (0.7, 0.812, 0.80), (1, 0.81, 0.80)], 0.7),
        ([(0, 0.74, 0.10), (0.7, 0.70, 0.30), (1, 0.39, 0.35)], 0.7),
    ],
)
def test_auto_gives_up_over_a_point_only_for_ten_times_as_much_overall(points, expected):
    assert automatic_tradeoff(2, [CurvePoint(*point, 0, 0) for point in points]) == expected

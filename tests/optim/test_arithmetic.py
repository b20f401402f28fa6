"""A few steps of each rule, against the same arithmetic in plain floats."""

import inspect
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

from fairminmax import Ball, HedgeOGDOptimizer, PaperStepSizes
from fairminmax.optim.algorithm import hedge_ogd
from fairminmax.optim.hedge import Hedge
from tests.optim.support import assert_near, hedge_alone, play


def softmax(logits):
    powers = [math.exp(logit) for logit in logits]
    return [power / sum(powers) for power in powers]


def scalar(value=0.0):
    return nn.Parameter(torch.tensor(value, dtype=torch.float64))


def descend(optimizer, losses):
    optimizer.zero_grad()
    optimizer.weighted_loss(losses).backward()
    optimizer.step()


def two_parabolas(x):
    return torch.stack([(x - 1) ** 2, (x + 2) ** 2])


def row_weights(optimizer, group):
    losses = torch.zeros(len(group), dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(optimizer.weighted_loss(losses, group), losses)
    optimizer.zero_grad()
    return gradient * len(group)


def test_the_gradient_uses_the_weights_from_before_the_round():
    x = scalar()
    optimizer = HedgeOGDOptimizer([x], 2, lr=0.1, hedge_lr=0.5)
    descend(optimizer, two_parabolas(x))
    first = softmax([0.5 * 1, 0.5 * 4])
    assert_near(x, -0.1 * (0.5 * -2 + 0.5 * 4))
    assert_near(optimizer.weights, first)

    descend(optimizer, two_parabolas(x))
    assert_near(x, -0.1 - 0.1 * (first[0] * -2.2 + first[1] * 3.8))
    assert_near(optimizer.weights, softmax([0.5 * (1 + 1.21), 0.5 * (4 + 3.61)]))


def test_the_plain_algorithm_is_the_optimizer_at_the_papers_settings():
    K, D, G, B = 4, 2.0, 6.0, 9.0
    targets = torch.randn(250, K, 3, dtype=torch.float64) + torch.arange(K).unsqueeze(1) / 2
    rounds = [lambda x, each=each: (x - each).square().sum(1) for each in targets]
    x = nn.Parameter(torch.zeros(3, dtype=torch.float64))
    sizes, ball = PaperStepSizes(D, G, B), Ball(D / 2)
    optimizer = HedgeOGDOptimizer([x], K, step_sizes=sizes, feasible_set=ball)
    plain = hedge_ogd(rounds, torch.zeros_like(x), K, D, G, B)
    for losses_at, (plain_x, theta) in zip(rounds, plain, strict=True):
        descend(optimizer, losses_at(x))
        assert_near(x, plain_x)
        assert_near(optimizer.weights, theta)
    assert theta[-1] > 0.9
    assert x.norm() > 0.9


def test_the_manual_shows_the_plain_algorithm_as_it_is():
    page = Path(__file__).parents[2] / "docs" / "paper.md"
    assert inspect.getsource(hedge_ogd) in page.read_text("utf-8")


@pytest.mark.parametrize("rule", ["cumulative", "multiplicative"])
@pytest.mark.parametrize("strong_convexity", [None, 2.0])
def test_the_papers_step_sizes(rule, strong_convexity):
    x = scalar(0.9)
    sizes = PaperStepSizes(2, 6, 9, strong_convexity=strong_convexity)
    optimizer = HedgeOGDOptimizer([x], 2, step_sizes=sizes, hedge_rule=rule, feasible_set=Ball(0.9))
    point, theta, totals, logits = 0.9, [0.5, 0.5], [0, 0], [0, 0]
    for t in range(1, 8):
        losses = (point - 1) ** 2, (point + 2) ** 2
        gradient = theta[0] * 2 * (point - 1) + theta[1] * 2 * (point + 2)
        lr = 1 / (2 * t) if strong_convexity else 2 / (6 * math.sqrt(t))
        point = min(max(point - lr * gradient, -0.9), 0.9)
        eta = math.sqrt(math.log(2)) / (9 * math.sqrt(t))
        for k in range(2):
            totals[k] += losses[k]
            logits[k] = eta * totals[k] if rule == "cumulative" else logits[k] + eta * losses[k]
        theta = softmax(logits)
        descend(optimizer, two_parabolas(x))
        assert_near(x, point)
        assert_near(optimizer.weights, theta)


@pytest.mark.parametrize(
    ("with_base", "given", "scale"), [(False, None, 1.5), (True, None, 0.25), (True, 1, 1)]
)
def test_self_tuning_hedge_divides_by_the_root_of_the_summed_squared_half_ranges(
    with_base, given, scale
):
    x = torch.nn.Parameter(torch.zeros(1, dtype=torch.float64))
    base = torch.optim.SGD([x], lr=0.1) if with_base else None
    optimizer = HedgeOGDOptimizer([x], 2, base=base, hedge_scale=given)
    totals, squares = [0, 0], 0
    for losses in [1.0, 2.0], [3.0, 1.0], [0.5, 1.0]:
        totals = [total + loss for total, loss in zip(totals, losses, strict=True)]
        squares += ((losses[0] - losses[1]) / 2) ** 2
        eta = scale * math.sqrt(math.log(2) / squares)
        assert_near(play(optimizer, x, losses), softmax([eta * total for total in totals]), 1e-5)


def test_self_tuning_descent_is_distance_over_gradients():
    x = scalar()
    optimizer = HedgeOGDOptimizer([x], 1)
    point, distance, squares = 0.0, 0.03, 0.0
    for _ in range(12):
        gradient = 2 * (point - 1)
        distance, squares = max(distance, abs(point)), squares + gradient**2
        point -= distance / math.sqrt(squares) * gradient
        descend(optimizer, (x - 1) ** 2)
        assert_near(x, point)


def test_momentum_and_weight_decay():
    x = scalar(1.0)
    optimizer = HedgeOGDOptimizer([{"params": x, "momentum": 0.9, "weight_decay": 0.5}], 1, lr=0.1)
    point, average = 1.0, 0.0
    for _ in range(3):
        average = 0.9 * average + 0.1 * (3 + 0.5 * point)
        point -= 0.1 * average
        descend(optimizer, 3 * x)
        assert_near(x, point)


@pytest.mark.parametrize(
    ("with_base", "length"),
    [
        (False, lambda t: max((t + 5) / 6, (t - 200) / 2)),
        (True, lambda t: max((t + 19) / 20, (t - 400) / 4)),
    ],
)
def test_iterate_t_enters_the_average_with_one_over_the_windows_length(with_base, length):
    x = scalar()
    step = {"base": torch.optim.SGD([x], lr=1.0)} if with_base else {"lr": 1.0}
    optimizer, average = HedgeOGDOptimizer([x], 1, **step), 0.0
    for t in range(1, 551):
        descend(optimizer, -x)
        stride = 7 if with_base and t > 504 else 1
        if t % stride == 0:
            average = t + (average - t) * (1 - 1 / length(t)) ** stride
    with optimizer.averaged():
        assert_near(x, average, 1e-9)


def test_on_batches_of_rows_the_scale_of_hedges_step_rises_from_a_quarter():
    optimizer, x = hedge_alone(2)
    group = torch.arange(16) % 2
    for t in range(1, 101):
        weights = play(optimizer, x, 1.0 + (group == t % 2), group)
        if t % 2:  # Group 1 leads by one round, whose half-range is 1/2.
            eta = 0.25 * (1 + t / 300) * math.sqrt(math.log(2) / (t / 4))
            assert_near(weights, softmax([0, eta]), 1e-5)


def test_hedge_alone_takes_any_sequence_and_leaves_earlier_weights_as_they_were():
    hedge = Hedge(2, step_size=lambda t: 3 / math.sqrt(t))
    hedge.update([0.1, 0.4])
    first = hedge.weights
    hedge.update(np.array([0.3, 0.2]))
    assert_near(first, softmax([0.3, 1.2]))
    assert_near(hedge.weights, softmax([3 / math.sqrt(2) * total for total in (0.4, 0.6)]))


@pytest.mark.parametrize("tradeoff", [1.0, 0.25, 0.0])
def test_a_row_weighs_theta_over_its_groups_share(tradeoff):
    optimizer, x = hedge_alone(2, hedge_lr=1.0, tradeoff=tradeoff)
    group = torch.tensor([0] * 30 + [1] * 10)
    assert_near(row_weights(optimizer, group), [1.0] * 40)
    play(optimizer, x, 1.0 + group, group)
    theta = softmax([1, 2])
    expected = [1 - tradeoff + tradeoff * w for w in (theta[0] / 0.75, theta[1] / 0.25)]
    assert_near(row_weights(optimizer, torch.tensor([0, 1])), expected)


def test_given_shares_replace_the_counted_ones_until_they_are_withdrawn():
    optimizer, x = hedge_alone(2, hedge_lr=0, shares=[0.8, 0.2])
    group = torch.tensor([0, 1] * 8)
    play(optimizer, x, 1.0 + group, group)
    for shares, expected in ([0.8, 0.2], [0.625, 2.5]), ([0.1, 0.9], [5, 5 / 9]), (None, [1, 1]):
        optimizer.set_shares(shares)
        assert_near(row_weights(optimizer, group[:2]), expected)


def test_a_rare_groups_first_row_does_not_get_a_huge_weight():
    optimizer, x = hedge_alone(2, hedge_lr=0)
    group = torch.tensor([0] * 999 + [1])
    play(optimizer, x, torch.ones(1000), group)
    assert row_weights(optimizer, group)[-1] < 0.5 * 1000 / 7


def test_overlapping_groups_give_theta_dot_the_group_means():
    member = torch.tensor([[1, 0], [1, 1], [1, 1], [0, 1], [0, 1], [0, 0]]).bool().repeat(4, 1)
    losses = torch.tensor([1.0, 2, 3, 4, 7, 50], dtype=torch.float64).repeat(4)
    optimizer, x = hedge_alone(2, hedge_lr=0.5)
    theta = softmax([0.5 * 2, 0.5 * 4])
    assert_near(play(optimizer, x, losses, member), theta)
    assert_near(optimizer.weighted_loss(losses, member), theta[0] * 2 + theta[1] * 4)


def test_a_missing_group_keeps_its_estimate_and_an_unseen_one_holds_no_weight():
    optimizer, x = hedge_alone(3, hedge_lr=1.0)
    assert_near(play(optimizer, x, [1.0, 3.0], [0, 1]), [*softmax([1, 3]), 0])
    assert_near(play(optimizer, x, [2.0], [0]), [*softmax([1 + 2, 3 + 3]), 0])
    assert optimizer.statistics().seen.tolist() == [True, True, False]


def test_offsets_are_subtracted_from_the_losses():
    optimizer, x = hedge_alone(2, hedge_lr=1.0, offsets=[0.0, 2.5])
    assert_near(play(optimizer, x, [1.0, 3.0]), softmax([1, 0.5]))
    assert_near(optimizer.statistics().cumulative_losses, [1, 0.5])


@pytest.mark.parametrize(
    "signal",
    [
        {"signal": torch.tensor([True, False])},
        {"signal": torch.tensor([0.0, 2.0, 0.0]), "signal_group": torch.tensor([1, 0, 0])},
    ],
)
def test_hedge_follows_the_signal_and_the_gradient_follows_the_loss(signal):
    x = scalar()
    optimizer = HedgeOGDOptimizer([x], 2, lr=0.1, hedge_lr=1.0)
    optimizer.weighted_loss(two_parabolas(x), torch.tensor([0, 1]), **signal).backward()
    optimizer.step()
    assert_near(optimizer.weights, softmax([1, 0]))
    assert_near(x, -0.1)


def test_statistics_sum_over_the_rounds():
    optimizer, x = hedge_alone(2, hedge_lr=1.0)
    assert optimizer.statistics().cost == 0
    play(optimizer, x, [1.0, 2.0])
    play(optimizer, x, [4.0, 0.0])
    found, theta, last = optimizer.statistics(), softmax([1, 2]), softmax([5, 2])
    assert found.rounds == optimizer.steps == 2
    assert_near(found.losses, [4, 0])
    assert_near(found.cumulative_weights, [0.5 + theta[0], 0.5 + theta[1]])
    assert_near(found.cost, 5)
    assert_near(found.hedge_regret, 5 - (1.5 + 4 * theta[0]))
    assert_near(found.effective_groups, math.exp(-sum(p * math.log(p) for p in last)))


def test_a_block_updates_once_from_its_mean_and_the_short_last_block_counts():
    x = scalar()
    optimizer = HedgeOGDOptimizer([x], 2, lr=0.1, hedge_lr=1.0, block_size=3)
    for scale in 1, 2:
        descend(optimizer, scale * two_parabolas(x))
        assert x == 0
        assert_near(optimizer.weights, [0.5, 0.5])
    descend(optimizer, 3 * two_parabolas(x))
    theta = softmax([2 * 1, 2 * 4])
    assert_near(x, -0.2)
    assert_near(optimizer.weights, theta)

    descend(optimizer, two_parabolas(x))
    for _ in range(2):  # The second call finds nothing to do.
        optimizer.flush()
        assert_near(x, -0.2 - 0.1 * (theta[0] * -2.4 + theta[1] * 3.6))
        assert_near(optimizer.weights, softmax([2 + 1.44, 8 + 3.24]))
    assert (optimizer.steps, optimizer.statistics().rounds) == (4, 2)

"""Row weights, masks, and losses with several values in a row."""

import math

import pandas as pd
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from fairminmax import HedgeOGDOptimizer
from fairminmax.errors import InputError
from tests.optim.support import (
    PAST_POOLING,
    adam,
    assert_near,
    assert_same_run,
    batches,
    flat,
    hedge_alone,
    masked_loss,
    pair,
    play,
    row_losses,
    train,
    train_masked,
    with_mask,
)

GROUP = torch.tensor([0, 0, 1, 1])


def weighted_run(data, weight_of, **options):
    model, optimizer = pair(**options)
    for x, y, group in data:
        optimizer.zero_grad()
        optimizer.weighted_loss(row_losses(model, x, y), group, weight=weight_of(x)).backward()
        optimizer.step()
    return model, optimizer


@pytest.mark.parametrize("form", [torch.tensor, list, lambda w: pd.Series(w, index=[7, 5, 3, 1])])
@pytest.mark.parametrize("group", [GROUP, torch.eye(2)[GROUP]])
@pytest.mark.parametrize("options", [{}, {"hedge_lr": 1.0}])
def test_a_groups_loss_is_its_weighted_mean(form, group, options):
    optimizer, x = hedge_alone(2, **options)
    play(optimizer, x, [1.0, 5.0, 2.0, math.nan], group, weight=form([30.0, 10.0, 0.5, 0.0]))
    assert_near(optimizer.statistics().losses, [2, 2])


def test_a_mask_gives_each_group_its_mean_over_real_tokens():
    optimizer, x = hedge_alone(2, hedge_lr=1.0)
    losses = torch.tensor([[1, 2, 3], [6, math.inf, 0], [4, 9, 9], [9, 9, 9]]).double().repeat(4, 1)
    mask = (torch.arange(3) < torch.tensor([3, 1, 1, 0])[:, None]).repeat(4, 1)
    group = GROUP.repeat(4)
    assert_near(optimizer.weighted_loss(losses, group, weight=mask), 16 / 5)
    theta = play(optimizer, x, losses, group, weight=mask)
    assert_near(optimizer.statistics().losses, [3, 4])
    assert_near(optimizer.weighted_loss(losses, group, weight=mask), 3 * theta[0] + 4 * theta[1])


@pytest.mark.parametrize("weight", [None, torch.tensor([1.0, 2, 3, 4])])
@pytest.mark.parametrize("shape", [(4, 3), (4, 2, 5)])
def test_a_row_of_several_losses_counts_as_their_mean(weight, shape):
    losses = torch.rand(shape, dtype=torch.float64)
    found = play(*hedge_alone(2, hedge_lr=1.0), losses, GROUP, weight=weight)
    means = losses.flatten(1).mean(1)
    assert_near(found, play(*hedge_alone(2, hedge_lr=1.0), means, GROUP, weight=weight))


def test_a_later_batch_may_happen_to_be_square():
    optimizer, x = hedge_alone(2)
    play(optimizer, x, torch.ones(6, 4), [0, 1] * 3)
    play(optimizer, x, torch.ones(4, 4), GROUP)
    assert optimizer.statistics().rounds == 2


@pytest.mark.parametrize("options", [{}, {"base": adam, "tradeoff": 0.5}, {"block_size": 2}])
@pytest.mark.parametrize("unit", [0.25, 1.0, 4000.0])
def test_the_unit_of_the_weights_does_not_matter(options, unit):
    data = batches(12)
    run = weighted_run(data, lambda x: torch.full((16,), unit), **options)
    assert_same_run(run, train(*pair(**options), data), 1e-9)


def test_a_weight_of_two_is_a_row_given_twice():
    x, y, group = batch = batches(1, rows=200)[0]
    twice = torch.cat([torch.arange(200), torch.arange(200)[x[:, 0] > 0]])
    run = weighted_run([batch] * 10, lambda x: 1 + (x[:, 0] > 0), tradeoff=0.7)
    doubled = [(x[twice], y[twice], group[twice])] * 10
    assert_same_run(run, train(*pair(tradeoff=0.7), doubled), 1e-9)


def test_tiny_weights_do_not_magnify_a_penalty_in_the_first_step():
    model, optimizer = pair(lambda p: torch.optim.SGD(p, 0.01))
    (x, y, group), before = batches(1)[0], flat(model)
    loss = optimizer.weighted_loss(row_losses(model, x, y), group, weight=[1e-6] * 16)
    (loss + 0.01 * model[0].weight.square().sum()).backward()
    optimizer.step()
    assert (flat(model) - before).abs().max() < 0.01


@pytest.mark.parametrize("steps", [10, PAST_POOLING])
def test_accumulated_parts_of_any_size_and_padding_equal_one_batch(steps):
    data = [with_mask(batch) for batch in batches(steps)]
    model, optimizer = pair(adam, tradeoff=0.8)
    for batch in data:
        optimizer.zero_grad()
        for rows in batch[3].sum(1).argsort().split(10):
            part = [tensor[rows] for tensor in batch]
            (masked_loss(model, optimizer, part) * len(rows) / 16).backward()
        optimizer.step()
    assert_same_run((model, optimizer), train_masked(*pair(adam, tradeoff=0.8), data), 1e-9)


@pytest.mark.parametrize("padded", [False, True])
def test_heavy_or_long_rows_do_not_make_their_group_the_worst(padded):
    group = torch.tensor([0] * 24 + [1] * 8)
    size, logits = torch.tensor([10, 2])[group], nn.Parameter(torch.zeros(2))
    optimizer = HedgeOGDOptimizer([logits], 2)
    for _ in range(150):
        losses, weight = F.cross_entropy(logits.expand(32, 2), group, reduction="none"), size
        if padded:
            losses, weight = losses[:, None].expand(32, 10), torch.arange(10) < size[:, None]
        optimizer.zero_grad()
        optimizer.weighted_loss(losses, group, weight=weight).backward()
        optimizer.step()
    optimizer.adopt_average()
    assert_near(logits.softmax(0), [0.5, 0.5], 0.01)


@pytest.mark.parametrize(
    "signal",
    [
        {"signal": torch.tensor([1.0, 0, 0, 1])},
        {"signal": torch.tensor([[1.0, 1, 1], [0, 7, 7], [0, 7, 7], [1, 7, 7]])},
        {
            "signal": torch.tensor([1.0, 0, 0.5]),
            "signal_group": [0, 0, 1],
            "signal_weight": [6, 2, 1],
        },
    ],
)
def test_a_signal_is_weighted_too(signal):
    optimizer, x = hedge_alone(2)
    mask = torch.arange(3) < torch.tensor([3, 1, 1, 1])[:, None]
    play(optimizer, x, torch.ones(4, 3), GROUP, weight=mask, **signal)
    assert_near(optimizer.statistics().losses, [0.75, 0.5])


@pytest.mark.parametrize(
    ("group", "weight", "message"),
    [
        (GROUP, [1, 1, 1], r"shape \(3,\), and losses \(4, 2\)"),
        (GROUP, torch.ones(4, 3), "one for each value"),
        (GROUP, 2.0, "one weight for each row"),
        (GROUP, [1, -1, 1, 1], "negative"),
        (GROUP, [1, math.nan, 1, 1], "missing"),
        (GROUP, list("abcd"), "must hold numbers"),
        (None, [1, 1, 1, 1], "needs `group`"),
    ],
)
def test_bad_weights_are_refused(group, weight, message):
    with pytest.raises(InputError, match=message):
        hedge_alone(4)[0].weighted_loss(torch.ones(4, 2), group, weight=weight)


def test_as_many_outputs_as_rows_are_told_from_a_broadcast():
    x, y = torch.randn(4, 3), torch.ones(4, 4)
    wide, narrow = nn.Linear(3, 4), nn.Sequential(nn.Linear(3, 8), nn.Linear(8, 1))
    losses = F.binary_cross_entropy_with_logits(wide(x), y, reduction="none")
    assert_near(HedgeOGDOptimizer(wide, 2).weighted_loss(losses, GROUP), losses.mean(), 1e-6)
    for broadcast in narrow(x) - y[0], narrow(x)[:, 0] - y[:, :1]:
        with pytest.raises(InputError, match="broadcast"):
            HedgeOGDOptimizer(narrow, 2).weighted_loss(broadcast**2, GROUP)


@pytest.mark.parametrize("compiled", [False, True])
def test_the_first_gradient_has_its_true_size_before_the_step(compiled):
    x = nn.Parameter(torch.zeros(()))
    optimizer = HedgeOGDOptimizer([x], 2, lr=1.0)

    @torch.compile(backend="eager", fullgraph=True, disable=not compiled)
    def weigh(x, group, weight):
        return optimizer.weighted_loss(x.expand(4, 2048), group, weight=weight)

    weigh(x, GROUP, weight=torch.ones(4, 2048)).backward()
    assert_near(x.grad, 1, 1e-5)
    optimizer.step()
    assert_near(x, -1, 1e-5)


@pytest.mark.parametrize("weights", [(None, [3.0] * 4), ([3.0] * 4, None)])
def test_the_first_step_may_have_parts_with_and_without_weights(weights):
    x = nn.Parameter(torch.zeros(2))
    optimizer = HedgeOGDOptimizer([x], 2, lr=1.0)
    for weight in weights:
        (
            optimizer.weighted_loss(x[int(weight is None)].expand(4), GROUP, weight=weight) / 2
        ).backward()
    optimizer.step()
    assert_near(x, [-0.75, -0.25], 1e-6)

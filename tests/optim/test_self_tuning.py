"""The self-tuned steps after spikes."""

import pytest
import torch
from torch import nn

from fairminmax import HedgeOGDOptimizer
from tests.optim.support import assert_near


def worst_loss_after(spoiled_steps, clip):
    """Two groups want the slopes 1 and -1, so the least worst loss is 1."""
    torch.manual_seed(0)
    line = nn.Parameter(torch.tensor([0.8, 0.5]))
    optimizer, group = HedgeOGDOptimizer([line], 2), (torch.arange(128) % 8 == 0).long()
    for step, x in enumerate(torch.randn(600, 128)):
        y = x * (1 - 2 * group)
        if step in spoiled_steps:
            y[1] = 999.0
        optimizer.zero_grad()
        optimizer.weighted_loss((line[0] * x + line[1] - y) ** 2, group).backward()
        if clip:
            nn.utils.clip_grad_norm_([line], 1.0)
        optimizer.step()
    optimizer.adopt_average()
    return ((1 + line[0].abs()) ** 2 + line[1] ** 2).item()


@pytest.mark.parametrize(
    ("spoiled_steps", "clip"), [([100], True), ([100], False), ([0], False), (range(20), False)]
)
def test_a_run_recovers_from_a_spike_and_from_large_early_losses(spoiled_steps, clip):
    assert worst_loss_after(spoiled_steps, clip) < 1.1


def descend(optimizer, loss):
    optimizer.zero_grad()
    optimizer.weighted_loss(loss).backward()
    optimizer.step()


def test_gradients_that_start_tiny_do_not_make_the_steps_run_away():
    x = nn.Parameter(torch.zeros(()))
    optimizer = HedgeOGDOptimizer([x], 1)
    for target in [1e-12] * 3 + [-1.0, 1.0, 1e-12] * 30:
        descend(optimizer, (1e-12 if abs(target) < 1 else 1) * (x - target) ** 2)
        assert x.abs() < 0.5


def test_a_converging_run_is_left_to_converge():
    x = nn.Parameter(torch.zeros(2))
    optimizer = HedgeOGDOptimizer([x], 1)
    for step in range(600):
        descend(optimizer, torch.tensor([1.0, 3.0]) @ (x - 0.7) ** 2)
        if step > 150:
            assert_near(x, [0.7, 0.7], 1e-4)

"""What each mechanism of the optimizer's defaults buys: switch it off, and measure again."""

import math
from contextlib import ExitStack
from statistics import fmean
from typing import Any
from unittest.mock import patch

import torch

from benchmarks.convergence import gaps
from benchmarks.harness import markdown
from benchmarks.reference_problems import problems_on
from fairminmax import HedgeOGDOptimizer
from fairminmax.optim.averaging import Window

SEEDS = 3
EVEN = Window(1, 0, 0, 1)
# For each mechanism, the constants in fairminmax.optim that switch it off.
SWITCHES: dict[str, dict[str, Any]] = {
    "Nothing": {},
    "Pooling": {"hedge_ogd._POOLED_STEPS": 1, "hedge_ogd._POOLED_SLOW_STEPS": 1},
    "Slow pooling": {"hedge_ogd._POOLED_SLOW_STEPS": 10},
    "The average's stride": {"averaging._EVERY_ITERATE_UNTIL": math.inf},
    "The average's windows": {"optimizer.OGD_WINDOW": EVEN, "optimizer.BASE_WINDOW": EVEN},
    "Hedge's warm-up": {"hedge.Hedge._scale": lambda hedge: hedge.scale},
    "The floor on the weights": {"hedge._LOWEST_LOGIT": -1e9},
    "Caution with rare groups": {"weighting.TRUSTED_ROWS": 1e-6},
    "The clip on spikes": {"step_sizes._LARGEST_ROUND": math.inf},
    "The review of early spikes": {"step_sizes._LARGEST_EXCESS": math.inf},
}


def gap_after(seed: int, spike: int = -1, noisy_until: int = 0) -> float:
    """Two groups want the slopes 1 and -1. One target is 999, or one group starts out noisy."""
    torch.manual_seed(seed)
    line = torch.nn.Parameter(torch.tensor([0.8, 0.5]))
    optimizer, group = HedgeOGDOptimizer([line], 2), (torch.arange(128) % 8 == 0).long()
    for t, x in enumerate(torch.randn(500, 128)):
        y = x * (1 - 2 * group)
        y[1] += 999 * (t == spike)
        y += 3 * (t < noisy_until) * (1 - group) * torch.randn(128)
        optimizer.zero_grad()
        optimizer.weighted_loss((line[0] * x + line[1] - y) ** 2, group).backward()
        optimizer.step()
    optimizer.adopt_average()
    return ((1 + line[0].abs()) ** 2 + line[1] ** 2).item() - 1


def section(steps: int = 1200) -> str:
    tiny, (german,) = problems_on("adult")[2], problems_on("german")
    runs = {
        "Adult, 6-row group": lambda seed: gaps(tiny, False, seed, steps=steps)[1],
        "German": lambda seed: gaps(german, False, seed, steps=steps)[1],
        "German, short": lambda seed: gaps(german, False, seed, steps=steps // 4)[1],
        "German, Adam": lambda seed: gaps(german, False, seed, steps=steps, adam_lr=0.003)[1],
        "First spike": lambda seed: gap_after(seed, spike=0),
        "Later spike": lambda seed: gap_after(seed, spike=300),
        "Noise that ends": lambda seed: gap_after(seed, noisy_until=150),
    }
    rows = [["Switched off", *runs]]
    for name, constants in SWITCHES.items():
        with ExitStack() as stack:
            for constant, value in constants.items():
                stack.enter_context(patch(f"fairminmax.optim.{constant}", value))
            rows.append([name, *(f"{fmean(map(run, range(SEEDS))):.4f}" for run in runs.values())])
    return (
        f"The distance from the optimum after {steps:,} shuffled batches, or after 500 with "
        f"one huge loss or an early spell of noise; the mean of {SEEDS} seeds.\n\n{markdown(rows)}"
    )

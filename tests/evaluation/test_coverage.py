"""The intervals of the worst group and of the gain, in simulations where the truth is known."""

import numpy as np
import pytest

from fairminmax.evaluation.comparison import worst_group_gain
from fairminmax.evaluation.group_means import GroupMeans
from fairminmax.evaluation.intervals import minimum_interval
from fairminmax.groups.counting import membership_matrix

ONE_LARGE = [2000] + [30] * 11


@pytest.mark.parametrize(
    ("sizes", "rates"),
    [
        ([100] * 4, 0.7),
        ([100] * 12, 0.7),
        ([30] * 12, 0.99),
        ([10] * 100, 0.8),
        (ONE_LARGE, 0.7),
        (ONE_LARGE, [0.6] + [0.8] * 11),
        ([400] * 4, [0.5, 0.8, 0.8, 0.9]),
        ([400], 0.5),
    ],
)
def test_the_interval_of_the_worst_group_covers(sizes, rates):
    observed = np.random.default_rng(0).binomial(sizes, rates, (1500, len(sizes))) / sizes
    low, high = minimum_interval(observed, sizes)
    assert np.mean((low <= np.min(rates)) & (np.min(rates) <= high)) >= 0.93


def gain_intervals(sizes, old, new, shared=0.5, weighted=False, overlap=False, runs=300):
    """`shared` is the part of the rows on which both models have the same luck."""
    random = np.random.default_rng(0)
    group_ids = np.arange(len(sizes)).repeat(sizes)
    luck, own_luck, choice = random.random((3, runs, len(group_ids)))
    before = luck < np.broadcast_to(old, len(sizes))[group_ids]
    after = np.where(choice < shared, luck, own_luck) < np.broadcast_to(new, len(sizes))[group_ids]
    weights = random.lognormal(sigma=float(weighted), size=len(group_ids))
    if overlap:
        group_ids = random.random((len(group_ids), len(sizes))) < 0.5
    means = GroupMeans.of_rows(membership_matrix(group_ids, len(sizes)), weights)
    return np.array([worst_group_gain(means, *run)[1] for run in zip(before, after, strict=True)]).T


SCENARIOS = {
    "4 tied cells": ([100] * 4, [0.6, 0.8, 0.8, 0.9], 0.75, {}),
    "12 tied cells": ([100] * 12, [0.6] + [0.85] * 11, 0.75, {}),
    "one large cell and eleven of 30": (ONE_LARGE, [0.7] + [0.95] * 11, 0.75, {}),
    "equal, and only the new model ties": ([100] * 12, [0.7] + [0.9] * 11, 0.7, {}),
    "equal, and only the baseline ties": ([100] * 12, 0.7, [0.7] + [0.9] * 11, {"shared": 0}),
    "equal, in one group": ([200], 0.8, 0.8, {}),
    "nearly the same predictions": ([30], 0.5, 0.57, {"shared": 1}),
    "weighted": ([200] * 4, [0.7, 0.9, 0.9, 0.9], 0.7, {"weighted": True}),
    "overlapping": ([100] * 4, 0.7, 0.7, {"overlap": True}),
}


@pytest.mark.parametrize(("sizes", "old", "new", "options"), SCENARIOS.values(), ids=SCENARIOS)
def test_the_interval_of_the_gain_covers_and_rarely_gives_a_false_verdict(sizes, old, new, options):
    low, high = gain_intervals(sizes, old, new, **options)
    gain = np.min(new) - np.min(old)
    assert np.mean((low <= gain) & (gain <= high)) >= 0.93
    assert np.mean(((low > 0) & (gain <= 0)) | ((high < 0) & (gain >= 0))) <= 0.05


@pytest.mark.parametrize("n_groups", [4, 12])
def test_a_gain_of_20_points_on_cells_of_400_is_seen(n_groups):
    old = [0.5] + [0.85] * (n_groups - 1)
    low, _ = gain_intervals([400] * n_groups, old, 0.7, shared=0, runs=100)
    assert np.mean(low > 0) >= 0.8

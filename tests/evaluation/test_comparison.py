import numpy as np
import pytest
from scipy import stats

from fairminmax.evaluation.comparison import compare_predictions
from fairminmax.evaluation.metrics import group_metrics


def predictions(random, y, accuracy):
    return np.where(random.random(len(y)) < accuracy, y, 1 - y)


@pytest.mark.parametrize("overlap", [False, True])
def test_with_one_clearly_worst_group_the_interval_matches_a_bootstrap_over_rows(overlap):
    random = np.random.default_rng(0)
    y, group = random.integers(2, size=3000), random.integers(3, size=3000)
    matrix = np.eye(3, dtype=bool)[group] | (overlap & (random.random((3000, 3)) < 0.2))
    before = predictions(random, y, np.array([0.9, 0.8, 0.6])[group])
    after = np.where(random.random(3000) < 0.5, before, predictions(random, y, 0.85))
    options = {"groups": matrix, "group_names": list("abc")}
    result = compare_predictions(y, before, after, **options)

    def worst(pred, rows):
        return ((pred == y)[rows] @ (1.0 * matrix[rows]) / matrix[rows].sum(0)).min()

    gains = [
        worst(after, rows) - worst(before, rows) for rows in random.integers(3000, size=(600, 3000))
    ]
    old, new = (group_metrics(y, pred, **options) for pred in (before, after))
    assert result.worst_group_gain == pytest.approx(
        new.worst_group_accuracy - old.worst_group_accuracy
    )
    assert result.accuracy_change == pytest.approx(new.accuracy - old.accuracy)
    bootstrap = np.mean(gains) + np.std(gains) * stats.norm.ppf([0.025 / 3, 1 - 0.025 / 3])
    assert result.worst_group_gain_interval == pytest.approx(bootstrap, abs=0.005)
    assert result.verdict == "better"
    assert compare_predictions(y, after, before, **options).verdict == "worse"
    assert compare_predictions(y, before, after, **options) == result


def test_weights_change_the_gain_and_widen_its_interval():
    random = np.random.default_rng(0)
    y, group = random.integers(2, size=(2, 2000))
    before, after = predictions(random, y, 0.6), predictions(random, y, 0.8)
    weighted = {"sample_weight": random.lognormal(size=2000)}
    result = compare_predictions(y, before, after, group, **weighted)
    old, new = (group_metrics(y, pred, group, **weighted) for pred in (before, after))
    assert result.worst_group_gain == pytest.approx(
        new.worst_group_accuracy - old.worst_group_accuracy
    )
    assert result.accuracy_change == pytest.approx(new.accuracy - old.accuracy)
    plain = compare_predictions(y, before, after, group)
    wider = np.ptp(result.accuracy_change_interval) / np.ptp(plain.accuracy_change_interval)
    assert wider == pytest.approx(np.sqrt(np.e), rel=0.15)


def test_models_that_agree_on_every_row_may_still_differ():
    y, predicted = np.ones(30), np.arange(30) % 2
    low, high = compare_predictions(y, predicted, predicted, y).worst_group_gain_interval
    # A model that is 10 points better agrees on 30 rows in 4% of samples.
    assert low == pytest.approx(-high)
    assert 0.1 < high < 0.15


def test_thousands_of_groups_are_compared():
    y, group = np.ones(60_000), np.arange(60_000) // 20
    result = compare_predictions(y, group != 2999, y, group)
    assert (result.worst_group_gain, result.verdict) == (1, "better")


def test_a_gain_on_three_rows_is_within_the_noise():
    y, group = np.arange(203) % 2, [0] * 200 + [1] * 3
    before = np.concatenate([y[:200], 1 - y[200:]])
    result = compare_predictions(y, before, y, group)
    assert (result.worst_group_gain, result.verdict) == (1, "unclear")
    assert compare_predictions(y, before, y, group, min_count=5).worst_group_gain == 0


def test_crossing_with_the_label_compares_the_worst_cells():
    y = np.array([0] * 180 + [1] * 20)
    given = y, np.zeros(200), y, ["all"] * 200
    assert compare_predictions(*given).worst_group_gain == pytest.approx(0.1)
    assert compare_predictions(*given, by_label=True).worst_group_gain == 1

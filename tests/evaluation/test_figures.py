"""The figures beyond accuracy, batches that add up, subjects and several labels a row."""

import pickle

import numpy as np
import pandas as pd
import pytest
from fairlearn import metrics as fairlearn
from sklearn.metrics import precision_score, recall_score, roc_auc_score

from fairminmax.decision.figures import FIGURES
from fairminmax.errors import InputError
from fairminmax.evaluation import GroupCounts, compare_predictions, group_metrics, ranking
from fairminmax.evaluation.intervals import gap_interval, ratio_interval
from fairminmax.evaluation.measuring import measure
from fairminmax.evaluation.tally import Tally


@pytest.fixture
def rows():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"group": rng.choice(list("abc"), 900), "age": rng.uniform(18, 80, 900)})
    table["p"] = rng.beta(2, 2 + (table.group == "a"), 900).round(2)
    table["y"], table["answer"] = (rng.random(900) < table.p) * 1, (table.p > 0.5) * 1
    return table.assign(weight=rng.uniform(0.2, 3, 900))


def assert_alike(one, other):
    assert (one.count, one.group_names, one.warnings) == (
        other.count,
        other.group_names,
        other.warnings,
    )
    pd.testing.assert_frame_equal(one.to_frame(), other.to_frame())
    for name in FIGURES:
        assert getattr(one, name) == pytest.approx(getattr(other, name))
        assert one.intervals[name] == pytest.approx(other.intervals[name])


def test_the_figures_mean_what_they_do_in_fairlearn_and_scikit_learn(rows):
    metrics = group_metrics(rows.y, rows.answer, rows.group, sample_weight=rows.weight)
    pair, weights = (rows.y, rows.answer), {"sample_weight": rows.weight}
    expected = {
        name: getattr(fairlearn, name)(*pair, sensitive_features=rows.group, **weights)
        for name in FIGURES
        if name.endswith(("difference", "ratio"))
    }
    for name, score in (("recall", recall_score), ("precision", precision_score)):
        expected[name] = score(*pair, **weights)
        expected[f"worst_group_{name}"] = min(
            score(part.y, part.answer, sample_weight=part.weight)
            for _, part in rows.groupby("group")
        )
    for name in ("selection_rate", "false_positive_rate"):
        expected[name] = getattr(fairlearn, name)(*pair, **weights)
    assert {name: getattr(metrics, name) for name in expected} == pytest.approx(expected)
    for name in FIGURES:
        assert metrics.intervals[name][0] < getattr(metrics, name) < metrics.intervals[name][1]


@pytest.mark.parametrize("block", [7, 10_000])
def test_auroc_and_calibration_by_group(rows, block, monkeypatch):
    monkeypatch.setattr(ranking, "_BLOCK", block)
    rows.loc[:20, "weight"] = 0
    metrics = group_metrics(
        rows.y, rows.answer, rows.group, probabilities=rows.p, sample_weight=rows.weight
    )
    assert metrics.auroc == pytest.approx(roc_auc_score(rows.y, rows.p, sample_weight=rows.weight))
    for name, part in rows.groupby("group"):
        area = roc_auc_score(part.y, part.p, sample_weight=part.weight)
        gaps = (part.weight * (part.p - part.y)).groupby((part.p * 10).astype(int)).sum()
        assert metrics[name].auroc == pytest.approx(area)
        assert metrics[name].calibration_error == pytest.approx(
            gaps.abs().sum() / part.weight.sum()
        )
        assert metrics[name].base_rate == pytest.approx(np.average(part.y, weights=part.weight))


@pytest.mark.parametrize("rates", [[0.3, 0.3, 0.3, 0.3], [0.1, 0.3, 0.3, 0.5]])
def test_intervals_of_gaps_and_ratios_cover_the_truth(rates):
    sizes = np.array([30.0, 60, 200, 400])
    draws = np.random.default_rng(0).binomial(sizes.astype(int), rates, (300, 4)) / sizes
    for interval, truth in ((gap_interval, np.ptp(rates)), (ratio_interval, rates[0] / rates[-1])):
        low, high = np.array([interval(draw, sizes) for draw in draws]).T
        assert np.mean((low <= truth) & (truth <= high)) >= 0.95


def test_counts_of_batches_add_up_to_the_whole(rows):
    rows = rows.sort_values(["group", "y"])  # Most batches lack a group or a class.

    def arguments(part):
        return part.y, part.answer, part[["group", "age"]]

    cuts = {"age": [40]}
    batches = [rows[start : start + 100] for start in range(0, 900, 100)]
    counts = [GroupCounts.of(*arguments(b), sample_weight=b.weight, cuts=cuts) for b in batches]
    whole = group_metrics(*arguments(rows), sample_weight=rows.weight, cuts=cuts, by_label=True)
    assert_alike(pickle.loads(pickle.dumps(sum(counts))).metrics(by_label=True), whole)
    assert len(pickle.dumps(sum(counts * 5))) == len(pickle.dumps(sum(counts)))
    with pytest.raises(InputError, match="different columns"):
        counts[0] + GroupCounts.of(rows.y, rows.answer, rows.group)


def test_running_counts_give_the_metrics_of_their_rows(rows):
    counts, places = np.zeros((3, 3, 2, 2)), (rows.group.map("abc".index), rows.y, rows.answer)
    for power in range(3):
        np.add.at(counts[power], places, rows.weight**power)
    tally = Tally.of_counts(counts, group_names=list("abc"), classes=[0, 1], label_name="y")
    whole = group_metrics(rows.y, rows.answer, rows.group, sample_weight=rows.weight, by_label=True)
    assert_alike(measure(tally, by_label=True), whole)


def test_copies_of_a_subjects_row_do_not_narrow_any_interval(rows):
    once = group_metrics(rows.y, rows.answer, rows.group)
    copies = rows.loc[rows.index.repeat(20)]
    often = group_metrics(copies.y, copies.answer, copies.group, subjects=copies.index)
    assert (often.count, often.subjects) == (18_000, 900)
    for name in FIGURES:
        assert often.intervals[name] == pytest.approx(once.intervals[name], abs=0.002)
    plain = compare_predictions(rows.y, rows.p > 0.8, rows.answer, rows.group)
    copied = compare_predictions(
        copies.y, copies.p > 0.8, copies.answer, copies.group, subjects=copies.index
    )
    assert copied.worst_group_gain_interval == pytest.approx(
        plain.worst_group_gain_interval, abs=0.002
    )


@pytest.mark.parametrize("alike", [0.3, 300])
def test_the_interval_covers_the_truth_however_alike_a_subjects_rows_are(alike):
    rng, subjects, covered = np.random.default_rng(0), np.arange(40).repeat(np.arange(5, 45)), []
    for _ in range(100):
        right = rng.random(len(subjects)) < rng.beta(3 * alike, alike, 40)[subjects]
        ones = np.ones(len(right), dtype=bool)
        low, high = group_metrics(ones, right, ones, subjects=subjects).accuracy_interval
        covered.append(low <= 0.75 <= high)
    assert np.mean(covered) >= 0.9


def test_several_labels_a_row_are_judged_by_group_tag_and_label():
    rng = np.random.default_rng(0)
    truth = pd.DataFrame(rng.random((400, 3)) < [0.5, 0.5, 0.2], columns=["cat", "dog", "owl"])
    group = np.repeat(["day", "night"], 200)
    answers = truth.assign(owl=truth.owl & (group == "day"))
    metrics = group_metrics(
        truth, answers.iloc[:, ::-1], group, by_label=True, probabilities=answers * 0.8 + 0.1
    )
    assert (metrics.worst_group, metrics.worst_group_accuracy) == ("night, tag=owl, label=1", 0)
    assert (metrics.count, metrics["night"].count, len(metrics.groups)) == (400, 200, 12)
    assert metrics[metrics.worst_group].count == truth.owl[200:].sum()
    assert metrics.accuracy == pytest.approx((truth == answers).to_numpy().mean())
    assert (metrics.equal_opportunity_difference, metrics["day"].auroc) == (1, 1)
    assert metrics.demographic_parity_ratio == 0


def test_an_ignored_tag_is_left_out_and_scores_are_refused():
    truth = [[1, -100], [0, 1], [np.nan, 1]]
    assert group_metrics(truth, [[1, 1], [0, 0], [0, 1]], list("aab")).accuracy == 0.75
    with pytest.raises(InputError, match="threshold"):
        group_metrics(truth, [[0.7, 1]] * 3, list("aab"))
    with pytest.raises(InputError, match="argmax"):
        group_metrics(truth, [0, 1, 1], list("aab"))

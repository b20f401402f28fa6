"""A report's sentences, warnings and JSON."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from fairminmax import group_metrics
from fairminmax.errors import InputError
from fairminmax.evaluation.comparison import Comparison
from fairminmax.evaluation.solver.logistic_problem import Certificate
from fairminmax.reporting import HedgeWeights, Report, read_report, sentences, write_json
from fairminmax.reporting.html import render_html
from fairminmax.reporting.report import FORMAT_VERSION, summary_sentences
from tests.reporting.examples import AWKWARD_NAMES, DATA, metrics_with, train_report

FIXTURES = Path(__file__).parents[1] / "fixtures"
UNCLEAR = Comparison(0.02, (-0.01, 0.05), 0.0, (-0.01, 0.01), "unclear", 200)


def compared(old, new, **parts):
    return Report(data=DATA, ordinary_test=metrics_with(*old), test=metrics_with(*new), **parts)


def test_the_opening_sentence_says_who_was_worst_what_they_get_and_the_cost():
    assert compared((96, 60), (78, 74)).summary == (
        'The ordinary model serves "b" worst, at 60.0% accuracy; the min-max model gives that '
        "group 74.0%, while overall accuracy falls from 78.0% to 76.0%."
    )


@pytest.mark.parametrize(
    ("new", "comparison", "words"),
    [
        ((70, 80), None, 'that group 80.0% (its own worst, "a", gets 70.0%)'),
        ((50, 80), None, "the worst case got worse"),
        ((96, 60), None, "did not improve, while overall accuracy stays at 78.0%"),
        ((96, 62), UNCLEAR, "may be chance, while overall accuracy rises from 78.0% to 79.0%"),
    ],
)
def test_the_opening_sentence_claims_no_more_than_happened(new, comparison, words):
    assert words in compared((96, 60), new, comparison=comparison).summary


@pytest.mark.parametrize(
    ("new", "verdict", "words"),
    [
        ((78, 76), "better", "adds 6.0 points of worst-group accuracy over an ordinary model with"),
        ((78, 76), "better", "(76.0% against 70.0%), while overall accuracy rises from 76.0% to"),
        ((78, 72), "unclear", "(72.0% against 70.0%, a gain that may be chance), while"),
        ((82, 70), "unclear", "adds nothing to the worst-group accuracy of an ordinary model with"),
        ((82, 68), "unclear", "adds nothing"),
        ((82, 61), "worse", "serves the worst group 9.0 points worse than an ordinary model"),
    ],
)
def test_the_opening_sentence_says_what_is_added_to_a_moved_threshold(new, verdict, words):
    moved = {
        "threshold_test": metrics_with(82, 70),
        "threshold_comparison": replace(UNCLEAR, verdict=verdict),
    }
    opening, details = summary_sentences(compared((96, 20), new, **moved))
    assert words in opening
    assert 'has 20.0% in its worst group, "b", and 58.0% overall' in details


def test_the_summary_names_every_group_that_it_does_not_cover():
    def metrics(groups):
        wrong = (np.array(groups) == 1) & (np.arange(len(groups)) % 6 > 0)
        y, names = np.arange(len(groups)) % 2, ["many", "few", "untested", "nobody"]
        return group_metrics(y, y ^ wrong, groups, group_names=names, min_count=10)

    test, training = metrics([0] * 60 + [1] * 6), metrics([0] * 60 + [2] * 4)
    summary = Report(data=DATA, test=test, ordinary_test=test, training=training).summary
    assert 'leaves out 1 group with fewer than 10 test rows: "few" (17% of 6 rows).' in summary
    assert summary.endswith('There are no test rows for 1 group: "untested".')


@pytest.mark.parametrize(
    ("verdict", "words"),
    [("unclear", "within the noise"), ("better", "larger than the noise"), ("worse", "does worse")],
)
def test_noise_is_reported_in_points_with_its_interval(verdict, words):
    report = compared((96, 60), (96, 62), comparison=replace(UNCLEAR, verdict=verdict))
    (sentence,) = sentences.comparisons(report)
    assert words in sentence
    assert "+2.0 points (95% interval -1.0 to +5.0), and overall accuracy by +0.0" in sentence


def test_the_certificate_is_rounded_so_that_it_stays_true():
    found = Certificate(0.43761, 0.43549, 0.00212)
    assert "worst-group training loss below 0.4354" in sentences.certificate(found, train_report())
    assert "at most 0.0022 above" in sentences.certificate(found, train_report())
    assert "0.25 x worst group + 0.75 x mean" in sentences.certificate(
        found, train_report(tradeoff=0.25)
    )
    decided_later = train_report(tradeoff=0.25, certificate_tradeoff=1)
    assert "worst-group training loss" in sentences.certificate(found, decided_later)
    on_errors = train_report(settings={"signal": "error"})
    assert "on purpose" in sentences.certificate(found, on_errors)


def test_a_sound_run_has_no_warnings():
    assert train_report().warnings == ()


def test_small_groups_are_warned_of_and_empty_ones_are_not():
    y, groups = np.arange(43) % 2, [0] * 40 + [1] * 3
    metrics = group_metrics(y, y, groups, group_names=["many", "few", "none"])
    (small,) = Report(data=DATA, test=metrics).warnings
    assert "few (3 rows)" in small


def test_one_group_holding_all_the_weight_is_warned_of_with_remedies():
    (warning,) = compared((90, 60), (80, 70), weights=HedgeWeights("ab", [0.02, 0.98])).warnings
    assert all(words in warning for words in ('"b"', "98.0%", "trade-off"))
    assert "offset" not in warning  # The command has no flag for one.
    assert not compared((90, 60), (80, 70), weights=HedgeWeights("ab", [0.1, 0.9])).warnings
    assert not compared((90,), (80,), weights=HedgeWeights("a", [1])).warnings


@pytest.mark.parametrize(("shares", "warned"), [([0.02, 0.98] * 6, 0), ([0.1] + [0.98] * 11, 1)])
def test_weights_that_swing_are_not_taken_for_one_group_holding_them(shares, warned):
    history = [[1 - share, share] for share in shares]
    weights = HedgeWeights("ab", history[-1], range(12), history)
    assert len(compared((90, 60), (80, 70), weights=weights).warnings) == warned


@pytest.mark.parametrize(("right", "cause"), [(99, "memorised"), (76, "chance"), (73, None)])
def test_a_drop_from_training_to_validation_is_warned_of(right, cause):
    splits = {"training": metrics_with(99, right), "validation": metrics_with(90, 70)}
    warnings = compared((90, 60), (80, 70), **splits).warnings
    assert len(warnings) == (cause is not None)
    for warning in warnings:
        assert f"{right}.0% on training rows but 70.0% on validation" in warning
        assert cause in warning


def test_a_single_class_model_is_named_once():
    y, groups = np.arange(80) % 2, np.arange(80) // 40
    good, constant = group_metrics(y, y, groups), group_metrics(y, 0 * y, groups)
    for parts, model in [
        ({"test": constant}, "The model"),
        ({"test": constant, "ordinary_test": good}, "The min-max model"),
        ({"test": good, "ordinary_test": constant}, "The ordinary model"),
    ]:
        (warning,) = Report(data=DATA, **parts).warnings
        assert warning.startswith(f"{model} predicts a single class, 0")


def strict_json(path):
    return json.loads(path.read_text(), parse_constant=lambda name: pytest.fail(f"{name} in JSON"))


def test_json_has_the_promised_keys_and_reads_back_equal(tmp_path):
    report = train_report([*AWKWARD_NAMES, "lone \ud800"], extra_warnings=["Mind this."])
    write_json(report, tmp_path / "report.json")
    content = strict_json(tmp_path / "report.json")
    assert (content["format_version"], content["kind"]) == (1, "train")
    assert (content["summary"], content["warnings"][-1]) == (report.summary, "Mind this.")
    assert read_report(tmp_path) == read_report(tmp_path / "report.json") == report


def test_the_test_figures_are_the_min_max_models_as_fractions():
    test = compared((96, 60), (78, 74)).to_dict()["test"]
    assert (test["accuracy"], test["worst_group_accuracy"]) == (0.76, 0.74)


def test_undefined_figures_and_odd_settings_become_strict_json(tmp_path):
    metrics = group_metrics([1, 1], [1, 0], [0, 0], group_names=["some", "none"])
    settings = {"a": float("nan"), "b": np.float32(0.5), "c": torch.ones(2), "d": Path("x")}
    report = Report(data=DATA, test=metrics, settings=settings)
    write_json(report, tmp_path / "report.json")
    content = strict_json(tmp_path / "report.json")
    assert (content["kind"], content["ordinary_test"]) == ("audit", None)
    assert content["test"]["groups"][1]["accuracy"] is None
    assert content["settings"] == {"a": None, "b": 0.5, "c": [1, 1], "d": "x"}
    assert read_report(tmp_path) == report


def holds(new, old):
    """Whether `new` has everything in `old`; it may have further keys."""
    if isinstance(old, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == old


# Never regenerate these files: add one when the format version rises.
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_reports_of_every_released_format_are_read(version):
    path = FIXTURES / f"report_v{version}.json"
    report, stored = read_report(path), strict_json(path)
    assert report.test.worst_group_accuracy == stored["test"]["worst_group_accuracy"]
    assert stored["test"]["worst_group"] in render_html(report)
    if version == FORMAT_VERSION:
        del stored["summary"], stored["warnings"]  # Their sentences may change.
        assert holds(report.to_dict(), stored)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": FORMAT_VERSION + 1}, "Upgrade fairminmax"),
        ({"format_version": "1"}, "no valid format_version"),
        ({"test": {}}, r"damaged: report\.test\.count is missing"),
        ({"tradeoff": "all"}, r"damaged: report\.tradeoff cannot be 'all'"),
        ({"tradeoff": float("nan")}, r"damaged: report\.tradeoff cannot be nan"),
    ],
)
def test_a_damaged_or_later_report_is_refused(tmp_path, change, message):
    (tmp_path / "report.json").write_text(json.dumps(compared((9,), (9,)).to_dict() | change))
    with pytest.raises(InputError, match=message):
        read_report(tmp_path)


def test_a_missing_or_cut_file_is_refused(tmp_path):
    (tmp_path / "cut.json").write_text('{"format_version": 1, "te')
    for name in ("cut.json", "missing.json"):
        with pytest.raises(InputError, match=f"Cannot read .*{name}"):
            read_report(tmp_path / name)


def test_parts_that_do_not_belong_together_are_refused():
    with pytest.raises(InputError, match="same rows and groups"):
        compared((90, 60, 50), (80, 70))
    with pytest.raises(InputError, match="threshold_test on the same rows"):
        compared((90, 60), (80, 70), threshold_test=metrics_with(90))
    with pytest.raises(InputError, match="Give both"):
        Report(data=DATA, test=metrics_with(90), threshold_test=metrics_with(90))
    with pytest.raises(InputError, match="Name them alike"):
        compared((90, 60), (80, 70), weights=HedgeWeights("xy", [0.5, 0.5]))
    with pytest.raises(InputError, match="Give 2 weights"):
        HedgeWeights("ab", [1.0])


def test_a_long_history_of_weights_is_thinned_and_keeps_its_ends():
    share = torch.linspace(0, 1, 1001, dtype=torch.float64)
    weights = HedgeWeights("ab", [1, 0], range(1001), torch.stack([share, 1 - share], 1))
    assert (len(weights.steps), weights.steps[0], weights.steps[-1]) == (200, 0, 1000)
    assert [row[0] for row in weights.history] == pytest.approx(np.array(weights.steps) / 1000)

"""Requirements, costs and --refit in `train`."""

from pathlib import Path

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from fairminmax import load_model
from fairminmax.reporting import read_report
from tests.cli.conftest import TRAIN, loans


def test_the_report_gives_each_requirements_value_and_price(run):
    table = loans().assign(part=["train"] * 700 + ["test"] * 300)
    table.to_csv("loans.csv", index=False)
    flags = "--require selection_rate<=0.1 --cost no:yes=3 --positive-label No --split-column part"
    printed = run(f"{TRAIN} {flags}").out
    report, model, test = read_report("run"), load_model("run"), table[700:]
    answers, (result,) = model.predict(test), report.requirements
    assert result.value == pytest.approx(np.mean(answers == "no"))
    assert result.interval[0] < result.value < result.interval[1]
    assert (result.met, result.held_out_value <= 0.1) == (result.value <= 0.1, True)
    assert result.accuracy_price == model.requirements_[0].accuracy_price > 0
    assert result.curve[0].bound < 0.1 < result.curve[-1].bound
    assert result.curve[0].worst_group_accuracy < result.curve[-1].worst_group_accuracy
    for baseline in (report.ordinary_validation, report.threshold_validation):
        assert baseline.selection_rate <= 0.1
    costs = (answers != test["repaid"]) * np.where(test["repaid"] == "no", 3, 1)
    assert report.mean_costs["min-max"] == pytest.approx(costs.mean())
    risks = model.predict_calibrated_proba(test)[:, 0]
    assert report.test.auroc == pytest.approx(roc_auc_score(test["repaid"] == "no", risks))
    women = report.test["sex=F"]
    assert women.mean_probability == pytest.approx(risks[test["sex"] == "F"].mean())
    for text in (" ".join(printed.split()), Path("run/report.html").read_text()):
        for words in ("usually wider", "compliance with any law", "AUROC", "Mean cost of a row"):
            assert words in text


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--cost yes=5", "such as yes:no=5"),
        ("--cost yes:maybe=5", "The labels are: no; yes"),
        ("--cost yes:no=-1", "0 or more"),
        ("--cost yes:no=1 --cost yes:no=2", "two costs"),
        ("--confidence 0.95", "--require"),
        ("--confidence 95 --require recall>=0.5", "such as 0.95"),
        ("--require recal>=0.5", "Did you mean 'recall'"),
        ("--positive-label maybe", "no; yes"),
    ],
)
def test_a_mistaken_aim_is_refused_before_training(run, flags, message):
    result = run(f"{TRAIN} {flags}")
    assert (result.code, message in result.err) == (2, True)


def test_refit_ships_a_model_of_all_rows_and_keeps_the_test(run):
    table = loans().assign(day=range(1000), novel=["old"] * 800 + ["new"] * 200)
    table.assign(repaid=table["repaid"].mask(table["novel"] == "new", "yes")).to_csv(
        "loans.csv", index=False
    )
    plain = run(f"{TRAIN} --split-time day --json").json()
    assert "200 of the 1,000 labelled rows, the newest" in plain["data"]["saved_model"]
    before = run("predict run loans.csv --json").json()["predictions"][800:]
    refitted = run(f"{TRAIN} --split-time day --json --refit --overwrite").json()
    assert (plain["data"]["unseen_rows"], refitted["data"]["unseen_rows"]) == (200, 0)
    assert refitted["test"] == plain["test"]
    after = run("predict run loans.csv --json").json()["predictions"][800:]
    assert before.count("yes") < 160 < 190 < after.count("yes")


def test_a_point_of_the_curve_is_the_model_that_its_tradeoff_gives(run):
    curve = run(f"{TRAIN} --json").json()["tradeoff_curve"]
    (point,) = (each["test"] for each in curve if each["tradeoff"] == 0.2)
    test = run(f"{TRAIN} --json --overwrite --tradeoff 0.2").json()["test"]
    assert point == pytest.approx({name: test[name] for name in point})


def test_several_processes_refuse_to_fine_tune_twice(run, monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    for flags in ("--model linear --tradeoff-curve", "--refit"):
        assert "one process" in run(f"{TRAIN} --text job --fine-tune {flags}").err

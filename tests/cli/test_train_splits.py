"""Which rows `fairminmax train` fits on, decides on and tests on."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fairminmax import MinMaxClassifier, load_model
from tests.cli.conftest import TRAIN, loans

PARTS = np.tile(["train", "train", "train", "val", "test"], 200)


@pytest.fixture
def calls(monkeypatch):
    """The rows of every fit, with its options, and of every prediction for the test figures."""
    seen = {"fit": [], "options": [], "tested": []}
    fit, predict_variants = MinMaxClassifier.fit, MinMaxClassifier.predict_variants

    def spied_fit(self, X, y, **options):
        seen["fit"].append(set(X.index))
        seen["options"].append(options)
        return fit(self, X, y, **options)

    def spied_predict(self, X, models):
        if len(models) > 1:
            seen["tested"].append(set(X.index))
        return predict_variants(self, X, models)

    monkeypatch.setattr(MinMaxClassifier, "fit", spied_fit)
    monkeypatch.setattr(MinMaxClassifier, "predict_variants", spied_predict)
    return seen


def save(table, name="loans.csv"):
    table.to_csv(name, index=False)


def saved_model():
    return {path.name: path.read_bytes() for path in Path("run").glob("model.*")}


def flipped(table, rows):
    other = table["repaid"].map({"yes": "no", "no": "yes"})
    return table.assign(repaid=table["repaid"].mask(rows, other))


@pytest.mark.parametrize(
    ("model", "parts"),
    [("auto", np.where(PARTS == "val", "train", PARTS)), ("auto", PARTS), ("mlp", PARTS)],
)
def test_no_epoch_tradeoff_or_decision_is_chosen_on_test_rows(run, model, parts):
    line = f"{TRAIN} --split-column part --model {model} --ridge 0.001 --json --overwrite"
    table = loans().assign(part=parts)
    save(table)
    first, before = run(line).json(), saved_model()
    changed = flipped(table, parts == "test")
    changed.loc[np.flatnonzero(parts == "test")[:30], ["score", "job"]] = 6.5, "pilot"
    save(changed)
    second = run(line).json()
    assert saved_model() == before
    for key in ("tradeoff", "validation", "ordinary_validation", "threshold_validation"):
        assert second[key] == first[key]
    for key in ("test", "ordinary_test", "threshold_test"):
        assert second[key]["accuracy"] < 0.5 < first[key]["accuracy"]


def test_a_small_minority_is_cross_validated_into_the_verdict(run, calls):
    rng = np.random.default_rng(0)
    x, few = rng.normal(size=500), np.arange(500) < 44
    group = np.where(few, "few", "many").astype(object)
    group[-3:] = "rare"
    save(pd.DataFrame({"x": x.round(2), "sex": group, "repaid": (x > 0) ^ few}))
    report = run(TRAIN.replace("--folds 1", ""), "--json").json()
    assert (report["data"]["folds"], report["test"]["count"]) == (5, 500)
    assert report["test"]["worst_group"].startswith("sex=few")
    assert 'fewer than 10 test rows: "sex=rare' in report["summary"]
    everyone = set(range(500))
    assert calls["fit"][0] == everyone
    assert [everyone - rows for rows in calls["fit"][1:]] == calls["tested"]
    assert sorted(row for rows in calls["tested"] for row in rows) == sorted(everyone)


def test_split_by_stops_a_model_from_recognising_people(run, calls):
    rng = np.random.default_rng(0)
    people = pd.DataFrame(
        {
            "patient": np.arange(150),
            "height": rng.normal(170, 10, 150).round(2),
            "weight": rng.normal(70, 10, 150).round(2),
            "sex": rng.choice(["F", "M"], 150),
            "repaid": rng.integers(2, size=150),
        }
    )
    save(visits := people.loc[people.index.repeat(12)].reset_index(drop=True))
    assert run(TRAIN, "--json").json()["ordinary_test"]["accuracy"] < 0.7  # Copies stay together.
    save(visits := visits.assign(pulse=rng.normal(70, 5, len(visits)).round(1)))
    assert run(TRAIN, "--json", "--overwrite").json()["ordinary_test"]["accuracy"] > 0.8
    report = run(TRAIN, "--json", "--overwrite", "--split-by", "patient").json()
    assert report["ordinary_test"]["accuracy"] < 0.7
    assert {"column": "patient", "kind": "subject", "action": "left out"} in report["columns"]
    fitted = visits["patient"][sorted(calls["fit"][-1])]
    assert not set(fitted) & set(visits["patient"][list(calls["tested"][-1])])
    assert calls["options"][-1]["subjects"].tolist() == fitted.tolist()  # For the inner folds.


def test_split_time_tests_on_the_latest_rows(run, calls):
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(1000)[::-1], "D")
    save(loans().assign(day=days.strftime("%d/%m/%Y")))
    report = run(TRAIN, "--split-time", "day", "--json").json()
    assert (calls["fit"], calls["tested"]) == ([set(range(200, 1000))], [set(range(200))])
    assert "day" not in load_model("run").feature_names_in_
    assert '"day"' in report["data"]["split"]


def test_a_test_file_gives_what_a_split_column_gives(run, calls):
    table = loans().assign(part=pd.Series(PARTS).map({"train": 0, "val": 1, "test": 2}))
    save(table)
    by_column = run(TRAIN, "--split-column", "part", "--json").json()
    assert by_column["data"]["rows"] == {"training": 600, "validation": 200, "test": 200}
    assert calls["options"][0]["validation"].sum() == by_column["validation"]["count"] == 200
    save(table[PARTS != "test"])
    save(table[PARTS == "test"].drop(columns="part").iloc[:, ::-1], "new.csv")
    by_file = run(f"{TRAIN} --split-column part --test new.csv --json --overwrite").json()
    assert by_file["test"] == by_column["test"]


def test_validation_rows_can_be_fitted_on_or_stand_in_for_test_rows(run, calls):
    save(loans().assign(part=PARTS, two=np.where(PARTS == "test", "dev", "train")))
    for flags in ("part --fit-on-validation --drop two", "two --drop part"):
        report = run(f"{TRAIN} --json --overwrite --split-column {flags}").json()
        assert report["data"]["rows"] == {"training": 800, "validation": 0, "test": 200}
        assert calls["options"][-1]["validation"] is None


@pytest.mark.parametrize("unknown", [["train"], ["train", "test"]])
def test_groups_may_be_known_on_validation_rows_only(run, unknown):
    table = loans().assign(part=PARTS)
    save(table.assign(sex=table["sex"].mask(np.isin(PARTS, unknown))))
    report = run(TRAIN, "--split-column", "part", "--json").json()
    assert report["settings"]["missing_group"] == "unknown"
    assert report["training"] is None
    assert report["validation"]["worst_group"].startswith("sex=")
    assert report["test"]["worst_group_accuracy"] > report["ordinary_test"]["worst_group_accuracy"]
    warned = any("No test row has a known group" in warning for warning in report["warnings"])
    assert warned == ("test" in unknown)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--split-column job", "Write train, val and test"),
        ("--split-column repaid", "is the target"),
        ("--split-time job", "needs dates or numbers"),
        ("--split-time age --test loans.csv", "Give one of them"),
        ("--split-column job --folds 3", "Give one of them"),
        ("--fit-on-validation", "--split-column"),
        ("--test short.csv", "lacks 'score'"),
        ("--split-by sex", "too few"),
        ("--text job --fine-tune --folds 3", "Leave out --folds"),
    ],
)
def test_a_split_that_cannot_be_made_gets_one_clear_line(run, flags, message):
    save(loans().drop(columns="score"), "short.csv")
    result = run(f"{TRAIN} {flags}")
    assert (result.code, result.out) == (2, "")
    assert message in result.err.splitlines()[-1]
    assert not Path("run").exists()


def test_copies_of_a_row_are_tested_together_and_count_once(run):
    table = loans()[:500]
    table["repaid"] = np.random.default_rng(0).choice(["no", "yes"], 500)
    table.loc[table.index.repeat(4)].to_csv("loans.csv", index=False)
    report = run(f"{TRAIN} --json").json()
    low, high = report["test"]["accuracy_interval"]
    assert low < 0.5 < high
    assert high - low > 0.17
    assert report["test"]["count"] == 4 * report["test"]["subjects"]
    assert "Copies of a row were kept together" in report["data"]["split"]

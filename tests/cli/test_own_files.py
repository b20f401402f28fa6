"""Training on, predicting for and auditing the files that people have."""

import pickle
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fairminmax import MinMaxClassifier, save_model
from fairminmax.cli.sources import open_source
from fairminmax.data import read_table
from fairminmax.errors import InputError
from tests.cli.conftest import loans

RELEASED = Path(__file__).parents[1] / "fixtures" / "release_0_1"


def advised(message):
    """The flags with which a message ends."""
    return shlex.split(re.findall(r"(?:give|with|such as) (--.*?)\.?$", message.strip())[-1])


def source(frame, reading=None, **options):
    frame.to_csv("t.csv", index=False)
    return open_source("t.csv", "repaid", None, 0, reading or {}, **options)


def test_a_stray_label_is_named_and_can_be_kept(run):
    table = loans()
    table.loc[5, "repaid"] = "maybe"
    opened = source(table)
    assert opened.table["repaid"].dropna().nunique() == 2
    assert "'maybe'" in opened.caveats[0]
    assert advised(opened.caveats[0]) == ["--categorical", "repaid"]
    kept = source(table, {"categorical": ["repaid"]})
    assert kept.table["repaid"].nunique() == 3
    assert kept.overrides(["score"])["categorical"] is None


@pytest.mark.parametrize(
    ("labels", "flag", "classes"),
    [
        (lambda rows: np.where(rows["repaid"] == "yes", "X", ""), "--blank-label", ["X", "no"]),
        (lambda rows: rows["repaid"].map({"yes": 1}), "--blank-label", [0, 1]),
        (lambda rows: rows["score"].clip(upper=0), "--cut", ["<=-0.01", ">-0.01"]),
    ],
)
def test_the_remedy_for_a_target_without_classes_works(run, labels, flag, classes):
    table = loans().assign(repaid=labels)
    with pytest.raises(InputError) as refusal:
        source(table)
    given, value = advised(str(refusal.value))
    opened = source(table, **{"cut": [value]} if given == "--cut" else {"blank_label": value})
    assert (given, sorted(opened.table["repaid"].unique())) == (flag, classes)
    assert opened.read_alike(Path("t.csv")).equals(opened.table)


def test_a_target_of_many_whole_numbers_brings_advice_to_cut_it(run):
    assert "--cut repaid=42" in source(loans().assign(repaid=loans()["age"])).warnings[0]


def test_overrides_reach_a_named_data_sets_groups_and_features():
    flags = {"missing": ["age=19,20"], "categorical": ["Existing credits"]}
    german = open_source("german", None, None, 0, flags)
    assert german.table["age"].min() == 21
    assert german.overrides(["existing_credits"]) == {
        "categorical": ["existing_credits"],
        "numeric": None,
        "missing": None,
    }


def test_predict_reads_a_file_as_training_did_and_warns_of_changes(run):
    rows = loans()[:300]
    born = [f"{13 + age % 9}/0{1 + age % 9}/{age - 15:02}" for age in rows["age"]]
    rows = rows.assign(born=born, score=rows["score"].astype(str) + " pt")
    rows.to_csv("t.csv", index=False)
    frame = read_table("t.csv", latest_year=1999).frame
    X = frame[["score", "job", "born"]]
    model = MinMaxClassifier("linear", max_steps=12, random_state=0).fit(X, frame["repaid"])
    save_model(model, "run")

    Path("new.csv").write_text("Score,job,born,other\n1.5 pt,cook,01/02/10,03/04/2024\n")
    result = run("predict run new.csv --json")
    meant = pd.DataFrame({"score": [1.5], "job": "cook", "born": pd.Timestamp("1910-02-01")})
    assert result.json()["probabilities"] == model.predict_proba(meant).tolist()
    assert result.err == ""
    rows.assign(job="pilot").to_csv("new.csv", index=False)
    assert (
        "Warning: Column 'job' has changed since training: 100%" in run("predict run new.csv").err
    )


def test_predict_takes_text_as_written(run):
    rows = loans()[:300]
    rows["Review"] = np.where(rows["repaid"] == "yes", "NA", "007")
    rows.to_csv("t.csv", index=False)
    opened = open_source("t.csv", "repaid", None, 0, {}, text=["review"])
    assert opened.table[opened.columns.text[0]].tolist() == rows["Review"].tolist()
    model = MinMaxClassifier("linear", text="Review", backbone="ngrams", max_steps=12)
    save_model(model.fit(rows[["Review"]], rows["repaid"]), "run")
    rows.rename(columns=str.upper).to_csv("new.csv", index=False)
    found = run("predict run new.csv --json").json()["probabilities"]
    np.testing.assert_allclose(found, model.predict_proba(rows[["Review"]]), atol=1e-6)


def test_image_paths_start_from_the_tables_folder(run):
    Path("data/pictures").mkdir(parents=True)
    Path("data/pictures/001").touch()
    Path("data/t.csv").write_text("image,y\npictures/001,a\npictures\\001,b\n")
    images = open_source("data/t.csv", "y", None, 0, {}, image="image").table["image"]
    assert set(images) == {str(Path.cwd() / "data/pictures/001")}


@pytest.fixture
def scored(run):
    table = loans()
    table["probability_no"] = (1 / (1 + np.exp(table["score"] - 1))).round(4)
    table["decile"] = pd.qcut(table["score"], 10, labels=False) + 1
    table["unrelated"] = "01/02/2024"
    table.assign(risk=table["probability_no"]).to_csv("scored.csv", index=False)
    return table


AUDIT = "audit scored.csv --target repaid --group sex --json"


def test_audit_takes_the_class_from_the_columns_name_or_warns(run, scored):
    accuracy = np.mean((scored["probability_no"] > 0.5) == (scored["repaid"] == "no"))
    named = run(f"{AUDIT} --probability probability_no").json()
    assert named["test"]["accuracy"] == pytest.approx(accuracy)
    assert not any("guessing" in each for each in named["warnings"])
    other = run(f"{AUDIT} --probability probability_no --positive-label yes").json()["test"]
    assert other["loss"] == pytest.approx(named["test"]["loss"])

    warnings = run(f"{AUDIT} --probability risk").json()["warnings"]
    (warning,) = (each for each in warnings if "far below the 50% that guessing gives" in each)
    followed = run(f"{AUDIT} --probability risk", *advised(warning)).json()["test"]
    assert followed["accuracy"] == pytest.approx(accuracy)


def test_audit_takes_any_score_with_a_threshold_and_weights(run, scored):
    flags = advised(run(f"{AUDIT} --probability decile").err)
    assert flags == ["--score", "decile", "--threshold", "5"]
    found = run(f"{AUDIT} --weight age", *flags).json()["test"]
    right = (scored["decile"] >= 5) == (scored["repaid"] == "yes")
    assert found["accuracy"] == pytest.approx(np.average(right, weights=scored["age"]))
    assert found["loss"] is None
    cut = run("audit scored.csv --target decile --cut decile=5 --group sex --json", *flags).json()
    assert cut["test"]["accuracy"] == pytest.approx(np.mean(scored["decile"] != 5))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--prediction decile", "--score and --threshold"),
        ("--threshold 3", "from --score or --probability"),
        ("--score decile --prediction job", "Give it alone"),
        ("--score job --threshold 1", "must hold numbers"),
        ("--probability risk --weight income", "none missing"),
    ],
)
def test_audit_explains_scores_that_it_cannot_use(run, scored, flags, message):
    result = run(f"{AUDIT} {flags}")
    assert result.code == 2
    assert message in result.err


def test_the_published_compas_file_can_be_audited(run, real_data):
    path = real_data / "compas" / "compas-scores-two-years.csv"
    flags = "--target two_year_recid --score decile_score --threshold 5 --group race --json"
    groups = run(f"audit {flags}", str(path)).json()["test"]["groups"]
    wrong = {group["name"]: 1 - group["accuracy"] for group in groups}
    # ProPublica's false-positive rates.
    assert wrong["race=African-American, two_year_recid=0"] == pytest.approx(0.4485, abs=1e-4)
    assert wrong["race=Caucasian, two_year_recid=0"] == pytest.approx(0.2345, abs=1e-4)


def test_help_and_a_mistyped_flag_load_no_heavy_library():
    script = """
import sys
from fairminmax.cli.main import main
for words in ["--help"], *([name, flag] for name in sys.argv[1:] for flag in ("--help", "--grop")):
    try:
        main(words)
    except SystemExit as stop:
        assert stop.code == (2 if "--grop" in words else 0)
heavy = "numpy pandas pyarrow pydantic rich scipy sklearn torch".split()
print([name for name in heavy if name in sys.modules])
"""
    command = [sys.executable, "-c", script, "train", "predict", "audit", "datasets"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert printed.splitlines()[-1] == "[]"


def test_predict_reads_for_a_released_model_as_that_release_did(run):
    rows = pd.read_csv(RELEASED / "rows.csv")[:3].assign(pay="50 kg")
    rows.to_csv("new.csv", index=False)
    model = pickle.loads((RELEASED / "estimator_linear.pickle").read_bytes())
    save_model(model, "run")
    result = run("predict run new.csv --json")
    assert "such as '50 kg'. They count as missing" in result.err
    without = model.predict_proba(rows.assign(pay=np.nan))
    np.testing.assert_allclose(result.json()["probabilities"], without)

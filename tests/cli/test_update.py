import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from fairminmax import MinMaxClassifier, load_model, save_model
from fairminmax.reporting import read_report
from tests.estimator.drifting import rows

TRAIN = "train first.csv --target repaid --group sex --max-steps 12 --folds 1 --out run"


def written(name, *arguments, sep=",", **options):
    X, y, sex = rows(*arguments, **options)
    table = X.round(3).assign(sex=sex, repaid=y, day=range(len(y)))
    table.to_csv(name, index=False, sep=sep)
    return table


def files(folder):
    return {path.name: path.read_bytes() for path in Path(folder).glob("*.*") if path.is_file()}


@pytest.fixture
def trained(run):
    written("first.csv", 2500, 0)
    return run(f"{TRAIN} --split-time day --json").json()


def test_an_update_is_partial_fit_counts_once_and_can_be_undone(run, trained):
    assert "as `fairminmax update` does" in trained["summary"]
    assert trained["updated_test"]["count"] == trained["test"]["count"]
    later, before, model = written("later.csv", 1500, 1), files("run"), load_model("run")
    measured = run("update run later.csv --dry-run --json").json()
    assert files("run") == before
    result = run("update run later.csv")
    assert result.code == 0
    assert all(words in result.out for words in ("Promised", "sex=F, repaid=yes", "No alert"))
    model.partial_fit(later, later.repaid, sensitive_features=later.sex)
    np.testing.assert_allclose(load_model("run").predict_proba(later), model.predict_proba(later))
    assert measured["accuracy"] == model.stream_metrics_.accuracy

    after = files("run")
    later[::-1].to_parquet("again.parquet", index=False)
    assert "count once" in run("update run again.parquet").out
    assert files("run") == after
    assert read_report("run").updates.stretches[-1].end == 1500
    assert "After deployment" in Path("run/report.html").read_text()
    curves = sorted(Path("run/updates/groups").iterdir())
    weights = [EventAccumulator(str(c)).Reload().Scalars("by_group/updates/weight") for c in curves]
    assert [each[-1].value for each in weights] == pytest.approx([*model.group_weights_.values()])

    assert run("update run --undo").code == 0
    assert files("run") == before
    assert "no update to undo" in run("update run --undo").err


def test_an_alert_exits_with_3_and_scores_the_answers_in_the_file(run, trained):
    later = written("later.csv", 1000, 1)
    later.assign(prediction=["yes", "no"] * 500).to_csv("scored.csv", index=False)
    assert run("update run later.csv --dry-run").code == 0
    result = run("update run scored.csv")
    assert (result.code, "Alert: The accuracy of sex=" in result.out) == (3, True)


def test_chunks_update_as_one_piece_does_or_say_that_they_are_out_of_order(
    run, trained, monkeypatch
):
    later = written("later.csv", 1500, 1)
    later[::-1].to_csv("reversed.csv", index=False)
    whole = run("update run reversed.csv --dry-run --json")
    monkeypatch.setattr("fairminmax.data.files.pieces._CHUNK_ROWS", 330)
    chunked = run("update run later.csv --dry-run --json")
    assert chunked.json()["accuracy"] == whole.json()["accuracy"]
    assert [g["weight"] for g in chunked.json()["groups"]] == pytest.approx(
        [g["weight"] for g in whole.json()["groups"]]
    )
    assert "sort the file" not in whole.err + chunked.err
    assert "sort the file" in run("update run reversed.csv --dry-run").err


def test_a_bad_file_changes_nothing(run, trained):
    later, before = written("later.csv", 1500, 1), files("run")
    for table, message in [
        (later.drop(columns="sex"), "--group"),
        (later.assign(repaid=[*later.repaid[:-1], "maybe"]), "the class 'maybe'"),
    ]:
        table.to_csv("bad.csv", index=False)
        result = run("update run bad.csv")
        assert (result.code, message in result.err) == (2, True)
    assert files("run") == before


def test_two_updates_at_once_of_a_model_saved_from_python_both_count(run):
    X, y, sex = rows(1000, 0)
    save_model(MinMaxClassifier(max_steps=12).fit(X, y, sensitive_features=sex), "model")
    commands = []
    for seed in 1, 2:
        written(f"{seed}.csv", 600, seed, sep=";")
        line = [sys.executable, "-m", "fairminmax", "update", "model", f"{seed}.csv"]
        commands.append(subprocess.Popen(line, stdout=subprocess.DEVNULL))
    assert [command.wait(120) for command in commands] == [0, 0]
    assert load_model("model").stream_metrics_.count == 1200
    assert len(json.loads(Path("model/updates.json").read_text())["files"]) == 2
    assert load_model("model/previous").stream_metrics_.count == 600


def test_a_run_of_an_earlier_release_is_updated(run):
    fixtures = Path(__file__).parents[1] / "fixtures" / "release_0_2"
    shutil.copytree(fixtures / "model_default", "old")
    pd.concat([pd.read_csv(fixtures / "rows.csv")] * 6).to_csv("later.csv", index=False)
    result = run("update old later.csv --group sex")
    assert (result.code, "earlier release" in result.err) == (0, True)
    assert load_model("old").promises_

"""How `audit` matches answers to labels, gates a release and searches for subgroups."""

import json
import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

from fairminmax.decision.requirement import parse_requirements
from fairminmax.reporting import read_report
from fairminmax.training.workflows import audited_rows
from fairminmax.training.workflows.audit import audit_rows
from fairminmax.training.workflows.audited_rows import AuditedColumns, AuditedRows

AUDIT = "audit t.csv --target y --group sex --json"


@pytest.fixture
def table():
    rng, n = np.random.default_rng(0), 2000
    rows = pd.DataFrame({"sex": rng.choice(["F", "M"], n), "age": rng.integers(18, 80, n)})
    rows["y"], rows["town"] = rng.integers(0, 2, n), rng.choice(list("abcde"), n)
    wrong = rng.random(n) < np.where((rows.town == "b") & (rows.age > 50), 0.6, 0.1)
    rows["prediction"] = rows.y ^ wrong.astype(int)
    return rows.assign(p=(rows.prediction + rng.uniform(0.01, 0.99, n)).round(2) / 2)


def audit(run, table, flags="", *more):
    table.to_csv("t.csv", index=False)
    return run(f"{AUDIT} {flags}", *more)


@pytest.mark.parametrize(
    ("labels", "answers"),
    [([0, 1], [-1, 1]), ([0, 1], [1, 2]), (["no", "yes"], [0, 1]), (["<=5", ">5"], ["a b", "c"])],
)
def test_other_codes_are_refused_with_the_maps_that_match_them(run, table, labels, answers):
    coded = table.assign(y=np.take(labels, table.y), prediction=np.take(answers, table.prediction))
    refused = audit(run, coded)
    assert refused.code == 2
    flags = shlex.split(refused.err.partition("such as ")[2])
    report = run(AUDIT, *flags).json()
    assert report["test"]["accuracy"] == pytest.approx(np.mean(table.y == table.prediction))
    assert not report["warnings"]


def test_bands_become_labels_or_scores(run, table):
    bands = pd.cut(table.p, [0, 0.5, 0.75, 1], labels=["Low", "Medium", "High"])
    advice = audit(run, table.assign(prediction=bands)).err.partition("such as ")[2]
    as_labels = run(AUDIT, *shlex.split(advice)).json()["test"]
    maps = "--map prediction:Low=1 --map prediction:Medium=2 --map prediction:High=3"
    as_scores = run(f"{AUDIT} --score prediction --threshold 2 {maps}").json()["test"]
    assert as_labels["accuracy"] == as_scores["accuracy"] > 0.8
    assert as_scores["auroc"] == pytest.approx(roc_auc_score(table.y, bands.cat.codes))
    assert as_scores["calibration_error"] is None


def test_no_column_is_guessed_in_silence(run, table):
    assert "read from the column 'prediction'" in audit(run, table).err
    assert "'prediction' was not read" in run(f"{AUDIT} --probability p").json()["warnings"][0]
    assert "both as the true labels" in run(f"{AUDIT} --prediction Y").out
    twice = table.assign(**{"prediction (2)": 1 - table.prediction, "p": 1 - table.p})
    assert "--prediction 'prediction (2)'" in audit(run, twice).err
    warnings = run(f"{AUDIT} --prediction prediction --probability p").json()["warnings"]
    assert "and not 'prediction (2)'" in warnings[0]
    assert "seem to mean '0'" in warnings[1]


def test_stray_and_missing_answers_are_counted_by_group(run, table):
    answers = table.prediction.astype(object).mask(table.index < 7, "unsure")
    report = audit(run, table.assign(prediction=answers.mask(table.sex == "F"))).json()
    women, unsure = (table.sex == "F").sum(), (table.sex[:7] == "M").sum()
    assert report["warnings"][0].startswith(f"{unsure} rows have a prediction that is no row's")
    assert f"sex=F ({women:,} of {women:,})" in report["warnings"][1]


def test_a_requirement_that_is_not_met_exits_with_3_after_the_report(run, table):
    met, missed = "--require=demographic_parity_ratio>=0.8", "--require=selection_rate<=0.1"
    assert audit(run, table, met).code == 0
    result = run(f"{AUDIT} {met} {missed} --positive-label 0 --out gate")
    assert result.code == 3
    first, second = read_report("gate").requirements
    assert (first.met, second.met) == (True, False)
    assert second.interval[0] < second.value == np.mean(table.prediction == 0) < second.interval[1]
    assert "Not met: selection_rate <= 0.1" in json.loads(result.out)["summary"]
    assert "compliance" in Path("gate/report.html").read_text()
    assert "write 0.8" in run(f"{AUDIT} --require recall>=80").err
    assert audit(run, table[table.sex == "F"], met).code == 3  # No two groups to compare.
    three = table.assign(y=table.index % 3, prediction=table.index % 3)
    assert "--positive-label" in audit(run, three, missed).err


def test_find_groups_needs_no_named_group(run, table):
    table.to_csv("t.csv", index=False)
    printed = run("audit t.csv --target y --find-groups --drop p --out found").out
    search = read_report("found").subgroups
    (found,) = search.found
    assert search.columns == ("sex", "age", "town")
    assert sorted(part[:6] for part in found.rule.split(", ")) == ["age > ", "town=b"]
    assert found.accuracy < 0.55 < 0.85 < found.accuracy_elsewhere
    assert found.rule in printed


def test_a_file_in_chunks_gives_the_same_report(run, table, monkeypatch):
    flags = "--probability p --map sex:F=W --find-groups"
    whole = audit(run, table.sort_values("sex"), flags).json()
    monkeypatch.setattr("fairminmax.data.files.pieces._CHUNK_ROWS", 300)
    assert run(f"{AUDIT} {flags}").json() == whole


def test_chunks_give_the_report_of_the_whole(table, monkeypatch):
    monkeypatch.setattr(audited_rows, "_MOST_ROWS_SEARCHED", 1200)
    rows = table.assign(w=table.index % 5, who=table.index // 2, p=table.p.mask(table.age == 30))
    rows = rows.sort_values(["y", "sex"], ignore_index=True)
    columns = AuditedColumns("y", None, "p", True, None, ["sex", "age"], {"age": [40]}, "w", "who")
    options = {"overlap": False, "separator": None, "by_label": True, "min_count": "auto"}
    options |= {"positive_label": None, "requirements": parse_requirements("recall >= 0.5")}
    whole, pieces = (
        audit_rows(
            "t",
            AuditedRows.read(
                (rows[at : at + size] for at in range(0, 2000, size)),
                replace(columns, searched=["town", "age"]),
            ),
            **options,
        )
        for size in (2000, 300)
    )

    def rounded(report):
        return json.loads(json.dumps(report.to_dict()), parse_float=lambda x: round(float(x), 8))

    assert whole.subgroups.found
    assert rounded(whole) == rounded(pieces)

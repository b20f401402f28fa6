from pathlib import Path

import pandas as pd
import pytest

from fairminmax import MinMaxClassifier, save_model
from tests.cli.conftest import loans


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    table = loans()
    model = MinMaxClassifier("linear", max_steps=12).fit(table.drop(columns="repaid"), table.repaid)
    save_model(model, folder := tmp_path_factory.mktemp("run"))
    return folder


def in_chunks(monkeypatch):
    monkeypatch.setattr("fairminmax.data.files.pieces._CHUNK_ROWS", 300)


def test_chunks_give_the_answers_and_warnings_of_one_piece(run, saved, monkeypatch):
    lines = loans().assign(age=lambda table: table.age * 365).to_csv(index=False).splitlines()
    lines.insert(5, "," * lines[0].count(","))
    Path("new.csv").write_text("\n".join([*lines, "", ""]))
    whole = run(f"predict {saved} new.csv --out whole.csv --json")
    in_chunks(monkeypatch)
    parts = run(f"predict {saved} new.csv --out parts.parquet --json")
    assert parts.json()["predictions"] == whole.json()["predictions"]
    scored, expected = pd.read_parquet("parts.parquet"), pd.read_csv("whole.csv")
    assert list(scored) == list(expected)
    pd.testing.assert_frame_equal(scored.iloc[:, -2:], expected.iloc[:, -2:], atol=2e-6)
    told = [line for line in whole.err.splitlines() if line.startswith(("Note", "Warning"))]
    assert told == [line for line in parts.err.splitlines() if line.startswith(("Note", "Warn"))]
    assert "1 blank row(s), from line 6" in told[0]
    assert "'age' has changed" in told[1]
    assert "Predicting" in parts.err
    assert "Predicting" not in whole.err


def test_parquet_keeps_its_types(run, saved, monkeypatch):
    in_chunks(monkeypatch)
    table = loans().assign(seen=pd.Timestamp("2024-01-01", tz="Asia/Tokyo"), new=True)
    table.to_parquet("new.parquet")
    assert run(f"predict {saved} new.parquet --out scored.parquet").code == 0
    scored = pd.read_parquet("scored.parquet")
    pd.testing.assert_frame_equal(scored[list(table)], pd.read_parquet("new.parquet"))


def test_a_failure_half_way_leaves_no_file(run, saved, monkeypatch):
    in_chunks(monkeypatch)
    usual = MinMaxClassifier.predict_proba

    def failing(model, X):
        if X.index[0]:
            raise MemoryError
        return usual(model, X)

    monkeypatch.setattr(MinMaxClassifier, "predict_proba", failing)
    assert run(f"predict {saved} loans.csv --out new/scored.csv").code == 1
    assert [path.name for path in Path().iterdir()] == ["loans.csv"]

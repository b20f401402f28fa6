"""The comparison of methods, as a researcher runs it."""

import sys

import pandas as pd
import pytest

from recipes import compare
from tests.reporting.tensorboard.runs import curves

OWN_EXPERIMENT = """
import torch

def build(seed):
    x = torch.randn(1200, 2)
    y = x[:, 0] + torch.randn(1200) > 1.5
    rows = list(zip(x, y, ["many", "many", "few"] * 400))
    parts = rows[:400], rows[400:800], rows[800:]
    return torch.nn.Linear(2, 2), parts, lambda model: torch.optim.Adam(model.parameters(), 0.2)
"""


def run(monkeypatch, *arguments):
    small = ["--steps", "20", "--checks", "1", "--batch-size", "32", "--min-count", "10"]
    monkeypatch.setattr(sys, "argv", ["compare", *small, *arguments])
    compare.main()


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)  # So that the path is put back.
    (tmp_path / "mine.py").write_text(OWN_EXPERIMENT)


def test_the_table_the_files_and_the_dashboards_agree(monkeypatch, capsys, tmp_path):
    run(monkeypatch, "mine.py:build", "--seeds", "2", "--out", "out")
    worst = 100 * pd.read_csv("out/runs.csv").set_index("Method")["Worst group"]
    assert worst["fairminmax"].mean() > worst["plain"].mean() + 10
    cell = f"{worst['Group DRO'].mean():.1f} ± {worst['Group DRO'].sem():.1f}"
    assert cell in capsys.readouterr().out
    assert cell in pd.read_csv("out/summary.csv")["Worst group"].tolist()
    assert (
        "Group DRO & " + cell.replace("±", r"$\pm$") in (tmp_path / "out/summary.tex").read_text()
    )
    tags = [set(curves(folder)) for folder in tmp_path.glob("out/tensorboard/*/seed *")]
    assert tags == [tags[0]] * 12
    assert "group_accuracy/few, label=1" in tags[0]


def test_a_named_data_set_gets_a_network_of_its_width():
    model, data = compare.builder("german")(0)
    assert model(data.test[:][0]).shape == (200, 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["adlt"], "Did you mean 'adult'"),
        (["mine.py:other"], "no function 'other'"),
        (["german", "--out", "."], "not empty"),
        (["german", "--checks", "21"], "at least --checks"),
    ],
)
def test_bad_arguments_say_what_to_do(arguments, message, monkeypatch, capsys):
    with pytest.raises(SystemExit, match="2"):
        run(monkeypatch, *arguments)
    assert message in capsys.readouterr().err

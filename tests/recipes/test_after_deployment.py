import re
import runpy
import sys
from pathlib import Path

import nbformat
import pandas as pd
import pytest

from tests.estimator.drifting import rows

ROOT = Path(__file__).parents[2]


@pytest.fixture
def survey(tmp_path, monkeypatch):
    """A table whose rule changes after the first quarter, where the notebook looks for one."""
    parts = [X.assign(y=y, group=sex) for X, y, sex in (rows(1000, 0), rows(3000, 1, shift=-2.5))]
    path = tmp_path / "surveys" / "in_time_order" / "gss_full_time.csv.gz"
    path.parent.mkdir(parents=True)
    pd.concat(parts).assign(when=[row // 100 for row in range(4000)]).to_csv(path, index=False)
    monkeypatch.setenv("FAIRMINMAX_DATA", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    return path


def test_the_recipe_shows_the_updated_model_ahead(survey, monkeypatch, capsys):
    flags = ["--target", "y", "--group", "group", "--time", "when"]
    monkeypatch.setattr(sys, "argv", ["recipe", str(survey), *flags])
    runpy.run_path(str(ROOT / "recipes" / "after_deployment.py"), run_name="__main__")
    frozen, updated = re.findall(r"worst group ([\d.]+)%", capsys.readouterr().out)
    assert float(updated) > float(frozen) + 3
    assert Path("stream.png").stat().st_size > 10_000


def test_the_notebook_runs(survey):
    notebook, names = nbformat.read(ROOT / "notebooks" / "after_deployment.ipynb", as_version=4), {}
    for cell in notebook.cells:
        exec(cell.source if cell.cell_type == "code" else "", names)
    assert names["model"].stream_metrics_.count == 3000

import re
from pathlib import Path

import pandas as pd
import pytest

from fairminmax import MinMaxClassifier
from fairminmax.errors import FairMinMaxWarning
from tests.cli.conftest import TRAIN, loans


def test_a_command_advises_only_its_own_flags(run):
    loans().assign(p=[f"{n % 100}%" for n in range(1000)]).to_csv("t.csv", index=False)
    done = run("audit t.csv --target repaid --group sex --probability p --json")
    assert "5% is 0.05" in done.err
    told = done.err + " ".join(done.json()["data"]["caveats"])
    assert set(re.findall("--[a-z-]+", told)) <= set(re.findall("--[a-z-]+", run("audit -h").out))
    assert "in Python" not in told


def test_the_estimator_advises_its_arguments():
    X = pd.DataFrame({"user id": range(60), "it's (kg)": [f"{n % 9} kg" for n in range(60)]})
    with pytest.warns(FairMinMaxWarning, match=r"ids.* give numeric=\['user id'\]\.$"):
        model = MinMaxClassifier("linear", max_steps=12).fit(X, [0, 1] * 30)
    assert model.notes_[0].endswith("""give categorical=["it's (kg)"].""")
    assert "--" not in " ".join(model.notes_)


@pytest.mark.parametrize("name", ["loans.csv", "parts"])
def test_a_table_too_large_for_memory_is_refused_with_the_way_on(run, monkeypatch, name):
    monkeypatch.setattr("fairminmax.data.files.table_size.memory_limit", lambda: 50_000)
    Path("parts").mkdir()
    loans().to_parquet("parts/0.parquet")
    done = run(TRAIN.replace("loans.csv", name))
    assert done.code == 2
    assert re.search(r"about 1,000 rows.* sample of up to \d\d rows.*fairminmax update", done.err)
    assert not Path("run").exists()

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from torch import nn

from fairminmax import MinMaxClassifier, load_model, save_model
from fairminmax.errors import InputError
from tests.training.tables import people, quick, stacked

FIXTURES = Path(__file__).parents[1] / "fixtures"
X, Y, SEX = people()


@pytest.mark.parametrize(
    "options",
    [
        {"certify": True},
        {"model": "mlp", "hidden_layer_sizes": (4,)},
        {"model": "auto", "tradeoff": "auto", "certify": True},
    ],
)
def test_a_saved_model_comes_back_whole(tmp_path, options):
    model = quick(**options).fit(X, Y, sensitive_features=SEX)
    save_model(model, tmp_path / "new")
    assert sorted(p.name for p in (tmp_path / "new").iterdir()) == [
        "model.json",
        "model.safetensors",
    ]
    loaded = load_model(tmp_path / "new" / "model.json")
    assert np.array_equal(loaded.predict_proba(X), model.predict_proba(X))
    assert np.array_equal(loaded.predict(X), model.predict(X))
    assert loaded.get_params() == model.get_params()
    assert vars(loaded).keys() == vars(model).keys()
    for name in ("group_weights_", "history_", "certificate_", "column_notes_", "ridge_"):
        assert getattr(loaded, name) == getattr(model, name)
    assert loaded.held_out_curve_ == model.held_out_curve_
    for copy in (lambda each: each.with_tradeoff(0.3), lambda each: each.with_moved_threshold()):
        assert np.array_equal(copy(loaded).predict_proba(X), copy(model).predict_proba(X))


@pytest.mark.parametrize("name", ["model_v1_linear", "model_v1_mlp", "model_v2_auto"])
def test_models_of_every_format_still_predict_the_same(name):
    rows = pd.DataFrame(json.loads((FIXTURES / name / "rows.json").read_text()))
    model = load_model(FIXTURES / name)
    assert model.predict(rows).tolist() == rows["expected"].tolist()
    np.testing.assert_allclose(model.predict_proba(rows).max(1), rows["confidence"], atol=1e-5)


def test_a_module_of_ones_own_has_to_be_given_again(tmp_path):
    model = quick(model=nn.Linear).fit(X, Y)
    save_model(model, tmp_path)
    with pytest.raises(InputError, match="module of your own"):
        load_model(tmp_path)
    with pytest.raises(InputError, match="same kind of module"):
        load_model(tmp_path, model=nn.Linear(1, 1))
    loaded = load_model(tmp_path, model=nn.Linear)
    assert np.array_equal(loaded.predict_proba(X), model.predict_proba(X))


def test_a_frozen_classifier_is_given_again_and_any_other_needs_pickle(tmp_path):
    x = X[["score"]]
    frozen = FrozenEstimator(LogisticRegression().fit(x, Y))
    model = stacked(frozen).fit(x, Y, sensitive_features=SEX)
    save_model(model, tmp_path)
    with pytest.raises(InputError, match="FrozenEstimator"):
        load_model(tmp_path)
    loaded = load_model(tmp_path, model=frozen)
    assert np.array_equal(loaded.predict_proba(x), model.predict_proba(x))
    with pytest.raises(InputError, match="pickle or joblib"):
        save_model(stacked(LogisticRegression()).fit(x, Y), tmp_path / "other")
    assert not (tmp_path / "other").exists()


def test_a_saved_model_is_replaced_only_on_request(tmp_path):
    first, second = (quick(random_state=seed).fit(X, Y) for seed in (1, 2))
    save_model(first, tmp_path)
    with pytest.raises(InputError, match="overwrite=True"):
        save_model(second, tmp_path)
    assert load_model(tmp_path).random_state == 1
    save_model(second, tmp_path, overwrite=True)
    assert load_model(tmp_path).random_state == 2


def edited(**changes):
    return lambda path: path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("model.json", Path.unlink, "Cannot read"),
        ("model.json", lambda path: path.write_text("{"), "damaged"),
        ("model.json", lambda path: path.write_text("[]"), "damaged"),
        ("model.json", edited(labels={}), "lacks 'name'"),
        ("model.json", edited(format_version=4), "Upgrade"),
        ("model.safetensors", lambda path: path.write_bytes(b"other"), "not the file"),
    ],
)
def test_a_damaged_model_is_explained(tmp_path, name, damage, message):
    folder = shutil.copytree(FIXTURES / "model_v1_linear", tmp_path / "model")
    damage(folder / name)
    with pytest.raises(InputError, match=message):
        load_model(folder)


def test_a_table_model_loads_predicts_and_is_audited_without_torch(tmp_path):
    table = pd.DataFrame({"x": np.arange(200) % 7, "sex": ["F", "M"] * 100})
    table.assign(y=table.x > 3, said=table.x > 2).to_csv(tmp_path / "rows.csv", index=False)
    for kind in "auto", "mlp":
        model = MinMaxClassifier(kind, max_steps=12, ridge=0.01)
        save_model(
            model.fit(table[["x"]], table.x > 3, sensitive_features=table.sex), tmp_path / kind
        )
    script = """
import sys, pandas, fairminmax
from fairminmax.cli.main import main
fairminmax.load_model("mlp").predict(pandas.read_csv("rows.csv"))
for line in "predict auto rows.csv", "audit rows.csv --target y --prediction said --group sex":
    try:
        main(line.split())
    except SystemExit as stop:
        assert not stop.code
assert "torch" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


def test_a_loaded_model_reads_the_groups_of_later_rows(tmp_path):
    x, sex = np.arange(200)[:, None] % 7, np.array(["F", "M"] * 100)
    model = MinMaxClassifier(max_steps=12).fit(x, x[:, 0] > 3, sensitive_features=sex)
    save_model(model, tmp_path)
    coders = load_model(tmp_path)._fitted.coders
    cells = coders.cell_of[coders.groups.transform(["m", "F"]), [1, 0]]
    assert [list(model.group_weights_)[k] for k in cells] == [
        "group=M, label=True",
        "group=F, label=False",
    ]

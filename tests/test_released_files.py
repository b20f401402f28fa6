"""What earlier releases pickled or stored still opens, gives the same results, and trains on.

They wrote the files in fixtures/release_0_1 and release_0_2, so they can never be regenerated.
"""

import io
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import torch.nn.functional as F
from sklearn.base import clone

from fairminmax import HedgeOGDOptimizer, MinMaxClassifier, load_model, save_model
from fairminmax.training import train_model
from tests import released_estimators as released

FOLDER = Path(__file__).parent / "fixtures" / "release_0_1"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
BATCHES = torch.load(FOLDER / "batches.pt", weights_only=True)


def train(model, optimizer, steps, bandit):
    for step in range(steps):
        x, y, group = BATCHES[step % len(BATCHES)]

        def loss(x=x, y=y, group=group):
            return optimizer.weighted_loss(F.cross_entropy(model(x), y, reduction="none"), group)

        optimizer.zero_grad()
        if bandit:
            optimizer.step(loss)
        else:
            loss().backward()
            optimizer.step()


def outcome(model, optimizer):
    with optimizer.averaged():
        average = model[2].weight.flatten().tolist()
    losses = optimizer.statistics().cumulative_losses.tolist()
    return [optimizer.steps, *optimizer.weights.tolist(), *losses, *average]


@pytest.mark.parametrize("kind", EXPECTED["optimizers"])
def test_a_pickled_optimizer_opens_and_trains_on(kind):
    model, optimizer = pickle.loads((FOLDER / f"optimizer_{kind}.pickle").read_bytes())
    before = EXPECTED["optimizers"][kind]
    assert outcome(model, optimizer) == pytest.approx(before, abs=1e-6)
    train(model, optimizer, 12, bandit=kind == "bandit")
    after = outcome(model, optimizer)
    assert after[0] == before[0] + 12
    assert after[1:4] != before[1:4]
    assert after[1:4] == pytest.approx(before[1:4], abs=0.15)
    assert after[7:] == pytest.approx(before[7:], abs=0.15)


@pytest.mark.parametrize("kind", EXPECTED["estimators"])
def test_a_pickled_estimator_predicts_as_it_did_and_can_be_saved_and_fitted_again(kind, tmp_path):
    rows = pd.read_csv(FOLDER / "rows.csv")
    X = rows.drop(columns=["sex", "repaid"])
    model = pickle.loads((FOLDER / f"estimator_{kind}.pickle").read_bytes())
    save_model(model, tmp_path)
    for each in model, load_model(tmp_path), pickle.loads(pickle.dumps(model)):
        chances = each.predict_proba(X)[:20, 1]
        np.testing.assert_allclose(chances, EXPECTED["estimators"][kind], atol=1e-6)
    again = clone(model).fit(X, rows.repaid, sensitive_features=rows.sex)
    assert list(again.group_weights_) == list(model.group_weights_)


def test_train_model_resumes_from_a_released_file(tmp_path):
    model = torch.nn.Sequential(torch.nn.Linear(4, 3), torch.nn.Tanh(), torch.nn.Linear(3, 2))
    optimizer = HedgeOGDOptimizer(model, ["a", "b", "c"])
    file = shutil.copyfile(FOLDER / "resume.pt", tmp_path / "resume.pt")
    history = train_model(model, optimizer, BATCHES, BATCHES, epochs=3, checkpoint=file)
    assert history.steps == [8, 16, 24]
    assert history.worst_group_loss[:2] == EXPECTED["resume"]


KINDS = list(released.OPTIONS)


@pytest.fixture
def expected(monkeypatch):
    monkeypatch.chdir(released.FOLDER)
    monkeypatch.setattr(
        "fairminmax.encoders.backbones.backbone.has_native_bfloat16", lambda _: False
    )
    return json.loads(Path("estimators.json").read_text())


class Watching(pickle.Unpickler):
    def find_class(self, module, name):
        assert not module.startswith("fairminmax."), f"{module}.{name} is private"
        return super().find_class(module, name)


# The user's own classifier was pickled by whichever scikit-learn made the fixtures.
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_release_0_2_answers_as_it_did_and_is_stored_anew(kind, expected, tmp_path):
    if kind in ("classifier", "frozen"):  # An older scikit-learn cannot use a newer one's pickle.
        pytest.importorskip("sklearn", minversion="1.9")
    model = pickle.loads(Path(f"estimator_{kind}.pickle").read_bytes())
    opened = [model, Watching(io.BytesIO(pickle.dumps(model))).load()]
    assert opened[1].held_out_probabilities_.shape == (
        len(model.held_out_rows_),
        len(model.classes_),
    )
    if kind != "classifier":
        save_model(model, tmp_path)
        own = released.own_model(kind)
        opened += [load_model(folder, model=own) for folder in (f"model_{kind}", tmp_path)]
    for each in opened:
        rounding = 0.01 if kind == "bfloat16_module" else 1e-4
        assert released.answers(each, kind) == pytest.approx(expected[kind], abs=rounding)
        assert isinstance(each.network_, torch.nn.Module)


@pytest.mark.parametrize(("folder", "steps_left"), [("finished", 0), ("interrupted", 2)])
def test_fine_tuning_checkpoints_of_release_0_2_are_found(folder, steps_left, expected, tmp_path):
    X, y, group = released.task("fine_tuned")
    checkpoints, stages = shutil.copytree(folder, tmp_path / folder), []
    MinMaxClassifier(**released.TUNING, checkpoint_dir=checkpoints).fit(
        X, y, sensitive_features=group, progress=lambda stage, _: stages.append(stage)
    )
    assert stages.count("Fine-tuning") == steps_left


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("data.datasets", "TabularDataset"),
        ("data.parts", "GroupedData"),
        ("data.tables", "read_table"),
        ("reporting.parts", "TradeoffPoint"),
        ("training.scoring", "_worst_group_accuracy"),
        ("training.estimator.scorer", "_worst_group_accuracy"),
        ("training.tradeoff", "TradeoffCurve"),
    ],
)
def test_other_things_that_earlier_releases_pickled_are_found(module, name):
    assert pickle.loads(f"cfairminmax.{module}\n{name}\n.".encode()).__name__ == name

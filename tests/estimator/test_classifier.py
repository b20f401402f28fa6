import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

from fairminmax import MinMaxClassifier, group_metrics, load_dataset
from fairminmax.errors import FairMinMaxWarning, InputError
from fairminmax.models.network import rows as network_rows
from fairminmax.models.network import training as network_training
from tests.training.tables import people, quick

X, Y, SEX = people()
# Where the choice of these is not what is tested, making it would only take time.
CHOSEN = {"ridge": 0.02, "encoding": "piecewise"}


def worst(model, seed=1):
    x, y, sex = people(6000, seed)
    return group_metrics(y, model.predict(x), sex, by_label=True).worst_group_accuracy


def test_defaults_serve_adults_worst_group():
    adult = load_dataset("adult")
    fit, test = np.concatenate(adult.split[:2]), adult.split.test
    x, y, sex = adult.features, adult.label, adult.sensitive["sex"]
    model = MinMaxClassifier(random_state=0)
    model.fit(x.iloc[fit], y.iloc[fit], sensitive_features=sex.iloc[fit])
    metrics = group_metrics(
        y.iloc[test], model.predict(x.iloc[test]), sex.iloc[test], by_label=True
    )
    assert "sex" not in model.feature_names_in_
    assert metrics.worst_group_accuracy >= 0.8
    assert metrics.accuracy >= 0.84


def two_layers(features, classes):
    return nn.Sequential(
        nn.Linear(features, 8), nn.BatchNorm1d(8), nn.Tanh(), nn.Linear(8, classes)
    )


@pytest.mark.parametrize("model", ["linear", "mlp", two_layers])
def test_every_model_beats_ordinary_training_on_the_worst_group(model):
    fair, plain = (
        quick(model=model, tradeoff=share, max_steps=360, **CHOSEN).fit(
            X, Y, sensitive_features=SEX
        )
        for share in (1, 0)
    )
    assert worst(fair) > max(worst(plain) + 0.08, 0.66)


def test_a_module_is_copied_and_sees_one_feature_for_each_number():
    module = nn.Linear(1, 2)
    before = module.weight.clone()
    model = quick(model=module, base=lambda p: torch.optim.Adam(p, lr=0.03), max_steps=360)
    assert worst(model.fit(X[["score"]], Y, sensitive_features=SEX)) > 0.7
    assert torch.equal(module.weight, before)


@pytest.mark.parametrize(
    ("module", "message"),
    [
        (nn.Linear(99, 2), "float32 features"),
        (nn.LazyLinear(5), r"shape \(2, 5\)"),
        (nn.ReLU(), "trainable"),
    ],
)
def test_a_module_that_does_not_fit_is_explained(module, message):
    with pytest.raises(InputError, match=message):
        quick(model=module).fit(X, Y)


@pytest.mark.parametrize(
    "labels", [[0, 2], [-1, 1], ["no", "yes"], [False, True], [0.0, 1.0], ["a", "b", "c", "d"]]
)
def test_predictions_come_back_in_the_users_labels(labels):
    x = np.linspace(0, 1, 400)[:, None]
    y = np.repeat(labels, 400 // len(labels))
    model = quick().fit(x, y, sensitive_features=np.arange(400) % 2)
    predicted = model.predict(x)
    assert predicted.dtype == y.dtype
    assert model.classes_.tolist() == labels
    assert (predicted == y).mean() > 0.97


def test_predict_is_the_argmax_and_a_second_fit_is_a_fresh_one():
    state = torch.get_rng_state()
    fresh = quick(model="mlp", max_steps=6).fit(X, Y, sensitive_features=SEX)
    reused = (
        quick(model="mlp", max_steps=6)
        .fit(X[["score"]].to_numpy(), SEX)
        .fit(X, Y, sensitive_features=SEX)
    )
    chances = fresh.predict_proba(X)
    assert np.array_equal(chances, reused.predict_proba(X))
    assert np.array_equal(chances, pickle.loads(pickle.dumps(fresh)).predict_proba(X))
    assert np.array_equal(fresh.predict(X), fresh.classes_[chances.argmax(1)])
    assert torch.equal(state, torch.get_rng_state())


def test_a_large_table_is_expanded_by_batch_to_the_same_effect(monkeypatch):
    kept = quick().fit(X, Y).predict_proba(X)
    monkeypatch.setattr(network_rows, "_FEATURES_KEPT", 0)
    assert np.array_equal(quick().fit(X, Y).predict_proba(X), kept)


def test_new_rows_may_have_unseen_categories_and_other_columns():
    model = quick().fit(X, Y, sensitive_features=SEX)
    new = X[:50].assign(note="x")[["note", "job", "income", "score"]]
    assert np.array_equal(model.predict_proba(new), model.predict_proba(X[:50]))
    with pytest.warns(FairMinMaxWarning, match="changed since training"):
        assert np.isfinite(model.predict_proba(new.assign(job="pilot", income=np.inf))).all()
    assert model.predict(X[:0]).shape == (0,)
    with pytest.raises(InputError, match="score"):
        model.predict(X.drop(columns="score"))


def test_two_columns_equal_their_cross_and_overlap_keeps_them_apart():
    both = pd.DataFrame({"sex": SEX, "old": np.arange(len(X)) % 2})
    crossed = quick().fit(X, Y, sensitive_features=both)
    joined = quick().fit(X, Y, sensitive_features=both["sex"] + both["old"].astype(str))
    assert np.array_equal(crossed.predict_proba(X), joined.predict_proba(X))
    overlapping = quick(overlap=True, by_label=False).fit(X, Y, sensitive_features=both)
    assert list(overlapping.group_weights_) == ["sex=F", "sex=M", "old=0", "old=1"]
    assert sum(overlapping.group_weights_.values()) == pytest.approx(1)


@pytest.mark.parametrize("overlap", [False, True])
def test_a_tiny_group_is_reported_and_gets_no_weight(overlap):
    sex, x, y = SEX.copy(), X.copy(), Y.copy()
    sex[:3], y[:3], x.loc[:2, "score"] = "X", "yes", -5  # No model can get these right.
    with pytest.warns(FairMinMaxWarning, match=r"sex=X, repaid=yes \(3 rows\)"):
        model = quick(max_steps=240, overlap=overlap, **CHOSEN).fit(x, y, sensitive_features=sex)
    assert model.small_groups_ == {"sex=X, repaid=yes": 3}
    assert len(model.group_weights_) == 4
    without = quick(max_steps=240, overlap=overlap, **CHOSEN)
    without.fit(x[3:], y[3:], sensitive_features=sex[3:])
    assert worst(model) > max(worst(without) - 0.03, 0.66)


def test_many_tiny_groups_share_one_weight():
    village = np.where(np.arange(len(X)) < 900, np.arange(len(X)) // 5 + 1, 0)
    with pytest.warns(FairMinMaxWarning, match="no weight of their own"):
        model = quick(by_label=False).fit(X, Y, sensitive_features=village)
    assert list(model.group_weights_) == ["group=0", "small groups together"]


def test_a_class_of_one_row_breaks_nothing():
    y = Y.copy()
    y[0] = "maybe"
    with pytest.warns(FairMinMaxWarning, match="maybe"):
        model = quick(certify=True, max_steps=240).fit(X, y, sensitive_features=SEX)
    assert set(model.predict(X[1:])) == {"no", "yes"}
    assert model.certificate_.gap < 0.1


def test_rows_without_a_label_are_left_out_and_rows_without_a_group_form_one():
    y, sex = Y.astype(object), SEX.astype(object)
    y[:7], sex[100:300], sex[300:400] = None, None, pd.NA
    with pytest.warns(FairMinMaxWarning, match="7 rows have no label"):
        model = quick().fit(X, y, sensitive_features=sex)
    without = quick().fit(X[7:], y[7:], sensitive_features=sex[7:])
    assert np.array_equal(model.predict_proba(X), without.predict_proba(X))
    assert "sex missing, repaid=yes" in model.group_weights_


def test_the_certificate_is_tight_when_hedge_follows_the_loss():
    long, short = (
        quick(signal="loss", certify=True, max_steps=steps, batch_size=512)
        .fit(X, Y, sensitive_features=SEX)
        .certificate_
        for steps in (1200, 2)
    )
    assert long.lower_bound == pytest.approx(short.lower_bound, abs=1e-5)
    assert long.gap < 0.005 < 0.05 < short.gap


def test_the_certificate_leaves_out_the_rows_of_small_groups_and_names_them():
    def certified(score):
        sex, x = SEX.copy(), X[["score"]].copy()
        sex[:12] = "X"
        # The same values change places, so the features are scaled alike.
        x.loc[:11, "score"] = np.where((Y[:12] == "yes") == score, 9.0, -9.0)
        x.loc[12:23, "score"], sex[12:24] = -x["score"][:12].to_numpy(), "Z"
        model = quick(certify=True, ridge=0.01, encoding="standard", validation_fraction=0)
        with pytest.warns(FairMinMaxWarning, match="no weight"):
            return model.set_params(max_steps=2).fit(x, Y, sensitive_features=sex)

    easy, hard = certified(True), certified(False)
    assert easy.certificate_.lower_bound == pytest.approx(hard.certificate_.lower_bound, abs=1e-5)
    assert "sex=X, repaid=no" in easy.certificate_scope_


def test_a_second_stage_that_is_clearly_worse_is_dropped(monkeypatch):
    train_model = network_training.train_model

    def spoiling(network, *arguments, signal, **options):
        if signal == "error":
            network.coordinates.data.mul_(-50)
        return train_model(network, *arguments, signal=signal, **options)

    monkeypatch.setattr(network_training, "train_model", spoiling)
    model = quick(max_steps=24, validation_fraction=0.4).fit(X, Y)
    assert model.history_.best_epoch < 6 < model.history_.epochs
    assert worst(model) > 0.55


@pytest.mark.parametrize("model", ["linear", "mlp"])
def test_held_out_rows_choose_the_ridge_and_the_features(model):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1200, 3))
    plane, waves, noise = (
        quick(model=model, hidden_layer_sizes=(8,), max_steps=180).fit(x, y)
        for y in (x @ [1, -1, 0.5] > 0, np.sin(5 * x[:, 0]) > 0, rng.random(1200) < 0.5)
    )
    assert plane.n_encoded_features_ == 3 < waves.n_encoded_features_
    assert plane.ridge_ < noise.ridge_ / 5
    new = rng.normal(size=(2000, 3))
    assert plane.score(new, new @ [1, -1, 0.5] > 0) > 0.97


def test_a_network_moves_toward_the_ordinary_model_without_training():
    model, (x, y, _) = quick(tradeoff=0.8).fit(X, Y, sensitive_features=SEX), people(6000, 1)
    assert model.with_tradeoff(0).score(x, y) > model.score(x, y) + 0.02
    assert model.predict_calibrated_proba(X)[:, 1].mean() == pytest.approx(0.25, abs=0.02)
    with pytest.raises(InputError, match=r"0 to 0.8, not 1"):
        model.with_tradeoff(1)


def test_a_rare_class_split_among_small_groups_is_not_ignored():
    x = np.random.default_rng(0).normal(size=(1000, 1))
    y, sex = np.arange(1000) < 30, np.arange(1000) % 2
    x[y] += 2
    with pytest.warns(FairMinMaxWarning, match="no weight"):
        model = quick().fit(x, y, sensitive_features=sex)
    assert "small groups together, label=True" in model.group_weights_
    assert model.predict(x)[y].mean() > 0.7


def test_a_problem_too_large_to_certify_says_so(monkeypatch):
    monkeypatch.setattr(network_rows, "MAX_COEFFICIENTS", 3)
    with pytest.warns(FairMinMaxWarning, match="no certificate"):
        assert quick(certify=True).fit(X, Y).certificate_ is None


def test_an_overfitting_network_stops_early():
    rng = np.random.default_rng(0)
    noise, y = rng.normal(size=(600, 30)), rng.integers(2, size=600)
    history = quick(model="mlp", signal="loss", ridge=0, max_steps=1200).fit(noise, y).history_
    assert history.epochs == history.best_epoch + 5 < 12
    assert history.worst_group_loss[history.best_epoch] == min(history.worst_group_loss)


@pytest.mark.parametrize(
    "options",
    [
        {"model": "forest"},
        {"tradeoff": 2},
        {"signal": "auc"},
        {"encoding": "bins"},
        {"ridge": -1},
        {"validation_fraction": 1},
        {"batch_size": 0},
        {"max_steps": 0.5},
        {"by_label": "no"},
        {"hidden_layer_sizes": 64},
        {"base": "adam"},
        {"certify": True, "model": "mlp"},
        {"cuts": {"age": [25]}},
        {"tradeoff": "best"},
        {"missing_group": "drop"},
        {"backbone": "ngrams"},
        {"fine_tune": True},
        {"checkpoint_dir": "somewhere"},
    ],
)
def test_a_bad_option_is_refused_by_name(options):
    with pytest.raises(InputError, match=next(iter(options))):
        quick(**options).fit(X, Y)


def test_inputs_of_different_lengths_are_refused():
    with pytest.raises(InputError, match="sensitive_features have inconsistent"):
        quick().fit(X, Y, sensitive_features=SEX[1:])

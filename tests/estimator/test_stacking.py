"""The default model, judged on new rows."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from lightgbm import LGBMClassifier
from scipy import sparse
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC

from benchmarks import sweeps
from fairminmax import MinMaxClassifier, group_metrics
from fairminmax.errors import FairMinMaxWarning, InputError
from tests.training.tables import people, quick, scores, stacked


def accents(rows, seed):
    """A score that is shifted in a small group, which another column mostly reveals."""
    rng = np.random.default_rng(seed)
    few = rng.random(rows) < 0.25
    y = rng.random(rows) < np.where(few, 0.12, 0.4)
    X = pd.DataFrame(rng.normal(size=(rows, 2)), columns=["score", "hint"])
    return X + np.column_stack([2.0 * y - 2 * few, 4.0 * few]), y, np.where(few, "few", "many")


X, Y, GROUP = accents(3000, 0)
NEW_X, NEW_Y, NEW_GROUP = accents(30_000, 1)


def on_new_rows(model, x=NEW_X):
    return scores(model.predict(x), NEW_Y, NEW_GROUP)


@pytest.fixture(scope="module")
def model():
    return MinMaxClassifier(certify=True).fit(X, Y, sensitive_features=GROUP)


def test_it_beats_the_moved_threshold_which_beats_the_ordinary_model(model):
    ours, moved, ordinary = map(
        on_new_rows, (model, model.with_moved_threshold(), model.with_tradeoff(0))
    )
    assert ours[0] > moved[0] + 0.02 > ordinary[0] + 0.2
    assert ours[0] > 0.78
    assert ordinary[1] > LogisticRegression().fit(X, Y).score(NEW_X, NEW_Y) - 0.01


def test_auto_is_near_the_best_worst_group_and_no_less_accurate(model):
    points = {point.tradeoff: point for point in model.held_out_curve_}
    chosen = points[model.tradeoff_]
    assert chosen.worst_group_accuracy >= points[1].worst_group_accuracy - 0.01
    assert points[0].accuracy > chosen.accuracy >= points[1].accuracy
    held_out = model.held_out_probabilities_.argmax(1) == Y[model.held_out_rows_]
    assert held_out.mean() == pytest.approx(chosen.accuracy)


def test_moving_along_the_curve_equals_a_new_fit_and_leaves_the_model_alone(model):
    before = model.predict_proba(X)
    moved = model.with_tradeoff(0.35)
    refitted = MinMaxClassifier(tradeoff=0.35).fit(X, Y, sensitive_features=GROUP)
    assert np.array_equal(moved.predict_proba(X), refitted.predict_proba(X))
    assert (moved.tradeoff, model.tradeoff) == (0.35, "auto")
    both = model.predict_variants(X, [model, moved])
    assert np.array_equal(both, [before, moved.predict_proba(X)])
    with pytest.raises(InputError, match="with_tradeoff"):
        model.predict_variants(X, [refitted])


def test_calibrated_probabilities_follow_the_base_rate(model):
    risk = model.predict_calibrated_proba(NEW_X)[:, 1]
    for band in np.array_split(np.argsort(risk), 5):
        assert risk[band].mean() == pytest.approx(NEW_Y[band].mean(), abs=0.04)
    assert model.predict_proba(NEW_X)[:, 1].mean() > NEW_Y.mean() + 0.05
    joint = model.predict_joint_proba(NEW_X)
    assert (joint.sum(2).argmax(1) == (NEW_GROUP == "many")).mean() > 0.97


def test_the_head_is_certified_and_weights_join_metrics_on_their_keys(model):
    assert model.certificate_.gap < 0.01
    assert "head" in model.certificate_scope_
    metrics = group_metrics(Y, model.predict(X), pd.Series(GROUP, name="accent"), by_label=True)
    assert set(model.group_keys_.values()) == {group.key for group in metrics.groups}
    assert list(model.group_keys_) == list(model.group_weights_)


@pytest.mark.parametrize("rule", ["plane", "interaction", "three classes"])
def test_easy_tables_stay_easy(rule):
    rng = np.random.default_rng(0)
    x, group = rng.normal(size=(23_000, 4)), rng.choice(3, 23_000, p=[0.8, 0.16, 0.04])
    y, stock = {
        "plane": (x @ [1, -1, 0.5, 0] > 0, LogisticRegression(C=100)),
        "interaction": (x[:, 0] * x[:, 1] > 0, HistGradientBoostingClassifier(max_iter=40)),
        "three classes": (x[:, :3].argmax(1), LogisticRegression(C=100, max_iter=500)),
    }[rule]
    ours = stacked().fit(x[:3000], y[:3000], sensitive_features=group[:3000])
    worst, best = (
        scores(each.predict(x[3000:]), y[3000:], group[3000:])[0]
        for each in (ours, stock.fit(x[:3000], y[:3000]))
    )
    assert worst > best - 0.02


def test_each_of_many_groups_among_the_features_gets_its_own_threshold():
    def regions(rows, seed):
        rng = np.random.default_rng(seed)
        region = rng.integers(8, size=rows)
        y = rng.random(rows) < 0.1 + 0.1 * region
        table = pd.DataFrame(
            {"score": 2.0 * y + rng.normal(size=rows), "region": np.array(list("abcdefgh"))[region]}
        )
        return table, y, region

    (x, y, region), (new_x, new_y, new_region) = regions(4000, 0), regions(40_000, 1)
    fitted = stacked(tradeoff=1).fit(x, y, sensitive_features=region)
    ours, moved = (
        scores(each.predict(new_x), new_y, new_region)[0]
        for each in (fitted, fitted.with_moved_threshold())
    )
    assert ours > 0.74 > moved + 0.1


def test_a_small_group_with_the_opposite_rule_does_not_spoil_the_ordinary_model():
    rng = np.random.default_rng(0)
    x, few = rng.normal(size=(2000, 2)), np.arange(2000) < 120
    y = np.where(few, -1, 1) * x[:, 0] + 0.7 * rng.normal(size=2000) > 0
    fitted = stacked(max_steps=120).fit(x, y, sensitive_features=few)
    assert fitted.with_tradeoff(0).score(x, y) > LogisticRegression().fit(x, y).score(x, y) - 0.02
    assert fitted.score(x, y) > 0.44


def test_overlapping_groups_and_groups_without_the_label():
    both = {"accent": GROUP, "odd": np.arange(len(X)) % 2}
    overlapping = stacked(overlap=True).fit(X, Y, sensitive_features=both)
    assert len(overlapping.group_weights_) == 8
    assert on_new_rows(overlapping)[0] > 0.76
    plain = stacked(by_label=False, signal="loss").fit(X, Y, sensitive_features=GROUP)
    assert list(plain.group_weights_) == ["group=few", "group=many"]
    assert scores(plain.predict(NEW_X), NEW_Y, NEW_GROUP, by_label=False)[0] > 0.84


@pytest.mark.parametrize(
    "classifier",
    [
        RandomForestClassifier(15, min_samples_leaf=25),
        LGBMClassifier(n_estimators=30, num_leaves=6, verbose=-1, n_jobs=1),
        make_pipeline(LogisticRegression()),
        FrozenEstimator(LogisticRegression().fit(*accents(3000, 2)[:2])),
    ],
    ids=lambda each: type(each).__name__,
)
def test_any_classifier_gets_a_decision_for_the_worst_group(classifier):
    fitted = stacked(classifier).fit(X, Y, sensitive_features=GROUP)
    assert on_new_rows(fitted)[0] > max(0.74, on_new_rows(fitted.with_tradeoff(0))[0] + 0.15)
    assert hasattr(classifier, "classes_") == isinstance(classifier, FrozenEstimator)


def test_a_classifier_that_cannot_read_words_or_weights_gets_help_and_a_note():
    x, y, sex = people(600)
    fitted = stacked(KNeighborsClassifier(15))
    fitted.fit(x, y, sensitive_features=sex, sample_weight=1 + np.arange(600) % 2)
    assert ["encoded features" in fitted.notes_[0], "row weights" in fitted.notes_[1]] == [True] * 2
    assert fitted.score(x, y) > 0.6


def test_a_pipeline_may_read_a_plain_list_of_texts():
    texts, y = ["good film", "bad film", "good book", "bad book"] * 30, [1, 0] * 60
    pipeline = make_pipeline(TfidfVectorizer(), LogisticRegression())
    fitted = stacked(pipeline).fit(texts, y, sensitive_features=[0, 0, 1, 1] * 30)
    assert fitted.predict(["bad play", "good play"]).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("classifier", "arguments", "message"),
    [
        (SVC(), {}, "CalibratedClassifierCV"),
        (LogisticRegression, {}, "instance"),
        (FrozenEstimator(LogisticRegression().fit(X, GROUP)), {}, "knows the classes"),
        ("auto", {"sample_weight": -np.ones(len(X))}, "negative"),
        ("auto", {"sample_weight": Y}, "one class"),
        ("auto", {"validation": [3, 4]}, "True or False"),
        ("auto", {"subjects": [3, 4]}, "subjects have inconsistent"),
    ],
)
def test_what_cannot_work_is_explained(classifier, arguments, message):
    with pytest.raises(InputError, match=message):
        stacked(classifier).fit(X, Y, **arguments)


@pytest.mark.parametrize("make", [stacked, quick])
def test_rows_of_unknown_group_teach_the_label(make):
    rng = np.random.default_rng(0)
    x, direction = rng.normal(size=(4000, 40)), rng.normal(size=40)
    y, group = x @ direction > 0, np.where(np.arange(4000) < 120, np.arange(4000) % 2, np.nan)
    every, known = (
        make(missing_group="unknown", max_steps=60).fit(x[:n], y[:n], sensitive_features=group[:n])
        for n in (2000, 120)
    )
    assert len(every.group_weights_) == 4
    assert every.score(x[2000:], y[2000:]) > known.score(x[2000:], y[2000:]) + 0.05


def test_validation_rows_decide_and_teach_nothing():
    marks = np.arange(len(X)) % 3 == 0
    first, second = (
        stacked().fit(X, y, sensitive_features=GROUP, validation=marks)
        for y in (Y, np.where(marks, np.roll(Y, 1), Y))
    )
    assert np.array_equal(first.held_out_rows_, np.flatnonzero(marks))
    np.testing.assert_allclose(first.predict_joint_proba(X), second.predict_joint_proba(X))
    assert (first.predict(X) != second.predict(X)).mean() > 0.01


def test_groups_known_on_validation_rows_alone_suffice():
    marks = np.arange(len(X)) % 2 == 0
    fitted = stacked(missing_group="unknown", missing={"group": ["hidden"]})
    fitted.fit(X, Y, sensitive_features=np.where(marks, GROUP, "hidden"), validation=marks)
    assert len(fitted.group_weights_) == 4
    assert on_new_rows(fitted)[0] > 0.72


def test_the_rows_of_a_subject_are_held_out_together():
    rng = np.random.default_rng(0)
    person = np.repeat(np.arange(100), 6)
    x = rng.normal(size=(100, 5))[person] + 0.01 * rng.normal(size=(600, 5))
    y = (rng.random(100) < 0.5)[person]
    leaky, apart = (
        stacked(KNeighborsClassifier(3)).fit(x, y, subjects=subjects).held_out_curve_[0].accuracy
        for subjects in (None, person)
    )
    assert leaky > 0.9 > 0.65 > apart


@pytest.mark.parametrize("make", [stacked, quick])
def test_weights_say_which_rows_matter(make):
    x = np.random.default_rng(0).normal(size=(1000, 1))
    heavy = np.arange(1000) % 4 == 0
    y = (x[:, 0] > 0) == heavy
    fitted = make().fit(x, y, sample_weight=np.where(heavy, 30, 1))
    assert fitted.score(x[heavy], y[heavy]) > 0.8


def test_oversampled_rows_do_not_leak_between_folds():
    rng = np.random.default_rng(0)
    x, y = np.tile(rng.normal(size=(150, 5)), (4, 1)), np.tile(rng.random(150) < 0.5, 4)
    fitted = stacked(KNeighborsClassifier(1)).fit(x, y)
    assert fitted.held_out_curve_[0].accuracy < 0.65
    assert "450 rows are exact copies" in fitted.notes_[0]


@pytest.mark.parametrize("kind", ["auto", "linear", "mlp"])
def test_a_sparse_matrix_is_never_made_dense(kind, monkeypatch):
    rng = np.random.default_rng(0)
    y = rng.random(600) < 0.5
    words = np.column_stack([rng.integers(10, size=600) + 10 * y, rng.integers(20, 20_000, 600)])
    x = sparse.csr_array((np.ones(1200), words.ravel(), np.arange(0, 1201, 2)), (600, 20_000))
    toarray = sparse.csr_array.toarray

    def narrow_only(self, *arguments, **options):
        assert min(self.shape) <= 128
        return toarray(self, *arguments, **options)

    monkeypatch.setattr(sparse.csr_array, "toarray", narrow_only)
    fitted = quick(model=kind, hidden_layer_sizes=(4,), ridge=1e-3).fit(x[:400], y[:400])
    assert fitted.score(x[400:].tocoo(), y[400:]) > 0.95


def test_too_few_rows_for_folds_bring_a_note_and_a_class_of_one_row_breaks_nothing():
    tiny = stacked().fit([[0.0], [0.2], [0.9], [1.0]], list("aabb"))
    assert tiny.predict([[0.1], [0.95]]).tolist() == ["a", "b"]
    assert any("too few rows for folds" in note for note in tiny.notes_)
    y = np.where(np.arange(600) == 0, 2, Y[:600])
    assert set(stacked().fit(X[:600], y).predict(X[1:600])) == {0, 1}


def test_polars_names_are_kept_and_score_takes_what_fit_takes():
    x, y, sex = people(600)
    table = pl.DataFrame({"score": x["score"].to_numpy()})
    labels = pl.Series("repaid", [None, *y[1:]])
    with pytest.warns(FairMinMaxWarning, match="1 rows have no label"):
        fitted = quick().fit(table, labels, sensitive_features=pl.Series("sex", list(sex)))
    assert list(fitted.feature_names_in_) == ["score"]
    assert "sex=F, repaid=yes" in fitted.group_weights_
    right = fitted.predict(table)[1:] == y[1:]
    assert fitted.score(table, labels, sensitive_features=sex) == pytest.approx(right.mean())
    with pytest.warns(FairMinMaxWarning, match="score"):
        fitted.predict(x.assign(score=1000 * x["score"] + 5000))
    with pytest.warns(FairMinMaxWarning, match="order"):
        quick(max_steps=2).fit(x, y.sample(frac=1, random_state=0))


def test_progress_is_shown_on_request(capsys):
    stacked().fit(X[:200], Y[:200])
    assert not capsys.readouterr().err
    stacked(verbose=True).fit(X[:200], Y[:200])
    assert "Boosted trees" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("sweep", "size", "least"), [("classes", 27, 0.85), ("categories", 1000, 0.775)]
)
def test_many_classes_or_categories_bring_no_cliff(sweep, size, least):
    X, y, group = sweeps.problem(sweep, size)
    rows = slice(1400 if sweep == "classes" else 15_000)
    model = MinMaxClassifier(tradeoff=0, max_steps=12, min_group_size=5)
    assert (
        model.fit(X[rows], y[rows], sensitive_features=group[rows]).score(X[-3000:], y[-3000:])
        > least
    )

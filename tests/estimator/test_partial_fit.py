import pickle
from copy import copy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.linear_model import LogisticRegression
from sklearn.multiclass import OneVsRestClassifier

from fairminmax import MinMaxClassifier, group_metrics, load_model, save_model
from fairminmax.errors import FairMinMaxWarning, InputError
from tests import released_estimators as released
from tests.estimator.drifting import rows

NEW = rows(4000, 9, shift=-2.5)


def fitted(data, **options):
    return MinMaxClassifier(max_steps=12, **options).fit(*data[:2], sensitive_features=data[2])


def updated(model, data, size=None, **more):
    model, (X, y, sex) = copy(model), data
    for start in range(0, len(y), size or len(y)):
        part = slice(start, start + (size or len(y)))
        more_here = {name: values[part] for name, values in more.items()}
        model.partial_fit(X[part], y[part], sensitive_features=sex[part], **more_here)
    return model


def worst(model, data):
    return group_metrics(
        data[1], model.predict(data[0]), data[2], by_label=True
    ).worst_group_accuracy


@pytest.fixture(scope="module")
def model():
    return fitted(rows(4000, 0))


@pytest.mark.parametrize(
    "options",
    [{}, {"model": "linear"}, {"model": LogisticRegression()}, {"costs": {("yes", "no"): 2}}],
)
def test_updating_lifts_the_group_that_drifted(options):
    frozen = fitted(rows(2000, 0), **options)
    assert worst(updated(frozen, rows(6000, 1, shift=-2.5)), NEW) > worst(frozen, NEW) + 0.04


def test_it_starts_with_no_jump_scores_before_it_learns_and_leaves_copies_alone(model):
    X, y, sex = data = rows(100, 1, shift=-2.5)
    other, before = model.with_tradeoff(0.5), model.predict_proba(NEW[0])
    other_before = other.predict_proba(NEW[0])
    np.testing.assert_allclose(updated(model, rows(99, 1)).predict_proba(NEW[0]), before)
    after = updated(model, data)
    assert np.mean(after.predict(NEW[0]) != model.predict(NEW[0])) < 0.03
    expected = group_metrics(y, model.predict(X), sex, by_label=True)
    assert after.stream_metrics_.accuracy == expected.accuracy
    assert after.stream_metrics_.worst_group_accuracy == expected.worst_group_accuracy
    assert (model.stream_metrics_, model.alerts_) == (None, ())
    np.testing.assert_array_equal(other.predict_proba(NEW[0]), other_before)
    np.testing.assert_array_equal(model.predict_proba(NEW[0]), before)


def test_neither_batches_nor_saving_change_the_result_and_the_size_does_not_grow(model, tmp_path):
    data = rows(430, 1, shift=-2, groups=("F", "M", "X"))
    weights = np.arange(430) % 7
    whole = updated(model, data, sample_weight=weights)
    first, rest = ([column[part] for column in data] for part in (slice(150), slice(150, None)))
    save_model(updated(model, first, 1, sample_weight=weights[:150]), tmp_path)
    resumed = pickle.loads(pickle.dumps(load_model(tmp_path)))
    resumed = updated(resumed, rest, 37, sample_weight=weights[150:])
    np.testing.assert_allclose(resumed.predict_proba(NEW[0]), whole.predict_proba(NEW[0]), 1e-6)
    assert resumed.group_weights_ == pytest.approx(whole.group_weights_)
    assert whole.group_weights_["sex=X, repaid=yes"] > 0
    assert len(pickle.dumps(updated(whole, rows(5000, 2)))) < len(pickle.dumps(whole)) + 100


def test_overlapping_groups_and_three_classes():
    def crossed(data):
        return *data[:2], pd.DataFrame({"sex": data[2], "rich": data[0].debt < 0})

    frozen = fitted(crossed(rows(3000, 0, classes=3)), overlap=True)
    after = updated(frozen, crossed(rows(6000, 1, shift=-2.5, classes=3)))
    new = rows(6000, 2, shift=-2.5, classes=3)
    assert len(after.group_weights_) == 12
    assert worst(after, new) > worst(frozen, new) + 0.03


def test_rows_of_unknown_group_teach_the_label_and_unlabelled_ones_are_counted(model):
    X, y, _ = rows(5000, 1, shift=-3)
    after = copy(model).partial_fit(X, y.mask(y.index % 5 == 0))
    assert (after.n_unlabelled_, after.stream_metrics_.count) == (1000, 4000)
    assert after.score(*NEW[:2]) > model.score(*NEW[:2]) + 0.01


def test_a_bad_batch_leaves_the_model_as_it_was(model):
    (X, y, sex), after = rows(300, 1), updated(model, rows(150, 2))
    stored = pickle.dumps(after)
    for batch, message in [
        ((X, y.mask(y.index == 299, "maybe"), sex), "the class 'maybe'"),
        ((X.drop(columns="debt"), y, sex), "debt"),
        ((X, y[1:], sex), "inconsistent"),
        ((X, y, pd.DataFrame({"a": sex, "b": sex})), "column"),
    ]:
        with pytest.raises(InputError, match=message):
            after.partial_fit(*batch[:2], sensitive_features=batch[2])
    with pytest.raises(InputError, match="classes must be"):
        after.partial_fit(X, y, classes=["no", "yes", "maybe"])
    assert pickle.dumps(after) == stored


def test_the_first_call_is_a_fit_that_may_lack_a_class_and_groups_are_routed(model):
    X, y, sex = rows(600, 0)
    first = MinMaxClassifier(max_steps=12)
    first.partial_fit(X, y, ["no", "yes", "yes, twice"], sensitive_features=sex)
    later = updated(first, rows(12_000, 1, classes=3))
    assert "yes, twice" in later.predict(NEW[0])
    with config_context(enable_metadata_routing=True):
        outer = OneVsRestClassifier(MinMaxClassifier(max_steps=12))
        for _ in range(2):
            outer.partial_fit(X, y, classes=["no", "yes"], sensitive_features=sex)
    assert outer.estimators_[0].stream_metrics_.worst_group.startswith("sex=")


def test_an_alert_names_the_group_and_the_row_whatever_the_batches(model):
    calm = updated(model, rows(3000, 1))
    assert calm.alerts_ == ()
    assert 0.02 < min(promise.smallest_fall for promise in calm.promises_) < 0.1
    assert any("smallest fall" in sentence for sentence in calm.stream_metrics_.warnings)
    alerts, again = (updated(calm, rows(2000, 2, noise=0.9), size).alerts_ for size in (None, 333))
    assert alerts == again
    assert alerts[0].group.startswith("sex=F")
    assert 2800 < alerts[0].since_row < alerts[0].row < 4000
    assert alerts[0].value < alerts[0].promised - 0.1


def test_alerts_score_the_answers_that_were_given(model):
    data = rows(1000, 1)
    given = updated(model, data, answers=np.where(np.arange(1000) % 2, "yes", "no"))
    assert given.alerts_
    assert given.stream_metrics_.accuracy < 0.6
    assert given.group_weights_ == updated(model, data).group_weights_


def test_a_requirement_that_breaks_is_an_alert(model):
    budget = model.with_tradeoff(0).with_requirements("selection_rate <= 0.2")
    calm = updated(budget, rows(6000, 1))
    assert calm.alerts_ == ()
    assert calm.stream_metrics_.selection_rate == pytest.approx(0.2, abs=0.025)
    X, y, sex = rows(2000, 2)
    richer = np.tile(np.flatnonzero(X.income > -0.3), 3)
    broken = updated(calm, [column.iloc[richer] for column in (X, y, sex)])
    assert "selection_rate <= 0.2" in [alert.figure for alert in broken.alerts_]
    with pytest.raises(InputError, match="After partial_fit"):
        calm.with_requirements("recall >= 0.5")


@pytest.mark.parametrize(
    "requirement",
    ["selection_rate <= 0.15", "equalized_odds_difference <= 0.02", "recall >= 0.95"],
)
def test_on_unchanged_rows_updating_keeps_to_a_requirement(model, requirement):
    frozen, (X, y, sex) = model.with_tradeoff(1).with_requirements(requirement), rows(15_000, 1)
    later, figure = updated(frozen, (X, y, sex)), requirement.split()[0]
    expected = getattr(group_metrics(y, frozen.predict(X), sex), figure)
    assert getattr(later.stream_metrics_, figure) == pytest.approx(expected, abs=0.01)
    assert later.stream_metrics_.worst_group_accuracy > worst(frozen, (X, y, sex)) - 0.01
    assert later.alerts_ == ()


def test_groups_that_are_coded_differently_bring_a_warning(model):
    with pytest.warns(FairMinMaxWarning, match="sex=F.*count as new: sex=female"):
        updated(model, rows(200, 1, groups=("female", "male")))


def test_labels_for_the_approved_alone_bring_a_warning(model):
    data = rows(1000, 1)
    approved = model.predict(data[0]) == "yes"
    with pytest.warns(FairMinMaxWarning, match="lender"):
        updated(model, (data[0], data[1].where(approved), data[2]))


@pytest.mark.parametrize("kind", ["default", "mlp", "overlap", "sparse", "ngrams", "backbone"])
def test_a_model_of_an_earlier_release_learns_its_promise_and_says_so(kind, monkeypatch):
    monkeypatch.chdir(released.FOLDER)
    model = pickle.loads(Path(f"estimator_{kind}.pickle").read_bytes())
    (X, y, group), names = released.task(kind), set(model.group_weights_)
    before = model.predict_proba(X)
    with pytest.warns(FairMinMaxWarning, match="earlier release"):
        model.partial_fit(X, y, sensitive_features=group)
    np.testing.assert_allclose(model.predict_proba(X), before)
    while model.stream_metrics_.count < 1300:
        model.partial_fit(X, y, sensitive_features=group)
    assert names <= {promise.group for promise in model.promises_}
    assert 0 < np.abs(model.predict_proba(X) - before).mean() < 0.1

"""What a user's own classifier is given, and rows that belong together."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn import config_context
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from fairminmax import MinMaxClassifier
from fairminmax.errors import FairMinMaxWarning, InputError
from fairminmax.estimator.copied_rows import copy_ids, together
from fairminmax.models.cross_fitting import tree_ensemble
from tests.estimator.drifting import rows

X, Y, SEX = rows(800, 0)


def fitted(model="auto", X=X, y=Y, sex=SEX, weights=None, **options):
    estimator = MinMaxClassifier(model, max_steps=12, **options)
    return estimator.fit(X, y, sensitive_features=sex, sample_weight=weights)


class ByPosition(ClassifierMixin, BaseEstimator):
    """Like LightGBM, it knows its columns' names and does not check them."""

    def fit(self, X, y):
        self.inner_ = HistGradientBoostingClassifier(max_iter=5).fit(X.to_numpy(), y)
        self.classes_, self.feature_names_in_ = self.inner_.classes_, np.array(X.columns)
        return self

    def predict_proba(self, X):
        return self.inner_.predict_proba(X.to_numpy())


def test_a_classifier_gets_its_columns_in_order_with_missing_values_blanked():
    marked = X.assign(debt=X.debt.mask(X.index % 8 == 0, -999))
    model = fitted(ByPosition(), marked, missing={"debt": [-999]})
    other = marked.replace(-999, np.nan).assign(more=1)[["more", "height", "debt", "income"]]
    np.testing.assert_allclose(model.predict_proba(other), model.predict_proba(marked))
    actions = [note.action for note in model.column_notes_]
    assert ["blanked" in action for action in actions] == [False, True, False]


def test_a_frozen_classifier_gets_only_the_columns_that_it_was_trained_on():
    earlier = rows(800, 1)
    frozen = FrozenEstimator(ByPosition().fit(earlier[0][["debt", "income"]], earlier[1]))
    model = fitted(frozen)
    assert model.score(X, Y) > 0.72
    assert "not read" in model.column_notes_[2].action
    with pytest.raises(InputError, match="trained with the column 'debt'"):
        fitted(frozen, X.drop(columns="debt"))


def test_weights_reach_a_pipeline_or_a_search_with_and_without_routing():
    def chances(model):
        return fitted(model, weights=np.where(X.debt > 0, 9, 1)).predict_proba(X)

    expected = chances(make_pipeline(StandardScaler(), LogisticRegression()))
    search = GridSearchCV(make_pipeline(StandardScaler(), LogisticRegression()), {}, cv=2)
    np.testing.assert_allclose(chances(search), expected)
    with config_context(enable_metadata_routing=True):
        scaler = StandardScaler().set_fit_request(sample_weight=False)
        for last in LogisticRegression(), LogisticRegression().set_fit_request(sample_weight=True):
            np.testing.assert_allclose(chances(make_pipeline(scaler, last)), expected)


def test_figures_that_are_too_good_bring_a_warning():
    with pytest.warns(FairMinMaxWarning, match="too good to be true"):
        fitted(FrozenEstimator(RandomForestClassifier(20, random_state=0).fit(X, Y)))
    with pytest.warns(FairMinMaxWarning, match='"outcome" all but gives the label away'):
        fitted(X=X.assign(outcome=Y))


def test_copies_in_a_table_of_any_types_do_not_flatter_the_held_out_figures():
    mixed, four_times = X.assign(city=["a", "b"] * 400, debt=X.debt.round()), np.arange(3200) % 800
    copied = mixed.iloc[four_times].assign(number=range(3200))
    with pytest.warns(FairMinMaxWarning, match="number"):
        model = fitted(RandomForestClassifier(10), copied, Y[four_times], SEX[four_times])
    assert model.held_out_curve_[0].accuracy < 0.85
    assert "2,400 rows look like copies" in " ".join(model.notes_)


@pytest.mark.parametrize(("columns", "times"), [(2, 1), (4, 1), (6, 1), (6, 4), (9, 2)])
def test_equal_rows_of_a_few_categories_are_copies_only_if_they_were_copied(columns, times):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.choice(list("abcd"), (1000, columns)))
    table["same as the first"] = table[0].str.upper()
    outcomes = (rng.random(1000) < np.where(table[0] == "a", 0.8, 0.2)) + 2 * rng.integers(
        2, size=1000
    )
    some = np.arange(1000 * times) % 1000
    ids = copy_ids(table.iloc[some], outcomes[some])
    assert ids is None if times == 1 else (ids == ids[some]).all()


def test_subjects_that_share_a_copy_are_joined():
    some = np.arange(1600) % 800
    ids = together(X.iloc[some], np.asarray(Y == "yes", int)[some], np.arange(1600) // 2)
    assert (ids[0], ids[1], ids[800], len(set(ids))) == (ids[801], ids[0], ids[0], 400)


def test_the_default_model_copes_with_odd_columns_and_inference_mode():
    with torch.inference_mode():
        model = fitted(X=X.assign(rare=[1.0, 2.0] + [np.nan] * 798))
    assert model.score(X.assign(rare=np.nan), Y) > 0.75


def test_trees_that_cannot_be_read_are_left_out_with_a_warning(monkeypatch):
    monkeypatch.setitem(tree_ensemble._FIELDS, "left", "renamed")
    with pytest.warns(FairMinMaxWarning, match="cannot be read"):
        assert fitted().score(X, Y) > 0.75

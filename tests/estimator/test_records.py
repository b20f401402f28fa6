import json

import numpy as np
import pandas as pd
import pytest
from lightgbm import LGBMClassifier
from sklearn.feature_extraction import DictVectorizer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

from fairminmax import MinMaxClassifier, load_model, save_model
from fairminmax.errors import FairMinMaxWarning, InputError
from tests.encoders.table.test_drift import people

X = people(300, 0).drop(columns="town").rename(columns={"plan": "plan.paid"})
Y = X.weight > 75
RECORDS = json.loads(X.to_json(orient="records", date_format="iso", double_precision=15))


@pytest.fixture(scope="module")
def model():
    return MinMaxClassifier("linear", max_steps=12).fit(X, Y)


def test_dicts_get_the_answers_of_a_frame(model):
    expected = model.predict_proba(X)
    nested = {"plan": {"paid": RECORDS[0]["plan.paid"]}, "more": [1]} | RECORDS[0]
    del nested["plan.paid"]
    sparse = [{k: v for k, v in reversed(row.items()) if v is not None} for row in RECORDS[:9]]
    for given in RECORDS, RECORDS[0], X.iloc[0], nested, sparse, X[:5].to_dict("list"):
        found = model.predict_proba(given)
        np.testing.assert_allclose(found, expected[: len(found)], atol=1e-6)
    assert model.predict(RECORDS[0]).shape == (1,)
    assert model.predict([]).shape == (0,)


def test_a_dict_is_checked_as_a_frame_is(model):
    with pytest.warns(FairMinMaxWarning, match="'weight' has changed"):
        model.predict(RECORDS[0] | {"weight": 75_000})
    with pytest.raises(InputError, match="no column 'weight'") as refusal:
        model.predict({"wieght": 71.25})
    assert "71.25" not in str(refusal.value)
    with pytest.raises(InputError, match="Give every row as a dict"):
        model.predict([RECORDS[0], [1, 2]])


def test_keys_are_never_matched_to_unnamed_columns_by_their_order():
    model = MinMaxClassifier("linear", max_steps=12).fit(X[["weight", "gain"]].to_numpy(), Y)
    with pytest.raises(InputError, match="columns with no names"):
        model.predict({"gain": 0, "weight": 80})


def test_a_classifier_that_reads_dicts_still_gets_them():
    rows = X[["weight"]].to_dict("records")
    own = make_pipeline(DictVectorizer(), LogisticRegression())
    model = MinMaxClassifier(own, max_steps=12).fit(rows, Y)
    assert model.predict({"weight": 99}).tolist() == [True]


@pytest.mark.parametrize("frozen", [False, True])
def test_a_classifier_gets_back_the_types_that_it_was_trained_on(frozen, tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"job": rng.choice(list("abc"), 600), "shop": rng.integers(4, size=600)})
    table = table.astype("category").assign(pay=rng.choice([1.5, 2.5, np.nan], 600))
    y = (table.job == "b") ^ (table.shop == 2) ^ table.pay.isna() ^ (rng.random(600) < 0.2)
    own = LGBMClassifier(n_estimators=20, n_jobs=1, verbose=-1)
    model = MinMaxClassifier(FrozenEstimator(own.fit(table, y)) if frozen else own, max_steps=12)
    expected = model.fit(table, y).predict_proba(table)
    if frozen:
        save_model(model, tmp_path / "model")
        model = load_model(tmp_path / "model", model=own)
    records = json.loads(table.to_json(orient="records"))
    np.testing.assert_allclose(model.predict_proba(records), expected)
    blank = int(table.pay.isna().argmax())
    np.testing.assert_allclose(model.predict_proba(records[blank]), expected[[blank]], rtol=1e-6)
    with pytest.warns(FairMinMaxWarning, match="'job' has changed"):
        assert model.predict(records[0] | {"job": "new"}).shape == (1,)

import pickle

import numpy as np
import pytest
from sklearn import config_context
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score, cross_validate

from fairminmax import group_metrics, worst_group_scorer
from fairminmax.errors import FairMinMaxWarning, InputError

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(300, 2))
Y = (X[:, 0] + RANDOM.normal(size=300) > 0).astype(int)
SEX = RANDOM.choice(["F", "M", "?"], 300)


def search(scoring):
    return GridSearchCV(LogisticRegression(), {"C": [1e-6, 1]}, scoring=scoring, cv=2)


@pytest.fixture
def routing():
    with config_context(enable_metadata_routing=True):
        yield


@pytest.mark.parametrize("routed", [False, True])
@pytest.mark.parametrize(
    "run",
    [
        lambda scorer: search(scorer).fit(X, Y),
        lambda scorer: search({"worst": scorer}).set_params(refit=False).fit(X, Y),
        lambda scorer: cross_validate(LogisticRegression(), X, Y, scoring=scorer),
        lambda scorer: cross_val_score(LogisticRegression(), X, Y, scoring=scorer),
    ],
    ids=["search", "several scorers", "cross_validate", "cross_val_score"],
)
def test_a_search_that_hands_over_no_groups_stops_with_the_remedy(run, routed):
    remedy = r"set_config\(enable_metadata_routing=True\)"
    with config_context(enable_metadata_routing=routed), pytest.raises(InputError, match=remedy):
        run(worst_group_scorer())


def test_the_remedy_works(routing):
    scorer = pickle.loads(pickle.dumps(worst_group_scorer()))
    assert search(scorer).fit(X, Y, sensitive_features=SEX).best_params_ == {"C": 1}


def test_each_fold_gets_its_own_weights_and_unknown_groups_are_not_scored(routing):
    weights, folds = np.random.default_rng(1).lognormal(size=300), KFold(2)
    result = cross_validate(
        LogisticRegression().set_fit_request(sample_weight=False),
        X,
        Y,
        scoring=worst_group_scorer(missing_group="unknown"),
        params={"sensitive_features": SEX, "sample_weight": weights},
        cv=folds,
        return_estimator=True,
    )
    for fold, (_, test) in enumerate(folds.split(X)):
        rows = test[SEX[test] != "?"]
        predicted = result["estimator"][fold].predict(X[rows])
        by_hand = group_metrics(
            Y[rows], predicted, SEX[rows], by_label=True, sample_weight=weights[rows]
        )
        assert result["test_score"][fold] == pytest.approx(by_hand.worst_group_accuracy)


def test_a_stray_row_is_passed_over_aloud_and_a_rare_class_never_is(routing):
    model = DummyClassifier().fit(X[:1], [0])
    given = model, X, [0] * 299 + [1]
    assert worst_group_scorer()(*given, sensitive_features=SEX) == 0
    model = LogisticRegression().fit(X, Y)
    truth = model.predict(X)
    truth[0] = 1 - truth[0]
    stray = {"sensitive_features": ["stray"] + ["common"] * 299}
    with pytest.warns(FairMinMaxWarning, match=r"stray.*\(1 row\).*min_count=1"):
        assert worst_group_scorer()(model, X, truth, **stray) == 1
    assert worst_group_scorer(min_count=1)(model, X, truth, **stray) == 0


@pytest.mark.parametrize("option", [{"min_count": "few"}, {"missing_group": "drop"}])
def test_a_bad_option_is_refused_before_any_search(option):
    with pytest.raises(InputError, match=next(iter(option))):
        worst_group_scorer(**option)

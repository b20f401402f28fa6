import numpy as np
import pytest
from sklearn import config_context
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from fairminmax import MinMaxClassifier, group_metrics, worst_group_scorer
from fairminmax.errors import InputError
from tests.training.tables import people, quick


@parametrize_with_checks([MinMaxClassifier(max_steps=2, batch_size=64)])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_each_fold_of_a_search_gets_its_own_groups():
    X, y, sex = people()
    X, folds = X[["score"]], KFold(3, shuffle=True, random_state=0)
    with config_context(enable_metadata_routing=True):
        search = GridSearchCV(
            make_pipeline(StandardScaler(), quick()),
            {"minmaxclassifier__tradeoff": [0.0, 1.0]},
            scoring=worst_group_scorer(),
            cv=folds,
            error_score="raise",
        ).fit(X, y, sensitive_features=sex)
    assert search.best_params_ == {"minmaxclassifier__tradeoff": 1.0}
    for fold, (train, test) in enumerate(folds.split(X)):
        scaler = StandardScaler().fit(X.iloc[train])
        model = quick().fit(
            scaler.transform(X.iloc[train]), y[train], sensitive_features=sex[train]
        )
        predicted = model.predict(scaler.transform(X.iloc[test]))
        by_hand = group_metrics(y[test], predicted, sex[test], by_label=True).worst_group_accuracy
        assert search.cv_results_[f"split{fold}_test_score"][1] == by_hand


def test_a_scorer_without_groups_names_the_remedy():
    x, y = np.arange(4.0)[:, None], [0, 0, 1, 1]
    with pytest.raises(InputError, match="enable_metadata_routing"):
        worst_group_scorer()(quick().fit(x, y), x, y)

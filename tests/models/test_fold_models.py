import numpy as np
import pytest
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression

from fairminmax._support.arrays import thin
from fairminmax.models.cross_fitting.folds import FoldedTarget
from fairminmax.models.cross_fitting.logits import to_probabilities
from fairminmax.models.cross_fitting.ridge_path import fit_logistic
from fairminmax.models.cross_fitting.tree_ensemble import TreeEnsemble


def rows(n_classes):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(600, 4))
    return x, (x[:, :n_classes] + rng.normal(size=(600, n_classes))).argmax(1)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_each_folds_regression_is_scikit_learns(n_classes):
    (x, y), folds, weights = rows(n_classes), np.arange(600) % 3, 1.0 + np.arange(600) % 5
    target = FoldedTarget(np.arange(600), y, n_classes, weights, folds, 3, y)
    coefficients = fit_logistic(x, target, ridge=0.01).coefficients
    for fold in range(3):
        kept = folds != fold
        theirs = LogisticRegression(C=1 / (2 * 0.01 * weights[kept].sum()), tol=1e-8)
        theirs.fit(x[kept], y[kept], weights[kept])
        ours = to_probabilities(x @ coefficients[:-1, fold] + coefficients[-1, fold])
        np.testing.assert_allclose(ours, theirs.predict_proba(x), atol=0.01)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_stored_trees_predict_as_scikit_learns_do(n_classes):
    x, y = rows(n_classes)
    x[::7, 0] = np.nan
    booster = HistGradientBoostingClassifier(max_iter=6).fit(x, y)
    trees = TreeEnsemble.of(booster, 4, x)
    trees.check(4)
    fourth = list(booster.staged_predict_proba(x))[3]
    np.testing.assert_allclose(to_probabilities(trees.logits(x)), fourth, atol=1e-12)
    for field in "left", "column":
        with pytest.raises(ValueError, match="outside"):
            TreeEnsemble({**trees.arrays, field: trees.arrays[field] + 1000}).check(4)


def test_thinning_spares_small_cells_and_keeps_every_cells_weight():
    cells = np.repeat([0, 2, 3], [1000, 10, 300])
    kept, factors = thin(cells, 210, seed=0)
    assert np.bincount(cells[kept]).tolist() == [100, 0, 10, 100]
    assert np.bincount(cells[kept], factors).tolist() == pytest.approx([1000, 0, 10, 300])

"""Other libraries' thresholds, chosen on the same cross-fitted probabilities that ours uses."""

import logging
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, ClassifierMixin

from benchmarks.table_folds import MIN_TRAINING_CELL, Ids

# OxonFair's default: a row whose likeliest group is less likely than this has an "uncertain" group.
_CERTAIN = 2 / 3
GRID_POINTS = 300_000
# The same allowance as our automatic trade-off has.
SLACK, SLACK_PER_ACCURACY = 0.01, 0.1


class Scores(NamedTuple):
    """Probabilities of the classes and of the groups, a row for each person."""

    classes: NDArray[Any]
    groups: NDArray[Any]


class Thresholded(NamedTuple):
    """OxonFair's predictions at its best worst cell, and at its most accurate point near that."""

    best_worst: Ids
    most_accurate: Ids
    raised: bool = False


def oxonfair_inferred(held_out: Scores, labels: Ids, group_ids: Ids, test: Scores) -> Thresholded:
    """A threshold for each inferred group.

    OxonFair 0.3 raises an error when some group is never inferred. That is recorded, and it is run
    with only the groups that are.
    """
    held_out, test, certain = inferable(held_out, test)
    return _oxonfair(held_out, labels, group_ids, test, certain)._replace(raised=not certain)


def inferable(held_out: Scores, test: Scores) -> tuple[Scores, Scores, float]:
    """The scores with only the groups that are ever inferred, and OxonFair's `threshold`."""
    seen, counts = np.unique(_inferred(held_out.groups), return_counts=True)
    if len(seen) == seen.max() + 1:
        return held_out, test, _CERTAIN
    commonest_first = seen[np.argsort(-counts)]

    def among_seen(scores: Scores) -> Scores:
        matches = _inferred(scores.groups)[:, None] == commonest_first
        return scores._replace(groups=matches.astype(float))

    return among_seen(held_out), among_seen(test), 0


def oxonfair_known(held_out: Scores, labels: Ids, group_ids: Ids, test: Scores) -> Thresholded:
    """A threshold for each true group: `groups` holds indicators."""
    return _oxonfair(held_out, labels, group_ids, test, 0)


def _inferred(groups: NDArray[Any]) -> Ids:
    return np.where(groups.max(1) < _CERTAIN, 0, groups.argmax(1) + 1)


def oxonfair_frontier(
    held_out: Scores, labels: Ids, group_ids: Ids, figure: Any, certain: float
) -> Any:
    """A predictor that knows its frontier of accuracy against one of OxonFair's figures."""
    from oxonfair import DataDict, FairPredictor
    from oxonfair.learners import efficient_compute
    from oxonfair.utils.group_metrics import accuracy

    logging.getLogger("oxonfair").setLevel(logging.ERROR)
    grid_search = efficient_compute.grid_search

    def bounded_search(*arguments: Any, steps: float, **options: Any) -> Any:
        """Five thresholds would take 24 million points, and this path ignores `grid_width`."""
        thresholds = len(np.unique(arguments[3]))
        steps = min(steps, GRID_POINTS ** (1 / thresholds))
        return grid_search(*arguments, steps=steps, **options)

    predictor = FairPredictor(
        lambda rows: rows[:, :2].copy(),
        DataDict(labels, np.hstack(held_out, dtype=float), group_ids),
        inferred_groups=lambda rows: rows[:, 2:],
        threshold=certain,
    )
    with patch.object(efficient_compute, "grid_search", bounded_search):
        predictor.fit(accuracy, figure, 0)
    return predictor


def oxonfair_at(predictor: Any, figure: Any, bound: float, test: Scores) -> Ids:
    from oxonfair.utils.group_metrics import accuracy

    predictor.fit(accuracy, figure, bound, recompute=False)
    return np.asarray(predictor.predict(np.hstack(test, dtype=float)))


def _oxonfair(
    held_out: Scores, labels: Ids, group_ids: Ids, test: Scores, certain: float
) -> Thresholded:
    from oxonfair.utils.group_metrics import GroupMetric

    def recall(right: Any, wrong: Any) -> Any:
        rows = right + wrong
        return np.where(rows >= MIN_TRAINING_CELL, right / np.maximum(rows, 1), 1)

    worst_cell = GroupMetric(
        lambda tp, fp, fn, tn: np.minimum(recall(tp, fn), recall(tn, fp)), "Worst label"
    ).min
    predictor = oxonfair_frontier(held_out, labels, group_ids, worst_cell, certain)
    overall, worst = predictor.frontier[0][:2]
    merit = worst + SLACK_PER_ACCURACY * overall
    bounds = worst.max(), worst[merit >= merit.max() - SLACK].min()
    return Thresholded(*(oxonfair_at(predictor, worst_cell, bound, test) for bound in bounds))


class _GivenProbabilities(ClassifierMixin, BaseEstimator):
    def fit(self, X: Any, y: Any) -> "_GivenProbabilities":
        self.classes_ = np.unique(y)
        return self

    def predict_proba(self, X: Any) -> Any:
        return np.asarray(X, dtype=float)


def threshold_optimizer(
    held_out: Scores, labels: Ids, group_ids: Ids, test: Scores, **options: Any
) -> Ids:
    """By default fairlearn's nearest goal to ours: equal error rates, best balanced accuracy.

    Groups with a cell too small to count are joined to the largest, or they would bind the rest.
    """
    from fairlearn.postprocessing import ThresholdOptimizer

    counts = np.zeros((held_out.groups.shape[1], 2))
    np.add.at(counts, (group_ids, labels), 1)
    large = counts.min(1) >= MIN_TRAINING_CELL
    joined = np.where(large, np.arange(len(counts)), counts.sum(1).argmax())
    options = {"constraints": "equalized_odds", "objective": "balanced_accuracy_score"} | options
    optimizer = ThresholdOptimizer(
        estimator=_GivenProbabilities(), predict_method="predict_proba", **options
    ).fit(held_out.classes, labels, sensitive_features=joined[group_ids])
    return optimizer.predict(
        test.classes, sensitive_features=joined[test.groups.argmax(1)], random_state=0
    )

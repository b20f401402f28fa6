"""Every method of the table benchmark, by name. Each predicts the test rows of a `Fold`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.linear_model import LogisticRegression

from benchmarks import post_processing, table_rivals
from benchmarks.post_processing import Scores
from benchmarks.table_folds import Arrays, Fold, Ids
from fairminmax import MinMaxClassifier

Setting = Literal["inferred", "known", "stock"]


def _fit_ours(fold: Fold, *, known: bool) -> Arrays:
    """One default fit, and all that other methods take from it."""
    X, X_test = fold.X, fold.X_test
    if known:
        X = X.assign(group=[f"group {group}" for group in fold.group_ids])
        X_test = X_test.assign(group=[f"group {group}" for group in fold.test_group_ids])
    model = MinMaxClassifier(random_state=0, verbose=False)
    model.fit(X, fold.labels, sensitive_features=fold.group_ids, subjects=fold.subjects)
    ordinary = model.with_tradeoff(0)
    variants = {
        "default": model,
        "min_max": model.with_tradeoff(1),
        "moved": model.with_moved_threshold(),
        "ordinary": ordinary,
    }
    tested = dict(zip(variants, model.predict_variants(X_test, [*variants.values()]), strict=True))
    rows = model.held_out_rows_
    if known:
        indicators = np.eye(fold.group_ids.max() + 1)
        groups = indicators[fold.group_ids[rows]], indicators[fold.test_group_ids]
    else:
        groups = (
            model.held_out_joint_probabilities_.sum(2),
            model.predict_joint_proba(X_test).sum(2),
        )
    return {
        **{name: probabilities.argmax(1) for name, probabilities in tested.items()},
        "rows": rows,
        "held_out_classes": ordinary.held_out_probabilities_,
        "held_out_groups": groups[0],
        "test_classes": tested["ordinary"],
        "test_groups": groups[1],
    }


def _shared_fit(fold: Fold, known: bool) -> Arrays:
    name = "fit_known" if known else "fit_inferred"
    return fold.cached(name, partial(_fit_ours, fold, known=known))


def _variant(name: str, known: bool = False) -> Callable[[Fold], Arrays]:
    def predict(fold: Fold) -> Arrays:
        fit = _shared_fit(fold, known)
        return {"predictions": fit[name]}

    return predict


def _after_fit(
    decide: Callable[[Fold, Scores, Ids, Scores], Arrays], known: bool = False
) -> Callable[[Fold], Arrays]:
    """A method that starts from our cross-fitted probabilities."""

    def predict(fold: Fold) -> Arrays:
        fit = _shared_fit(fold, known)
        held_out, test = (
            Scores(fit[f"{part}_classes"], fit[f"{part}_groups"]) for part in ("held_out", "test")
        )
        return decide(fold, held_out, fit["rows"], test)

    return predict


def _oxonfair(point: str, known: bool = False) -> Callable[[Fold], Arrays]:
    """Two points of one search."""
    search = post_processing.oxonfair_known if known else post_processing.oxonfair_inferred

    def decide(fold: Fold, held_out: Scores, rows: Ids, test: Scores) -> Arrays:
        return search(held_out, fold.labels[rows], fold.group_ids[rows], test)._asdict()

    def predict(fold: Fold) -> Arrays:
        name = "oxonfair_search_known" if known else "oxonfair_search_inferred"
        found = fold.cached(name, partial(_after_fit(decide, known), fold))
        return {"predictions": found[point], "raised": found["raised"]}

    return predict


def _group_dro_last(fold: Fold, held_out: Scores, rows: Ids, test: Scores) -> Arrays:
    return {"predictions": table_rivals.group_dro_on_scores(fold, held_out, rows, test)}


def _threshold_optimizer(fold: Fold, held_out: Scores, rows: Ids, test: Scores) -> Arrays:
    truth = fold.labels[rows], fold.group_ids[rows]
    return {"predictions": post_processing.threshold_optimizer(held_out, *truth, test)}


def _own_fit(predict: Callable[..., Ids], *arguments: object) -> Callable[[Fold], Arrays]:
    return lambda fold: {"predictions": predict(fold, *arguments)}


def _linear(fold: Fold) -> Ids:
    model = MinMaxClassifier("linear", certify=False, random_state=0, verbose=False)
    model.fit(fold.X, fold.labels, sensitive_features=fold.group_ids, subjects=fold.subjects)
    return model.predict(fold.X_test)


def _coin(fold: Fold) -> Ids:
    rng = np.random.default_rng(list(fold.X_test.index[:10]))  # Each fold has its own draws.
    return rng.integers(fold.labels.max() + 1, size=len(fold.X_test))


@dataclass(frozen=True)
class Method:
    """`setting` says whether it sees the group at prediction; "stock" is for synthetic tables."""

    title: str
    predict: Callable[[Fold], Arrays]
    setting: Setting = "inferred"
    most_rows: float = np.inf
    ours: bool = False


# A second default fit of a larger table would cost more than all the rivals together.
KNOWN_MOST_ROWS = 12_000
REDUCTION_MOST_ROWS = 1_000
_known = partial(Method, setting="known", most_rows=KNOWN_MOST_ROWS)


def _stock(title: str, model: object) -> Method:
    return Method(title, _own_fit(table_rivals.stock_model, model), "stock")


METHODS = {
    "coin": Method("A coin", _own_fit(_coin)),
    "ordinary": Method("Ordinary model", _variant("ordinary")),
    "moved": Method("Moved threshold", _variant("moved")),
    "trees": Method("Group-balanced trees", _own_fit(table_rivals.balanced_trees)),
    "dro": Method("Group DRO, on features", _own_fit(table_rivals.tuned_group_dro)),
    "dro_last": Method("Group DRO, on probabilities", _after_fit(_group_dro_last)),
    "reduction": Method(
        "fairlearn reduction",
        _own_fit(table_rivals.fairlearn_reduction),
        most_rows=REDUCTION_MOST_ROWS,
    ),
    "oxonfair": Method("OxonFair, best worst group", _oxonfair("best_worst")),
    "oxonfair_near": Method("OxonFair, within a point", _oxonfair("most_accurate")),
    "linear": Method('Ours, `model="linear"`', _own_fit(_linear), ours=True),
    "min_max": Method("Ours, `tradeoff=1`", _variant("min_max"), ours=True),
    "default": Method("**Ours**", _variant("default"), ours=True),
    "ordinary_known": _known("Ordinary model", _variant("ordinary", True)),
    "moved_known": _known("Moved threshold", _variant("moved", True)),
    "thresholds_known": _known(
        "fairlearn ThresholdOptimizer", _after_fit(_threshold_optimizer, True)
    ),
    "oxonfair_known": _known("OxonFair, best worst group", _oxonfair("best_worst", True)),
    "oxonfair_near_known": _known("OxonFair, within a point", _oxonfair("most_accurate", True)),
    "min_max_known": _known("Ours, `tradeoff=1`", _variant("min_max", True), ours=True),
    "default_known": _known("**Ours**", _variant("default", True), ours=True),
    "logistic": _stock("`LogisticRegression`", LogisticRegression()),
    "forest": _stock("`RandomForestClassifier`", RandomForestClassifier(random_state=0)),
    "boosting": _stock(
        "`HistGradientBoostingClassifier`", HistGradientBoostingClassifier(random_state=0)
    ),
}
ON_REAL_TABLES = [name for name, method in METHODS.items() if method.setting != "stock"]
ON_EASY_TABLES = ["logistic", "forest", "boosting", "linear", "default"]

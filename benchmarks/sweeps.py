"""The default model against plain boosted trees, as classes, categories, columns and rows grow."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import TargetEncoder

from benchmarks.harness import in_parallel, markdown
from fairminmax import MinMaxClassifier

SWEEPS = {
    "classes": (3, 10, 27, 60),
    "categories": (30, 300, 1000, 3000),
    "columns": (10, 100, 300, 1000),
    "rows": (300, 3000, 30_000, 100_000),
}
_TEST_ROWS = 8000


def problem(sweep: str, size: int) -> tuple[pd.DataFrame, Any, Any]:
    """Training rows and then the test rows: clusters of classes, or a rule with an interaction."""
    rng = np.random.default_rng(0)
    n_rows = {"rows": size, "categories": 20_000}.get(sweep, 5000) + _TEST_ROWS
    group = rng.choice(["a", "b"], n_rows)
    if sweep == "classes":
        centres, y = rng.normal(size=(size, 4, 5)), rng.integers(size, size=n_rows)
        x = centres[y, rng.integers(4, size=n_rows)] + rng.normal(0, 0.2, (n_rows, 5))
        return pd.DataFrame(x).add_prefix("x"), y, group
    X = pd.DataFrame(rng.normal(size=(n_rows, size if sweep == "columns" else 8))).add_prefix("x")
    logit = X.x0 + 2 * X.x1 * (X.x2 > 0) + 1.5 * np.sin(2 * X.x3) + X.x4**2 - 1
    if sweep == "categories":
        shop = rng.integers(size, size=n_rows)
        X["shop"], logit = [f"shop {s}" for s in shop], logit + rng.normal(0, 2, size)[shop]
    return X, np.asarray(logit + rng.logistic(size=n_rows) > 0), group


def accuracies(sweep: str, size: int) -> list[str]:
    X, y, group = problem(sweep, size)
    training, test = slice(-_TEST_ROWS), slice(-_TEST_ROWS, None)
    words = make_column_selector(dtype_exclude="number")
    trees = make_pipeline(
        make_column_transformer((TargetEncoder(), words), remainder="passthrough"),
        HistGradientBoostingClassifier(l2_regularization=1.0, random_state=0),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        trees.fit(X[training], y[training])
        model = MinMaxClassifier(verbose=False)
        model.fit(X[training], y[training], sensitive_features=group[training])
    cells, found = pd.Series(group[test]) + pd.Series(y[test]).astype(str), []
    for each in trees, model.with_tradeoff(0), model:
        right = pd.Series(each.predict(X[test]) == y[test])
        found.append(f"{100 * right.groupby(cells).mean().min():.1f} / {100 * right.mean():.1f}")
    return [f"{size:,} {sweep}", *found]


def section() -> str:
    jobs = [(sweep, size) for sweep, sizes in SWEEPS.items() for size in sizes]
    header = ["Table", "Plain trees", "Ours, `tradeoff=0`", "Ours, default"]
    return markdown([header, *in_parallel(accuracies, jobs)])

"""Updating on real tables in time order, beside the frozen model and four rivals.

Each model is fitted on the first quarter of the rows. It then answers each batch of 100 later rows
before it sees their labels.
"""

import warnings
from collections.abc import Callable, Iterable
from copy import copy
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from benchmarks.harness import in_parallel, markdown
from benchmarks.replay import replay
from benchmarks.saved_figures import forget, measured
from benchmarks.table_folds import MIN_CELL, counted_cells, numbered
from benchmarks.table_tasks import IN_TIME_ORDER, Task, survey
from fairminmax import MinMaxClassifier

WINDOW, PERIODS, DELAY, SHUFFLES = 2000, 6, 1000, 5


class Replay:
    """One table, and the ways to answer its later rows. Each gives the answers."""

    def __init__(self, task: Task) -> None:
        self.X, self.groups = task.X, task.sensitive_features
        self.y, _, self.cells = numbered(task)
        self.start = len(self.y) // 4
        self.model = self._fitted(slice(self.start))

    def scores(self, answers: NDArray[Any]) -> list[float]:
        right, cells = answers == self.y[self.start :], self.cells[self.start :]
        return [min(right[cell].mean() for cell in counted_cells(cells, MIN_CELL)), right.mean()]

    def frozen(self) -> NDArray[Any]:
        return self.model.predict(self.X[self.start :])

    def updated(self, delay: int = 0) -> NDArray[Any]:
        model = copy(self.model)
        return self._replay(
            lambda rows: model.predict(self.X[rows]),
            lambda rows: model.partial_fit(
                self.X[rows], self.y[rows], sensitive_features=self.groups[rows]
            ),
            delay,
        )

    def updated_late(self) -> NDArray[Any]:
        return self.updated(DELAY)

    def retuned_threshold(self) -> NDArray[Any]:
        """The one with the best worst cell on the latest rows, chosen anew after each batch."""
        risks = self.model.predict_calibrated_proba(self.X)[:, 1]
        risks[self.model.held_out_rows_] = self.model.with_tradeoff(0).held_out_probabilities_[:, 1]

        def predict(rows: slice) -> NDArray[Any]:
            past = slice(max(rows.start - WINDOW, 0), rows.start)
            thresholds = np.quantile(risks[past], np.linspace(0.01, 0.99, 99))
            right = (risks[past, None] > thresholds) == self.y[past, None]
            worst = np.min([right[cell].mean(0) for cell in counted_cells(self.cells[past], 10)], 0)
            return risks[rows] > thresholds[worst.argmax()]

        return self._replay(predict, lambda rows: None)

    def refitted(self) -> NDArray[Any]:
        """On the latest quarter of the rows, at the start of each period."""
        ends, answers = np.linspace(self.start, len(self.y), PERIODS + 1).astype(int), []
        for start, end in pairwise(ends):
            model = self._fitted(slice(start - self.start, start)) if answers else self.model
            answers.append(model.predict(self.X[start:end]))
        return np.concatenate(answers)

    def river_forest(self) -> NDArray[Any]:
        from river import forest

        words = list(self.X.select_dtypes(exclude="number"))
        return self._river(forest.ARFClassifier(nominal_attributes=words, seed=0), self.X)

    def river_logistic(self) -> NDArray[Any]:
        from river import linear_model, preprocessing

        model = preprocessing.StandardScaler() | linear_model.LogisticRegression()
        return self._river(model, pd.get_dummies(self.X, dtype=float))

    def _river(self, model: Any, X: pd.DataFrame) -> NDArray[Any]:
        """With the classes resampled to equal shares. It takes no groups."""
        from river import imblearn

        model = imblearn.RandomUnderSampler(model, {False: 0.5, True: 0.5}, seed=0)
        records = [{k: v for k, v in row.items() if v == v} for row in X.to_dict("records")]

        def learn(rows: slice) -> None:
            for record, label in zip(records[rows], self.y[rows], strict=True):
                model.learn_one(record, bool(label))

        learn(slice(self.start))
        return self._replay(lambda rows: [bool(model.predict_one(r)) for r in records[rows]], learn)

    def _fitted(self, rows: slice) -> MinMaxClassifier:
        return MinMaxClassifier().fit(
            self.X[rows], self.y[rows], sensitive_features=self.groups[rows]
        )

    def _replay(
        self, predict: Callable[[slice], Any], learn: Callable[[slice], Any], delay: int = 0
    ) -> NDArray[Any]:
        return replay(predict, learn, self.start, len(self.y), delay=delay)


METHODS = {
    "frozen": "Frozen",
    "retuned_threshold": f"One threshold, retuned on the last {WINDOW:,} rows",
    "refitted": f"Refitted {PERIODS - 1} times",
    "river_forest": "river's adaptive forest",
    "river_logistic": "river's logistic regression",
    "updated": "**`partial_fit`**",
    "updated_late": f"`partial_fit`, labels {DELAY:,} rows late",
}


def table_figures(name: str) -> dict[str, list[float]]:
    warnings.simplefilter("ignore")
    task = survey(name)
    found = _figures(name, task, METHODS)
    # A fit on small cells varies much with its rows, so one shuffle would mislead.
    shuffles = []
    for seed in range(SHUFFLES):
        order = np.random.default_rng(seed).permutation(len(task.y))
        rows = Task(*(part.iloc[order].reset_index(drop=True) for part in task[:3]))
        shuffles.append(_figures(f"{name} shuffle {seed}", rows, ("frozen", "updated")))
    return found | {
        f"shuffled {method}": np.mean([each[method] for each in shuffles], 0).tolist()
        for method in shuffles[0]
    }


def _figures(name: str, task: Task, methods: Iterable[str]) -> dict[str, list[float]]:
    run = Replay(task)
    return {
        method: measured(
            "streams", f"{name} {method}", lambda m: run.scores(m()), getattr(run, method)
        )
        for method in methods
    }


def section() -> str:
    results = in_parallel(table_figures, [(name,) for name in IN_TIME_ORDER])
    titles = METHODS | {"shuffled frozen": f"{SHUFFLES} shuffles: frozen"}
    titles |= {"shuffled updated": f"{SHUFFLES} shuffles: `partial_fit`"}
    rows = [["Method", "Mean", *(name.split("_")[0] for name in IN_TIME_ORDER)]]
    for method, title in titles.items():
        pairs = 100 * np.array([found[method] for found in results])
        rows.append([title, *(f"{a:.1f} / {b:.1f}" for a, b in [pairs.mean(0), *pairs])])
    forget("streams")
    return markdown(rows)

"""Ours beside the usual last layers, all on the same features of a frozen backbone."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from sklearn.preprocessing import StandardScaler

from benchmarks import linear_rivals
from benchmarks.harness import folded, markdown
from benchmarks.linear_rivals import Problem, Rows
from benchmarks.table_tasks import data_folder
from fairminmax import MinMaxClassifier, group_metrics
from fairminmax.encoders.text.encoder import NGRAMS, TextEncoder
from fairminmax.errors import FairMinMaxWarning

# Each is fitted on the training and validation rows. DFR uses the validation rows alone.
METHODS = {
    "plain, both": "Logistic regression",
    "balanced, both": "Group-balanced",
    "dro, both": "Group DRO",
    "dfr, both": "DFR",
    "ours, both": "**Ours**",
    "ours, few groups": "**Ours**, few groups",
}
ON_TRAINING_ROWS = {name: METHODS[f"{name}, both"] for name in ("plain", "balanced", "dro", "ours")}
WITH_NGRAMS = " with n-grams"
LEAST_TEST_ROWS = 50


class Score(NamedTuple):
    """In percent: the worst cell's accuracy, its standard error, and the overall accuracy."""

    worst: float
    error: float
    overall: float

    def __str__(self) -> str:
        return f"{self.worst:.1f}/{self.overall:.1f}"


Scores = Mapping[str, Score]


@dataclass(frozen=True)
class Task:
    """A table, the estimator's options that name its column and backbone, and those features."""

    X: pd.DataFrame
    options: dict[str, Any]
    features: NDArray[np.float32]
    labels: NDArray[np.int64]
    groups: NDArray[Any]

    @property
    def cells(self) -> NDArray[np.int64]:
        return (
            np.unique(self.groups, return_inverse=True)[1] * (self.labels.max() + 1) + self.labels
        )


def predictions(task: Task, *parts: Rows) -> dict[str, list[int]]:
    """Every method's class ids for the test rows, from the training, validation and test rows."""
    return of_rivals(task, *parts) | of_ours(task, *parts)


def of_rivals(task: Task, training: Rows, validation: Rows, test: Rows) -> dict[str, list[int]]:
    torch.manual_seed(0)
    features = StandardScaler().fit(task.features[training]).transform(task.features)
    problem = Problem(features, task.labels, task.cells, training, validation)
    rivals = {
        "plain": linear_rivals.logistic(problem, balanced=False),
        "balanced": linear_rivals.logistic(problem, balanced=True),
        "dro": linear_rivals.group_dro(problem),
        "dfr": linear_rivals.deep_feature_reweighting(problem),
    }
    scores = {}
    for name, fits in rivals.items():
        scores[name], scores[f"{name}, both"] = (fit(features[test]) for fit in fits)
    if "text" in task.options:
        ngrams = TextEncoder(task.options["text"], NGRAMS).fit(task.X.iloc[training])
        blends = linear_rivals.with_ngrams(problem, ngrams.transform(task.X), rivals, test)
        for name, pair in blends.items():
            scores[name + WITH_NGRAMS], scores[f"{name}, both{WITH_NGRAMS}"] = pair
    return {name: each.argmax(1).tolist() for name, each in scores.items()}


def of_ours(task: Task, training: Rows, validation: Rows, test: Rows) -> dict[str, list[int]]:
    found, rows = {}, np.concatenate([training, validation])
    groups, in_validation = pd.Series(task.groups[rows], dtype=object), np.isin(rows, validation)

    def ours(groups: pd.Series, validation: Any = None, **options: Any) -> list[int]:
        model = MinMaxClassifier(**task.options, **options, random_state=0, verbose=False)
        X = task.X.iloc[rows].reset_index(drop=True)
        with warnings.catch_warnings(action="ignore", category=FairMinMaxWarning):  # Tiny cells.
            model.fit(X, task.labels[rows], sensitive_features=groups, validation=validation)
        return model.predict(task.X.iloc[test]).tolist()

    found["ours"] = ours(groups, in_validation, ngrams=False)
    found["ours, both"] = ours(groups, ngrams=False)
    few_groups = groups.where(in_validation)
    found["ours, few groups"] = ours(few_groups, missing_group="unknown", ngrams=False)
    if "text" in task.options:
        found["ours" + WITH_NGRAMS] = ours(groups, in_validation)
        found["ours, both" + WITH_NGRAMS] = ours(groups)
    return found


def data_set(name: str) -> Path | None:
    """The data set's folder, if it is on this machine."""
    folder = data_folder()
    return folder / name if folder and (folder / name).is_dir() else None


def score(labels: Any, cells: Any, predicted: Sequence[int]) -> Score:
    metrics = group_metrics(labels, np.array(predicted), cells, min_count=LEAST_TEST_ROWS)
    worst = metrics.worst_group_accuracy
    count = next(each.count for each in metrics.groups if each.name == metrics.worst_group)
    return Score(100 * worst, 100 * np.sqrt(worst * (1 - worst) / count), 100 * metrics.accuracy)


def scores(task: Task, test: Rows, predicted: Mapping[str, list[int]]) -> Scores:
    return {
        name: score(task.labels[test], task.cells[test], ids) for name, ids in predicted.items()
    }


def table(columns: Mapping[str, Scores], methods: Mapping[str, str] = METHODS) -> str:
    rows = (
        [title, *(str(c.get(name, "")) for c in columns.values())]
        for name, title in methods.items()
    )
    return markdown([["Method", *columns], *rows])


def largest_error(*columns: Scores) -> str:
    return f"{max(each.error for column in columns for each in column.values()):.1f}"


def on_training_rows(columns: Mapping[str, Scores]) -> str:
    return folded("Fitted on training rows alone", table(columns, ON_TRAINING_ROWS))

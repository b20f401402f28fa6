"""Ours beside the usual last layers, all on the same features of a frozen backbone."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from sklearn.preprocessing import StandardScaler

from benchmarks import linear_rivals
from benchmarks.harness import markdown
from benchmarks.linear_rivals import Problem, Rows
from benchmarks.table_tasks import data_folder
from fairminmax import MinMaxClassifier, group_metrics
from fairminmax.encoders.text.encoder import NGRAMS, TextEncoder
from fairminmax.errors import FairMinMaxWarning

# Each method, with the rows whose labels it fits, selects on, and knows the groups of.
TRAINING, VALIDATION, BOTH, FOLDS = "training", "validation", "both", "folds of both"
METHODS = {
    "plain": ("Logistic regression", TRAINING, VALIDATION, VALIDATION),
    "balanced": ("Balanced logistic regression", TRAINING, VALIDATION, BOTH),
    "dro": ("Group DRO", TRAINING, VALIDATION, BOTH),
    "ours": ("**Ours**", TRAINING, VALIDATION, BOTH),
    "plain, both": ("Logistic regression", BOTH, VALIDATION, VALIDATION),
    "balanced, both": ("Balanced logistic regression", BOTH, VALIDATION, BOTH),
    "dro, both": ("Group DRO", BOTH, VALIDATION, BOTH),
    "ours, both": ("**Ours**", BOTH, FOLDS, BOTH),
    "dfr, both": ("DFR", VALIDATION, "half of validation", VALIDATION),
    "ours, few groups": ("**Ours**", BOTH, FOLDS, VALIDATION),
}
WITH_NGRAMS = " with n-grams"
LEAST_TEST_ROWS = 50

METHOD = f"""
A cell is a group with one label, and the worst group is the worst cell with {LEAST_TEST_ROWS}
test rows or more; its ± is the binomial standard error of that cell. Ours has its defaults. The
rivals read standardised features, and choose by worst-cell validation accuracy: logistic
regression among {len(linear_rivals.INVERSE_RIDGES)} ridge penalties, Group DRO among
{len(linear_rivals.DRO_GRID)} settings and {linear_rivals.DRO_CHECKS} stopping times, and DFR
(deep feature reweighting, a lasso fit on balanced subsets of the validation rows) among
{len(linear_rivals.INVERSE_LASSOS)} penalties. "Both" means the training and validation rows."""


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


def figures(labels: Any, cells: Any, predicted: Sequence[int]) -> list[str]:
    """The worst cell's accuracy with its standard error, and the overall accuracy."""
    metrics = group_metrics(labels, np.array(predicted), cells, min_count=LEAST_TEST_ROWS)
    worst = metrics.worst_group_accuracy
    count = next(each.count for each in metrics.groups if each.name == metrics.worst_group)
    error = np.sqrt(worst * (1 - worst) / count)
    return [f"{100 * worst:.1f} ± {100 * error:.1f}", f"{100 * metrics.accuracy:.1f}"]


def table(task: Task, test: Rows, predicted: dict[str, list[int]]) -> str:
    header = [
        "Method",
        "Fitted on",
        "Selected on",
        "Groups known on",
        "Worst group, %",
        "Overall, %",
    ]
    labels, cells = task.labels[test], task.cells[test]
    rows = (
        [title + more, *about, *figures(labels, cells, predicted[name + more])]
        for more in (WITH_NGRAMS, "")
        for name, (title, *about) in METHODS.items()
        if name + more in predicted
    )
    return markdown([header, *rows])

"""Which part of the default model does what, on the five survey tables. Five folds are pooled."""

import warnings
from contextlib import nullcontext
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.harness import in_parallel, markdown
from benchmarks.table_folds import MIN_CELL, N_FOLDS, counted_cells, fold_numbers, numbered
from benchmarks.table_tasks import SURVEYS, sampled, survey
from fairminmax import MinMaxClassifier
from fairminmax.models.network import modules

_weights_of = modules.weights_of
WITHOUT = {
    "Without the trees": ("models.cross_fitting.fitting.suits_trees", lambda *_: False),
    "Without the head": (
        "models.network.modules.weights_of",
        lambda head: {name: 0 * array for name, array in _weights_of(head).items()},
    ),
}


def table_figures(name: str) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    task = sampled(survey(name))
    (labels, groups, cells), folds = numbered(task), fold_numbers(task)
    right: dict[str, Any] = {}
    for title in "**All parts**", *WITHOUT:
        for tested in (folds == number for number in range(N_FOLDS)):
            place, stand_in = WITHOUT.get(title, (None, None))
            with patch(f"fairminmax.{place}", stand_in) if place else nullcontext():
                model = MinMaxClassifier(verbose=False)
                model.fit(task.X[~tested], labels[~tested], sensitive_features=groups[~tested])
            models = {title: model}
            if not place:
                models["One moved threshold in place of the game"] = model.with_moved_threshold()
                models["Without the decision"] = model.with_tradeoff(0)
            for key, each in models.items():
                found = right.setdefault(key, np.zeros(len(labels)))
                found[tested] = each.predict(task.X[tested]) == labels[tested]
    counted = counted_cells(cells, MIN_CELL)
    return {key: (min(r[cell].mean() for cell in counted), r.mean()) for key, r in right.items()}


def section() -> str:
    results = in_parallel(table_figures, [(name,) for name in SURVEYS])
    rows = [["Worst group / overall, %", "Mean", *(name.split("_")[0] for name in SURVEYS)]]
    for title in results[0]:
        pairs = 100 * np.array([found[title] for found in results])
        rows.append([title, *(f"{a:.1f} / {b:.1f}" for a, b in [pairs.mean(0), *pairs])])
    return markdown(rows)

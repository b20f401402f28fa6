"""The table benchmark's pooling, cache and rivals, on small synthetic tables."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from benchmarks import post_processing, results, table_rivals
from benchmarks.post_processing import Scores
from benchmarks.suite import pool, predict_fold
from benchmarks.table_folds import N_FOLDS, Fold, fold_numbers, numbered
from benchmarks.table_summary import Pooled, accuracy_table, lead_table
from benchmarks.table_tasks import Task, synthetic


def test_pooling_returns_every_prediction_to_its_row_and_resumes(tmp_path):
    task = synthetic("plane", rows=600)
    folds = [predict_fold(task, n, ["logistic", "coin"], tmp_path) for n in range(N_FOLDS)]
    pooled = pool(task, folds)
    assert pooled.figures("logistic").min() > 90
    assert 40 < pooled.figures("coin")[1] < 60

    other = task._replace(X=-(task.X**2))
    again = predict_fold(other, 0, ["logistic"], tmp_path)
    assert (again["logistic"]["predictions"] == folds[0]["logistic"]["predictions"]).all()


def test_a_small_cell_is_never_the_worst_and_errors_are_paired():
    cells = np.repeat([0, 1, 2], [400, 400, 49])
    labels = cells % 2
    ours = np.where(cells == 2, 1, labels)
    rival = np.where(np.arange(849) < 100, 1, ours)
    predictions = {"default": ours, "moved": rival, "ordinary": ours}
    tasks = {"t": Pooled(labels, cells, np.arange(849), predictions, {})}
    assert "| Moved threshold | 75.0 / 82.4 | 75.0 / 82.4 |" in accuracy_table(tasks, ["moved"])
    moved, same = lead_table(tasks, "default", ["moved", "ordinary"]).splitlines()[2:]
    error = float(re.search(r"\+25\.0 ± ([\d.]+)", moved)[1])
    assert error == pytest.approx(100 * np.sqrt(0.25 * 0.75 / 400), rel=0.2)
    assert moved.endswith("| 1 / 0 / 0 |")
    assert same.endswith("| +0.0 ± 0.0 | +0.0 ± 0.0 | 0 / 1 / 0 |")


def test_the_rivals_lift_a_rare_label(tmp_path):
    rng = np.random.default_rng(0)
    x, group = rng.normal(size=4000), rng.choice(3, 4000, p=[0.3, 0.35, 0.35])
    chance = expit(2 * x - 2.5)
    task = Task(pd.DataFrame({"x": x}), pd.Series(rng.random(4000) < chance), pd.Series(group))
    tested = fold_numbers(task) < 2
    fold, (labels, _, cells) = Fold.of(task, tested, tmp_path), numbered(task)

    def scores(groups):
        classes = np.column_stack([1 - chance, chance])
        return [Scores(classes[rows], groups[rows]) for rows in (~tested, tested)]

    def thresholds(method, groups):
        held_out, test = scores(groups)
        return method(held_out, fold.labels, fold.group_ids, test)

    known, never_the_first = np.eye(3)[group], np.eye(3)[np.maximum(group, 1)]
    inferred = thresholds(post_processing.oxonfair_inferred, never_the_first)
    held_out, test = scores(known)
    rivals = {
        "OxonFair, inferred": inferred.best_worst,
        "OxonFair, known": thresholds(post_processing.oxonfair_known, known).most_accurate,
        "ThresholdOptimizer": thresholds(post_processing.threshold_optimizer, known),
        "trees": table_rivals.balanced_trees(fold),
        "Group DRO": table_rivals.group_dro_on_scores(fold, held_out, np.arange(2400), test),
    }
    rivals["ordinary"] = chance[tested] > 0.5
    pooled = Pooled(labels[tested], cells[tested], np.arange(1600), rivals, {})
    worst = {name: pooled.figures(name)[0] for name in rivals}
    assert worst.pop("ordinary") < 50
    assert min(worst.values()) > 65, worst


def test_every_section_has_its_place_on_the_page():
    page = results.PAGE.read_text("utf-8")
    names = ["machine", "inferred", "known", "easy", "alerts", "confidence", "budget"]
    names += [name for name in results.MODULES if name != "simulations"]
    written = results.filled(page, {name: f"new {name}" for name in names})
    assert all(f"<!-- {name} -->\n\nnew {name}\n\n<!-- end -->" in written for name in names)
    assert written.count("<!-- end -->") == page.count("<!-- end -->")

"""Accuracy under parity rules and a budget, beside OxonFair and fairlearn. Five folds are pooled.

One bound gives each method another gap on test rows. So each method's bound is swept, and ours is
read off its own sweep at the gap that the rival reached.
"""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from benchmarks import post_processing
from benchmarks.harness import RAW, folded, in_parallel, markdown
from benchmarks.post_processing import Scores
from benchmarks.table_folds import (
    MIN_CELL,
    MIN_TRAINING_CELL,
    N_FOLDS,
    Arrays,
    Fold,
    Ids,
    counted_cells,
    fold_numbers,
    numbered,
    version,
)
from benchmarks.table_rivals import drawn
from benchmarks.table_tasks import SURVEYS, Task, named, sampled, survey
from fairminmax import MinMaxClassifier
from fairminmax.errors import InputError

TABLES = "adult", "compas", "law_school", "credit_default", *SURVEYS[:4]
PARITY, RATIO, ODDS = FIGURES = (
    "demographic_parity_difference",
    "demographic_parity_ratio",
    "equalized_odds_difference",
)
OURS = {
    PARITY: (0.002, 0.005, 0.01, 0.02, 0.04, 0.08, 0.15, 1),
    RATIO: (0.98, 0.95, 0.9, 0.8, 0.7, 0.5, 0),
    ODDS: (0.005, 0.01, 0.02, 0.04, 0.06, 0.1, 0.2, 1),
}
RIVALS = {PARITY: (0.01, 0.04), RATIO: (0.9, 0.8), ODDS: (0.02, 0.06)}
# Each rival's title, and our method that sees what it sees.
TITLES = {
    "oxonfair": ("OxonFair", "ours"),
    "reduction": ("fairlearn reduction", "ours"),
    "thresholds": ("ThresholdOptimizer, group known", "known"),
}


def _task(name: str) -> Task:
    return sampled(survey(name) if name in SURVEYS else named(name))


def _joined(fold: Fold, figure: str) -> Ids:
    """Groups that we would not count join the largest, or they would bind the rivals alone."""
    sizes = np.zeros((fold.group_ids.max() + 1, 2))
    np.add.at(sizes, (fold.group_ids, fold.labels), 1)
    large = (sizes.min(1) if figure == ODDS else sizes.sum(1)) >= MIN_TRAINING_CELL
    return np.where(large[fold.group_ids], fold.group_ids, sizes.sum(1).argmax())


def _ours(fold: Fold, known: bool) -> Arrays:
    X, X_test, name = fold.X, fold.X_test, "known" if known else "ours"
    if known:
        X = X.assign(group=[f"group {group}" for group in fold.group_ids])
        X_test = X_test.assign(group=[f"group {group}" for group in fold.test_group_ids])
    model = MinMaxClassifier(tradeoff=0, verbose=False)
    model.fit(X, fold.labels, sensitive_features=fold.group_ids)
    models = {}
    for figure, bounds in OURS.items():
        for bound in bounds:
            with suppress(InputError):  # A bound that some fold cannot meet is left out.
                text = f"{figure} {'>=' if figure == RATIO else '<='} {bound}"
                models[f"{name} {figure} {bound}"] = model.with_requirements(text)
    budget = model.set_params(tradeoff="auto")
    budget = budget.with_requirements(f"selection_rate <= {fold.labels.mean() / 2}")
    models |= {f"{name} budget": budget, f"{name} top": budget.with_moved_threshold()}
    chances = model.predict_variants(X_test, [*models.values()])
    found = {title: each.argmax(1) for title, each in zip(models, chances, strict=True)}

    joints = model.held_out_joint_probabilities_, model.predict_joint_proba(X_test)
    held_out, test = (Scores(joint.sum(1), joint.sum(2)) for joint in joints)
    rival = _thresholds if known else _oxonfair
    return found | dict(rival(fold, model.held_out_rows_, held_out, test))


def _oxonfair(fold: Fold, rows: Ids, held_out: Scores, test: Scores) -> Iterator[tuple[str, Ids]]:
    from oxonfair.utils import group_metrics as gm

    held_out, test, certain = post_processing.inferable(held_out, test)
    theirs = gm.pos_pred_rate.max_diff, gm.pos_pred_rate.min_ratio, gm.equalized_odds_max
    for figure, metric in zip(FIGURES, theirs, strict=True):
        truth = fold.labels[rows], _joined(fold, figure)[rows]
        predictor = post_processing.oxonfair_frontier(held_out, *truth, metric, certain)
        for bound in RIVALS[figure]:
            yield (
                f"oxonfair {figure} {bound}",
                post_processing.oxonfair_at(predictor, metric, bound, test),
            )


def _thresholds(fold: Fold, rows: Ids, held_out: Scores, test: Scores) -> Iterator[tuple[str, Ids]]:
    indicators = np.eye(max(fold.group_ids.max(), fold.test_group_ids.max()) + 1)
    held_out = held_out._replace(groups=indicators[fold.group_ids[rows]])
    test = test._replace(groups=indicators[fold.test_group_ids])
    fit = partial(
        post_processing.threshold_optimizer,
        held_out,
        fold.labels[rows],
        fold.group_ids[rows],
        test,
        objective="accuracy_score",
    )
    yield f"thresholds {ODDS} 0", fit()
    for bound in RIVALS[PARITY]:
        yield f"thresholds {PARITY} {bound}", fit(constraints="demographic_parity", tol=bound)


def _reduction(fold: Fold) -> Arrays:
    """Its bound is on each group's distance from the mean, so it is given half of the gap."""
    from fairlearn.reductions import DemographicParity, EqualizedOdds, ExponentiatedGradient
    from lightgbm import LGBMClassifier

    X, X_test = (fold.encoder.schema.transform(part) for part in (fold.X, fold.X_test))
    trees, found = LGBMClassifier(n_estimators=50, num_leaves=15, n_jobs=1, verbose=-1), {}
    for figure, bounds in RIVALS.items():
        for bound in bounds:
            moment = EqualizedOdds if figure == ODDS else DemographicParity
            option = (
                {"ratio_bound": bound**0.5} if figure == RATIO else {"difference_bound": bound / 2}
            )
            reduction = ExponentiatedGradient(trees, moment(**option), max_iter=20)
            reduction.fit(X, fold.labels, sensitive_features=_joined(fold, figure))
            found[f"reduction {figure} {bound}"] = drawn(reduction, X_test)
    return found


def on_fold(name: str, number: int) -> Arrays:
    warnings.simplefilter("ignore")
    task = _task(name)
    fold = Fold.of(
        task, fold_numbers(task) == number, RAW / "requirements" / version() / name / str(number)
    )
    found = fold.cached("reduction", partial(_reduction, fold))
    for known in False, True:
        found |= fold.cached(f"known {known}", partial(_ours, fold, known))
    return found


def figures(task: Task, answers: NDArray[Any]) -> dict[str, float]:
    """In %, over the groups and cells that are large enough to count."""
    labels, groups, _ = numbered(task)

    def rates(rows: NDArray[np.bool_]) -> list[float]:
        return [answers[rows][group].mean() for group in counted_cells(groups[rows], MIN_CELL)]

    chosen, recalls = rates(labels >= 0), rates(labels == 1)
    found = {
        "accuracy": np.mean(answers == labels),
        PARITY: np.ptp(chosen),
        RATIO: min(chosen) / max(chosen) if max(chosen) else 1,
        ODDS: max(np.ptp(recalls), np.ptp(rates(labels == 0))),
        "budget used": answers.mean() / (labels.mean() / 2),
        "worst recall": min(recalls),
    }
    return {name: 100 * float(value) for name, value in found.items()}


def parts() -> dict[str, str]:
    jobs = [(name, number) for name in TABLES for number in range(N_FOLDS)]
    done, by_table = dict(zip(jobs, in_parallel(on_fold, jobs), strict=True)), []
    titles = [title for title in done[jobs[0]] if all(title in each for each in done.values())]
    for name in TABLES:
        task = _task(name)
        place = np.argsort(np.argsort(fold_numbers(task), kind="stable"))
        pooled = {t: np.concatenate([done[name, n][t] for n in range(N_FOLDS)]) for t in titles}
        by_table.append({title: figures(task, pooled[title][place]) for title in titles})

    def mean(title: str, name: str) -> float:
        return float(np.mean([table[title][name] for table in by_table]))

    def sweep(method: str, figure: str) -> list[tuple[float, float, str]]:
        own = [title for title in titles if title.startswith(f"{method} {figure} ")]
        return [(mean(t, figure), mean(t, "accuracy"), t.rpartition(" ")[2]) for t in own]

    matched = [["Figure", "Rival and its bound", "Reached", "Its accuracy", "Ours there"]]
    ours = [["Figure", "Bound: accuracy at the figure reached"]]
    for figure in FIGURES:
        short = figure.removeprefix("demographic_").replace("_", " ").capitalize()
        ours.append(
            [short, ", ".join(f"{b}: {a:.1f} at {v:.1f}" for v, a, b in sweep("ours", figure))]
        )
        for rival, (title, method) in TITLES.items():
            values, accuracies, _ = zip(*sorted(sweep(method, figure)), strict=True)
            for value, accuracy, bound in sweep(rival, figure):
                there = np.interp(value, values, accuracies, np.nan, np.nan)
                text = "not reached" if np.isnan(there) else f"{there:.1f}"
                matched.append(
                    [short, f"{title}, {bound}", f"{value:.1f}", f"{accuracy:.1f}", text]
                )
    budget = [["Method", "Budget used", "Worst group's recall", "Accuracy"]]
    for title, name in ("ours top", "The top scores"), ("ours budget", "**Ours**"):
        budget.append(
            [name, *(f"{mean(title, n):.1f}" for n in ("budget used", "worst recall", "accuracy"))]
        )
    return {
        "requirements": f"{markdown(matched)}\n\n{folded('Our own sweep', markdown(ours))}",
        "budget": markdown(budget),
    }

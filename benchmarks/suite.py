"""Run the methods on the tables, with five folds pooled so that every row is tested once."""

import argparse
import warnings
from collections.abc import Iterable, Mapping, Sequence
from fnmatch import fnmatch
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import RAW, folded, in_parallel
from benchmarks.table_folds import N_FOLDS, Arrays, Fold, fold_numbers, numbered, version
from benchmarks.table_methods import METHODS, ON_EASY_TABLES, ON_REAL_TABLES, Setting
from benchmarks.table_summary import (
    Pooled,
    accuracy_table,
    by_task_table,
    errors_sentence,
    lead_table,
    means_table,
)
from benchmarks.table_tasks import DEVELOPMENT, EASY, NAMED, TASKS, UNTUNED, Task
from fairminmax.errors import FairMinMaxWarning

CACHE = RAW / "tables" / version()
_OURS = {"inferred": "default", "known": "default_known"}


@cache
def _load(name: str) -> Task:
    return TASKS[name]()


def predict_fold(
    task: Task, number: int, methods: Sequence[str], folder: Path
) -> dict[str, Arrays]:
    """What each method that can afford the task gives for one fold, from the cache if it can."""
    fold = Fold.of(task, fold_numbers(task) == number, folder / str(number))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FairMinMaxWarning)
        return {
            name: fold.cached(name, partial(METHODS[name].predict, fold))
            for name in methods
            if len(task.y) <= METHODS[name].most_rows
        }


def on_fold(name: str, number: int, methods: Sequence[str]) -> dict[str, Arrays]:
    return predict_fold(_load(name), number, methods, CACHE / name)


def pool(task: Task, folds: Sequence[Mapping[str, Arrays]]) -> Pooled:
    """Put each fold's predictions back at the rows that it tested."""
    labels, _, cells = numbered(task)
    place = np.argsort(np.argsort(fold_numbers(task), kind="stable"))
    subjects = np.arange(len(labels)) if task.subjects is None else pd.factorize(task.subjects)[0]
    results = {method: [fold[method] for fold in folds] for method in folds[0]}
    return Pooled(
        labels,
        cells,
        subjects,
        {m: np.concatenate([r["predictions"] for r in own])[place] for m, own in results.items()},
        {m: sum(bool(r.get("raised")) for r in own) for m, own in results.items()},
    )


def measure(names: Iterable[str], methods: Sequence[str]) -> dict[str, Pooled]:
    tasks = {name: _load(name) for name in names}  # A missing file stops the run at once.
    largest_first = sorted(tasks, key=lambda name: -tasks[name].X.size)
    jobs = [(name, number) for name in largest_first for number in range(N_FOLDS)]
    done = dict(zip(jobs, in_parallel(on_fold, [(*job, methods) for job in jobs]), strict=True))
    return {
        name: pool(task, [done[name, number] for number in range(N_FOLDS)])
        for name, task in tasks.items()
    }


def forget(names: Iterable[str], patterns: Iterable[str] = ("*",)) -> None:
    """Delete the cached results of these tasks whose names match a pattern."""
    for pattern in patterns:
        for path in [path for name in names for path in (CACHE / name).glob(f"*/{pattern}.npz")]:
            path.unlink()


def _in(setting: Setting) -> list[str]:
    return [name for name, method in METHODS.items() if method.setting == setting]


def comparison(sets: Mapping[str, Mapping[str, Pooled]], setting: Setting) -> str:
    """The sets' means, and folded away, our lead over all tables and each table's figures."""
    tasks = {name: task for members in sets.values() for name, task in members.items()}
    if not any(_OURS[setting] in task.predictions for task in tasks.values()):
        return "Not measured."
    methods = _in(setting)
    rivals = [name for name in methods if not METHODS[name].ours]
    details = [lead_table(tasks, _OURS[setting], rivals)]
    if setting == "inferred":
        shown = "ordinary", "moved", "dro_last", "oxonfair_near", "default"
        details += [by_task_table(tasks, shown), errors_sentence(tasks)]
    title = "Our lead with its standard error" + ", and each table" * (len(details) > 1)
    return f"{means_table(sets, methods)}\n\n" + folded(title, "\n\n".join(details))


def real_table_figures(resume: bool, skip: Sequence[str] = ()) -> dict[str, str]:
    """The parts of docs/results.md, by the names of their markers."""
    sets = {"Untuned": UNTUNED, "Named": NAMED, "Development": DEVELOPMENT}
    names = [name for members in sets.values() for name in members]
    if not resume:
        forget(names)
    methods = [name for name in ON_REAL_TABLES if not any(fnmatch(name, each) for each in skip)]
    tasks = measure(names, methods)
    by_set = {title: {name: tasks[name] for name in members} for title, members in sets.items()}
    return {setting: comparison(by_set, setting) for setting in _OURS}


def easy_table_figures(resume: bool) -> dict[str, str]:
    if not resume:
        forget(EASY)
    return {"easy": accuracy_table(measure(EASY, ON_EASY_TABLES), ON_EASY_TABLES)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = partial(parser.add_argument, nargs="+", metavar="NAME")
    add("--tasks", choices=TASKS, default=[*NAMED, *DEVELOPMENT], help="%(choices)s")
    add("--methods", choices=METHODS, default=ON_REAL_TABLES, help="%(choices)s")
    add("--redo", default=[], help=f"files in {CACHE} to compute again: 'trees', 'oxon*' or '*'")
    given = parser.parse_args()
    forget(given.tasks, given.redo)
    tasks = measure(given.tasks, given.methods)
    for setting in ("inferred", "known", "stock"):
        if chosen := [name for name in _in(setting) if name in given.methods]:
            print(f"\n{setting}\n\n{accuracy_table(tasks, chosen)}")


if __name__ == "__main__":
    main()

"""From pooled predictions to Markdown tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from benchmarks.harness import markdown
from benchmarks.table_folds import MIN_CELL, Ids, counted_cells
from benchmarks.table_methods import METHODS
from fairminmax.evaluation import compare_predictions

_RESAMPLES = 200


@dataclass(frozen=True)
class Pooled:
    """One task: each method's prediction for every row, made while that row's fold was tested.

    `subjects` numbers the units that are drawn independently: people, or else rows. `raised` counts
    the folds in which a method could not be run as it is.
    """

    labels: Ids
    cells: Ids
    subjects: Ids
    predictions: dict[str, Ids]
    raised: dict[str, int]

    def figures(self, method: str, weights: NDArray[Any] | None = None) -> NDArray[Any]:
        """The worst cell's and the overall accuracy, in %, for each row of `weights` if given."""
        weights = np.ones(len(self.labels)) if weights is None else weights
        right = (self.predictions[method] == self.labels).astype(weights.dtype)
        member = np.array([*counted_cells(self.cells, MIN_CELL), right >= 0], weights.dtype).T
        accuracy = (weights @ (member * right[:, None])) / (weights @ member)
        return 100 * np.stack([accuracy[..., :-1].min(-1), accuracy[..., -1]], -1)

    def bootstrap_weights(self, rng: np.random.Generator) -> NDArray[Any]:
        """How often each row is drawn in each resample of the subjects."""
        draws = rng.poisson(size=(_RESAMPLES, self.subjects.max() + 1))
        return draws.astype(np.float32)[:, self.subjects]

    def verdict(self, method: str, rival: str) -> str:
        both = self.predictions[rival], self.predictions[method]
        return compare_predictions(self.labels, *both, self.cells, min_count=MIN_CELL).verdict


def _pair(figures: NDArray[Any]) -> str:
    return f"{figures[0]:.1f} / {figures[1]:.1f}"


def _with(tasks: Mapping[str, Pooled], *methods: str) -> dict[str, Pooled]:
    return {name: task for name, task in tasks.items() if set(methods) <= set(task.predictions)}


def accuracy_table(tasks: Mapping[str, Pooled], methods: Sequence[str]) -> str:
    """Worst / overall for each method and task, and the mean if a method ran on all of them."""
    tasks = {name: task for name, task in tasks.items() if set(methods) & set(task.predictions)}
    rows = [["Worst group / overall, %", "Mean", *tasks]]
    for method in methods:
        found = {name: task.figures(method) for name, task in _with(tasks, method).items()}
        if found:
            mean = _pair(np.mean([*found.values()], 0)) if len(found) == len(tasks) else ""
            each = (_pair(found[name]) if name in found else "" for name in tasks)
            rows.append([METHODS[method].title, mean, *each])
    return markdown(rows)


def lead_table(tasks: Mapping[str, Pooled], ours: str, rivals: Sequence[str]) -> str:
    """Ours less each rival, over the tasks that both ran on, with paired standard errors."""
    rng = np.random.default_rng(0)
    resampled = {}
    for name, task in _with(tasks, ours).items():
        weights = task.bootstrap_weights(rng)
        ran = [method for method in (ours, *rivals) if method in task.predictions]
        resampled[name] = {method: task.figures(method, weights) for method in ran}
    rows = [["Ours less", "Tables", "Worst group", "Overall", "Better / unclear / worse"]]
    for rival in rivals:
        if not (shared := _with(tasks, ours, rival)):
            continue
        lead = np.mean([task.figures(ours) - task.figures(rival) for task in shared.values()], 0)
        error = np.mean([resampled[name][ours] - resampled[name][rival] for name in shared], 0)
        verdicts = [task.verdict(ours, rival) for task in shared.values()]
        rows.append(
            [
                METHODS[rival].title,
                str(len(shared)),
                *(f"{d:+z.1f} ± {e:.1f}" for d, e in zip(lead, error.std(0, ddof=1), strict=True)),
                " / ".join(str(verdicts.count(kind)) for kind in ("better", "unclear", "worse")),
            ]
        )
    return markdown(rows)


def means_table(sets: Mapping[str, Mapping[str, Pooled]], methods: Sequence[str]) -> str:
    """Each method's mean on each set of tables, if it ran on all that ours ran on."""
    rows = [["Worst group / overall, %", *sets]]
    for method in methods:
        ran = [(_with(tasks, method), _with(tasks, methods[-1])) for tasks in sets.values()]
        if all(own and len(own) == len(ours) for own, ours in ran):
            means = (np.mean([task.figures(method) for task in own.values()], 0) for own, _ in ran)
            rows.append([METHODS[method].title, *map(_pair, means)])
    return markdown(rows)


def by_task_table(tasks: Mapping[str, Pooled], methods: Sequence[str]) -> str:
    methods = [method for method in methods if len(_with(tasks, method)) == len(tasks)]
    rows = [[name, *(_pair(task.figures(m)) for m in methods)] for name, task in tasks.items()]
    return markdown([["Table", *(METHODS[method].title for method in methods)], *rows])


def errors_sentence(tasks: Mapping[str, Pooled]) -> str:
    counts = {name: task.raised.get("oxonfair", 0) for name, task in tasks.items()}
    listed = ", ".join(f"{name} ({count})" for name, count in counts.items() if count)
    if not listed:
        return ""
    return (
        "OxonFair fails where a group is never inferred, so it was given only the others in this "
        f"many folds of five: {listed}."
    )

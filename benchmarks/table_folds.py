"""One fold of a task, and the cache on disk of what was computed for it."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from benchmarks.table_tasks import Task, data_folder
from fairminmax._support.files import atomic_file
from fairminmax.data.splits import stratified_folds
from fairminmax.encoders.table.encoder import TableEncoder

N_FOLDS = 5
# A cell is one group's rows with one label. A smaller one than this is never the worst group.
MIN_CELL = 50
MIN_TRAINING_CELL = MIN_CELL * (N_FOLDS - 1) // N_FOLDS

Ids = NDArray[np.int64]
Arrays = dict[str, Any]


@cache
def version() -> str:
    """Names the cache, so that results of other code or other data are never taken up."""
    root, digest, data = Path(__file__).parents[1], hashlib.sha256(), data_folder()
    for path in sorted([*root.glob("fairminmax/**/*.py"), *root.glob("benchmarks/table_*.py")]):
        digest.update(path.read_bytes())
    for path in sorted(data.rglob("*.*")) if data else ():
        digest.update(f"{path.name} {path.stat().st_size}".encode())
    return digest.hexdigest()[:12]


def numbered(task: Task) -> tuple[Ids, Ids, Ids]:
    """Each row's class, group and cell, as numbers from 0."""
    labels, group_ids = (pd.factorize(part, sort=True)[0] for part in task[1:3])
    cells = pd.factorize(group_ids * (labels.max() + 1) + labels, sort=True)[0]
    return labels, group_ids, cells


def fold_numbers(task: Task) -> Ids:
    return stratified_folds(numbered(task)[2], N_FOLDS, seed=0, subjects=task.subjects)


def counted_cells(cells: Ids, least: int) -> list[NDArray[np.bool_]]:
    """A mask for each cell that has at least `least` rows."""
    return [cells == cell for cell in np.flatnonzero(np.bincount(cells) >= least)]


@dataclass(frozen=True)
class Fold:
    """What a method may see: the training rows, and the test rows without their labels."""

    X: pd.DataFrame
    labels: Ids
    group_ids: Ids
    cells: Ids
    subjects: Any
    X_test: pd.DataFrame
    test_group_ids: Ids
    folder: Path

    @classmethod
    def of(cls, task: Task, tested: NDArray[np.bool_], folder: Path) -> "Fold":
        labels, group_ids, cells = numbered(task)
        subjects = None if task.subjects is None else np.asarray(task.subjects)[~tested]
        training = task.X[~tested], labels[~tested], group_ids[~tested], cells[~tested], subjects
        return cls(*training, task.X[tested], group_ids[tested], folder)

    @cached_property
    def encoder(self) -> TableEncoder:
        """The estimator's own reading of the columns, for the rivals."""
        return TableEncoder().fit(self.X, self.labels)

    def cached(self, name: str, compute: Callable[[], Arrays]) -> Arrays:
        """The arrays that `compute` returns."""
        path = self.folder / f"{name}.npz"
        if not path.exists():
            arrays = compute()
            path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_file(path) as scratch, scratch.open("wb") as file:
                np.savez(file, **arrays)
        with np.load(path) as stored:
            return dict(stored)

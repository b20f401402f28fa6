"""The names of common kinds of array, and two ways to take some rows."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ids: TypeAlias = NDArray[np.int64]


def take(table: Any, rows: Any) -> Any:
    """These rows of a DataFrame, a Series, an array or a sparse matrix; None of None."""
    if table is None:
        return None
    return table.iloc[rows] if hasattr(table, "iloc") else table[rows]


def thin(cells: Ids, most: int, seed: int) -> tuple[Ids, Floats]:
    """Cap every cell at one size. Return the rows kept, and how many rows each stands for."""
    if len(cells) <= most:
        return np.arange(len(cells)), np.ones(len(cells))
    sizes = np.bincount(cells)
    ordered = np.sort(sizes)
    caps = (most - np.cumsum(ordered) + ordered) // np.arange(len(sizes), 0, -1)
    cap = max(caps[np.argmax(caps < ordered)], 1)
    order = np.random.default_rng(seed).permutation(len(cells))
    order = order[np.argsort(cells[order], kind="stable")]
    rank = np.arange(len(cells)) - (np.cumsum(sizes) - sizes)[cells[order]]
    kept = np.sort(order[rank < cap])
    return kept, np.maximum(sizes / cap, 1)[cells[kept]]

"""Crossing columns: rows that agree in all of them get the same number."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.types import is_list_like

from fairminmax.groups.listed_cells import holds_lists


class Levels(NamedTuple):
    """A column's level in each row; or, if rows have several, all levels and the row of each."""

    levels: NDArray[np.int64]
    rows: NDArray[np.int64] | None = None


def number_rows(table: Any) -> NDArray[np.int64]:
    """Number the different rows of a column or a table, in order of first appearance."""
    frame = pd.DataFrame(table)
    ids = np.zeros(len(frame), dtype=np.int64)
    for _, column in frame.items():
        codes, values = pd.factorize(column.map(_in_order) if holds_lists(column) else column)
        ids = pd.factorize(ids * (len(values) + 1) + codes + 1)[0].astype(np.int64)
    return ids


def _in_order(cell: Any) -> Any:
    return tuple(sorted(map(str, cell))) if is_list_like(cell) else cell


def crossed_levels(
    columns: Sequence[Levels], n_rows: int
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Each combination of one level from every column that a row has, after the row of each.

    >>> listed = Levels(np.array([5, 6, 5]), rows=np.array([0, 0, 1]))
    >>> rows, levels = crossed_levels([listed, Levels(np.array([1, 2]))], 2)
    >>> rows.tolist(), levels.tolist()
    ([0, 0, 1], [[5, 1], [6, 1], [5, 2]])
    """
    rows, found = np.arange(n_rows), list[NDArray[np.int64]]()
    for column in columns:
        places = rows
        if column.rows is not None:
            first, end = column.rows.searchsorted(rows), column.rows.searchsorted(rows, "right")
            copies = np.repeat(np.arange(len(rows)), end - first)
            places = first[copies] + np.arange(len(copies)) - np.searchsorted(copies, copies)
            rows, found = rows[copies], [levels[copies] for levels in found]
        found.append(column.levels[places])
    return rows, np.column_stack(found)

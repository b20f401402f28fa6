"""Rows that agree in every column are read once, however many there are."""

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fairminmax.groups.spellings import distinct

Ids: TypeAlias = NDArray[np.int64]

_SAMPLE_ROWS = 20_000


def kinds_of_row(columns: Iterable[Any]) -> tuple[Ids, Ids]:
    """Each row's kind, numbered in order of appearance, and the first row of each kind.

    >>> kinds, first = kinds_of_row([["a", "b", "a", "a"], [1, 1, 1, None]])
    >>> kinds.tolist(), first.tolist()
    ([0, 1, 0, 2], [0, 1, 3])
    """
    key: Any = 0
    span = 1
    for column in columns:
        codes = _codes(pd.Series(column))
        width = int(codes.max(initial=0)) + 1
        if span * width >= 2**62:
            key, seen = pd.factorize(key)
            span = len(seen)
        key, span = key * width + codes, span * width
    kinds, seen = pd.factorize(key, size_hint=min(span, len(key)))
    return kinds, np.searchsorted(np.maximum.accumulate(kinds), np.arange(len(seen)))


def _codes(column: pd.Series) -> Ids:
    """Numbers from 0 that are equal where the values are."""
    is_whole = isinstance(column.dtype, np.dtype) and column.dtype.kind in "biu" and len(column)
    if is_whole and 0 <= column.min() <= column.max() < len(column):
        return np.asarray(column, dtype=np.int64)
    return distinct(column)[0].astype(np.int64, copy=False) + 1


def in_proportion(rows: NDArray[Any]) -> Ids:
    """A sample of kinds, given each one's rows, from which to tell the commonest spelling.

    Every kind is in it. Of a small table it is exactly the rows.

    >>> in_proportion(np.array([2, 1])).tolist(), len(in_proportion(np.array([10**9, 1])))
    ([0, 0, 1], 20001)
    """
    share = min(1, max(_SAMPLE_ROWS, 2 * len(rows)) / rows.sum())
    return np.arange(len(rows)).repeat(np.ceil(rows * share).astype(np.int64))

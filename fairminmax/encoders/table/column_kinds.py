"""The kinds of column, each with the way it becomes numbers.

`read` gives one number for each row, NaN if it has no value, and any warnings. The drift check
looks at those numbers, and `Outputs` turns them into the matrix that models see.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fairminmax._support.arrays import Floats
from fairminmax.encoders.table.clock_times import as_seconds
from fairminmax.encoders.table.dates import as_dates
from fairminmax.encoders.table.zones import unexpected_zone, zone_of
from fairminmax.groups.spellings import as_numbers, distinct, level_key, value_text

LARGEST_NUMBER = 1e30
UNSEEN = -1
DAY = 86_400
_CELLS_AT_ONCE = 2**16


def _strays(name: str, found: list[str], ignored: tuple[str, ...], expected: str) -> list[str]:
    known = {word.casefold() for word in ignored} if found else set()
    if not (strays := [word for word in found if word.casefold() not in known]):
        return []
    return [
        f"Column {name!r} held {expected} in training, but here has {len(strays):,} other "
        f"value(s), such as {strays[0]!r}. They count as missing."
    ]


def fit_to_float32(numbers: NDArray[Any], offset: Any, scale: Any) -> NDArray[np.float64]:
    """`(numbers - offset) / scale` within float32's range. Infinities become missing."""
    with np.errstate(over="ignore"):
        moved: NDArray[np.float64] = np.subtract(numbers, offset, dtype=np.float64)
        moved /= scale
    np.clip(moved, -LARGEST_NUMBER, LARGEST_NUMBER, out=moved)
    moved[np.isinf(numbers)] = np.nan
    return moved


@dataclass(frozen=True)
class NumberColumn:
    """Numbers as they are, unless float32 would blur them: then shifted or scaled."""

    kind: ClassVar[str] = "number"
    name: str
    offset: float = 0.0
    scale: float = 1.0
    ignored: tuple[str, ...] = ()  # Words that training met among the numbers.
    clock: bool = False  # Whether the numbers are the seconds of times of day, or of durations.

    @property
    def outputs(self) -> list[tuple[str, int]]:
        """The name and category count of each output column."""
        return [(self.name, 0)]

    def read(self, column: pd.Series) -> tuple[Floats, list[str]]:
        numbers, words, has_bare = (
            as_seconds(column) if self.clock else (*as_numbers(column), False)
        )
        warnings = _strays(self.name, words, self.ignored, "times" if self.clock else "numbers")
        if has_bare:
            warnings.append(
                f"Column {self.name!r} held times or durations in training, but here has plain "
                "numbers. They were read as seconds. If they are not, give them as in training."
            )
        return numbers, warnings


@dataclass(frozen=True)
class CategoryColumn:
    """Codes 0..n-1: one for each of `levels` (None is "missing"), and one for all of `pooled`."""

    kind: ClassVar[str] = "category"
    name: str
    levels: tuple[str | None, ...]
    pooled: tuple[str, ...] = ()
    apart: tuple[str, ...] = ()  # The levels, such as "aa", whose every spelling is a level itself.

    @property
    def outputs(self) -> list[tuple[str, int]]:
        """The name and category count of each output column."""
        return [(self.name, len(self.levels) + bool(self.pooled))]

    @cached_property
    def code_of(self) -> dict[str | None, int]:
        codes = {level: code for code, level in enumerate(self.levels)}
        return codes | dict.fromkeys(self.pooled, len(self.levels))

    def read(self, column: pd.Series) -> tuple[Floats, list[str]]:
        places, values = distinct(column)
        code_of, apart = self.code_of, set(self.apart)

        def code(value: Any) -> float:
            key = "na" if "na" in code_of and value_text(value) == "NA" else level_key(value)
            if key is None:
                return np.nan
            return code_of.get(value_text(value) if key in apart else key, UNSEEN)

        return np.array([*map(code, values), np.nan])[places], []


def date_parts(moments: NDArray[np.datetime64], origin: int) -> dict[str, NDArray[np.float64]]:
    """The numbers that can stand for dates. `origin` is a day, counted from 1970."""
    seconds = moments.astype(np.int64)
    parts = {
        "days": seconds / DAY - origin,
        "month": moments.astype("datetime64[M]").astype(np.int64) % 12 + 1,
        "weekday": (seconds // DAY + 3) % 7,
        "hour": seconds % DAY / 3600,
    }
    return {name: np.where(np.isnat(moments), np.nan, part) for name, part in parts.items()}


@dataclass(frozen=True)
class DateColumn:
    """Days since `origin`, and those parts of the calendar that varied in training."""

    kind: ClassVar[str] = "date"
    name: str
    origin: int
    parts: tuple[str, ...]
    day_first: bool = False
    ignored: tuple[str, ...] = ()  # Words that training met among the dates.
    zone: str | None = None  # Whose clock the parts follow, as `as_dates` takes it.

    @property
    def outputs(self) -> list[tuple[str, int]]:
        """The name and category count of each output column."""
        return [(f"{self.name} ({part})", 0) for part in self.parts]

    def read(self, column: pd.Series) -> tuple[Floats, list[str]]:
        moments, others = as_dates(column, self.day_first, self.zone)
        warnings = _strays(self.name, others, self.ignored, "dates")
        if self.zone == "" and zone_of(column):
            warnings.append(unexpected_zone(self.name))
        return np.where(np.isnat(moments), np.nan, moments.astype(np.int64)), warnings

    def encode(self, seconds: Floats) -> list[NDArray[Any]]:
        """One array for each of `outputs`."""
        whole = np.where(np.isnan(seconds), np.iinfo(np.int64).min, seconds).astype(np.int64)
        parts = date_parts(whole.view("datetime64[s]"), self.origin)
        return [parts[part] for part in self.parts]


Column = NumberColumn | CategoryColumn | DateColumn
COLUMN_KINDS: dict[str, type[Column]] = {
    kind.kind: kind for kind in (NumberColumn, CategoryColumn, DateColumn)
}


class Outputs:
    """Turns what a table's columns have read into their outputs, a kind of column at a time."""

    def __init__(self, columns: Sequence[Column]) -> None:
        self._starts = np.cumsum([0, *(len(column.outputs) for column in columns)])
        numbers = {k: c for k, c in enumerate(columns) if isinstance(c, NumberColumn)}
        categories = {k: c for k, c in enumerate(columns) if isinstance(c, CategoryColumn)}
        self._numbers, self._categories = np.array([*numbers], int), np.array([*categories], int)
        self._dates = {k: c for k, c in enumerate(columns) if isinstance(c, DateColumn)}
        self._offsets = np.array([column.offset for column in numbers.values()])
        self._scales = np.array([column.scale for column in numbers.values()])
        self._blanks = np.array([c.code_of.get(None, UNSEEN) for c in categories.values()])

    def of(self, values: Any, rows: int) -> NDArray[np.float32]:
        """The matrix for `values`, which has what each column's `read` gave."""
        matrix = np.empty((rows, self._starts[-1]), dtype=np.float32)
        is_matrix, step = isinstance(values, np.ndarray), max(_CELLS_AT_ONCE // len(values), 256)
        for start in range(0, rows, step):
            some, out = slice(start, start + step), matrix[start : start + step]
            block = values[:, some].T if is_matrix else np.array([each[some] for each in values]).T
            if len(self._numbers) == len(values):
                out[:] = fit_to_float32(block, self._offsets, self._scales)
                continue
            numbers, codes = block[:, self._numbers], block[:, self._categories]
            out[:, self._starts[self._numbers]] = fit_to_float32(
                numbers, self._offsets, self._scales
            )
            out[:, self._starts[self._categories]] = np.where(np.isnan(codes), self._blanks, codes)
            for k, column in self._dates.items():
                parts = column.encode(block[:, k])
                out[:, self._starts[k] : self._starts[k + 1]] = np.transpose(parts)
        return matrix

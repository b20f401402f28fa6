"""Reading new rows as training read its own, without the cost where they need no reading.

`read_columns` is the rule, and takes about a millisecond for a column of any length. Numbers that
are stored as such skip it, and it is asked only once about each value of a category.
"""

import datetime
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fairminmax._support.arrays import Floats
from fairminmax.encoders.table.cells.frame_reader import read_columns
from fairminmax.encoders.table.cells.missing_codes import without_codes
from fairminmax.encoders.table.cells.overrides import Overrides
from fairminmax.encoders.table.cells.reading import ColumnReading, Reading
from fairminmax.encoders.table.column_kinds import CategoryColumn, Column, DateColumn, NumberColumn
from fairminmax.groups.spellings import distinct, is_numeric

FEW_ROWS = 64  # Up to here, Python's loop over the cells is quicker than pandas' over the columns.
_MOST_REMEMBERED = 2**14
_NUMBERS = frozenset({int, float, np.int64, np.int32, np.float64})
_BLANKS = frozenset({type(None), type(pd.NA), type(pd.NaT)})
_ISO_DATE = re.compile(r"(19|20)\d\d-\d\d-\d\d([T ]\d\d:\d\d(:\d\d)?)?", re.ASCII)
_TEXT = ColumnReading("text")


@dataclass
class NewValues:
    """What the columns' `read` gives: a matrix with a row for each column, or a list of rows."""

    numbers: Any
    warnings: list[str] = field(default_factory=list)
    conflicts: list[str] = field(default_factory=list)


class NewRows:
    """Reads the columns of a fitted schema. `reading` is None for one of release 0.1."""

    def __init__(self, columns: Sequence[Column], reading: Reading | None) -> None:
        self._columns, self._reading = columns, reading
        self._known = [(reading and reading.of(each.name)) or _TEXT for each in columns]
        self._codes: list[dict[Any, float]] = [{} for _ in columns]
        self._is_plain = [
            isinstance(column, NumberColumn) and not column.clock and known.kind != "date"
            for column, known in zip(columns, self._known, strict=True)
        ]
        self._are_plain = all(self._is_plain) and not any(each.missing for each in self._known)

    def read(self, table: Any, places: Sequence[int]) -> NewValues:
        """The values of a DataFrame or an array of numbers, whose `places` hold the columns."""
        if isinstance(table, np.ndarray):
            if self._are_plain:
                return NewValues((table if len(places) == table.shape[1] else table[:, places]).T)
            table = pd.DataFrame(table, copy=False)
        numbers: list[Any]
        if is_few := len(table) <= FEW_ROWS:
            cells = table.to_numpy(object).T.tolist()
            numbers = [self._of_cells(k, cells[j]) for k, j in enumerate(places)]
        else:
            numbers = [self._of_column(k, table.iloc[:, j]) for k, j in enumerate(places)]
        found = NewValues(numbers)
        if rest := {k: table.iloc[:, j] for k, j in enumerate(places) if numbers[k] is None}:
            self._by_rule(rest, Reading.attached_to(table), found)
        if is_few:
            found.numbers = np.array(numbers, dtype=np.float64)
        return found

    def _by_rule(self, given: dict[int, pd.Series], attached: Reading, into: NewValues) -> None:
        columns = {self._columns[k].name: column for k, column in given.items()}
        if self._reading is not None:
            columns, _, findings = read_columns(columns, Overrides(), self._reading, attached)
            into.conflicts += findings.conflicts.values()
        for k in given:
            into.numbers[k], warnings = self._columns[k].read(columns[self._columns[k].name])
            into.warnings += warnings

    def _of_column(self, k: int, column: pd.Series) -> Floats | None:
        """A long column's values; None if it takes the rule to read them."""
        if self._is_plain[k] and is_numeric(column) and not self._known[k].missing:
            return column.to_numpy(np.float64, na_value=np.nan)  # type: ignore[no-any-return]
        if isinstance(self._columns[k], CategoryColumn):
            places, values = distinct(column)
            if (codes := self._coded(k, values)) is not None:
                return np.array([*codes, np.nan])[places]
        return None

    def _of_cells(self, k: int, cells: list[Any]) -> Any:
        column, missing = self._columns[k], self._known[k].missing
        if isinstance(column, CategoryColumn):
            return self._coded(k, cells)
        if isinstance(column, DateColumn):
            return None if missing else _each(_plain_seconds, cells)
        if not self._is_plain[k]:
            return None
        if not _NUMBERS.issuperset(map(type, cells)):
            cells = [np.nan if type(cell) in _BLANKS else cell for cell in cells]
            if not _NUMBERS.issuperset(set(map(type, cells)) - ({bool} if not missing else set())):
                return None
        numbers = _each(float, cells)
        if missing and numbers:
            # A code such as 99999999 or 0.1 is another number in float32, and the rule knows which.
            is_exact = all(number % 1 == 0 and abs(number) < 2**24 for number in numbers)
            return without_codes(np.array(numbers), missing) if is_exact else None
        return numbers

    def _coded(self, k: int, values: list[Any]) -> list[float] | None:
        """The codes of a category's values; None if a value's meaning may depend on the others."""
        remembered, known = self._codes[k], self._known[k]
        codes: list[Any] = []
        for value in values:
            kind = type(value)
            if kind in _BLANKS or (kind is float and value != value):
                codes.append(np.nan)
            elif kind is str and (known.kind == "text" or known.category):
                codes.append(remembered.get(value))
            elif _is_whole(value) and known.kind != "date":
                codes.append(remembered.get((kind, value)))
            else:
                return None
        if None in codes:
            new = [j for j, code in enumerate(codes) if code is None]
            for kind in {type(values[j]) for j in new}:
                alike = [j for j in new if type(values[j]) is kind]
                found = NewValues({})
                some = pd.Series([values[j] for j in alike], dtype=object if kind is str else None)
                self._by_rule({k: some}, Reading(), found)
                for j, code in zip(alike, found.numbers[k].tolist(), strict=True):
                    codes[j] = code
                    if len(remembered) < _MOST_REMEMBERED:
                        remembered[values[j] if kind is str else (kind, values[j])] = code
        return codes


def _is_whole(value: Any) -> bool:
    return (type(value) is bool or type(value) in _NUMBERS) and abs(value) < 2**24 and not value % 1


def _each(convert: Callable[[Any], float], cells: list[Any]) -> list[float] | None:
    try:
        return [convert(cell) for cell in cells]
    except (ValueError, OverflowError):
        return None


def _plain_seconds(cell: Any) -> float:
    """The seconds since 1970 of a time that has no zone and can be read in only one way."""
    if type(cell) in _BLANKS:
        return np.nan
    is_typed = isinstance(cell, datetime.date) and getattr(cell, "tzinfo", None) is None
    if not (is_typed or (type(cell) is str and _ISO_DATE.fullmatch(cell))):
        raise ValueError
    return float(np.datetime64(cell, "s").astype(np.int64))

"""A table's cells as they are stored, before any is read as a number or a date."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fairminmax.errors import InputError
from fairminmax.groups.spellings import distinct, value_text

MAX_COLUMNS = 20_000
MAX_CELLS = 1_000_000_000


@dataclass
class Grid:
    """The cells of a file or a DataFrame.

    Attributes:
        columns: For each name, an Arrow column of text or numbers, or a NumPy array of numbers.
        lines: The line (or spreadsheet row) of each row.
        points_are_decimal: Whether the format makes "1.234" a fraction unless shown otherwise.
        stored_numbers: The columns in which numbers were stored as numbers, not as text.
        categories: The columns that the format declares to be categories.
        value_labels: For a column of codes, what the format says that each code means.
        declared_values: The columns whose declared values, even "NA", are no missing ones.
        stored: The columns that the format holds in a type of its own, as it holds them.
        binary: Those of them with bytes, such as images, for which `columns` has only a caption.
        lists: Those of them with lists.
        zones: For a column of times, the zone that the format states.
        ticks: For a column of durations, how many of its units make a second.
        tallies: For a column that holds each of a longer one's values once, the rows that have
            each value and the line of the first.
        blank_lines: The lines of the rows that were skipped because they hold nothing.
        unit_of_rows: What a message calls a row.
    """

    names: list[str]
    columns: list[Any]
    lines: Sequence[int]
    points_are_decimal: bool = True
    stored_numbers: set[int] = field(default_factory=set)
    categories: set[int] = field(default_factory=set)
    value_labels: dict[int, dict[Any, str]] = field(default_factory=dict)
    declared_values: set[int] = field(default_factory=set)
    stored: dict[int, Any] = field(default_factory=dict)
    binary: set[int] = field(default_factory=set)
    lists: set[int] = field(default_factory=set)
    zones: dict[int, str] = field(default_factory=dict)
    ticks: dict[int, int] = field(default_factory=dict)
    tallies: dict[int, tuple[Any, Any]] = field(default_factory=dict)
    blank_lines: Sequence[int] = ()
    unit_of_rows: str = "line"

    def select(self, places: Mapping[str, int]) -> "Grid":
        """The columns at these places, under these names."""
        moved = {old: new for new, old in enumerate(places.values())}
        changes: dict[str, Any] = {}
        for name, about in vars(self).items():
            if isinstance(about, set):
                changes[name] = {moved[j] for j in about if j in moved}
            elif isinstance(about, dict):
                changes[name] = {moved[j]: each for j, each in about.items() if j in moved}
        columns = [self.columns[j] for j in moved]
        return replace(self, names=list(places), columns=columns, **changes)


def check_width(width: int) -> None:
    """Refuse a table with too many columns."""
    if width > MAX_COLUMNS:
        raise InputError(
            f"The table has {width:,} columns; the limit is {MAX_COLUMNS:,}. Drop some, or check "
            "that rows and columns are not swapped."
        )


def check_size(rows: int, width: int) -> None:
    """Refuse a table that is empty or too large."""
    check_width(width)
    if not rows or not width:
        raise InputError("The file has no rows. It needs column names and at least one row.")
    if rows * width > MAX_CELLS:
        raise InputError(
            f"The table has {rows * width:,} cells; the limit is {MAX_CELLS:,}. Take a sample of "
            "its rows."
        )


def is_text(cells: Any) -> bool:
    """Whether one of a grid's columns holds text."""
    return isinstance(cells, pa.ChunkedArray) and bool(pa.types.is_large_string(cells.type))


def text_cells(column: pd.Series) -> pa.ChunkedArray:
    """Any column as text, with "" for a missing value."""
    if isinstance(column.dtype, pd.StringDtype):
        cells = pa.array(column, pa.large_string(), from_pandas=True).fill_null("")
    else:
        codes, values = distinct(column)
        texts = [value if isinstance(value, str) else value_text(value) for value in values]
        encoded = [text.encode(errors="replace") for text in (*texts, "")]
        cells = pa.array(encoded, pa.large_string()).take(np.where(codes < 0, len(texts), codes))
    return cells if isinstance(cells, pa.ChunkedArray) else pa.chunked_array([cells])

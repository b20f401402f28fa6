"""From a grid's cells to columns of numbers, dates, truth values and words."""

import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fairminmax.encoders.table.cells.column_cells import ColumnCells, Findings, Undecided, among
from fairminmax.encoders.table.cells.date_cells import read_dates
from fairminmax.encoders.table.cells.grid import Grid, is_text
from fairminmax.encoders.table.cells.missing_codes import SPREADSHEET_ERRORS
from fairminmax.encoders.table.cells.number_cells import (
    finish_numbers,
    narrowed,
    read_numbers,
    read_plain_numbers,
)
from fairminmax.encoders.table.cells.overrides import Overrides, remedy
from fairminmax.encoders.table.cells.reading import AS_WRITTEN, ColumnReading, Reading
from fairminmax.encoders.table.cells.respelling import respellings
from fairminmax.groups.spellings import MISSING_WORDS, na_is_a_value

_WHOLE = re.compile(r"|-?(0|[1-9]\d{0,14})")


def read_cells(
    grid: Grid, overrides: Overrides, like: Reading, findings: Findings
) -> tuple[list[Any], dict[str, ColumnReading]]:
    """The values of each column, and how each was read.

    A column that `like` knows is read as it says, and nothing about it is guessed again. A
    convention that one column proves, such as the decimal mark, also settles the others.
    """

    def read(j: int) -> tuple[Any, ColumnReading]:
        column = ColumnCells(grid, j, overrides, like.of(grid.names[j]), findings)
        try:
            return _values(column), column.reading
        except Undecided:
            if like.needs(column.name) or not findings.all_seen:
                raise
            return _as_written(column), AS_WRITTEN

    results = {}
    for j in range(len(grid.names)):
        try:
            results[j] = read(j)
        except Undecided:
            continue
    findings.all_seen = True
    ordered = [results.get(j) or read(j) for j in range(len(grid.names))]
    findings.forget([name for name in grid.names if not like.needs(name)])
    readings = {name: reading for name, (_, reading) in zip(grid.names, ordered, strict=True)}
    return [values for values, _ in ordered], readings


def _values(column: ColumnCells) -> Any:
    cells = column.cells
    if column.reading is AS_WRITTEN:
        return _as_written(column)
    if isinstance(cells, np.ndarray):
        return finish_numbers(column, cells)
    if not is_text(cells):
        return finish_numbers(column, narrowed(cells.to_numpy()))
    if column.ticks and column.reading.kind in ("", "duration", "text") and column.extended:
        column.settle(kind="duration")
        ticks = pc.if_else(pc.equal(cells, ""), None, cells).cast(pa.float64()).to_numpy()
        return pd.Series(pd.to_timedelta(ticks / column.ticks, "s"))
    may_be_typed = column.reading.kind != "text" and not column.reading.category
    if may_be_typed and (numbers := read_plain_numbers(column)) is not None:
        return finish_numbers(column, numbers)
    column.find_texts()
    if not may_be_typed:
        return _words(column)
    before = column.texts
    column.leave_out(MISSING_WORDS | SPREADSHEET_ERRORS)
    if not column.present.any() and not column.reading.only_blanks:
        return np.full(len(cells), np.nan)
    for read in (read_dates, _truth_values, read_numbers):
        if column.present.any() and (values := read(column)) is not None:
            return values
    column.texts = before
    return _words(column)


def _as_written(column: ColumnCells) -> pd.Series:
    if (objects := column.objects) is not None:
        return pd.Series(
            objects if isinstance(objects, list) else objects.to_pylist(), dtype=object
        )
    written = column.cells.cast(pa.large_string()).to_pandas()
    return written.where(written != "")


def _truth_values(column: ColumnCells) -> Any:
    if not among(column.texts, {"true", "false", ""}).all():
        return None
    truth, present = among(column.texts, {"true"}), column.present
    if present.all():
        return truth[column.codes]
    return column.as_words(np.where(present, np.where(truth, "True", "False"), "").tolist())


def _words(column: ColumnCells) -> pd.Series | NDArray[Any]:
    if column.guessing:
        column.settle(kind="text")
    _leave_out_missing_words(column)
    texts = column.texts.to_pylist()
    if column.reading.category and all(map(_WHOLE.fullmatch, texts)):
        return narrowed(np.array([float(text or "nan") for text in texts])[column.codes])
    counts = np.bincount(column.codes, column.counts).tolist()
    if changes := {} if column.reading.category else respellings(texts, counts):
        example = min(changes)
        column.note(
            f"{len(changes):,} other spelling(s) were unified, such as {example[:40]!r} with "
            f"{changes[example][:40]!r}.",
            f"If they are different values, give {remedy('categorical', column.name)}.",
        )
    return column.as_words([changes.get(text, text) for text in texts])


def _leave_out_missing_words(column: ColumnCells) -> None:
    # SAS and Stata write a full stop for a missing value, also among words.
    words = MISSING_WORDS | SPREADSHEET_ERRORS | ({"."} if column.extended else set())
    marked = among(column.texts, words) & column.present
    if not marked.any():
        return
    if column.reading.only_blanks:
        # In quotes, they are values to every later step as well.
        quoted = pc.replace_substring_regex(column.texts, "^(.+)$", r'"\1"')
        column.texts = pc.if_else(marked, quoted, column.texts)
        return
    found = column.texts.filter(marked).to_pylist()
    if column.guessing and "NA" in found and na_is_a_value(column.texts.to_pylist()):
        column.settle(na_is_value=True)
        column.note(
            "'NA' stands among other codes and was read as one of them. If it means a missing "
            "value, give --missing NA (in Python, missing=['NA'])."
        )
    if column.reading.na_is_value:
        words = words - {"na"}
    if column.guessing and (missing := sorted(text for text in found if text.lower() in words)):
        column.note(
            f"{missing[0]!r} was read as a missing value.",
            f"To keep it as a value, give {remedy('missing', column.name)}.",
        )
    column.leave_out(words)

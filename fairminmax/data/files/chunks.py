"""Reading a table that may be larger than memory, a chunk of rows at a time.

A value on the last line can settle how the first is read, as 13/01/2024 does for 01/02/2024. So
each column's different values are tallied first, and read as `read_table` would read the column.
"""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fairminmax.data.files.pieces import Chunking
from fairminmax.data.files.tables import Table, TableFile, naming
from fairminmax.encoders.encoder import Progress
from fairminmax.encoders.table.cells.cell_reader import read_cells
from fairminmax.encoders.table.cells.column_cells import ColumnCells, Findings
from fairminmax.encoders.table.cells.grid import Grid
from fairminmax.encoders.table.cells.reading import AS_WRITTEN
from fairminmax.encoders.table.cells.tally import Tally

_TALLIED_IN_ALL, _TALLIED_IN_COLUMN = 2**21, (2**11, 2**16)


@contextmanager
def read_chunks(
    path: str | os.PathLike[str],
    *,
    rows_at_once: int | None = None,
    progress: Progress | None = None,
    stage: str = "Working through the rows",
    **options: Any,
) -> Iterator["ChunkedTable"]:
    """Open a table to go through in chunks, which together are what `read_table` gives.

    Delimited text, Parquet and a folder of Parquet parts may have any length. Other formats come
    as one chunk. Whatever `read_table` would refuse is refused before the first chunk.

    Args:
        path: The file, or a folder of Parquet parts.
        rows_at_once: The most rows in a chunk. By default, as many as take little memory.
        progress: If there are several chunks, it hears each stage's name and how much is done.
        stage: The name of the stage in which the caller goes through the chunks.
        options: Those of `read_table`.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "visits.csv")
        ...     _ = path.write_text("day,paid\\n01/02/2024,5\\n13/02/2024,7\\n")
        ...     with read_chunks(path, rows_at_once=1) as table:
        ...         [chunk.frame["day"].dt.month.tolist() for chunk in table]
        [[2], [2]]
    """
    progress = progress or (lambda stage, done: None)
    with ExitStack() as stack:
        file = TableFile(path, Chunking(stack, rows_at_once, progress), **options)
        with naming(path):
            table = ChunkedTable(path, file, progress, stage)
        yield table


class ChunkedTable:
    """An open table. Going through it, as often as need be, gives a `Table` for each chunk.

    The index of a chunk's frame holds the rows' places in the whole table, from 0.

    Attributes:
        names: The columns.
        rows: How many rows there are in all.
        is_one_chunk: Whether the first chunk has them all.
        notes: Those of the whole table. A chunk has none.
        reading: The conventions of the whole table.
        blank_lines: The lines of the rows that were skipped because they hold nothing.
    """

    def __init__(
        self, path: str | os.PathLike[str], file: TableFile, progress: Progress, stage: str
    ) -> None:
        self._path, self._file, self._progress, self._stage = path, file, progress, stage
        first = file.pieces.first
        self.names, self.rows, self.blank_lines = first.names, file.pieces.rows, first.blank_lines
        self.is_one_chunk = len(first.lines) == self.rows
        self._tallies = {} if self.is_one_chunk else self._tallied()
        self._values = file.read(first if self.is_one_chunk else self._digest())
        self.notes, self.reading = file.notes, file.reading

    def __iter__(self) -> Iterator[Table]:
        if self.is_one_chunk:
            yield self._file.table(self._file.pieces.first, self._values)
            return
        done = 0
        with naming(self._path):
            for grid in self._file.pieces.grids():
                self._progress(self._stage, done / self.rows)
                yield self._file.table(grid, self._read(grid), done)
                done += len(grid.lines)
        self._progress(self._stage, 1.0)

    def _tallied(self) -> dict[int, Tally]:
        file, first = self._file, self._file.pieces.first
        columns = (
            ColumnCells(first, j, file.overrides, file.like.of(name), Findings())
            for j, name in enumerate(self.names)
        )
        places = [j for j, column in enumerate(columns) if column.reading is not AS_WRITTEN]
        most = int(np.clip(_TALLIED_IN_ALL // max(len(places), 1), *_TALLIED_IN_COLUMN))
        tallies = {j: Tally(_hashable(first.columns[j]).type, most) for j in places}
        done = 0
        for grid in file.pieces.grids() if tallies else ():
            for j, tally in tallies.items():
                tally.add(_hashable(grid.columns[j]), grid.lines)
            done += len(grid.lines)
            self._progress("Looking over the columns", done / self.rows)
        return tallies

    def _digest(self) -> Grid:
        """A grid that leads to the same conventions as the whole table."""
        first, tallies = self._file.pieces.first, self._tallies
        columns = [
            pa.chunked_array([tallies[j].values]) if j in tallies else column[:1]
            for j, column in enumerate(first.columns)
        ]
        counted = {j: (tally.counts, tally.lines) for j, tally in tallies.items()}
        stored = {j: column[:1] for j, column in first.stored.items()}
        return replace(first, columns=columns, tallies=counted, stored=stored)

    def _read(self, grid: Grid) -> list[Any]:
        values: list[Any] = [None] * len(self.names)
        rest, columns, extra = {}, list(grid.columns), {}
        for j, name in enumerate(self.names):
            tally = self._tallies.get(j)
            if tally is not None and tally.is_complete:
                places = pc.index_in(_hashable(columns[j]), tally.values).to_numpy()
                values[j] = _rows_of(self._values[j], places)
                continue
            rest[name] = j
            if tally is not None:
                extra[j] = len(witnesses := tally.witnesses)
                columns[j] = pa.chunked_array([witnesses, *_hashable(columns[j]).chunks])
        known = self._file.findings
        findings = Findings(False, True, set(known.marks), set(known.day_orders))
        others = replace(grid, columns=columns).select(rest)
        read = read_cells(others, self._file.overrides, self.reading, findings)[0]
        for j, column in zip(rest.values(), read, strict=True):
            values[j] = _rows_of(column, slice(extra.get(j, 0), None))
        return values


def _hashable(column: pa.ChunkedArray) -> pa.ChunkedArray:
    return column.cast(pa.float32()) if column.type == pa.float16() else column


def _rows_of(column: Any, rows: Any) -> Any:
    if isinstance(column, pd.Series):
        return column.iloc[rows].reset_index(drop=True)
    return column[rows]

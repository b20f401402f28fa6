"""Reading tables as people save them."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fairminmax.data.files.pieces import Chunking, Layout, Pieces, read_pieces
from fairminmax.data.files.statistical_formats import apply_value_labels
from fairminmax.encoders.table.cells.cell_reader import read_cells
from fairminmax.encoders.table.cells.column_cells import Findings
from fairminmax.encoders.table.cells.grid import Grid, is_text
from fairminmax.encoders.table.cells.overrides import Overrides
from fairminmax.encoders.table.cells.reading import Reading
from fairminmax.encoders.table.cells.respelling import tidy
from fairminmax.errors import InputError


@dataclass(frozen=True, eq=False)
class Table:
    """A file's table, as `read_table` returns it.

    Args:
        frame: The values: numbers, dates, truth values and text, with NaN or NaT for missing.
        notes: In plain words, whatever was guessed, skipped or unified.
        cells: The same rows and columns as they were typed, for writing back out.
        reading: The conventions that were followed, to pass to `read_table` as `like`. A model
            that is fitted on `frame`, or on a part of it, saves them too.
        stored: The columns that the file holds in a type of its own, as Parquet does, by name.

    Examples:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = Path(folder, "people.csv").write_text("sex,weight\\nF,61 kg\\nM,80 kg\\n")
        ...     table = read_table(Path(folder, "people.csv"))
        >>> table.frame["weight"].tolist(), table.cells["weight"].tolist()
        ([61, 80], ['61 kg', '80 kg'])
        >>> table.notes[0][:70]
        "In column 'weight', the values were read as numbers, without the 'kg'."
    """

    frame: pd.DataFrame
    notes: list[str]
    cells: pd.DataFrame = field(repr=False)
    reading: Reading = field(default_factory=Reading, repr=False)
    stored: Mapping[str, Any] = field(default_factory=dict, repr=False)


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    header_row: int | None = None,
    date_order: str | None = None,
    latest_year: int | None = None,
    categorical: Sequence[str] | None = None,
    numeric: Sequence[str] | None = None,
    missing: Sequence[Any] | Mapping[str, Sequence[Any]] | None = None,
    as_written: Sequence[str] | None = None,
    like: Reading | None = None,
) -> Table:
    """Read a table from a file, compressed or not. The contents decide the format, not the suffix.

    The formats are delimited text (CSV, TSV, spaces, R's write.table), JSON, JSON Lines, ARFF,
    Excel, OpenDocument, Parquet, Feather, Stata, SPSS and SAS. Every option is worked out from the
    file if left out, and each guess is listed in the notes. Where the file does not settle one, an
    `InputError` names the line, the value and the option, spelt as the command's flag.

    Args:
        path: The file, or a folder of Parquet parts.
        encoding: The encoding of the file's text, such as "cp1250".
        delimiter: What separates a text file's cells: one character, "tab" or "space".
        decimal: "." or ",": the decimal mark in numbers such as 1,234 that can be read either way.
        sheet: A workbook's sheet, by name or by number from 1.
        header_row: The line of the column names, from 1; or 0 if there are none.
        date_order: "dmy" or "mdy", for dates such as 01/02/2024 that can be read either way.
        latest_year: The latest year that two digits can stand for. With 1999, 25 is 1925.
        categorical: Columns of categories, which are then not read as quantities or dates.
        numeric: Columns of numbers. Any other value in them is missing, and the codes of Stata,
            SPSS and SAS are not replaced by their labels.
        missing: More values that mean "no value": a list for every column, or a dict with a list
            for each column ("*" for all). A column's own list replaces the guesses about its
            missing values, and an empty list says that only blank cells are missing.
        as_written: Columns, such as free text and file paths, to leave exactly as they are.
        like: The `reading` of an earlier table, whose conventions then replace the guesses.

    Examples:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = Path(folder, "loans.csv")
        ...     _ = path.write_text("Loans\\n\\nid;income\\n007;12.691,51\\n008;?\\n")
        ...     table = read_table(path)
        >>> table.frame["income"].tolist(), table.cells["income"].tolist()
        ([12691.51, nan], ['12.691,51', '?'])
    """
    options = {name: value for name, value in locals().items() if name != "path"}
    file = TableFile(path, None, **options)
    with naming(path):
        values = file.read(file.pieces.first)
    return replace(file.table(file.pieces.first, values), notes=file.notes)


@contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Let an error in a file's content start with its name."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


class TableFile:
    """A file's named cells, and what is known of how to read them. The options are `read_table`'s.

    Attributes:
        reading: After `read`, the conventions that it followed.
    """

    reading: Reading

    def __init__(
        self,
        path: str | os.PathLike[str],
        chunking: Chunking | None,
        *,
        decimal: str | None = None,
        date_order: str | None = None,
        latest_year: int | None = None,
        categorical: Sequence[str] | None = None,
        numeric: Sequence[str] | None = None,
        missing: Any = None,
        as_written: Sequence[str] | None = None,
        like: Reading | None = None,
        **layout: Any,
    ) -> None:
        _check_options(decimal, date_order, layout.get("header_row"), latest_year)
        self.like, self.findings, self.notes = like or Reading(), Findings(), list[str]()
        expected = [*self.like.columns, *map(str, as_written or ())]
        where, page = Path(path).expanduser(), self.like.encoding
        with naming(path):
            pieces = read_pieces(where, Layout(**layout), page, expected, self.notes, chunking)
            places = _named_places(pieces, self.notes)
            self.overrides = Overrides.of(
                list(places),
                categorical,
                numeric,
                missing,
                as_written,
                decimal=decimal,
                day_first=None if date_order is None else date_order == "dmy",
                latest_year=latest_year,
            )
        self.pieces = replace(
            pieces,
            first=pieces.first.select(places),
            grids=lambda: (grid.select(places) for grid in pieces.grids()),
        )

    def read(self, grid: Grid) -> list[Any]:
        """The values of each column of `grid`, from which the conventions are worked out."""
        apply_value_labels(grid, self.overrides, self.like, self.findings)
        values, readings = read_cells(grid, self.overrides, self.like, self.findings)
        self.reading = Reading(readings, self.pieces.page)
        self.notes += [*self.findings.conflicts.values(), *self.findings.notes()]
        return values

    def table(self, grid: Grid, values: list[Any], start: int = 0) -> Table:
        """The rows of `grid`, numbered from `start`."""
        frame = pd.DataFrame(dict(zip(grid.names, values, strict=True)), copy=False)
        cells = pa.table(grid.columns, names=grid.names).to_pandas(types_mapper=pd.ArrowDtype)
        frame.index = cells.index = pd.RangeIndex(start, start + len(frame))
        self.reading.attach(frame)
        stored = {grid.names[j]: column for j, column in grid.stored.items()}
        return Table(frame, [], cells, self.reading, stored)


def _check_options(
    decimal: str | None, date_order: str | None, header_row: int | None, latest_year: int | None
) -> None:
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be . or , but is {decimal!r}.")
    if date_order not in (None, "dmy", "mdy"):
        raise InputError(f"--date-order must be dmy or mdy, but is {date_order!r}.")
    if header_row is not None and header_row < 0:
        raise InputError(f"--header-row must be a line number, or 0 for none; got {header_row}.")
    if latest_year is not None and not 1800 <= latest_year <= 2250:
        raise InputError(f"--latest-year must be a year such as 2005; got {latest_year}.")


def _named_places(pieces: Pieces, notes: list[str]) -> dict[str, int]:
    """A tidy name of its own for each column, but for those with neither name nor values."""

    def is_blank(cells: pa.ChunkedArray) -> bool:
        return is_text(cells) and not pc.any(pc.match_substring_regex(cells, r"\S")).as_py()

    names = [tidy(name) for name in pieces.first.names]
    empty = {j for j, name in enumerate(names) if not name and is_blank(pieces.first.columns[j])}
    for grid in pieces.grids() if empty else ():
        empty = {j for j in empty if is_blank(grid.columns[j])}
    kept: dict[str, int] = {}
    for j, name in enumerate(names):
        if j in empty:
            continue
        unique, copy = name or f"Unnamed: {len(kept)}", 1
        while unique in kept:
            copy += 1
            unique = f"{name} ({copy})"
        if copy > 1:
            notes.append(f"Column {j + 1} is also called {name!r}, so it is now {unique!r}.")
        kept[unique] = j
    return kept

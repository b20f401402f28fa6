"""A file's cells, as one grid or as a grid for each stretch of its rows."""

import math
import tempfile
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

import numpy as np
import pyarrow as pa

from fairminmax.data.files.arff import read_arff
from fairminmax.data.files.content import Content, check_bytes
from fairminmax.data.files.delimited import read_delimited
from fairminmax.data.files.encodings import as_utf8
from fairminmax.data.files.formats import binary_format, text_format
from fairminmax.data.files.json_tables import read_json
from fairminmax.data.files.statistical_formats import READERS, read_statistical
from fairminmax.data.files.table_layout import Row, gather
from fairminmax.encoders.encoder import Progress
from fairminmax.encoders.table.cells.grid import Grid
from fairminmax.errors import InputError

_CHUNK_CELLS, _CHUNK_ROWS, _CHUNK_BYTES = 2**21, 2**17, 2**25
_LAYOUT_OPTIONS = {
    "a text file": ("encoding", "delimiter", "header_row"),
    "a workbook": ("sheet", "header_row"),
    **dict.fromkeys(("JSON", "ARFF", *READERS), ("encoding",)),
}


@dataclass(frozen=True)
class Layout:
    """The options of `read_table` that say where a file's cells are."""

    encoding: str | None = None
    delimiter: str | None = None
    sheet: str | int | None = None
    header_row: int | None = None

    def check(self, kind: str) -> None:
        for name, value in vars(self).items():
            if value is not None and name not in _LAYOUT_OPTIONS.get(kind, ()):
                flag = name.replace("_", "-")
                raise InputError(f"--{flag} has no effect on {kind}. Leave it out.")


@dataclass(frozen=True)
class Chunking:
    """How a long table is cut up.

    Attributes:
        stack: Holds what has to stay open while the chunks are used.
        rows: The most rows in a chunk. By default, as many as take little memory.
    """

    stack: ExitStack
    rows: int | None
    progress: Progress

    def most_rows(self, width: int, bytes_in_row: float = 1) -> int:
        fitting = min(_CHUNK_ROWS, _CHUNK_CELLS // width, _CHUNK_BYTES // max(bytes_in_row, 1))
        return self.rows or max(int(fitting), 1)


@dataclass(frozen=True)
class Pieces:
    """A file's cells.

    Attributes:
        first: The first piece, which may be the only one.
        grids: Goes through all pieces, at each call.
        page: The code page of a text file that has one.
    """

    first: Grid
    rows: int
    grids: Callable[[], Iterator[Grid]]
    page: str | None = None

    @classmethod
    def one(cls, grid: Grid, page: str | None = None) -> "Pieces":
        return cls(grid, len(grid.lines), lambda: iter([grid]), page)


def read_pieces(
    path: Path,
    layout: Layout,
    earlier_page: str | None,
    expected: Collection[str],
    notes: list[str],
    chunking: Chunking | None,
) -> Pieces:
    """The cells of a file, or of a folder of Parquet parts. Without `chunking`, in one piece."""
    if path.is_dir():
        return _parquet(path, layout, chunking)
    content = Content(path)
    start = next(content.blocks(), b"")
    # Two formats are told by their end as well.
    is_odd = start.startswith((b"FEA1", b"ORC")) and b"\0" in start
    kind = binary_format(content.whole() if is_odd else start)
    if kind == "Parquet":
        is_seekable = path.is_file() and not content.is_packed
        return _parquet(path if is_seekable else content.whole(), layout, chunking)
    if kind is not None:
        layout.check(kind)
        return Pieces.one(_binary(kind, content, layout, notes))
    is_limited = chunking is None
    text, page = as_utf8(
        lambda: content.blocks(limited=is_limited), layout.encoding, earlier_page, notes
    )
    layout.check(kind := text_format(next(text())))
    if kind != "a text file":
        is_limited = True
        sum(map(len, content.blocks(limited=True)))
        whole = b"".join(text())
        return Pieces.one(read_json(whole, notes) if kind == "JSON" else read_arff(whole), page)
    options = text, layout.delimiter, layout.header_row, notes, expected
    if chunking is None:
        return Pieces.one(read_delimited(*options), page)
    spool = _Spool(chunking, content)
    first = read_delimited(*options, spool.fill)
    return Pieces(first, spool.rows, lambda: spool.grids(first), page)


def _parquet(source: Path | bytes, layout: Layout, chunking: Chunking | None) -> Pieces:
    from fairminmax.data.files.arrow_formats import ParquetParts

    if isinstance(source, Path) and source.is_dir():
        parts = ParquetParts.in_folder(source)
    else:
        parts = ParquetParts([source])
    layout.check("Parquet")
    if chunking is None:
        check_bytes(parts.size)
        return Pieces.one(parts.whole())
    most = chunking.most_rows(parts.width, parts.size / parts.rows)
    return Pieces(next(parts.grids(most)), parts.rows, lambda: parts.grids(most))


def _binary(kind: str, content: Content, layout: Layout, notes: list[str]) -> Grid:
    if kind == "a workbook":
        from fairminmax.data.files.workbooks import read_workbook

        return read_workbook(content.whole(), layout.sheet, layout.header_row, notes)
    if kind == "Feather":
        from fairminmax.data.files.arrow_formats import read_feather

        return read_feather(content.whole())
    return read_statistical(kind, content.whole(), content.path, layout.encoding, notes)


class _Spool:
    """The rows of a text file, which are slow to split, set aside in a temporary file."""

    def __init__(self, chunking: Chunking, content: Content) -> None:
        self._chunking, self._content = chunking, content
        self._file: IO[bytes] | None = None
        self._places: list[tuple[int, int]] = []
        self.rows = 0

    def fill(self, names: list[str], rows: Iterator[Row]) -> Grid:
        """Take all `rows`, in place of any earlier ones. The first chunk stays in memory."""
        most = self._chunking.most_rows(len(names))
        most_bytes = math.inf if self._chunking.rows else _CHUNK_BYTES
        first = gather(names, rows, most, most_bytes)
        self._places, self.rows = [], len(first.lines)
        while (grid := gather(names, rows, most, most_bytes)).lines:
            self._chunking.progress("Reading the file", self._content.done)
            self._write(grid)
            self.rows += len(grid.lines)
        if self._places:
            self._chunking.progress("Reading the file", 1.0)
        return first

    def grids(self, first: Grid) -> Iterator[Grid]:
        yield first
        for start, size in self._places:
            assert self._file is not None
            self._file.seek(start)
            lines, *columns = pa.ipc.open_stream(self._file.read(size)).read_all().columns
            yield replace(first, columns=columns, lines=lines.to_numpy())

    def _write(self, grid: Grid) -> None:
        columns = [np.asarray(grid.lines), *(each.combine_chunks() for each in grid.columns)]
        table, packed = pa.table(columns, names=["", *grid.names]), pa.BufferOutputStream()
        options = pa.ipc.IpcWriteOptions(compression="zstd", use_threads=False)
        with pa.ipc.new_stream(packed, table.schema, options=options) as writer:
            writer.write_table(table)
        start, stack = sum(self._places[-1]) if self._places else 0, self._chunking.stack
        try:
            if self._file is None:
                self._file = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            self._file.seek(start)
            self._places.append((start, self._file.write(packed.getvalue())))
            self._file.flush()
        except OSError as error:
            place = f"{tempfile.gettempdir()}, where the rows are set aside (TMPDIR names another)"
            raise OSError(error.errno, error.strerror, place) from None

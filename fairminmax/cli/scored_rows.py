"""What `predict` writes, a chunk at a time."""

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from tempfile import SpooledTemporaryFile
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fairminmax._support.arrays import Floats
from fairminmax._support.text import printable
from fairminmax.data.files.tables import Table
from fairminmax.data.files.writing import OutputFormat, stream_writer

_JSON_IN_MEMORY = 2**24


def scored(
    chunk: Table, chances: Floats, classes: list[str], names: list[str], has_types: bool
) -> pa.Table:
    """The chunk's cells as they were in the file, and the answers."""

    def cells(name: str) -> Any:
        stored, written = chunk.stored.get(name), pa.array(chunk.cells[name])
        if has_types and isinstance(stored, pa.ChunkedArray):
            return stored
        if has_types and stored is not None:
            with suppress(pa.ArrowException):  # JSON's lists, unless they are of mixed types.
                return pa.array(stored)
        is_text = pa.types.is_large_string(written.type)
        return pc.if_else(pc.equal(written, ""), None, written) if is_text else written

    skipped = np.isnan(chances[:, 0])
    labels = pa.array(classes, pa.large_string()).take(pa.array(chances.argmax(1), mask=skipped))
    numbers = (pa.array(column, mask=skipped) for column in chances.T.round(6))
    return pa.table([*map(cells, chunk.cells), labels, *numbers], names=names)


@contextmanager
def printed_csv() -> Iterator[Callable[[pa.Table], None]]:
    """Yield a function that prints each chunk."""

    def harmless(column: Any) -> Any:
        if not pa.types.is_large_string(column.type):
            return column
        return pa.array([cell and printable(cell) for cell in column.to_pylist()], column.type)

    def show(table: pa.Table) -> None:
        names = [printable(name) for name in table.column_names]
        write(pa.table([harmless(column) for column in table.columns], names=names))

    sys.stdout.flush()
    with stream_writer(sys.stdout.buffer, OutputFormat("CSV")) as write:
        yield show if sys.stdout.isatty() else write
    sys.stdout.buffer.flush()


@contextmanager
def printed_json(classes: list[str]) -> Iterator[Callable[[Floats], None]]:
    """Yield a function that takes each chunk's probabilities. They are printed at the end."""
    chunks = 0

    def remember(chances: Floats) -> None:
        nonlocal chunks
        np.save(held, chances)
        chunks += 1

    def print_list(name: str, items: Callable[[Any], list[Any]]) -> None:
        print(f',\n "{name}": [', end="")
        held.seek(0)
        for place in range(chunks):
            values = items(chances := np.load(held))
            for skipped in np.flatnonzero(np.isnan(chances[:, 0])):
                values[skipped] = None
            text = json.dumps(values, allow_nan=False)
            print(", " * bool(place) + text[1:-1], end="")
        print("]", end="")

    with SpooledTemporaryFile(_JSON_IN_MEMORY) as held:
        yield remember
        print(f'{{\n "classes": {json.dumps(classes)}', end="")
        print_list("predictions", lambda chances: [classes[k] for k in chances.argmax(1)])
        print_list("probabilities", lambda chances: chances.tolist())
        print("\n}")

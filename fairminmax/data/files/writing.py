"""Writing a table a chunk at a time, whole or not at all, in the format that its name says."""

import base64
import bz2
import gzip
import json
import lzma
import os
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fairminmax._support.files import NO_ROOM, atomic_file
from fairminmax.data.files.csv_output import csv_lines
from fairminmax.errors import InputError

_FORMATS = {
    **dict.fromkeys([".tsv", ".tab"], "TSV"),
    **dict.fromkeys([".jsonl", ".ndjson"], "JSON Lines"),
    ".json": "JSON",
    **dict.fromkeys([".parquet", ".parq", ".pq"], "Parquet"),
    **dict.fromkeys([".feather", ".ftr", ".arrow", ".ipc"], "Feather"),
}
_NOT_WRITTEN = {
    *(".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".numbers", ".dta", ".sav", ".zsav", ".por"),
    *(".sas7bdat", ".xpt", ".arff", ".rds", ".rda", ".rdata", ".mat", ".h5", ".hdf", ".hdf5"),
    *(".nc", ".npy", ".npz", ".pkl", ".pickle", ".joblib", ".pt", ".safetensors", ".orc", ".avro"),
    *(".arrows", ".db", ".sqlite", ".sqlite3", ".duckdb", ".sql", ".dbf", ".mdb", ".accdb"),
    *(".html", ".htm", ".xml", ".yaml", ".yml", ".toml", ".md", ".tex", ".pdf", ".doc", ".docx"),
    *(".rtf", ".png", ".jpg", ".svg", ".psv", ".geojson", ".tar", ".tgz", ".7z", ".rar", ".zst"),
    *(".zstd", ".lz4", ".lzma", ".br", ".snappy", ".z", ".gzip"),
}
_PACKERS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}


@dataclass(frozen=True)
class OutputFormat:
    """What a file's name asks for. A suffix that names no other format means CSV."""

    name: str
    packing: str = ""

    @classmethod
    def of(cls, path: str | os.PathLike[str]) -> "OutputFormat":
        inner = Path(Path(path).name.lower())
        packing = inner.suffix if inner.suffix in (*_PACKERS, ".zip") else ""
        suffix = Path(inner.stem).suffix if packing else inner.suffix
        name = _FORMATS.get(suffix, "CSV")
        if suffix in (*_NOT_WRITTEN, *_PACKERS, ".zip") or (packing and cls(name).is_binary):
            raise InputError(
                f"The output is CSV, TSV, JSON, Parquet or Feather, not {suffix}{packing}. End its "
                "name in .csv, .tsv, .jsonl, .json, .parquet or .feather. The first four may be "
                "followed by .gz, .bz2, .xz or .zip."
            )
        return cls(name, packing)

    @property
    def is_binary(self) -> bool:
        return self.name in ("Parquet", "Feather")

    @property
    def has_types(self) -> bool:
        """Whether a cell can be more than text or a number."""
        return self.name not in ("CSV", "TSV")


@contextmanager
def table_writer(path: str | os.PathLike[str]) -> Iterator[Callable[[pa.Table], None]]:
    """Yield a function that takes each chunk. The file appears when the block ends well."""
    form = OutputFormat.of(path)
    with ExitStack() as stack:
        try:
            scratch = stack.enter_context(atomic_file(path))
            stream = _opened(scratch, form.packing, stack)
        except OSError as error:
            if error.errno in NO_ROOM:
                raise OSError(error.errno, error.strerror, str(path)) from None
            message = f"{path} cannot be written ({error.strerror}). Choose another."
            raise InputError(message) from None
        yield stack.enter_context(stream_writer(stream, form))


@contextmanager
def stream_writer(stream: IO[bytes], form: OutputFormat) -> Iterator[Callable[[pa.Table], None]]:
    """As `table_writer`, to an open stream."""
    writer: Any = None
    is_first = True

    def write(table: pa.Table) -> None:
        nonlocal writer, is_first
        if form.is_binary:
            writer = writer or stack.enter_context(_arrow_writer(stream, form, table.schema))
            writer.write_table(table)
        elif form.name == "JSON":
            stream.write((("[\n" if is_first else ",\n") + ",\n".join(_records(table))).encode())
        elif form.name == "JSON Lines":
            stream.write("".join(f"{record}\n" for record in _records(table)).encode())
        else:
            stream.write(csv_lines(table, "\t" if form.name == "TSV" else ",", header=is_first))
        is_first = False

    with ExitStack() as stack:
        yield write
    if form.name == "JSON":
        stream.write(b"\n]\n")


def write_table(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a DataFrame without its index.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_table(pd.DataFrame({"age": [31]}), Path(folder, "out.jsonl"))
    ...     Path(folder, "out.jsonl").read_text().strip()
    '{"age": 31}'
    """
    columns = [_as_arrow(column) for _, column in frame.items()]
    with table_writer(path) as write:
        write(pa.table(columns, names=[str(name) for name in frame.columns]))


def _as_arrow(column: pd.Series) -> Any:
    if column.dtype == object:
        column = column.map(str, na_action="ignore")
    return pa.array(column, from_pandas=True)


def _opened(path: Path, packing: str, stack: ExitStack) -> IO[bytes]:
    if packing == ".zip":
        archive = stack.enter_context(zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED))
        member = path.stem if Path(path.stem).suffix else f"{path.stem}.csv"
        return stack.enter_context(archive.open(member, "w", force_zip64=True))
    stream: IO[bytes] = stack.enter_context(_PACKERS.get(packing, open)(path, "wb"))
    return stream


def _arrow_writer(stream: IO[bytes], form: OutputFormat, schema: pa.Schema) -> Any:
    if form.name == "Feather":
        return pa.ipc.new_file(stream, schema, options=pa.ipc.IpcWriteOptions(compression="lz4"))
    import pyarrow.parquet as pq

    return pq.ParquetWriter(stream, schema)


def _records(table: pa.Table) -> Iterator[str]:
    def plain(value: Any) -> str:
        return base64.b64encode(value).decode() if isinstance(value, bytes) else str(value)

    columns = [  # JSON has no NaN.
        pc.if_else(pc.is_finite(each), each, None) if pa.types.is_floating(each.type) else each
        for each in table.columns
    ]
    for batch in pa.table(columns, names=table.column_names).to_batches(2**12):
        yield from (json.dumps(row, ensure_ascii=False, default=plain) for row in batch.to_pylist())

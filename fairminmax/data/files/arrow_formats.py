"""Parquet files and folders of them, and Arrow (Feather) files and streams."""

import base64
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow import feather

from fairminmax.encoders.table.cells.grid import Grid, check_size
from fairminmax.errors import InputError

_INDEX = "__index_level_", "__null_dask_index__"
_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_BUFFER_BYTES = 2**20
_TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


class ParquetParts:
    """The one table that some Parquet files hold between them.

    Attributes:
        rows: How many rows it has.
        size: About how many bytes they take, unpacked.
    """

    def __init__(self, parts: list[Any], folder: Path | None = None) -> None:
        self._parts, self._folder = parts, folder
        self._categories: set[str] = set()
        self.rows = self.size = 0
        schemas = []
        for part in parts:
            with self._opened(part) as file:
                about, schema = file.metadata, file.schema_arrow
                self._categories |= _declared_categories(about, schema)
            self.rows += about.num_rows
            self.size += sum(
                about.row_group(j).total_byte_size for j in range(about.num_row_groups)
            )
            keys = [(key, pa.large_string()) for key in self._keys(part) if key not in schema.names]
            own = [each for each in schema if not each.name.startswith(_INDEX)]
            schemas.append(pa.schema([*((each.name, _decoded(each.type)) for each in own), *keys]))
        self._schema = self._shared(schemas)
        self.width = len(self._schema)
        check_size(min(self.rows, 1), self.width)

    @classmethod
    def in_folder(cls, folder: Path) -> "ParquetParts":
        """The parts that Spark, Dask or Polars wrote, in the order of their numbers."""
        files = [
            path
            for path in folder.rglob("*")
            if path.is_file() and not any(n[0] in "._" for n in path.relative_to(folder).parts)
        ]
        parts = [path for path in files if path.suffix.lower() in (".parquet", ".pq", ".parq")]
        parts += [path for path in files if not path.suffix and _starts_as_parquet(path)]
        if not parts:
            raise InputError(
                "This is a folder with no Parquet parts. Name the table's file inside it."
            )
        return cls(sorted(parts, key=_natural_order), folder)

    def whole(self) -> Grid:
        """All rows."""
        check_size(self.rows, self.width)
        return _arrow_grid(pa.concat_tables(self._tables(2**20)), self._categories)

    def grids(self, most_rows: int) -> Iterator[Grid]:
        """The rows, so many at a time. Small parts are joined."""
        held, done = self._schema.empty_table(), 0
        for table in self._tables(most_rows):
            held = pa.concat_tables([held, table]) if len(held) else table
            while len(held) >= min(most_rows, self.rows - done) > 0:
                some, held = held[:most_rows], held[min(most_rows, len(held)) :]
                yield _arrow_grid(some, self._categories, done)
                done += len(some)

    def _tables(self, most_rows: int) -> Iterator[pa.Table]:
        for part in self._parts:
            with self._opened(part) as file:
                for batch in file.iter_batches(most_rows, use_threads=False):
                    yield self._conformed(batch, self._keys(part))

    def _conformed(self, batch: pa.RecordBatch, keys: dict[str, str | None]) -> pa.Table:
        given: dict[str, list[pa.Array]] = {}
        for name, column in zip(batch.schema.names, batch.columns, strict=True):
            given.setdefault(name, []).append(column)
        columns = [
            given[each.name].pop(0).cast(each.type)
            if each.name in given
            else pa.repeat(pa.scalar(keys[each.name], each.type), len(batch))
            for each in self._schema
        ]
        return pa.table(columns, schema=self._schema)

    def _keys(self, part: Any) -> dict[str, str | None]:
        """The columns that the names of a part's folders give, as year=2024 does."""
        folders = part.relative_to(self._folder).parts[:-1] if self._folder else ()
        pairs = (map(unquote, name.split("=", 1)) for name in folders if "=" in name)
        return {key: None if value == _NO_PARTITION else value for key, value in pairs}

    def _shared(self, schemas: list[pa.Schema]) -> pa.Schema:
        shared = schemas[0]
        for part, schema in zip(self._parts, schemas, strict=True):
            if schema == shared:
                continue
            problem = f"The parts {self._parts[0].name} and {part.name} are not of one table"
            if odd := sorted(set(schema.names) ^ set(shared.names)):
                raise InputError(f"{problem}: only one has {odd[0]!r}. Name one, or move it away.")
            try:
                shared = pa.unify_schemas([shared, schema], promote_options="permissive")
            except pa.ArrowException as error:
                raise InputError(f"{problem} ({error}). Save them with the same types.") from None
        return shared

    @contextmanager
    def _opened(self, part: Any) -> Iterator[pq.ParquetFile]:
        source = pa.BufferReader(part) if isinstance(part, bytes) else part
        try:
            with pq.ParquetFile(source, buffer_size=_BUFFER_BYTES, pre_buffer=False) as file:
                yield file
        except (pa.ArrowException, OSError) as error:
            what = f"The part {part.name}" if self._folder else "The Parquet file"
            raise InputError(f"{what} is damaged ({error}). Save it again.") from None


def _starts_as_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def _natural_order(path: Path) -> list[Any]:
    return [int(run) if j % 2 else run for j, run in enumerate(re.split(r"([0-9]+)", str(path)))]


def _declared_categories(about: Any, schema: pa.Schema) -> set[str]:
    """pyarrow restores only categories of text, but the writer's own schema has them all."""
    described = (schema.pandas_metadata or {}).get("columns", ())
    by_pandas = {str(c.get("name")) for c in described if c.get("pandas_type") == "categorical"}
    if written := (about.metadata or {}).get(b"ARROW:schema"):
        schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(written)))
    return by_pandas | {each.name for each in schema if pa.types.is_dictionary(each.type)}


def _decoded(kind: pa.DataType) -> pa.DataType:
    return kind.value_type if pa.types.is_dictionary(kind) else kind


def read_feather(content: bytes) -> Grid:
    """The table in an Arrow file or stream."""
    try:
        is_old = content.startswith(b"FEA1")
        table = feather.read_table(pa.BufferReader(content)) if is_old else _measured(content)
        for column in table.columns:  # A date64 may keep its time of day, against the letter.
            column.validate(full=column.type != pa.date64())
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"The Feather file is damaged ({error}). Save it again.") from None
    table = table.drop_columns([name for name in table.column_names if name.startswith(_INDEX)])
    check_size(table.num_rows, table.num_columns)
    categories = {each.name for each in table.schema if pa.types.is_dictionary(each.type)}
    return _arrow_grid(table, categories)


def _measured(content: bytes) -> pa.Table:
    """The rows are counted in the first column alone, before the others are unpacked."""
    is_stream = content.startswith(b"\xff")
    open_ = pa.ipc.open_stream if is_stream else pa.ipc.open_file
    width = len(open_(content).schema)
    check_size(1, width)
    narrow = open_(content, options=pa.ipc.IpcReadOptions(included_fields=[0]))
    batches = narrow if is_stream else map(narrow.get_batch, range(narrow.num_record_batches))
    check_size(sum(len(batch) for batch in batches), width)
    return open_(content).read_all()


def _arrow_grid(table: pa.Table, categories: set[str], rows_before: int = 0) -> Grid:
    """The table with numbers as they are stored, and all else as text."""
    kinds = list(enumerate(table.schema.types))
    binary = {j for j, kind in kinds if _holds_files(kind)}
    columns = [
        _numbers_or_text(pc.struct_field(column, "path") if j in binary else column)
        for j, column in enumerate(table.columns)
    ]
    return Grid(
        table.column_names,
        columns,
        range(rows_before + 1, rows_before + table.num_rows + 1),
        stored_numbers={j for j, kind in kinds if pa.types.is_decimal(kind)},
        categories={j for j, name in enumerate(table.column_names) if name in categories},
        stored=dict(enumerate(table.columns)),
        binary=binary,
        lists={j for j, kind in kinds if "list" in str(kind).partition("<")[0]},
        zones={j: kind.tz for j, kind in kinds if pa.types.is_timestamp(kind) and kind.tz},
        ticks={j: _TICKS[kind.unit] for j, kind in kinds if pa.types.is_duration(kind)},
        unit_of_rows="row",
    )


def _holds_files(kind: pa.DataType) -> bool:
    """Whether a column holds files, as Hugging Face's data sets hold their images."""
    return pa.types.is_struct(kind) and {part.name for part in kind} == {"bytes", "path"}


def _numbers_or_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if pa.types.is_dictionary(column.type):
        column = pa.chunked_array([chunk.dictionary_decode() for chunk in column.chunks])
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        return column
    if column.type == pa.date64():
        column = column.cast(pa.timestamp("ms"))
    try:
        return column.cast(pa.large_string()).fill_null("")
    except pa.ArrowException:
        texts = ["" if cell is None else str(cell) for cell in column.to_pylist()]
        return pa.chunked_array([texts], pa.large_string())

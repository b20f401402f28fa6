"""JSON and JSON Lines, in the shapes that pandas, R and web services write."""

import json
import re
from typing import Any

import pandas as pd

from fairminmax.encoders.table.cells.grid import Grid, check_size, text_cells
from fairminmax.errors import InputError

_BETWEEN = re.compile(r"(?:\s|(?://|#|```)[^\r\n]*)+")  # Comments, and Markdown's code fences.
_SHAPES = (
    "Give a list of records, such as "
    '[{"age": 31, "paid": "yes"}, ...], or one such record on each line.'
)


def read_json(text: bytes, notes: list[str]) -> Grid:
    """The table in UTF-8 `text`. A nested object gives columns such as "address.city"."""
    try:
        documents = _documents(text.decode())
        columns = _columns(documents[0], notes) if len(documents) == 1 else _of_rows(documents)
    except json.JSONDecodeError as error:
        raise InputError(
            f"Line {error.lineno} is not valid JSON ({error.msg}, at character {error.colno}). "
            "Correct it, or save the file again."
        ) from None
    except RecursionError:
        raise InputError(f"The JSON is nested too deeply to be a table. {_SHAPES}") from None
    rows = len(next(iter(columns.values()), ()))
    check_size(rows, len(columns))
    cells = [text_cells(pd.Series(map(_text, each), dtype=object)) for each in columns.values()]
    grid = Grid(list(columns), cells, range(1, rows + 1), unit_of_rows="row")
    grid.stored_numbers = {j for j, each in enumerate(columns.values()) if float in map(type, each)}
    grid.stored = {j: each for j, each in enumerate(columns.values()) if list in map(type, each)}
    grid.lists = set(grid.stored)
    return grid


def _documents(text: str) -> list[Any]:
    """The JSON values that follow one another in `text`."""
    decoder, at = json.JSONDecoder(), 0
    documents: list[Any] = []
    while True:
        at = found.end() if (found := _BETWEEN.match(text, at)) else at
        if at == len(text):
            return documents
        document, at = decoder.raw_decode(text, at)
        documents.append(document)


def _columns(document: Any, notes: list[str]) -> dict[str, list[Any]]:
    if isinstance(document, list):
        return _of_rows(document)
    values = list(document.values())
    if isinstance(document.get("columns"), list) and _is_list_of(list, document.get("data")):
        return _of_rows([list(map(str, document["columns"])), *document["data"]])
    tables = [key for key, value in document.items() if _is_list_of(dict, value)]
    if len(tables) > 1:
        raise InputError(f"The JSON holds several tables, under {tables}. Keep only one.")
    if tables:
        notes.append(f"The records under {tables[0]!r} were read, and the rest was skipped.")
        return _of_rows(document[tables[0]])
    if _is_list_of(list, values):
        if len(set(map(len, values))) > 1:
            raise InputError(f"The JSON's lists differ in length, so they are no table. {_SHAPES}")
        return dict(document)
    if not _is_list_of(dict, values):
        return _of_rows([document])
    # An object of objects. Rows are what is numbered, or else what there are more of.
    outer, inner = (all(map(str.isdigit, keys)) for keys in (document, values[0]))
    if outer if outer != inner else len(values) > len(values[0]):
        return _of_rows(values)
    rows = list(dict.fromkeys(row for column in values for row in column))
    return {name: [column.get(row) for row in rows] for name, column in document.items()}


def _of_rows(rows: list[Any]) -> dict[str, list[Any]]:
    if _is_list_of(list, rows):
        names = rows[0]
        if not _is_list_of(str, names) or len(set(map(len, rows))) > 1:
            raise InputError(f"The JSON's rows are no list of names and equal rows. {_SHAPES}")
        return {name: [row[j] for row in rows[1:]] for j, name in enumerate(names)}
    if rows and not _is_list_of(dict, rows):
        raise InputError(f"The JSON is not a table. {_SHAPES}")
    records = [_flat(row) if dict in map(type, row.values()) else row for row in rows]
    names = dict.fromkeys(name for record in records for name in record)
    check_size(len(records), len(names))
    return {name: [record.get(name) for record in records] for name in names}


def _flat(record: dict[str, Any]) -> dict[str, Any]:
    flat = {}
    for name, value in record.items():
        if isinstance(value, dict):
            flat.update({f"{name}.{key}": item for key, item in _flat(value).items()})
        else:
            flat[name] = value
    return flat


def _is_list_of(kind: type, value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(v, kind) for v in value)


def _text(value: Any) -> str | None:
    if value is None or isinstance(value, str):
        return value
    return json.dumps(value, ensure_ascii=False) if isinstance(value, list | dict) else str(value)

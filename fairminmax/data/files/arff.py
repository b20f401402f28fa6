"""Weka's ARFF files.

The libraries for it stop at a value that the header does not declare, which published files such
as the law school data have, and SciPy's reads neither strings nor sparse rows.
"""

import re
from collections.abc import Iterator
from datetime import datetime

import pyarrow as pa

from fairminmax.data.files.table_layout import Row, gather
from fairminmax.encoders.table.cells.grid import Grid, check_size, check_width
from fairminmax.errors import InputError
from fairminmax.groups.spellings import MISSING_WORDS, fold

_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(\S.*)", re.IGNORECASE)
_TOKEN = re.compile(rf"{_QUOTED}|%.*|[,{{}}]|[^,\t{{}}%\s][^,\t{{}}%]*")
_SPARSE_ENTRY = re.compile(rf"(\d+)\s+({_QUOTED}|[^,}}]*)")
_NUMERIC = ("numeric", "real", "integer")
_DATE_CODES = {
    **{"y": "%Y", "yy": "%y", "M": "%m", "MMM": "%b", "MMMM": "%B", "d": "%d", "E": "%a"},
    **{"EEEE": "%A", "H": "%H", "h": "%I", "a": "%p", "m": "%M", "s": "%S", "S": "%f"},
    **{"Z": "%z", "X": "%z"},
}


def read_arff(text: bytes) -> Grid:
    """The table in UTF-8 `text`. Nominal attributes are categories."""
    numbered = enumerate((line.decode().strip() for line in text.splitlines()), 1)
    lines = ((number, line) for number, line in numbered if line and line[0] != "%")
    names, types = [], []
    for number, line in lines:
        if line.lower().startswith("@data"):
            break
        if found := _ATTRIBUTE.match(line):
            names.append(_unquoted(found[1]))
            types.append(found[2])
        elif not line.lower().startswith("@relation"):
            raise InputError(f"Line {number} of the ARFF header is no @attribute. Correct it.")
    if any(kind.lower().startswith("relational") for kind in types):
        raise InputError("Relational ARFF attributes hold tables of their own. Flatten them first.")
    check_width(len(names))
    # A sparse row leaves out zeros, and the first value of each nominal attribute.
    zeros = [_values(kind[1:])[0] if kind[0] == "{" else "0" for kind in types]
    grid = gather(names, _rows(lines, zeros)) if names else Grid([], [], ())
    check_size(len(grid.lines), len(names))
    grid.categories = {j for j, kind in enumerate(types) if kind[0] == "{"}
    grid.stored_numbers = {j for j, kind in enumerate(types) if kind.lower().startswith(_NUMERIC)}
    for j, kind in enumerate(types):
        if kind[0] == "{" and any(fold(v) in MISSING_WORDS - {"", "?"} for v in _values(kind[1:])):
            grid.declared_values.add(j)
        elif kind.lower().startswith("date") and (form := _unquoted(kind[4:])):
            grid.columns[j] = _dates(grid, j, form)
    return grid


def _dates(grid: Grid, j: int, form: str) -> pa.ChunkedArray:
    """The column in ISO form, given the pattern that Java's SimpleDateFormat would read it by."""
    parts = [found[0] for found in re.finditer(r"'[^']*'|([A-Za-z])\1*|.", form)]
    codes = [
        _DATE_CODES.get(part[:4], _DATE_CODES.get(part[0])) if part[0].isalpha() else
        part.strip("'").replace("%", "%%")
        for part in parts
    ]  # fmt: skip
    if None in codes or not {"y", "M"} <= {part[0] for part in parts}:
        return grid.columns[j]  # Such as a time of day alone.
    pattern, encoded = (
        "".join(map(str, codes)),
        grid.columns[j].combine_chunks().dictionary_encode(),
    )
    written = []
    for code, text in enumerate(encoded.dictionary.to_pylist()):
        try:
            written.append(text and datetime.strptime(text, pattern).isoformat(" "))
        except ValueError:
            line = grid.lines[encoded.indices.index(code).as_py()]
            raise InputError(
                f"On line {line}, {text[:40]!r} in column {grid.names[j]!r} is no date of the "
                f"declared form {form!r}. Correct the value or the header."
            ) from None
    return pa.chunked_array([pa.array(written, pa.large_string()).take(encoded.indices)])


def _rows(lines: Iterator[tuple[int, str]], zeros: list[str]) -> Iterator[Row]:
    for number, line in lines:
        if line[0] == "{":
            given = {int(j): _unquoted(value) for j, value in _SPARSE_ENTRY.findall(line)}
            cells = [given.pop(j, zero) for j, zero in enumerate(zeros)] + list(given.values())
        else:
            cells = _values(line)
        if len(cells) == len(zeros) + 1 and not cells[-1]:
            cells.pop()
        if len(cells) != len(zeros):
            raise InputError(
                f"Line {number} has {len(cells)} values, but the header declares {len(zeros)} "
                "attributes. Put quotes around values that hold a comma."
            )
        yield number, cells


def _values(line: str) -> list[str]:
    """The values of a row, up to a comment or to the braces around the row's weight."""
    values, expected = [], True
    for token in _TOKEN.findall(line):
        if token[0] in "%{}":
            break
        if token != "," or expected:
            values.append("" if token == "," else _unquoted(token))
        expected = token == ","
    return values or [""]


def _unquoted(token: str) -> str:
    token = token.strip()
    if len(token) > 1 and token[0] == token[-1] and token[0] in "'\"":
        escapes = {"n": "\n", "t": "\t", "r": "\r"}
        return re.sub(r"\\(.)", lambda found: escapes.get(found[1], found[1]), token[1:-1])
    return "" if token == "?" else token

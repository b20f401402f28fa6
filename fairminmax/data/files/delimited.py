"""Text whose cells are separated by commas, semicolons, tabs, bars or spaces."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, islice, takewhile
from typing import Any

from fairminmax.data.files.encodings import Blocks
from fairminmax.data.files.table_layout import SAMPLE_ROWS, Keep, Row, build_grid
from fairminmax.encoders.table.cells.grid import Grid
from fairminmax.errors import InputError
from fairminmax.groups.spellings import column_key

LONGEST_CELL = 2**26  # A quote that is never closed must not take all memory.
_DELIMITERS = "\t;|,"  # On a tie the earlier wins: commas also occur in numbers and in text.
_NO_DELIMITER = "\x1f"
_NAMED = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " "}
_R_START = re.compile(r'("[^"\r\n]*"\t)*"[^"\r\n]*"\r?\n"1"\t')  # R's decimal mark is a point.
_EXCEL_HINT = re.compile(r'"?sep=([^\r\n])"?(?=[\r\n])', re.IGNORECASE)
# R puts a backslash before a quote. Many TSV files quote nothing, so that a quote is a character
# like any other. Elsewhere quotes inside a value ("Big" Al) are harmless if closed on their line.
_STRICT: dict[str, Any] = {"strict": True}
_ESCAPED, _UNQUOTED = _STRICT | {"escapechar": "\\"}, _STRICT | {"quoting": csv.QUOTE_NONE}
_LENIENT = _STRICT | {"strict": False}


def read_delimited(
    text: Blocks,
    delimiter: str | None,
    header_row: int | None,
    notes: list[str],
    expected: Collection[str] = (),
    keep: Keep | None = None,
) -> Grid:
    """The table in UTF-8 `text`. Names that it is `expected` to have tell a header from a title."""
    sample = list(islice(_lines(text), SAMPLE_ROWS))
    if hint := _EXCEL_HINT.match("".join(sample[:1])):
        sample[0], delimiter = "\n", delimiter or hint[1]
    with _long_cells():
        guessed = delimiter is None
        if guessed and _has_only(expected, sample[max((header_row or 1) - 1, 0) :]):
            delimiter, header_row = _NO_DELIMITER, 1 if header_row is None else header_row
        elif delimiter is None:
            delimiter = _guess(sample)
        delimiter = _NAMED.get(delimiter.lower(), delimiter)
        if len(delimiter) != 1 or delimiter in '"\r\n':
            raise InputError(f"--delimiter must be one character, or 'tab'; got {delimiter!r}.")
        may_be_unquoted = delimiter in "\t" + _NO_DELIMITER and '"' not in "".join(sample[:1])
        for dialect in _STRICT, _ESCAPED, *[_UNQUOTED] * may_be_unquoted, _LENIENT:
            found: list[str] = []
            lines = chain(sample[:1], islice(_lines(text), 1, None))
            rows = _rows(lines, delimiter, dialect, _usual_width(sample, delimiter), found)
            try:
                if header_row != 0:
                    rows = _without_row_names(rows, delimiter, header_row or 1, found)
                is_one = delimiter == _NO_DELIMITER
                grid = build_grid(rows, header_row, found, keep, is_one_column=is_one)
                break
            except csv.Error:
                continue
    notes += found
    if dialect is _UNQUOTED:
        notes.append('The quotes (") do not enclose cells, so they were read as part of the text.')
    if guessed and delimiter == " ":
        notes.append("The columns were split at spaces. For another separator, give --delimiter.")
    if len(grid.names) == 1 and delimiter != _NO_DELIMITER:
        notes.append("Only one column was found. If there are more, give --delimiter.")
    is_from_r = _R_START.match("".join(sample[:2])) is not None
    grid.points_are_decimal = delimiter in ", " + _NO_DELIMITER or is_from_r
    return grid


@contextmanager
def _long_cells() -> Iterator[None]:
    usual = csv.field_size_limit(LONGEST_CELL)
    try:
        yield
    finally:
        if usual != LONGEST_CELL:  # Otherwise another thread will put it back.
            csv.field_size_limit(usual)


def _lines(text: Blocks) -> Iterator[str]:
    def whole_lines() -> Iterator[bytes]:
        rest = b""
        for block in text():
            end = max(block.rfind(b"\n"), block.rfind(b"\r", 0, -1)) + 1
            if end:
                yield rest + block[:end]
            rest = block[end:] if end else rest + block
            if len(rest) > LONGEST_CELL:
                raise InputError(
                    f"A line is longer than {LONGEST_CELL:,} bytes, which is the limit. Save the "
                    "table as Parquet."
                )
        yield rest

    parts = (io.TextIOWrapper(io.BytesIO(part), "utf-8", newline="") for part in whole_lines())
    return chain.from_iterable(parts)


def _usual_width(sample: list[str], delimiter: str) -> int:
    widths = Counter(line.count(delimiter) + 1 for line in sample if line.strip())
    return max(widths, key=widths.__getitem__, default=1)


def _rows(
    lines: Iterator[str], delimiter: str, dialect: dict[str, Any], width: int, notes: list[str]
) -> Iterator[Row]:
    """The rows. `csv.Error` says that the file has another dialect."""
    reader = csv.reader(
        _spaced(lines) if delimiter == " " else lines,
        delimiter=delimiter,
        skipinitialspace=True,
        **dialect,
    )
    line, is_unquoted, has_told = 1, dialect is _UNQUOTED, False
    try:
        for cells in reader:
            if reader.line_num > line:
                if dialect is _LENIENT:
                    _check_closed(cells, delimiter)
                if not has_told and _spans_rows(cells, delimiter, width):
                    if delimiter == "\t":
                        raise csv.Error
                    has_told = True
                    notes.append(
                        f'A quote (") joins lines {line} to {reader.line_num} into one row, though '
                        "each looks like a row. If it is a stray quote, remove it."
                    )
            elif is_unquoted and len(cells) != width and '"' in "".join(cells):
                raise csv.Error
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        if dialect is not _LENIENT:
            raise
        raise InputError(
            f'Line {line} opens a quote (") that is not closed. Close or remove the quote.'
        ) from None


def _spans_rows(cells: list[str], delimiter: str, width: int) -> bool:
    """Whether each line of a row with line ends in its cells would be a row without the quotes."""
    lines = filter(None, re.split("[\r\n]", delimiter.join(cells)))
    counts = [line.count(delimiter) + 1 for line in lines]
    # Two lines of prose may well have a comma each, but hardly a tab.
    is_telling = width > 1 and len(counts) > (1 if delimiter == "\t" or width > 3 else 3)
    return is_telling and set(counts) == {width}


def _has_only(expected: Collection[str], sample: list[str]) -> bool:
    """Whether the first line is the one `expected` name, and no title above the true header."""
    names = {column_key(name) for name in expected}
    if len(names) != 1 or not sample or column_key(sample[0].strip().strip('"')) not in names:
        return False
    rows = (cells for delimiter in _DELIMITERS for cells in _parsed(sample[1:6], delimiter))
    return not any(len(cells) > 1 and names & set(map(column_key, cells)) for cells in rows)


def _parsed(sample: list[str], delimiter: str) -> list[list[str]]:
    try:
        return list(csv.reader(sample, delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []


def _spaced(lines: Iterable[str]) -> Iterator[str]:
    """Lines whose columns are lined up with spaces and tabs, with only spaces between them."""
    return (line.replace("\t", " ").replace("\xa0", " ").strip() + "\n" for line in lines)


def _without_row_names(
    rows: Iterator[Row], delimiter: str, header_row: int, notes: list[str]
) -> Iterator[Row]:
    """R's write.table starts each row with a name, and gives that column none in the header."""
    sample = list(islice(rows, SAMPLE_ROWS))
    filled = [(line, cells) for line, cells in sample if line >= header_row and any(cells)]
    header, body = (filled[0][1], [cells for _, cells in filled[1:]]) if filled else ([], [])
    names = [cells[0] for cells in body]
    counted = names == [str(number + 1) for number in range(len(body))]
    if (
        len(header) < 2
        or {len(cells) for cells in body} != {len(header) + 1}
        or not any(cells[-1] for cells in body)
        or len(set(names)) < len(names)
        or not (counted or delimiter in " \t")
    ):
        yield from chain(sample, rows)
        return
    numbered = all(map(str.isdigit, names))
    fate = "were skipped" if numbered else "are the column 'row name'"
    notes.append(f"The rows start with names, as R writes them; these {fate}.")
    for line, cells in chain(sample, rows):
        if line == filled[0][0]:
            yield line, cells if numbered else ["row name", *cells]
        else:
            yield line, cells[numbered:]


def _check_closed(cells: list[str], delimiter: str) -> None:
    """In a file with faulty quotes, a cell that spans separators and lines has swallowed rows."""
    if len(cells) == 1 or any(delimiter in cell and re.search("[\r\n]", cell) for cell in cells):
        raise csv.Error


def _guess(sample: list[str]) -> str:
    """The separator that gives the longest run of rows of like width."""
    filled = [line for line in sample if line.strip()]
    has_quotes = any('"' in line for line in filled[1:]) and '"' not in filled[0]
    if has_quotes and "\t" in filled[0] and len({line.count("\t") for line in filled}) == 1:
        return "\t"  # Whatever stray quotes would make of the lines.

    def run(delimiter: str) -> int:
        rows = _parsed(sample, delimiter)
        widths = [len(cells) for cells in rows if "".join(cells).strip()]
        common = Counter(width for width in widths if width > 1).most_common(1)
        if not common or 3 * sum(width > 1 for width in widths) < len(widths):
            return 0
        start = widths.index(common[0][0])
        above = takewhile(lambda width: width > 1, reversed(widths[:start]))
        return sum(width > 1 for width in widths[start:]) + len(list(above))

    runs = {delimiter: run(delimiter) for delimiter in _DELIMITERS}
    best = max(runs, key=runs.__getitem__) if any(runs.values()) else ","
    best = " " if _is_spaced(sample, best) else best
    return "," if best != "," and _is_one_column(sample, best) else best


def _is_one_column(sample: list[str], rival: str) -> bool:
    """Whether a name heads a column of texts, and is no title above a table split by `rival`."""
    rows = _parsed(sample, ",")
    if len(rows) < 3 or any(len(cells) != 1 for cells in rows) or rival in rows[0][0]:
        return False
    # A title is followed by names, which recur nowhere below.
    names, *body = _parsed(sample[1:], rival)
    words = [(j, name) for j, name in enumerate(names) if re.search(r"[^\W\d]", name)]
    if names in body or len(words) < 2:
        return False
    return any(row[j : j + 1] == [name] for j, name in words for row in body)


def _is_spaced(sample: list[str], rival: str) -> bool:
    """Spaces are common inside values, so they must split all lines alike, and `rival` not."""
    lines = [line for line in sample if line.strip() and not line.startswith("#")]
    try:
        widths = [
            len(row) for row in csv.reader(_spaced(lines), delimiter=" ", skipinitialspace=True)
        ]
        rivals = [len(row) for row in csv.reader(lines, delimiter=rival, skipinitialspace=True)]
    except csv.Error:
        return False
    # A title may stand above the table and a remark below it, and R's header is a name short.
    body = set(widths[1:] if len(widths) < 12 else widths[5:-3])
    if len(body) != 1 or body == {1}:
        return False
    header = next(j for j, width in enumerate(widths) if width >= max(*body, 3) - 1)
    if set(widths[header + 1 :][:4]) != body or len(rivals) < header + 2:
        return False
    # A line of words below the header may be the true header, or a value in a single column.
    has_figures = bool(re.search(r"\d", lines[header + 1]))
    if header and not (has_figures and len(widths) > header + 4):
        return False
    below = set(rivals[header + 1 :][:10])
    if rival == "\t" and (len(below) > 1 or below == {1}):  # Tabs that only line columns up.
        return True
    return rivals[header] == 1 and (rivals[header + 1] == 1 or has_figures)

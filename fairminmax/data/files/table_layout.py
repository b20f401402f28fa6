"""Finding the table among a file's rows: its header, its body, and what is neither."""

import math
import re
from array import array
from bisect import bisect
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice

import numpy as np
import pyarrow as pa

from fairminmax.encoders.table.cells.grid import Grid, check_width
from fairminmax.errors import InputError
from fairminmax.groups.spellings import MISSING_WORDS, NO_ANSWER_WORDS, NO_NUMBER_WORDS, fold

Row = tuple[int, list[str]]  # The line on which the row starts, and its cells.
Keep = Callable[[list[str], Iterator[Row]], Grid]  # Takes the names, and all rows of the body.
SAMPLE_ROWS = 200
_NO_NUMBER = NO_NUMBER_WORDS | NO_ANSWER_WORDS
_CELLS_AT_ONCE, _BYTES_AT_ONCE, _FEWEST_AT_ONCE = 2**18, 2**22, 64
_FIGURE = re.compile(r"[-+(]?[$€£]?[.,]?\d[\d.,:/ T-]*(e[-+]?\d+)?[%)]?", re.IGNORECASE)
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|totale|totaal|somme|suma):?")
_REMARK = re.compile(r"```|#|\*|(source|notes?)\b|\(\d+ rows", re.IGNORECASE)


def build_grid(
    rows: Iterable[Row],
    header_row: int | None,
    notes: list[str],
    keep: Keep | None = None,
    *,
    is_one_column: bool = False,
) -> Grid:
    """The table in `rows`. Whatever is left out is noted, and empty rows are counted."""
    blanks = _Blanks()
    filled = blanks.skipped(rows, header_row or 0, is_one_column)
    sample = list(islice(filled, 1))
    if not sample:
        where = f" from line {header_row} on" if header_row else ""
        raise InputError(f"The file is empty{where}. It needs a header and at least one row.")
    check_width(_extent(sample[0][1]))
    sample += islice(filled, SAMPLE_ROWS)
    if header_row == 0:
        names = [f"column_{j + 1}" for j in range(max(_extent(cells) for _, cells in sample))]
    else:
        place = 0 if header_row else _find_header(sample)
        if place:
            notes.append(f"The header is on line {sample[place][0]}; what is above it was skipped.")
        (blanks.header, names), sample = sample[place], sample[place + 1 :]
    check_width(_extent(names))
    if len(sample) > 2 and _holds_units(sample[0][1], sample[1:]):
        notes.append(f"Line {sample.pop(0)[0]} gives units, not data, and was skipped.")
    for _ in range(2):  # Survey tools write one or two such rows.
        if len(sample) > 5 and _holds_wording(sample[0][1], sample[1:]):
            line, cells = sample.pop(0)
            notes.append(
                f"Line {line} describes the columns ({max(cells, key=len)[:40]!r}). It is not "
                "data, and was skipped."
            )
    body = _without_footer(chain(sample, filled), notes)
    grid = (keep or gather)(names, _squared(body, names, notes))
    if not grid.lines:
        raise InputError("The file has a header but no rows below it.")
    grid.blank_lines = blanks.below_header()
    return grid


class _Blanks:
    """The lines of rows that hold nothing. Empty lines at the end of a file are no rows."""

    def __init__(self) -> None:
        self.header, self._last, self._lines = 0, 0, array("q")

    def skipped(self, rows: Iterable[Row], start: int, is_one_column: bool) -> Iterator[Row]:
        for row in rows:
            line, cells = row
            if line < start:
                continue
            if cells:
                self._last = line
            # In a single column, "" is how a row with no value is written.
            if cells and (is_one_column or cells[0].strip() or "".join(cells).strip()):
                yield row
            else:
                self._lines.append(line)

    def below_header(self) -> Sequence[int]:
        return self._lines[bisect(self._lines, self.header) : bisect(self._lines, self._last)]


def _extent(cells: list[str]) -> int:
    return next((j + 1 for j in reversed(range(len(cells))) if cells[j].strip()), 0)


def _is_figure(cell: str) -> bool:
    return bool(_FIGURE.fullmatch(cell.strip()))


def _recurring(cells: list[str], below: list[Row]) -> list[str]:
    """Those of a row's cells that come again in their column, other than in a copy of the row."""
    others = [row for _, row in below if row != cells]
    return [
        cell
        for j, cell in enumerate(cells[:200])
        if cell.strip() and any(row[j : j + 1] == [cell] for row in others)
    ]


def _find_header(sample: list[Row]) -> int:
    """The first row as wide as the table, unless it only groups the names in the next."""
    counts = [sum(bool(cell.strip()) for cell in cells) for _, cells in sample]
    usual = sorted(counts)[len(counts) * 3 // 4]
    wide = [
        place
        for place, count in enumerate(counts)
        if 2 * count > usual or (2 * count == usual == _extent(sample[place][1]))
    ]
    header = wide[0]
    for place in wide[1:10]:
        cells = sample[place][1]
        if any(map(_is_figure, cells)) or _recurring(cells, sample[place + 1 :]):
            if counts[place] >= usual:
                break
        elif len(set(cells) - {""}) > len(set(sample[header][1]) - {""}):
            header = place
    line, cells = sample[header]
    words = [cell for cell in _recurring(cells, sample[header + 1 :]) if not _is_figure(cell)]
    figures = [cell.strip() for cell in cells if _is_figure(cell)]
    names_like = all(map(str.isdigit, figures)) and figures == sorted(set(figures), key=int)
    if 2 * (len(words) + len(figures)) > counts[header] and (words or not names_like):
        raise InputError(
            f"Line {line} looks like data, not like column names ({(words + figures)[0].strip()!r}"
            f"). Give the header's line with --header-row, or --header-row 0 if there is none."
        )
    return header


def _holds_units(cells: list[str], below: list[Row]) -> bool:
    """Whether a row has nothing but words in brackets, or words above columns of figures."""
    given = {j: cell.strip() for j, cell in enumerate(cells) if fold(cell) not in MISSING_WORDS}
    rows = [row for _, row in below]
    return bool(given) and all(
        not _is_figure(cell) and (cell[0] + cell[-1] in ("()", "[]") or _all_figures(rows, j))
        for j, cell in given.items()
    )


def _holds_wording(cells: list[str], below: list[Row]) -> bool:
    """Whether a row holds a survey's questions: all words, unlike anything below them."""
    given = {j: cell.strip() for j, cell in enumerate(cells) if fold(cell) not in MISSING_WORDS}
    if len(given) < 2 or any(map(_is_figure, given.values())):
        return False
    if any(fold(cell) not in MISSING_WORDS for cell in _recurring(cells, below)):
        return False
    later = [row for _, row in below[1:]]
    above_figures = sum(_all_figures(later, j) and fold(given[j]) not in _NO_NUMBER for j in given)
    wordy = sum(" " in cell for cell in given.values())
    questions = sum(cell.endswith("?") or cell.startswith('{"') for cell in given.values())
    return 2 * questions >= len(given) or above_figures >= (1 if 2 * wordy > len(given) else 2)


def _all_figures(rows: list[list[str]], j: int) -> bool:
    column = [row[j] for row in rows if j < len(row) and fold(row[j]) not in MISSING_WORDS]
    return bool(column) and all(map(_is_figure, column))


def _without_footer(rows: Iterator[Row], notes: list[str]) -> Iterator[Row]:
    """The rows, without remarks and a row of totals at the end."""
    held: list[Row] = []
    for row in rows:
        held.append(row)
        if len(held) > 1000:
            yield from held[:-20]
            del held[:-20]
    end = len(held)
    while end > 1 and _extent(held[end - 1][1]) == 1:
        end -= 1
    if end < len(held) and _extent(held[end - 1][1]) > 1:
        (line, cells), previous = held[end], held[end - 1][0]
        if _REMARK.match(cells[0].strip()) or (line > previous + 1 and " " in cells[0].strip()):
            notes.append(f"The remark on line {line}, below the table, was skipped.")
            del held[end:]
    if len(held) > 2:
        line, cells = held[-1]
        words = [fold(cell) for cell in cells if cell.strip() and not _is_figure(cell)]
        totals = len(words) == 1 and _TOTAL.fullmatch(words[0])
        if totals and not any(words[0] in map(fold, row) for _, row in held[:-1]):
            notes.append(f"Line {held.pop()[0]} holds totals, and was skipped.")
    yield from held


def _squared(rows: Iterator[Row], names: list[str], notes: list[str]) -> Iterator[Row]:
    """The rows, each as wide as the header, without repeats of the header."""
    width, needed = len(names), _extent(names)
    counts, first = Counter[str](), dict[str, int]()
    for line, cells in rows:
        oddity = "repeat the header and were skipped" if cells == names else None
        if len(cells) != width:
            if _extent(cells) > width:
                raise InputError(
                    f"Line {line} has {_extent(cells)} cells but the header has {width}; the first "
                    f"extra one is {cells[width][:40]!r}. Put quotes around values that hold the "
                    "separator, or name the separator with --delimiter or the header's line with "
                    "--header-row."
                )
            if len(cells) < needed:
                oddity = "have fewer cells than the header; the last ones count as missing"
            cells = (cells + [""] * width)[:width]
        if oddity:
            counts[oddity] += 1
            first.setdefault(oddity, line)
        if cells != names:
            yield line, cells
    notes.extend(f"{n:,} row(s), from line {first[what]}, {what}." for what, n in counts.items())


def gather(
    names: list[str], rows: Iterator[Row], most_rows: float = math.inf, most_bytes: float = math.inf
) -> Grid:
    """Turn rows into Arrow columns a batch at a time, so that few cells are Python objects."""
    width, size, at_once = len(names), 0, _FEWEST_AT_ONCE
    chunks: list[list[pa.Array]] = [[] for _ in names]
    lines = array("q")
    while size < most_bytes:
        cells: list[str] = []
        for line, row in islice(rows, int(min(at_once, most_rows - len(lines)))):
            lines.append(line)
            cells += row
        if not cells:
            break
        batch = pa.array(cells, pa.large_string())
        for j, column in enumerate(chunks):
            column.append(batch.take(np.arange(j, len(cells), width)))
        size += batch.nbytes
        fitting = min(_CELLS_AT_ONCE // width, _BYTES_AT_ONCE * len(lines) // size)
        at_once = max(_FEWEST_AT_ONCE, fitting)
    return Grid(names, [pa.chunked_array(c, pa.large_string()) for c in chunks], lines)

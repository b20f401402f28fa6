"""CSV that is safe to open in a spreadsheet."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_NUMBER = r"[+-][$€£]?[\d., ]*(?:[eE][+-]?\d+)?[ %€]*"
_FORMULA_SIGN = "[-=+@\uff0d\uff1d\uff0b\uff20]"
# A spreadsheet set to another separator starts a new cell after a semicolon, a tab or a line end.
_FORMULA_START = re.compile(rf"(^|[;\t\n])(?=[\s\"]*{_FORMULA_SIGN})(?!\s*{_NUMBER}(?:$|;))")
_SUSPECT = rf"(^|[;\t\n])[^!#-~]*{_FORMULA_SIGN}|\r"
_TEXT = pa.large_string()


def csv_lines(table: pa.Table, separator: str = ",", *, header: bool = False) -> bytes:
    r"""The rows of a table of text and numbers in UTF-8, after its names if `header`.

    Text that a spreadsheet would run as a formula, in a cell or a column's name, gets an apostrophe
    before it. Negative numbers stay numbers.

    >>> csv_lines(pa.table({"note": ["=1+1", "-5", "a,b"]}), header=True).decode().split()
    ['note', "'=1+1", '-5', '"a,b"']
    """
    if header:
        names = pa.table([[name] for name in table.column_names], names=table.column_names)
        return csv_lines(names, separator) + csv_lines(table, separator)
    if not len(table):
        return b""
    # In a table of one column, an empty cell would be an empty line.
    needs_quotes = f'["\r\n{separator}]' + "|^$" * (table.num_columns == 1)
    cells = [_cells(column.combine_chunks(), needs_quotes) for column in table.columns]
    lines = _joined(*cells, separator)
    lists = pa.LargeListArray.from_arrays([0, len(lines)], lines)
    return bytes(pc.binary_join(lists, pa.scalar("\n", _TEXT))[0].as_buffer()) + b"\n"


def _cells(column: pa.Array, needs_quotes: str) -> pa.Array:
    if pa.types.is_floating(column.type):
        column = pc.if_else(np.isnan(np.asarray(column)), None, column)
    texts = column.cast(_TEXT).fill_null("")
    if pa.types.is_floating(column.type):  # 1.0, so that other programs read the same type.
        texts = _changed(texts, pc.match_substring_regex(texts, r"^-?\d+$"), "", ".0")
    elif not pa.types.is_integer(column.type):
        suspect = np.asarray(pc.match_substring_regex(texts, _SUSPECT))
        if suspect.any():
            suspect = suspect & ~np.asarray(pc.match_substring_regex(texts, r"^-[\d.]+$"))
            safe = pa.array([_disarm(text) for text in texts.filter(suspect).to_pylist()], _TEXT)
            texts = pc.replace_with_mask(texts, pa.array(suspect), safe)
    quoted = pc.match_substring_regex(texts, needs_quotes)
    if pc.any(quoted).as_py():
        texts = _changed(pc.replace_substring(texts, '"', '""'), quoted, '"', '"')
    return texts


def _changed(texts: pa.Array, which: pa.Array, before: str, after: str) -> pa.Array:
    return pc.if_else(which, _joined(before, texts, after, ""), texts)


def _joined(*parts: pa.Array | str) -> pa.Array:
    """Each row's parts, with the last part between them."""
    given = [pa.scalar(part, _TEXT) if isinstance(part, str) else part for part in parts]
    return pc.binary_join_element_wise(*given)


def _disarm(text: str) -> str:
    # Some readers start a row at a lone carriage return, even in quotes.
    return _FORMULA_START.sub(r"\1'", re.sub(r"\r(?!\n)", "\n", text) if "\r" in text else text)

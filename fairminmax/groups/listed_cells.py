"""Cells that name several groups: lists, or texts such as "women|Muslim"."""

import re
from collections.abc import Collection, Iterable
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.types import infer_dtype

from fairminmax.errors import InputError
from fairminmax.groups.spellings import distinct, level_key

# A tuple is one value: it is how people cross columns by hand.
_LISTS = list, set, frozenset, np.ndarray
_QUOTED = "'[^']*'|\"[^\"]*\""
# What Python, NumPy and JSON write for a list of words.
_PRINTED_LIST = re.compile(rf"[\[{{]\s*(({_QUOTED})[\s,]*)+[\]}}]")
# The later marks also stand inside single names, as in "Asian/Pacific Islander".
_SURE_SEPARATORS, _OTHER_SEPARATORS = "|;", ",/+"


def holds_lists(column: pd.Series) -> bool:
    """Whether any cell is a list, a set or an array."""
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.StringDtype | pd.CategoricalDtype):
        return False
    cells = column.to_numpy(dtype=object)
    is_mixed = infer_dtype(cells).startswith("mixed")
    return is_mixed and any(issubclass(kind, _LISTS) for kind in set(map(type, cells)))


def members(column: pd.Series) -> tuple[NDArray[np.int64] | None, pd.Series]:
    """All the values in a column's lists, after the row of each; None if it holds no lists.

    An empty list gives a missing value, and a cell that is no list gives itself.

    >>> rows, values = members(pd.Series([["a", "b"], [], "c"]))
    >>> rows.tolist(), values.tolist()
    ([0, 0, 1, 2], ['a', 'b', None, 'c'])
    """
    if not holds_lists(column):
        return None, column
    cells = [_items(cell) or [None] for cell in column.to_numpy(dtype=object)]
    values = pd.Series(list(chain.from_iterable(cells)), dtype=object, name=column.name)
    if holds_lists(values):
        raise InputError(
            f"The group column {column.name!r} holds lists inside lists. Give each row one flat "
            "list of its groups."
        )
    return np.repeat(np.arange(len(cells)), [len(cell) for cell in cells]), values


def without_members(column: pd.Series, values: Collection[Any]) -> pd.Series:
    """A column of lists, with these values taken out of each."""
    unwanted = set(map(level_key, values))
    return column.map(lambda cell: [v for v in _items(cell) if level_key(v) not in unwanted])


def _items(cell: Any) -> list[Any]:
    return list(cell) if isinstance(cell, _LISTS) else [cell]


def split_cells(frame: pd.DataFrame, separator: str | None) -> pd.DataFrame:
    """`frame` with each text made into a list. A printed list loses its brackets and quotes.

    >>> split_cells(pd.DataFrame({"about": ["a, b", "['c', 'a']", None]}), ",").about.tolist()
    [['a', 'b'], ['c', 'a'], []]
    """
    if separator is None:
        return frame
    if not isinstance(separator, str) or not separator:
        raise InputError(f"The group separator must be a text such as '|'; got {separator!r}.")
    frame = frame.copy()
    for name, column in list(frame.items()):
        if column.dtype.kind == "O" and not holds_lists(column):
            codes, values = distinct(column)
            parts = [_parts(v, separator) if isinstance(v, str) else [v] for v in values]
            frame[name] = np.fromiter([*parts, []], dtype=object)[codes]
    return frame


def _parts(text: str, separator: str) -> list[str]:
    text = text.strip()
    if level_key(text) is None:  # Such as "n/a".
        return [text]
    if _PRINTED_LIST.fullmatch(text):
        return [quoted[1:-1] for quoted in re.findall(_QUOTED, text)]
    if text[:1] + text[-1:] in ("[]", "{}"):
        text = text[1:-1]
    return [part.strip() for part in text.split(separator) if part.strip()]


def printed_list(values: Iterable[Any]) -> str | None:
    """The first of `values` that is a list of several words, written as text."""
    texts = (value for value in values if isinstance(value, str))
    return next((t for t in texts if _PRINTED_LIST.fullmatch(t) and len(_parts(t, ",")) > 1), None)


def joined_example(values: Iterable[Any]) -> tuple[str, str] | None:
    """A separator and a value that holds it, if a column's different values look joined.

    They do if a value's parts also stand alone, or stand in other places.

    >>> joined_example(["women", "women|Muslim"]), joined_example(["F|White", "M|White"])
    (('|', 'women|Muslim'), None)
    """
    texts = [value for value in values if isinstance(value, str)]
    if example := printed_list(texts):
        return ",", example
    for separator in _SURE_SEPARATORS + _OTHER_SEPARATORS:
        if not any(separator in text for text in texts):
            continue
        keys = {text: [level_key(part) for part in _parts(text, separator)] for text in texts}
        alone = {parts[0] for parts in keys.values() if len(parts) == 1} - {None}
        first = {parts[0] for parts in keys.values() if len(parts) > 1} - {None}
        is_sure = separator in _SURE_SEPARATORS
        for text, parts in keys.items():
            if len(parts) < 2 or not (is_sure or re.search(r"[^\W\d]", text)):  # Such as a date.
                continue
            # Crossed columns keep their places, though two of them may share codes such as 0 and 1.
            moved = any(part and len(part) > 3 and part in first for part in parts[1:])
            if moved or len(alone.intersection(parts)) >= (1 if is_sure else 2):
                return separator, text
    return None

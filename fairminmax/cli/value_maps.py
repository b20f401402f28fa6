"""`--map COLUMN:OLD=NEW`, and the note that suggests it."""

import re
import shlex
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from fairminmax._support.text import listed
from fairminmax.errors import InputError
from fairminmax.groups.listed_cells import holds_lists, members, split_cells
from fairminmax.groups.spellings import (
    as_numbers,
    column_key,
    count_levels,
    distinct,
    find_column,
    level_key,
    value_text,
)

# For each column, the new value of each old one, as they were typed.
ValueMaps: TypeAlias = Mapping[str, Mapping[str, str]]

_EQUALS = re.compile("(?<![<>])=")  # That of "<=50K" is part of a value.
_MOST_COMPARED = 200


def parse_maps(flags: Sequence[str] | None, columns: Any) -> dict[str, dict[str, str]]:
    """The values of --map, by the exact names of their columns.

    >>> parse_maps(["Sex:F=Female", "pay:<=50K=0", "a:b:12:00=noon"], ["sex", "pay", "a:b"])
    {'sex': {'F': 'Female'}, 'pay': {'<=50K': '0'}, 'a:b': {'12:00': 'noon'}}
    """
    maps: dict[str, dict[str, str]] = {}
    keys = {column_key(str(name)) for name in columns}
    for flag in flags or ():
        colons = [at for at, letter in enumerate(flag) if letter == ":"]
        end = max((at for at in colons if column_key(flag[:at]) in keys), default=flag.find(":"))
        values = _EQUALS.split(flag[end + 1 :])
        if end < 1 or len(values) != 2:
            raise InputError(
                f"--map takes a column, one old value and its new one, such as sex:F=Female; got "
                f"{flag!r}. Repeat the flag for more values."
            )
        old, new = map(str.strip, values)
        pairs = maps.setdefault(find_column(flag[:end], columns), {})
        if any(_key(each) == _key(old) and to != new for each, to in pairs.items()):
            raise InputError(f"--map gives {old!r} in {flag[:end]!r} two new values. Choose one.")
        pairs[old] = new
    return maps


def with_maps(frame: pd.DataFrame, maps: ValueMaps, separator: str | None = None) -> pd.DataFrame:
    """The frame with its values replaced, all at once. It may lack some of the columns.

    In a cell that is a list, or that `separator` parts, each value is replaced.
    """
    by_key, changed = {column_key(name): pairs for name, pairs in maps.items()}, {}
    for name in (name for name in frame if column_key(name) in by_key):
        rows, values = _values(frame[name], separator)
        values = _mapped(values, by_key[column_key(name)])
        if rows is not None:
            parts = np.split(values.to_numpy(object), np.flatnonzero(np.diff(rows)) + 1)
            cells: list[Any] = [list(part[pd.notna(part)]) for part in parts]
            if separator and not holds_lists(frame[name]):
                cells = [separator.join(map(value_text, cell)) or None for cell in cells]
            values = pd.Series(cells, frame.index, dtype=object)
        changed[name] = values
    return frame.assign(**changed)


def _values(column: pd.Series, separator: str | None) -> tuple[Any, pd.Series]:
    """As `members`. A column in which the separator never stands is left whole."""
    texts = () if holds_lists(column) else distinct(column)[1]
    if separator and any(separator in text for text in texts if isinstance(text, str)):
        column = split_cells(column.to_frame(), separator).iloc[:, 0]
    return members(column)


def unused_maps(
    frame: pd.DataFrame, maps: ValueMaps, separator: str | None = None
) -> dict[tuple[str, str], str]:
    """A sentence for each column and old value that no row has, which may be a slip."""
    sentences = {}
    for name in (name for name in maps if name in frame):
        column = _values(frame[name], separator)[1]
        values = distinct(column)[1]
        present = {*map(_key, values), *[""] * bool(column.isna().any())}
        for old in (old for old in maps[name] if _key(old) not in present):
            sentences[name, old] = (
                f"--map changed nothing for {old!r}, since no row of {name!r} has that value. It "
                f"has {listed(list(map(value_text, values)))}."
            )
    return sentences


def abbreviation_notes(groups: pd.DataFrame, separator: str | None = None) -> Iterator[str]:
    """A sentence for each group column in which one value looks like the short form of another.

    >>> next(abbreviation_notes(pd.DataFrame({"sex": ["F", "Female", "Male"]})))[-18:]
    '--map sex:F=Female'
    """
    for name, column in groups.items():
        levels = count_levels(_values(column, separator)[1])[1]
        titles = {key: title for key, title in levels.items() if key is not None}
        if len(titles) > _MOST_COMPARED:
            continue
        pairs = []
        for short in titles:
            longer = [key for key in titles if _abbreviates(short, key)]
            if len(longer) == 1:
                pairs.append((titles[short], titles[longer[0]]))
        if pairs:
            named = listed([f"{short!r} and {long!r}" for short, long in pairs])
            flags = (f"--map {shlex.quote(f'{name}:{short}={long}')}" for short, long in pairs[:5])
            yield (
                f"In {name!r}, these are different groups: {named}. If they are spellings of one, "
                f"give {' '.join(flags)}"
            )


def _abbreviates(short: str, long: str) -> bool:
    """Whether it is the start of a word, as "fem" is, or the initials of several, as "u.s" is."""
    letters, words = short.replace(".", ""), re.findall(r"[^\W\d_]+", long)
    if not letters.isalpha() or letters in words or len("".join(words)) < len(letters) + 2:
        return False
    initials = {"".join(word[0] for word in words if len(word) > least) for least in (0, 2)}
    return letters in initials or (
        len(words) == 1 and len(letters) <= 4 and long.startswith(letters)
    )


def _key(value: Any) -> str:
    return level_key(value) or value_text(value).casefold()


def _mapped(column: pd.Series, pairs: Mapping[str, str]) -> pd.Series:
    codes, values = distinct(column)
    texts = [*map(value_text, values), ""]
    # A new value is spelt as the column already spells it.
    spelt = {_key(text): text for text in texts}
    new_of = {_key(old): spelt.get(_key(new), new) for old, new in pairs.items()}
    result = pd.Series([new_of.get(_key(text), text) or None for text in texts], dtype=object)
    numbers, _ = as_numbers(result)
    is_numbers = all(
        text is None or (np.isfinite(number) and value_text(number) == text)
        for text, number in zip(result, numbers, strict=True)
    )
    rows = pd.Series((numbers if is_numbers else result.to_numpy())[codes], column.index)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return rows.astype("category")
    return rows.astype(np.int64) if is_numbers and (rows % 1 == 0).all() else rows

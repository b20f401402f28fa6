"""One sensitive column, as a list of levels."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fairminmax.errors import InputError
from fairminmax.groups.crossing import Levels
from fairminmax.groups.label_coder import class_keys, exact_key
from fairminmax.groups.listed_cells import joined_example, members
from fairminmax.groups.spellings import (
    NO_ANSWER_WORDS,
    as_numbers,
    count_levels,
    distinct,
    fold,
    is_numeric,
    level_codes,
    level_order,
    named_like_code,
    value_text,
)

MAX_GROUPS = 10_000
MAX_UNCUT_NUMBERS = 30


@dataclass(frozen=True)
class GroupColumn:
    """The levels of a column: its values, or its ranges between `cuts`; "missing" comes last.

    Attributes:
        keys: Each level's `level_key`, None for "missing". Empty for a column that is cut.
        titles: Each level in words, such as "sex=Female" or "age > 25".
    """

    name: str
    keys: list[str | None]
    titles: list[str]
    cuts: list[float]

    @classmethod
    def of_values(cls, name: str, column: pd.Series) -> Self:
        """A level for each value."""
        counts, spellings = count_levels(column)
        keys = sorted(counts, key=level_order)
        titles = [level_title(name, None if key is None else spellings[key]) for key in keys]
        return cls(name, keys, titles, [])

    @classmethod
    def of_classes(cls, name: str, column: pd.Series) -> Self:
        """A level for each class. Unlike groups, classes that are spelt differently stay apart."""
        values = distinct(column)[1]
        spellings: dict[str | None, str | None] = {None: None} if column.isna().any() else {}
        for key, value in zip(class_keys(values), values, strict=True):
            spellings[key] = None if key is None else value_text(value)
        keys = sorted(spellings, key=level_order)
        return cls(name, keys, [level_title(name, spellings[key]) for key in keys], [])

    @classmethod
    def of_ranges(cls, name: str, points: Any) -> Self:
        """A level for each range between `points`. A range includes its upper end."""
        try:
            cuts = np.unique(np.asarray(points, dtype=np.float64))
        except (TypeError, ValueError):
            cuts = np.array([np.nan])
        if not cuts.size or not np.isfinite(cuts).all():
            raise InputError(f"The cuts for {name!r} must be finite numbers, not {points!r}.")
        ends = [value_text(cut) for cut in cuts]
        between = [f"{low} < {name} <= {high}" for low, high in pairwise(ends)]
        titles = [f"{name} <= {ends[0]}", *between, f"{name} > {ends[-1]}", f"{name} missing"]
        return cls(name, [], titles, cuts.tolist())

    @property
    def missing_level(self) -> int | None:
        """The level of rows with no value, if there is one."""
        return len(self.titles) - 1 if self.cuts or None in self.keys else None

    @property
    def spellings(self) -> list[str]:
        """The values as their titles spell them."""
        titles = (title for key, title in zip(self.keys, self.titles, strict=False) if key)
        values = (title[len(self.name) + 1 :] for title in titles)
        return [value[1:-1] if ", " in value else value for value in values]

    @property
    def join_keys(self) -> list[str]:
        """Each level's part of a group's common key, in which the column's name plays no part."""
        return [key_part(key) for key in self.keys or [*_range_names(self.cuts), None]]

    def encode_classes(self, column: pd.Series) -> NDArray[np.int64]:
        """`encode`, for a column from `of_classes`."""
        level_of = {key: level for level, key in enumerate(self.keys)}
        codes, values = distinct(column)
        exact = np.array([*(level_of.get(exact_key(value), -1) for value in values), -1])[codes]
        return exact if (exact >= 0).all() else np.where(exact >= 0, exact, self.encode(column))

    def levels_in(self, cells: pd.Series) -> Levels:
        """`encode`, for cells that may be lists."""
        rows, values = members(cells)
        levels = self.encode(values)
        if rows is None:
            return Levels(levels)
        # A value counts once in its list, and a blank only where the list holds nothing else.
        filled = levels != self.missing_level
        kept, width = filled | (np.bincount(rows, filled)[rows] == 0), len(self.titles) + 1
        rows, levels = np.divmod(np.unique((rows * width + levels + 1)[kept]), width)
        return Levels(levels - 1, rows)

    def encode(self, column: pd.Series) -> NDArray[np.int64]:
        """Each row's level; -1 for a value that has none."""
        if not self.cuts:
            return level_codes(column, {key: level for level, key in enumerate(self.keys)})
        numbers, words = as_numbers(column)
        # "Unknown" is a missing value here. Other words, such as "90+", may be quantities.
        if words := [word for word in words if fold(word) not in NO_ANSWER_WORDS]:
            raise InputError(
                f"Column {self.name!r} cannot be cut, because {words[0]!r} is not a number. "
                "Replace it with a number or leave the cell empty, or do not cut this column."
            )
        # In float32 a value typed as 0.1 lies just above a cut at 0.1.
        cuts = np.array(self.cuts, dtype=np.float32 if column.dtype == np.float32 else np.float64)
        levels = np.searchsorted(cuts, numbers, side="left")
        return np.where(np.isnan(numbers), len(self.titles) - 1, levels).astype(np.int64)


def cut_into_ranges(column: pd.Series, points: Any) -> pd.Series:
    """Each number's range, as an ordered categorical. Missing values stay missing.

    >>> cut_into_ranges(pd.Series([25, 26, 70, None]), [25, 60]).tolist()
    ['<=25', '>25 and <=60', '>60', nan]
    """
    ranges = GroupColumn.of_ranges(str(column.name), points)
    levels = ranges.encode(column)
    levels[levels == ranges.missing_level] = -1
    named = pd.Categorical.from_codes(levels, pd.Index(_range_names(ranges.cuts)), ordered=True)
    return pd.Series(named, index=column.index, name=column.name)


def _range_names(cuts: list[float]) -> list[str]:
    ends = [value_text(cut) for cut in cuts]
    return [
        f"<={ends[0]}",
        *(f">{low} and <={high}" for low, high in pairwise(ends)),
        f">{ends[-1]}",
    ]


def level_title(name: str, value: str | None) -> str:
    """A column's part of a group's name, such as "sex=F", "income >50K" or "sex missing"."""
    if value is None:
        return f"{name} missing"
    if ", " in value:
        return f'{name}="{value}"'
    return f"{name} {value}" if value.startswith(("<", ">", "=")) else f"{name}={value}"


def key_part(key: str | None) -> str:
    """A level's key, escaped: "|" joins the parts, "?" is a missing value and "*" any value."""
    return "?" if key is None else re.sub(r"[\\|]|^[?*]$", r"\\\g<0>", key)


def check_groupable(name: str, column: pd.Series, values: Sequence[Any], insist: bool) -> None:
    """Refuse `values` that are quantities or ids; with `insist`, only if over the limit."""
    count = len(values)
    if count > MAX_UNCUT_NUMBERS and is_numeric(column) and not insist:
        numbers = np.asarray(values, dtype=np.float64)
        numbered = numbers.min() in (0, 1) and numbers.max() < 2 * count
        if not (np.all(numbers == np.floor(numbers)) and (numbered or named_like_code(name))):
            middle = float(f"{column.median():.3g}")
            raise InputError(
                f"The group column {name!r} holds {count:,} different numbers, too many for each "
                f"to be a group. Cut it into ranges, for example at {value_text(middle)}."
            )
    if count > MAX_GROUPS or (count > max(MAX_UNCUT_NUMBERS, 0.9 * len(column)) and not insist):
        hint = ""
        if joined := joined_example(values):
            hint = f" If a cell names several groups, give the group separator {joined[0]!r}."
        raise InputError(
            f"The group column {name!r} has {count:,} different values in {len(column):,} rows. "
            f"Choose a column whose values many rows share (at most {MAX_GROUPS:,} groups).{hint}"
        )

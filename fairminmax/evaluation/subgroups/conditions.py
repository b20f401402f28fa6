"""The conditions on one column of which a subgroup's rule is made."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fairminmax.groups.group_column import level_title
from fairminmax.groups.spellings import (
    as_numbers,
    count_levels,
    is_numeric,
    level_codes,
    named_like_code,
    value_text,
)

LEAST_ROWS = 15
_QUANTILES = (0.025, 0.05, *np.arange(0.1, 0.95, 0.1), 0.95, 0.975)
_MOST_LEVELS = 100
_MOST_NUMBERED_LEVELS = 30


@dataclass(frozen=True, eq=False)
class Condition:
    """A value or a range of one column.

    Attributes:
        codes, low, high: A row meets it if its code is from `low` to `high`.
        is_two_sided: Whether it is a range with both ends chosen, of which there are many.
        is_coarse: Whether the first pass tries it. The others only refine what that finds.
    """

    column: str
    text: str
    codes: NDArray[np.int16]
    low: int
    high: int
    is_two_sided: bool = False
    is_coarse: bool = True

    def met(self, rows: Any) -> NDArray[np.bool_]:
        codes: NDArray[np.int16] = self.codes[rows]
        return (self.low <= codes) & (codes <= self.high)


def conditions_on(column: pd.Series, searched: NDArray[Any]) -> Iterator[Condition]:
    """Its common values and its quantiles, as the `searched` rows have them."""
    name, is_date = str(column.name), column.dtype.kind == "M"
    is_quantity = is_date or (is_numeric(column) and not named_like_code(name))
    n_values = column.iloc[searched].nunique() if is_quantity else 0
    if n_values > 2:
        yield from _ranges(name, column, searched)
    if n_values > _MOST_NUMBERED_LEVELS:
        yield Condition(name, level_title(name, None), column.isna().to_numpy(np.int16), 1, 1)
        return
    counts, titles = count_levels(column.iloc[searched])
    common = sorted((key for key in counts if counts[key] >= LEAST_ROWS), key=lambda k: -counts[k])
    if common := common[:_MOST_LEVELS]:
        codes = level_codes(column, {key: k for k, key in enumerate(common)}).astype(np.int16)
        for k, key in enumerate(common):
            yield Condition(name, level_title(name, key and titles[key]), codes, k, k)


def _ranges(name: str, column: pd.Series, searched: NDArray[Any]) -> Iterator[Condition]:
    if column.dtype.kind == "M":
        numbers = as_numbers(column - column.min())[0]
    else:
        numbers = as_numbers(column)[0]
    known = searched[np.isfinite(numbers[searched])]
    order = known[np.argsort(numbers[known], kind="stable")]
    at = order[(np.array(_QUANTILES) * len(order)).astype(int)]
    if column.dtype.kind == "M":
        ends = {numbers[row]: value_text(column.iloc[row]) for row in at}
    else:  # A cut reads better, and loses nothing, at a hundredth of the column's spread.
        spread = np.ptp(numbers[at[2:-2]]) or np.ptp(numbers[known]) or 1
        cuts = (round(float(cut), max(2 - int(np.log10(spread) // 1), 0)) for cut in numbers[at])
        ends = {cut: value_text(cut) for cut in cuts}
    codes = np.where(np.isnan(numbers), -1, np.searchsorted(list(ends), numbers)).astype(np.int16)
    texts = list(ends.values())
    for k, text in enumerate(texts):
        yield Condition(name, f"{name} <= {text}", codes, 0, k)
        yield Condition(name, f"{name} > {text}", codes, k + 1, len(ends))
    for i, j in combinations(range(len(texts)), 2):
        between = f"{texts[i]} < {name} <= {texts[j]}"
        yield Condition(name, between, codes, i + 1, j, True, is_coarse=j - i <= 2)

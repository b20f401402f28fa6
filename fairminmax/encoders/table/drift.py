"""Whether a column still looks as it did in training."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fairminmax._support.arrays import Floats
from fairminmax.encoders.table.column_kinds import DAY, UNSEEN, CategoryColumn, Column, DateColumn
from fairminmax.groups.spellings import count_levels

_LEAST_RISE = 0.2  # In the share of rows.
_LEAST_UNSEEN = 0.1
_MARGIN = 0.25  # Of the training range, on either side.
# How unlikely a count has to be. One row is enough to show what never happened in training.
_CHANCE, _CHANCE_OF_NOVELTY = 1e-4, 0.01
ROWS_TO_SHOW_SPREAD = 20
is_checked = ContextVar("is_checked", default=True)


@contextmanager
def unchecked() -> Iterator[None]:
    """Look for no drift within the block, whose rows are only a part of those that matter."""
    token = is_checked.set(False)
    try:
        yield
    finally:
        is_checked.reset(token)


@dataclass(frozen=True)
class Profile:
    """A column in training.

    Attributes:
        rows: The rows that were looked at.
        missing: Those of them with no value.
        singletons: The categories that occurred once. New rows bring new ones about as often.
        low: The least number, or date in days since 1970.
        high: The greatest.
        spread: The distance between the quartiles.
    """

    rows: int
    missing: int
    singletons: int = 0
    low: float | None = None
    high: float | None = None
    spread: float = 0.0


def profile_of(column: Column, values: pd.Series) -> Profile:
    """What `changes` needs to know of the training rows."""
    if isinstance(column, CategoryColumn):
        counts = count_levels(values)[0]
        missing = counts.pop(None, 0)
        return Profile(len(values), missing, sum(count == 1 for count in counts.values()))
    numbers = np.sort(_finite(column, column.read(values)[0]))
    if not numbers.size:
        return Profile(len(values), len(values))
    low, first, third, high = numbers[[0, numbers.size // 4, -1 - numbers.size // 4, -1]].tolist()
    spread = min(third - first, np.finfo(float).max)
    return Profile(len(values), len(values) - numbers.size, 0, low, high, float(spread))


def usual_range(column: Column, before: Profile | None) -> tuple[float, float]:
    """What `column.read` may give, in a few rows, with no need to look for `changes`."""
    if isinstance(column, CategoryColumn):
        return 0, np.inf
    if before is None or before.low is None or before.high is None:
        return -np.finfo(float).max, np.finfo(float).max
    unit = DAY if isinstance(column, DateColumn) else 1
    return before.low * unit, before.high * unit


def changes(
    column: Column, before: Profile | None, values: Floats, text_of_row: Callable[[int], str]
) -> list[str]:
    """A sentence for each way in which what `column.read` gave is unlike training, beyond chance.

    A model saved by release 0.1 has no profiles, so only its unseen categories can be told.
    """
    rows, found = len(values), []

    def risen(count: int, earlier: int, least: float) -> bool:
        usual = (earlier + 1) / (before.rows + 2) if before else _CHANCE_OF_NOVELTY / 2
        chance = _CHANCE if earlier else _CHANCE_OF_NOVELTY
        if count / rows < usual + least:
            return False
        from scipy.special import bdtrc

        return bool(bdtrc(count - 1, rows, usual) < chance)

    if isinstance(column, CategoryColumn):
        unseen, missing = int((values == UNSEEN).sum()), int(np.isnan(values).sum())
        if risen(unseen, before.singletons if before else 0, _LEAST_UNSEEN):
            example = text_of_row(int((values == UNSEEN).argmax()))
            found.append(
                f"{unseen / rows:.0%} of the rows have values that training did not have, such as "
                f"{example[:40]!r}. The model cannot use them. Spell them as in training "
                f"({', '.join(repr(level) for level in column.levels[:3] if level)})"
            )
    else:
        numbers = _finite(column, values)
        missing = rows - numbers.size
        if before and before.low is not None and before.high is not None and numbers.size:
            low, high = before.low, before.high
            margin = _MARGIN * (high - low)
            outside = int(np.sum((numbers < low - margin) | (numbers > high + margin)))
            least, most = float(numbers.min()), float(numbers.max())
            then, now = _range(column, low, high), _range(column, least, most)
            is_date = isinstance(column, DateColumn)
            advice = "Train on rows of that time" if is_date else "Check that the unit is the same"
            # One usual value in every row is a question, as partial dependence asks, and no fault.
            is_narrow = most - least < before.spread / 10 and not low <= least == most <= high
            if risen(outside, 0, _LEAST_RISE):
                found.append(
                    f"{outside / rows:.0%} of the rows lie far outside the training range, {then}: "
                    f"the values here run from {now}. {advice}"
                )
            elif is_narrow and not is_date and numbers.size >= ROWS_TO_SHOW_SPREAD:
                found.append(f"the values run only from {now}, but ran from {then}. {advice}")
    if before and risen(missing, before.missing, _LEAST_RISE):
        found.append(
            f"{missing / rows:.0%} of the rows have a missing value, against "
            f"{before.missing / before.rows:.0%} in training. Check how the column was exported"
        )
    return [f"Column {column.name!r} has changed since training: {each}." for each in found]


def _finite(column: Column, values: Floats) -> Floats:
    finite = values[np.isfinite(values)]
    return finite / DAY if isinstance(column, DateColumn) else finite


def _range(column: Column, *ends: float) -> str:
    def shown(end: float) -> Any:
        return np.datetime64(int(end // 1), "D") if isinstance(column, DateColumn) else f"{end:.6g}"

    return f"{shown(ends[0])} to {shown(ends[1])}"

"""Times of day and durations, as seconds."""

import re

import numpy as np
import pandas as pd

from fairminmax._support.arrays import Floats
from fairminmax.groups.spellings import as_numbers, distinct, is_numeric, value_text

_CLOCK = re.compile(
    r"(?:(-?\d+) days?,? \+?)?(\d{1,3}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))? ?(?:([ap])\.?m\.?)?"
    r"|(-?\d+) days?",
    re.IGNORECASE,
)


def seconds_in(text: str) -> float | None:
    """The seconds since midnight, or of a duration as pandas writes it; None for other text.

    >>> [seconds_in(text) for text in ("09:30", "12:05 AM", "1 days 00:00:01", "3:2")]
    [34200.0, 300.0, 86401.0, None]
    """
    if not (found := _CLOCK.fullmatch(text)):
        return None
    days, hours, minutes, seconds = (float(part or 0) for part in found.groups()[:4])
    if found[5]:
        hours = hours % 12 + 12 * (found[5].lower() == "p")
    return ((float(found[6] or days) * 24 + hours) * 60 + minutes) * 60 + seconds


def as_seconds(column: pd.Series) -> tuple[Floats, list[str], bool]:
    """As `as_numbers`, and whether any value was a bare number, whose unit is unknown."""
    if column.dtype.kind == "m" or is_numeric(column):
        numbers = as_numbers(column)[0]
        return numbers, [], is_numeric(column) and not np.isnan(numbers).all()
    codes, values = distinct(column)
    texts = pd.Series([*map(value_text, values), ""], dtype=object)
    seconds = np.array([seconds_in(text) for text in texts], dtype=float)
    bare, words = as_numbers(texts[np.isnan(seconds)])
    seconds[np.isnan(seconds)] = bare
    return seconds[codes], words, not np.isnan(bare).all()

"""Words and numbers that stand for "no value"."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fairminmax.groups.spellings import value_text

SPREADSHEET_ERRORS = {"#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#nv"}
# 97, 98, 99, 997, 998, 999 and so on, and their negatives from -7.
_NINES = np.array([10.0**digits - step for digits in range(1, 13) for step in (1, 2, 3)])
_CODES = frozenset({*_NINES[3:].tolist(), *(-_NINES).tolist(), -1.0})


def few_strays(strays: int, values: int) -> bool:
    """A few words among many numbers are missing values; "0, 1, 2, 3+" is a category."""
    return strays == 0 or (values - strays > 20 and strays <= max(3, values // 100))


def sentinels(numbers: NDArray[Any], rows: NDArray[Any] | None = None) -> list[str]:
    """Codes such as 999 or -9 that recur, and lie where the column's real values cannot.

    >>> sentinels(np.array([18, 35, 64, 41, 999, 999]))
    ['999']
    >>> sentinels(np.array([0, 4000, 41310, 99999, 99999]))
    []
    """
    ends = (np.fmin.reduce(numbers), np.fmax.reduce(numbers)) if len(numbers) else ()
    if not any(float(end) in _CODES for end in ends):
        return []
    finite = np.isfinite(numbers)
    values, places = np.unique(numbers[finite].astype(np.float64), return_inverse=True)
    counts = np.bincount(places, None if rows is None else rows[finite])
    is_code = np.isin(values, list(_CODES))
    real = values[~is_code]
    if len(real) < 3:
        return []
    reach = 3 * (real[-1] - real[0])
    far = (values > real[-1] + reach) | (values < real[0] - reach)
    if real[0] >= 0 and len(real) > 20:
        # No other value is negative. A -1 may still be the end of a tail, unless it is a spike.
        far |= (values < -1) | ((values == -1) & (counts >= max(5, 3 * counts[~is_code][0])))
    found = is_code & far
    return [value_text(code) for code in values[found]] if counts[found].sum() > 1 else []


def without_codes(numbers: NDArray[Any], missing: Iterable[str]) -> NDArray[Any]:
    """`numbers` with NaN for those that `missing` spells; the same array if there are none."""
    codes = []
    for word in missing:
        try:
            codes.append(float(word))
        except ValueError:
            continue
    if not codes:
        return numbers
    with np.errstate(over="ignore"):  # In float32, 99999999 is stored as 100000000.
        stored = np.array(codes, numbers.dtype if numbers.dtype.kind == "f" else None)
    marked = np.isin(numbers, stored)
    return np.where(marked, np.nan, numbers) if marked.any() else numbers

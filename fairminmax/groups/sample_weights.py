"""The one check of `sample_weight`, for training, metrics and the solver."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fairminmax.errors import InputError
from fairminmax.groups.raw_columns import as_array


def checked_sample_weight(
    sample_weight: Any, n_rows: int, may_be_zero: bool = False
) -> NDArray[np.float64]:
    """A float64 copy with one weight for each row. None gives every row a weight of 1.

    Args:
        sample_weight: Finite numbers that are not negative and not all zero, or None.
        n_rows: How many there must be.
        may_be_zero: Whether all may be zero, as in one batch of many.

    >>> checked_sample_weight([2, 0, 1], 3).tolist()
    [2.0, 0.0, 1.0]
    """
    if sample_weight is None:
        return np.ones(n_rows)
    try:
        weights = as_array(sample_weight).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"sample_weight must hold a number in every row ({error}). Correct those values, or "
            "give their rows a weight of 0."
        ) from error
    if weights.shape not in ((n_rows,), (n_rows, 1)):
        raise InputError(
            f"sample_weight has shape {weights.shape}, but there are {n_rows:,} rows. Give one "
            "weight for each row."
        )
    weights = weights.ravel()
    faults = {"missing (NaN) or infinite": ~np.isfinite(weights), "negative": weights < 0}
    for fault, rows in faults.items():
        if rows.any():
            raise InputError(
                f"sample_weight is {fault} in {rows.sum():,} of {n_rows:,} rows, first at position "
                f"{rows.argmax():,}. Give each row a finite weight of 0 or more; 0 leaves it out."
            )
    if not weights.any() and not may_be_zero:
        raise InputError("sample_weight is zero in every row. Give some rows a weight above zero.")
    return weights

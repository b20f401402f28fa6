"""Copies of a row, as oversampling makes them. A copy in another fold would leak the label."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

_MOST_VALUES = 5_000_000


def merge_copies(
    X: Any, outcomes: NDArray[Any], weights: NDArray[Any]
) -> tuple[NDArray[np.int64], NDArray[Any]] | None:
    """One position and the total weight for each different row, in an order set by their content.

    A weight of 3 and three copies thus train the same model. The result is None if there is nothing
    to merge, or if equal rows may be different people: only measurements can tell rows apart.

    Args:
        X: The features.
        outcomes: A number for all else that is known of each row, such as its label and group.
        weights: Each row's weight.
    """
    dtypes = X.dtypes if isinstance(X, pd.DataFrame) else [X.dtype]
    if X.size > _MOST_VALUES or not all(isinstance(d, np.dtype) and d.kind == "f" for d in dtypes):
        return None
    if sparse.issparse(X):
        values, keys = X.data, X @ np.random.default_rng(0).normal(size=X.shape[1])
    else:
        values = np.asarray(X)
        keys = pd.util.hash_pandas_object(pd.DataFrame(values), index=False).to_numpy()
    _, first, row_ids = np.unique(keys, return_index=True, return_inverse=True)
    if len(first) == len(keys) and not np.ptp(weights):
        return None
    are_measurements = len(pd.unique(values.ravel())) >= 2 * len(first)
    if not are_measurements or (outcomes != outcomes[first][row_ids]).any():
        return None
    return first.astype(np.int64), np.bincount(row_ids, weights).astype(np.float64)

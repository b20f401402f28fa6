"""Copies of a row, as oversampling makes them. A copy in another fold would leak the label."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import pdtrc

from fairminmax._support.arrays import Floats, Ids

_MOST_VALUES = 5_000_000
# Fewer copies than this part of the rows do no harm, and fewer different rows cannot be split.
_LEAST_COPIED, _LEAST_KINDS = 0.02, 40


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


def together(X: Any, outcomes: NDArray[Any], subjects: Any) -> Ids | None:
    """An id that rows share if no split may part them: a subject's rows, and copies of a row."""
    copies = copy_ids(X, outcomes)
    if subjects is None:
        return copies
    ids = pd.factorize(subjects)[0]
    ids = np.where(ids < 0, len(ids) + np.arange(len(ids)), ids)  # A row with none is its own.
    if copies is None:
        return ids
    size = 2 * len(ids) + copies.max() + 1
    links = sparse.coo_array((np.ones(len(ids)), (ids, 2 * len(ids) + copies)), (size, size))
    return np.asarray(connected_components(links, directed=False)[1][ids], dtype=np.int64)


def copy_ids(X: Any, outcomes: NDArray[Any]) -> Ids | None:
    """An id for each row, which its copies share; None if the table shows no sign of copies.

    In a table of a few categories, different people have equal rows, and to keep those together
    would hide from a model what it may fairly learn. Copies show in two ways: a row occurs more
    often than its values' frequencies explain, and its rows all have the same label and group.
    """
    ids, expected = _equal_rows(X)
    sizes = np.bincount(ids)
    expected = np.bincount(ids, expected) / sizes
    surprising = (sizes > 1) & (pdtrc(np.maximum(sizes - 2, 0), expected) < 0.2)
    if sizes[surprising].sum() < max(_LEAST_COPIED * len(ids), 10) or len(sizes) < _LEAST_KINDS:
        return None
    kinds_of_outcome = np.bincount(
        np.unique(ids * (outcomes.max() + 1) + outcomes) // (outcomes.max() + 1)
    )
    shares = np.sort(np.bincount(outcomes))[-20:] / len(outcomes)
    by_chance = (shares ** sizes[surprising, None]).sum(1).mean()
    if np.mean(kinds_of_outcome[surprising] == 1) - by_chance < 0.75 * (1 - by_chance):
        return None
    # A large tie of mixed outcomes is many people, and would unbalance the folds.
    is_crowd = (kinds_of_outcome > 1) & (sizes > len(ids) / 50)
    return np.where(is_crowd[ids], len(sizes) + np.arange(len(ids)), ids)


def _equal_rows(X: Any) -> tuple[Ids, Floats]:
    """An id for each different row, and how often independent columns would give it."""
    n_rows = X.shape[0]
    if sparse.issparse(X):
        ids = pd.factorize(X @ np.random.default_rng(0).normal(size=X.shape[1]))[0]
        return ids, np.where(X.count_nonzero(1) > 5, 0.0, n_rows)
    ids, log_chances = np.zeros(n_rows, dtype=np.int64), np.zeros(n_rows)
    for _, column in pd.DataFrame(X).items():
        try:
            codes = pd.factorize(column)[0] + 1
        except TypeError:  # Such as images in memory, of which a copy is the same object.
            codes = pd.factorize(column.map(id))[0] + 1
        counts = np.bincount(codes)
        if counts.max() == 1 and column.dtype.kind != "f" and np.prod(X.shape[1:]) > 1:
            continue  # A row number differs among copies.
        ids = pd.factorize(ids * len(counts) + codes)[0]
        log_chances += np.log(counts[codes] / n_rows)
        if ids.max() == n_rows - 1:
            break
    return ids, n_rows * np.exp(log_chances)

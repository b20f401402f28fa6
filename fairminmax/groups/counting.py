"""The one rule for which groups can be the worst group."""

from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fairminmax.errors import InputError

MinCount: TypeAlias = int | Literal["auto"]

MIN_COUNT = 10
MIN_CLASS_SHARE = 0.05


def membership_matrix(group_ids: NDArray[Any], n_groups: int) -> Any:
    """The sparse K x N matrix of ones, from N ids (-1 for no group) or N x K truth values."""
    if group_ids.ndim == 2:
        rows, ids = np.nonzero(group_ids)
    else:
        rows = np.flatnonzero(group_ids >= 0)
        ids = group_ids[rows]
    return sparse.csr_array((np.ones(len(rows)), (ids, rows)), shape=(n_groups, len(group_ids)))


def counted_groups(
    membership: Any, class_ids: NDArray[Any], min_count: MinCount = "auto"
) -> NDArray[np.bool_]:
    """Which groups count. One stray row should not decide a model's score.

    With "auto", a group counts if it has 10 rows, or 5% of the rows of some class. If that leaves
    a class in no group that counts, all groups with that class count. A model thus never scores
    well by ignoring a rare class.

    Args:
        membership: What `membership_matrix` gives.
        class_ids: Each row's true class.
        min_count: "auto", or the rows that a group needs. If none has that many, all count.

    >>> group_ids = np.array([0] * 50 + [1, 2])
    >>> class_ids = np.array([0] * 50 + [0, 1])
    >>> counted_groups(membership_matrix(group_ids, 3), class_ids).tolist()
    [True, False, True]
    """
    class_sizes = np.bincount(class_ids)
    cells = membership @ membership_matrix(class_ids, len(class_sizes)).T
    return counted_by_cells(cells, class_sizes, min_count)


def counted_by_cells(
    cell_rows: Any, class_sizes: NDArray[Any], min_count: MinCount = "auto"
) -> NDArray[np.bool_]:
    """`counted_groups`, from the K x C rows of each group and class, and the rows of each class."""
    cells = sparse.coo_array(cell_rows)
    counts: NDArray[Any] = np.rint(cells.sum(axis=1))
    counted = counts >= rows_needed(min_count)
    if min_count != "auto":
        return counted if counted.any() else counts > 0
    counted[cells.row[cells.data / class_sizes[cells.col] >= MIN_CLASS_SHARE]] = True
    covered = cells.col[counted[cells.row]]
    counted[cells.row[~np.isin(cells.col, covered)]] = True
    return counted


def rows_needed(min_count: MinCount) -> int:
    """The size at which a group is sure to count."""
    if min_count == "auto":
        return MIN_COUNT
    if isinstance(min_count, str) or not np.isscalar(min_count) or not np.isfinite(min_count):
        raise InputError(f'min_count must be a number of rows or "auto"; got {min_count!r}.')
    return max(int(np.ceil(min_count)), 1)

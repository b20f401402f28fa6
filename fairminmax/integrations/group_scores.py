"""Each group's loss and accuracy over rows or tokens, under the names that a trainer logs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fairminmax._support.warning import warn
from fairminmax.groups.counting import counted_groups

# More groups than this would bury the log, so then only the worst group's figures are given.
MOST_LOGGED = 30


def memberships(groups_of_rows: Sequence[Sequence[int]], n_groups: int) -> Any:
    """The sparse K x N matrix of ones, from the ids of each row's groups."""
    ids = np.array([group for groups in groups_of_rows for group in groups], dtype=int)
    rows = np.repeat(np.arange(len(groups_of_rows)), [len(each) for each in groups_of_rows])
    return sparse.csr_array((np.ones(len(ids)), (ids, rows)), (n_groups, len(groups_of_rows)))


def crossed(membership: Any, class_ids: NDArray[Any], n_classes: int) -> Any:
    """The membership of each group's rows of each class."""
    pairs = membership.tocoo()
    cells = pairs.row * n_classes + class_ids[pairs.col]
    shape = membership.shape[0] * n_classes, membership.shape[1]
    return sparse.csr_array((pairs.data, (cells, pairs.col)), shape)


def group_scores(
    row_sums: NDArray[Any], membership: Any, class_ids: NDArray[Any], names: Sequence[str] = ()
) -> dict[str, float]:
    """The overall, worst and named groups' figures. One that cannot be known is left out.

    Args:
        row_sums: N x 4, as `tasks.row_sums` gives it.
        membership: K x N.
        class_ids: Each row's class, by which a small group may still count as the worst.
        names: The groups' names, if each is to have figures of its own.
    """
    scores: dict[str, float] = {}
    broken = ~np.isfinite(row_sums[:, 1]) | (np.isnan(row_sums[:, 3]) & (row_sums[:, 2] > 0))
    if broken.any():
        warn(
            f"{broken.sum()} of the {len(broken)} evaluated rows have a label that is no class of "
            "the model, or a NaN or infinite output, so the figures that depend on them are "
            "missing. Label a row -100 to leave it out."
        )
    elif not row_sums[:, 0].any():
        warn("No evaluated row has a label that counts, so the groups' figures are missing.")
    elif not membership[:, row_sums[:, 0] > 0].nnz:
        warn("No evaluated row belongs to a known group, so the groups' figures are missing.")
    for measure, worst, columns in (("accuracy", np.min, [2, 3]), ("loss", np.max, [0, 1])):
        counts, totals = row_sums[:, columns].T
        if not (scored := counts != 0).any():
            continue
        with np.errstate(invalid="ignore", divide="ignore"):
            figures = (membership @ totals) / (membership @ counts)
        overall = totals.sum() / counts.sum()
        if measure == "accuracy":
            scores[measure] = overall
        counted = counted_groups(membership[:, scored], class_ids[scored])
        if counted.any() and np.isfinite(overall):
            scores[f"worst_group_{measure}"] = worst(figures[counted])
        if len(names) <= MOST_LOGGED:
            scores |= {f"group_{measure}/{name}": figures[k] for k, name in enumerate(names)}
    return {name: float(value) for name, value in scores.items() if np.isfinite(value)}


def for_decision(membership: Any) -> NDArray[Any]:
    """The groups as `fit_decision` takes them: ids, or N x K truth values if they overlap."""
    by_row = sparse.csr_array(membership.T)
    if (sizes := np.diff(by_row.indptr)).max() > 1:
        return by_row.toarray() > 0  # type: ignore[no-any-return]
    ids = np.full(len(sizes), -1)
    ids[sizes == 1] = by_row.indices
    return ids

"""Checked rows of a logistic problem, and the losses and gradients of their groups."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fairminmax.errors import InputError
from fairminmax.groups.raw_columns import as_array
from fairminmax.groups.sample_weights import checked_sample_weight

Array = NDArray[np.float64]

_GATHERED_VALUES = 1 << 20


def as_numbers(values: Any, name: str) -> NDArray[Any]:
    """Return a finite real array from an array, a tensor, a table or a sparse matrix."""
    try:
        array = as_array(values.toarray() if sparse.issparse(values) else values)
        if array.dtype.kind not in "biuf":
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers; encode it first.") from error
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity; fill or drop those values first.")
    return array


def _as_ids(values: NDArray[Any], name: str, rows: int) -> NDArray[np.int64]:
    if values.shape != (rows,):
        raise InputError(f"{name} has shape {values.shape}; give one for each of the {rows} rows.")
    ids = values.astype(np.int64)
    if (ids != values).any() or ids.min() < 0:
        raise InputError(
            f"{name} must be whole numbers from 0; numpy.unique({name}, return_inverse=True) "
            "gives such codes."
        )
    return ids


def _membership(group_ids: NDArray[Any], rows: int, at_least: int) -> Any:
    """The sparse N x K membership matrix."""
    if group_ids.ndim != 2:
        ids = _as_ids(group_ids, "groups", rows)
        shape = (rows, max(ids.max() + 1, at_least))
        return sparse.csr_array((np.ones(rows), ids, np.arange(rows + 1)), shape=shape)
    if len(group_ids) != rows or not group_ids.any() or group_ids.min() < 0:
        raise InputError(
            f"A membership matrix needs {rows} rows, no negative entry and at least one member; "
            f"this one has shape {group_ids.shape}."
        )
    if group_ids.shape[1] == 1 and group_ids.max() > 1:
        raise InputError("groups looks like a column of ids; flatten it to shape (N,).")
    return sparse.csr_array(group_ids).astype(np.float64)


def _logit_offset(values: Any, labels: NDArray[np.int64]) -> Array:
    """N x outputs. Without one, the labels say how many outputs there are."""
    rows, n_classes = len(labels), int(labels.max()) + 1
    if values is None:
        return np.zeros((rows, 1 if n_classes <= 2 else n_classes))
    offset = as_numbers(values, "logit_offset").astype(np.float64)
    offset = offset[:, None] if offset.ndim == 1 else offset
    if offset.ndim != 2 or len(offset) != rows or not offset.size:
        raise InputError(
            f"logit_offset has shape {offset.shape}; give {rows} rows, with one column for two "
            "classes and otherwise a column for each class."
        )
    if n_classes > max(offset.shape[1], 2):
        raise InputError(
            f"logit_offset has {offset.shape[1]} column(s), but the labels go up to "
            f"{n_classes - 1}; give a column for each class."
        )
    return offset


class LogisticRows:
    """Features, labels and groups, with rows sorted so that a disjoint group is one slice.

    Coefficients are (outputs, d) and logits (outputs, N): one output for two classes, else one a
    class. `averaging` is the sparse K x N matrix that takes row losses to group means, and
    `shares` takes them to the mean over all rows. `logits` is linear in the coefficients; the
    fixed offset is added in `losses` and `probabilities`.
    """

    def __init__(
        self,
        features: Any,
        labels: Any,
        group_ids: Any,
        min_groups: int = 0,
        sample_weight: Any = None,
        logit_offset: Any = None,
    ) -> None:
        features = as_numbers(features, "features")
        if features.ndim != 2 or 0 in features.shape:
            raise InputError(f"features has shape {features.shape}; give N x d with N, d >= 1.")
        rows = len(features)
        labels = _as_ids(as_numbers(labels, "labels"), "labels", rows)
        membership = _membership(as_numbers(group_ids, "groups"), rows, min_groups)
        weights = checked_sample_weight(sample_weight, rows)

        first_group = membership.indices[membership.indptr[:-1].clip(max=membership.nnz - 1)]
        order = np.argsort(first_group, kind="stable")
        self.features: Array = np.empty(features.shape)
        self._chunk = max(1, _GATHERED_VALUES // features.shape[1])
        for start in range(0, rows, self._chunk):
            part = slice(start, start + self._chunk)
            self.features[part] = features[order[part]]
        self.labels = labels[order]
        self._offset = np.ascontiguousarray(_logit_offset(logit_offset, labels)[order].T)
        self.outputs = len(self._offset)
        self.shares: Array = weights[order] / weights.sum()

        self.averaging = membership[order].T.tocsr()
        self.averaging.data *= self.shares[self.averaging.indices]
        self.averaging.eliminate_zeros()
        self.averaging.sort_indices()
        sizes = self.averaging.sum(axis=1)
        self.averaging.data /= np.repeat(sizes, np.diff(self.averaging.indptr))
        self.occupied: NDArray[np.bool_] = sizes > 0
        if not self.occupied.any():
            raise InputError("Every row that is in a group has weight 0; give some of them weight.")

    def logits(self, coefficients: Array) -> Array:
        return coefficients.reshape(self.outputs, -1) @ self.features.T

    def losses(self, logits: Array) -> Array:
        losses: Array
        logits = logits + self._offset
        if self.outputs == 1:
            against = np.where(self.labels, -logits[0], logits[0])
            losses = np.maximum(against, 0) + np.log1p(np.exp(-np.abs(against)))
        else:
            shifted = logits - logits.max(axis=0)
            own = shifted[self.labels, np.arange(len(self.labels))]
            losses = np.log(np.exp(shifted).sum(axis=0)) - own
        return np.asarray(losses)

    def probabilities(self, logits: Array) -> Array:
        logits = logits + self._offset
        if self.outputs == 1:
            return np.asarray(1 / (1 + np.exp(-logits.clip(min=-700))))
        scores: Array = np.exp(logits - logits.max(axis=0))
        scores /= scores.sum(axis=0)
        return scores

    def residuals(self, probabilities: Array) -> Array:
        """The derivative of each row's loss by its logits."""
        if self.outputs == 1:
            return np.asarray(probabilities - self.labels)
        residuals = probabilities.copy()
        residuals[self.labels, np.arange(len(self.labels))] -= 1
        return residuals

    def mean_gradients(self, residuals: Array, averaging: Any) -> Array:
        """One flat gradient for each row of the sparse matrix `averaging`."""
        gradients = np.zeros((averaging.shape[0], self.outputs, self.features.shape[1]))
        for gradient, begin, end in zip(
            gradients, averaging.indptr, averaging.indptr[1:], strict=False
        ):
            for start in range(begin, end, self._chunk):
                part = slice(start, min(start + self._chunk, end))
                rows = averaging.indices[part]
                if rows[-1] - rows[0] == len(rows) - 1:
                    rows = slice(rows[0], rows[-1] + 1)
                gradient += (residuals[:, rows] * averaging.data[part]) @ self.features[rows]
        return gradients.reshape(len(gradients), -1)

"""A sparse matrix as features, without making it dense."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fairminmax.encoders.encoder import Encoder, Features
from fairminmax.errors import InputError


class SparseEncoder(Encoder):
    """Scales down the columns whose values exceed 1. Centring them would fill in the zeros."""

    kind = "sparse"
    scale: NDArray[np.float32]

    def fit(self, X: Any, labels: NDArray[Any] | None = None) -> Self:
        largest = abs(_as_rows(X)).max(axis=0).toarray().ravel()
        self.scale = 1 / np.maximum(largest, 1)
        return self

    def transform(self, X: Any) -> Features:
        rows = _as_rows(X)
        if rows.shape[1] != len(self.scale):
            raise InputError(
                f"X has {rows.shape[1]} features, but training had {len(self.scale)}. Give the "
                "same columns in the same order."
            )
        rows.data *= self.scale[rows.indices]
        return rows

    def to_dict(self) -> dict[str, Any]:
        return {"scale": self.scale}

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> Self:
        encoder = cls()
        encoder.scale = saved["scale"]
        return encoder


def _as_rows(X: Any) -> Features:
    rows = sparse.csr_array(X if sparse.issparse(X) else np.asarray(X), dtype=np.float32, copy=True)
    rows.sum_duplicates()
    np.nan_to_num(rows.data, copy=False, posinf=0, neginf=0)
    return rows

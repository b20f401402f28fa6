"""All of a model's input, side by side: table columns, a text, an image, or a sparse matrix."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fairminmax.encoders.encoder import Encoder, Features
from fairminmax.encoders.table.encoder import TableEncoder
from fairminmax.encoders.table.feature_map import FeatureMap
from fairminmax.encoders.text.encoder import TextEncoder

_VALUES_AT_ONCE = 2**22


@dataclass(frozen=True)
class EncodedRows:
    """Rows in compact form. Any of the parts may have no columns.

    Attributes:
        table: One number or category code for each of a table's columns.
        dense: What backbones made of a text or an image.
        sparse: A sparse matrix, or the n-grams of a text that no backbone reads.
        ngrams: The n-grams of a text that a backbone reads too. They get a model of their own.
    """

    table: NDArray[np.float32]
    dense: NDArray[np.float32]
    sparse: Features
    ngrams: Features

    def __len__(self) -> int:
        return len(self.table)

    def keys(self) -> NDArray[np.float64]:
        """A number for each row, which only equal rows share."""
        draw, keys = np.random.default_rng(0), np.zeros(len(self))
        for block in self.table, self.dense, self.sparse:
            factors = draw.normal(size=(int(block.shape[1]),))
            if sparse.issparse(block):
                keys += block @ factors
            else:  # Unlike a product of matrices, this rounds equal rows alike.
                for column, factor in zip(block.T, factors, strict=True):
                    keys += np.nan_to_num(column.astype(np.float64), nan=np.pi) * factor
        return keys

    def __getitem__(self, rows: Any) -> "EncodedRows":
        table = self.table[rows]
        none = _no_columns(len(table))
        blocks = (block[rows] if block.shape[1] else none for block in (self.sparse, self.ngrams))
        return EncodedRows(table, self.dense[rows], *blocks)


@dataclass(frozen=True, eq=False)
class InputEncoder:
    """Joins the features of a table with those of other encoders. Dense ones become z-scores.

    Attributes:
        table: The fitted encoder of the ordinary columns, if there are any.
        others: Fitted encoders of a text, an image or a sparse matrix.
        ngrams: A fitted encoder of n-grams, whose features are read but not joined to the rest.
    """

    table: TableEncoder | None
    others: Sequence[Encoder] = ()
    ngrams: TextEncoder | None = None
    mean: NDArray[Any] = field(default_factory=lambda: np.zeros(0, dtype=np.float32))
    scale: NDArray[Any] = field(default_factory=lambda: np.zeros(0, dtype=np.float32))
    sparse_width: int = 0

    def scaled_to(self, rows: EncodedRows) -> Self:
        """A copy that takes its means and spreads from these rows."""
        spread = rows.dense.std(0)
        scale = 1 / np.where(spread > 1e-12, spread, 1)
        return replace(
            self, mean=rows.dense.mean(0), scale=scale, sparse_width=rows.sparse.shape[1]
        )

    def read(self, X: Any) -> EncodedRows:
        """The first step toward features, which leaves a large table narrow."""
        none = np.zeros((np.shape(X)[0], 0), dtype=np.float32)
        table = none if self.table is None else self.table.schema.transform(X)
        if not self.others and self.ngrams is None:
            return EncodedRows(table, none, _no_columns(len(none)), _no_columns(len(none)))
        blocks: list[Features]
        if len(none):
            blocks = [encoder.transform(X) for encoder in self.others]
        else:
            blocks = [np.zeros((0, len(self.mean))), sparse.csr_array((0, self.sparse_width))]
        dense = [block for block in blocks if not sparse.issparse(block)]
        rest = [block for block in blocks if sparse.issparse(block)] or [sparse.csr_array(none)]
        ngrams = self.ngrams.transform(X) if self.ngrams and len(none) else sparse.csr_array(none)
        return EncodedRows(
            table, np.hstack([none, *dense]), _side_by_side(rest), _side_by_side([ngrams])
        )

    def features(self, rows: EncodedRows) -> Features:
        """The second step. The result is sparse if any part of it is."""
        features = (rows.dense - self.mean) * self.scale
        if self.table is not None:
            expanded = self.table.feature_map(rows.table)
            features = np.hstack([expanded, features]) if features.shape[1] else expanded
        if not self.sparse_width:
            return features
        return _side_by_side([sparse.csr_array(features), rows.sparse])

    def with_feature_map(self, feature_map: FeatureMap) -> Self:
        """A copy that reads the same rows, and expands the table's columns in another way."""
        table = copy(self.table)
        assert table is not None
        table.feature_map = feature_map
        return replace(self, table=table)

    @property
    def dense_width(self) -> int:
        return len(self.mean) + (0 if self.table is None else self.table.feature_map.width)

    @property
    def width(self) -> int:
        return self.dense_width + self.sparse_width

    @property
    def rows_at_once(self) -> int:
        """How many rows can be expanded together in little memory."""
        return max(_VALUES_AT_ONCE // max(self.dense_width, 256), 1)


@lru_cache(maxsize=8)
def _no_columns(rows: int) -> Features:
    """Building one takes longer than encoding a row."""
    return sparse.csr_array((rows, 0), dtype=np.float32)


def _side_by_side(blocks: Sequence[Features]) -> Features:
    return sparse.csr_array(sparse.hstack(blocks, format="csr"), dtype=np.float32)

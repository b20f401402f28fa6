"""The one pipeline from a table's columns to features."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fairminmax.encoders.encoder import Encoder
from fairminmax.encoders.table.feature_map import Encoding, FeatureMap
from fairminmax.encoders.table.schema import TableSchema


class TableEncoder(Encoder):
    """Reads each column as a number or a category code, then expands those into features.

    Args:
        encoding: Whether numbers become "piecewise" linear features or "standard" z-scores.
        overrides: The choices that `TableSchema.fit` takes in place of its own guesses.

    Attributes:
        schema: The first step, whose compact matrix suits trees and takes little memory.
        feature_map: The second step, which can be applied a batch at a time.
    """

    kind = "table"
    schema: TableSchema
    feature_map: FeatureMap

    def __init__(self, encoding: Encoding = "piecewise", **overrides: Any) -> None:
        self.encoding, self.overrides = encoding, overrides

    def fit(self, X: Any, labels: NDArray[Any] | None = None) -> Self:
        self.schema = TableSchema.fit(X, **self.overrides)
        self.feature_map = self.fit_feature_map(self.schema.transform(X), self.encoding, labels)
        return self

    def fit_feature_map(
        self, matrix: NDArray[Any], encoding: Encoding, labels: NDArray[Any] | None
    ) -> FeatureMap:
        return FeatureMap.fit(matrix, self.schema.category_counts, encoding, labels)

    def transform(self, X: Any) -> NDArray[np.float32]:
        return self.feature_map(self.schema.transform(X))

    def to_dict(self) -> dict[str, Any]:
        return {"schema": self.schema.to_dict(), "feature_map": dict(vars(self.feature_map))}

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> Self:
        encoder = cls()
        encoder.schema = TableSchema.from_dict(saved["schema"])
        encoder.feature_map = FeatureMap(**saved["feature_map"])
        return encoder

"""Boosted trees as plain arrays, so that they are stored without pickle.

This is the one place that knows how scikit-learn holds its histogram-based trees.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.ensemble._hist_gradient_boosting.common import PREDICTOR_RECORD_DTYPE
from sklearn.ensemble._hist_gradient_boosting.predictor import TreePredictor
from sklearn.utils._openmp_helpers import _openmp_effective_n_threads

from fairminmax._support.arrays import Floats

# Our stored names for the fields of a node, and scikit-learn's.
_FIELDS = {
    "is_leaf": "is_leaf",
    "value": "value",
    "column": "feature_idx",
    "threshold": "num_threshold",
    "missing_goes_left": "missing_go_to_left",
    "left": "left",
    "right": "right",
}
# Fewer rows than this are predicted sooner than a second thread is woken.
_ROWS_FOR_THREADS = 2000


@dataclass(frozen=True)
class TreeEnsemble:
    """The nodes of all trees in a row, with `sizes` (rounds x logits) and a `baseline` logit."""

    arrays: Mapping[str, NDArray[Any]]

    @classmethod
    def of(cls, booster: Any, rounds: int) -> Self:
        """The first `rounds` of a fitted `HistGradientBoostingClassifier` on numbers."""
        kept = booster._predictors[:rounds]
        nodes = np.concatenate([tree.nodes for trees in kept for tree in trees])
        arrays = {
            name: nodes[field].astype(np.float64 if nodes[field].dtype.kind == "f" else np.int32)
            for name, field in _FIELDS.items()
        }
        arrays["sizes"] = np.array([[len(tree.nodes) for tree in trees] for trees in kept])
        return cls(arrays | {"baseline": booster._baseline_prediction.ravel()})

    def check(self, n_columns: int) -> None:
        """The compiled code that walks the trees checks no index, so a damaged file must not."""
        arrays, sizes = self.arrays, self.arrays["sizes"].ravel()
        place = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        sound = (arrays["column"] >= 0) & (arrays["column"] < n_columns)
        for child in arrays["left"], arrays["right"]:
            sound &= (place < child) & (child < np.repeat(sizes, sizes))
        if not (sizes > 0).all() or not (sound | (arrays["is_leaf"] == 1)).all():
            raise ValueError("a tree points outside itself")

    def logits(self, columns: Floats) -> Floats:
        nodes = np.zeros(len(self.arrays["value"]), dtype=PREDICTOR_RECORD_DTYPE)
        for name, field in _FIELDS.items():
            nodes[field] = self.arrays[name]
        columns = np.ascontiguousarray(columns, dtype=np.float64)
        logits = np.tile(self.arrays["baseline"], (len(columns), 1))
        no_categories = np.zeros((0, 8), dtype=np.uint32)
        column_map = np.zeros(columns.shape[1], dtype=np.uint32)
        threads = _openmp_effective_n_threads() if len(columns) >= _ROWS_FOR_THREADS else 1
        for number, tree in enumerate(np.split(nodes, np.cumsum(self.arrays["sizes"])[:-1])):
            predictor = TreePredictor(tree, no_categories, no_categories)
            values = predictor.predict(columns, no_categories, column_map, threads)
            logits[:, number % logits.shape[1]] += values
        return logits

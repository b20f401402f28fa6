"""What is to be learned by cross-fitting, and from which rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fairminmax._support.arrays import Floats, Ids, thin

# The fold of a row on which no model was trained, and which the mean of all of them predicts.
NEW = -1


@dataclass(frozen=True)
class FoldedTarget:
    """A column of classes to predict. Model f is trained on the rows outside fold f.

    Attributes:
        rows: The positions of the rows to learn from. The other arrays follow their order.
        class_ids: Each row's class.
        n_classes: How many classes there are, including any that no row has.
        weights: Each row's weight in the loss.
        folds: Each row's fold. Rows whose fold is `n_models` or above are never held out.
        n_models: How many models to train. A very large table needs fewer than it has folds.
        cells: A number for each row. Thinning takes rows from the most common ones alone.
    """

    rows: Ids
    class_ids: Ids
    n_classes: int
    weights: Floats
    folds: Ids
    n_models: int
    cells: Ids

    @property
    def n_logits(self) -> int:
        return 1 if self.n_classes == 2 else self.n_classes

    @property
    def held_out(self) -> NDArray[np.bool_]:
        return self.folds < self.n_models

    def subset(self, places: NDArray[Any]) -> "FoldedTarget":
        arrays = "rows", "class_ids", "weights", "folds", "cells"
        return replace(self, **{name: getattr(self, name)[places] for name in arrays})

    def thinned(self, most: int, seed: int) -> "FoldedTarget":
        """About `most` rows at most, reweighted so that every cell keeps its total weight."""
        places, factors = thin(self.cells, most, seed)
        return self.subset(places).reweighted(factors)

    def reweighted(self, factors: Floats) -> "FoldedTarget":
        return replace(self, weights=self.weights * factors)

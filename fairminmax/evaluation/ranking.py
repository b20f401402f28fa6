"""How well scores order the rows of each group, and whether probabilities can be taken as said."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fairminmax.evaluation.alike_rows import Ids
from fairminmax.evaluation.intervals import Floats, ratio

_BINS = 10
_BLOCK = 200_000  # Rows at a time, to bound the memory.


@dataclass(frozen=True)
class Ranking:
    """Scores that are higher for the positive class, each with its weight and its kind of row."""

    scores: Floats
    weights: Floats | None
    kinds: NDArray[np.int32]
    are_probabilities: bool

    def auroc(self, membership: Any, positive: NDArray[np.bool_]) -> Floats:
        """In each group, the chance that a positive row outscores another. A tie counts half."""
        areas = np.full(membership.shape[0], np.nan)
        for k, kinds in enumerate(np.split(membership.indices, membership.indptr[1:-1])):
            sides = kinds[positive[kinds]], kinds[~positive[kinds]]
            if all(map(len, sides)):
                (hits, weights), (others, other_weights) = map(self._sorted, sides)
                ends = (np.searchsorted(others, hits, side) for side in ("left", "right"))
                if other_weights is None:
                    areas[k] = sum(end.mean() for end in ends) / (2 * len(others))
                else:
                    below = np.concatenate([[0], other_weights.cumsum()])
                    areas[k] = (
                        sum(np.average(below[end], 0, weights) for end in ends) / below[-1] / 2
                    )
        return areas.clip(0, 1)

    def calibration(self, membership: Any, positive: NDArray[np.bool_]) -> tuple[Floats, Floats]:
        """K x 10 twice: in each tenth of the probabilities, the positives expected and found."""
        expected, weights = np.zeros((2, len(positive) * _BINS))
        for start in range(0, len(self.scores), _BLOCK):
            rows = slice(start, start + _BLOCK)
            scores, each = self.scores[rows], None if self.weights is None else self.weights[rows]
            places = self.kinds[rows] * _BINS + np.minimum(scores * _BINS, _BINS - 1).astype(int)
            expected += np.bincount(
                places, scores if each is None else each * scores, len(expected)
            )
            weights += np.bincount(places, each, len(weights))
        found = weights.reshape(-1, _BINS) * positive[:, None]
        return membership @ expected.reshape(-1, _BINS), membership @ found

    @cached_property
    def _by_kind(self) -> tuple[Ids, NDArray[Any]]:
        """Where each kind starts among the rows in order of kind, and those rows."""
        entries = np.ones(len(self.kinds), np.int8), self.kinds
        table = sparse.csr_array((*entries, np.arange(len(self.kinds) + 1, dtype=np.int32))).tocsc()
        return table.indptr, table.indices

    def _sorted(self, kinds: Ids) -> tuple[Floats, Floats | None]:
        """The scores of these kinds of row in rising order, and their weights."""
        starts, rows = self._by_kind
        sizes = starts[kinds + 1] - starts[kinds]
        rows = rows[(starts[kinds + 1] - sizes.cumsum()).repeat(sizes) + np.arange(sizes.sum())]
        scores = self.scores[rows]
        if self.weights is None:
            scores.sort()
            return scores, None
        order = scores.argsort()
        return scores[order], self.weights[rows[order]]


def auroc_sizes(areas: Floats, positives: Floats, others: Floats) -> Floats:
    """How many rows give a rate as precise as each area, by Newcombe's form of Hanley-McNeil."""
    ties = (1 - areas) / (2 - areas) + areas / (1 + areas)
    return ratio(positives * others, 1 + ((positives + others) / 2 - 1) * ties)

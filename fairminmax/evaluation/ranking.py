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
_BLOCK = 200_000


@dataclass(frozen=True)
class Ranking:
    """Scores that are higher for the positive class, each with its weight and its kind of row."""

    scores: Floats
    weights: Floats | None
    kinds: NDArray[np.int32]
    are_probabilities: bool

    def auroc(self, membership: Any, positive: NDArray[np.bool_]) -> Floats:
        """In each group, the chance that a positive row outscores another. A tie counts half."""
        # The real part is the positive rows' weight and the imaginary part the others', so that
        # one product gives both for every group and score, in the order of the scores.
        sides = sparse.csr_array((membership * np.where(positive, 1, 1j)).T)
        wins, hits, others = np.zeros((3, membership.shape[0]))
        for block in self._blocks:
            table = (self._by_score(block, len(positive)) @ sides).tocsc()
            group = np.arange(len(wins)).repeat(np.diff(table.indptr))
            up, down = table.data.real, table.data.imag
            running = np.concatenate([[0], down.cumsum()])
            below = (others - running[table.indptr[:-1]])[group] + running[1:] - down / 2
            for total, values in ((wins, up * below), (hits, up), (others, down)):
                total += np.bincount(group, values, len(total))
        return ratio(wins, hits * others).clip(0, 1)

    def calibration(self, membership: Any, positive: NDArray[np.bool_]) -> tuple[Floats, Floats]:
        """K x 10 twice: in each tenth of the probabilities, the positives expected and found."""
        expected, weights = np.zeros((2, len(positive) * _BINS))
        for start in range(0, len(self.scores), _BLOCK):
            rows = slice(start, start + _BLOCK)
            scores, each = self.scores[rows], self._weights(rows)
            places = self.kinds[rows] * _BINS + np.minimum(scores * _BINS, _BINS - 1).astype(int)
            expected += np.bincount(places, each * scores, len(expected))
            weights += np.bincount(places, each, len(weights))
        found = weights.reshape(-1, _BINS) * positive[:, None]
        return membership @ expected.reshape(-1, _BINS), membership @ found

    @cached_property
    def _blocks(self) -> list[Ids]:
        """The rows in rising order of score, in pieces that bound the memory and split no tie."""
        order = np.argsort(self.scores)
        starts = np.searchsorted(self.scores, self.scores[order[_BLOCK::_BLOCK]], sorter=order)
        return [block for block in np.split(order, starts) if len(block)]

    def _by_score(self, block: Ids, n_kinds: int) -> Any:
        """Sparse: the weight of each kind of row at each different score."""
        scores = self.scores[block]
        starts = np.flatnonzero(np.concatenate([[True], scores[1:] != scores[:-1], [True]]))
        entries = self._weights(block), self.kinds[block], starts
        return sparse.csr_array(entries, (len(starts) - 1, n_kinds))

    def _weights(self, rows: Any) -> Floats:
        return np.ones(len(self.kinds[rows])) if self.weights is None else self.weights[rows]


def auroc_sizes(areas: Floats, positives: Floats, others: Floats) -> Floats:
    """How many rows give a rate as precise as each area, by Newcombe's form of Hanley-McNeil."""
    ties = (1 - areas) / (2 - areas) + areas / (1 + areas)
    return ratio(positives * others, 1 + ((positives + others) / 2 - 1) * ties)

"""Boosted trees as plain arrays, which NumPy alone evaluates.

This is the one place that knows how scikit-learn holds its histogram-based trees. It is needed
only to fit, so a change there cannot break a stored model.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fairminmax._support.arrays import Floats, Ids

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
MOST_LEAVES = 31  # A tree's leaves are the bits of one number.
# The trees that are evaluated together, those whose tables are kept, and a block's cache.
_TREES_AT_ONCE, _MOST_KEPT, _MASKS_AT_ONCE = 400, 2000, 2**16


class UnreadableTreesError(Exception):
    """This version of scikit-learn holds its trees in another way."""


@dataclass(frozen=True)
class TreeEnsemble:
    """The nodes of all trees in a row, with `sizes` (rounds x logits) and a `baseline` logit."""

    arrays: Mapping[str, NDArray[Any]]

    @classmethod
    def of(cls, booster: Any, rounds: int, examples: Floats) -> Self:
        """The first `rounds` of a `HistGradientBoostingClassifier`, tried on some of its rows."""
        try:
            kept = booster._predictors[:rounds]
            nodes = np.concatenate([tree.nodes for trees in kept for tree in trees])
            arrays = {
                name: nodes[field].astype(
                    np.float64 if nodes[field].dtype.kind == "f" else np.int32
                )
                for name, field in _FIELDS.items()
            }
            arrays["sizes"] = np.array([[len(tree.nodes) for tree in trees] for trees in kept])
            ensemble = cls(arrays | {"baseline": booster._baseline_prediction.ravel()})
            ensemble.check(examples.shape[1])
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise UnreadableTreesError(error) from error
        first = cls(dict(ensemble.arrays) | {"sizes": arrays["sizes"][:3]})
        *_, theirs = islice(booster.staged_decision_function(examples), len(first.arrays["sizes"]))
        if not np.allclose(first.logits(examples).ravel(), theirs.ravel(), atol=1e-6):
            raise UnreadableTreesError("they predict something else once they are read")
        return ensemble

    def check(self, n_columns: int) -> None:
        """Each tree must list its nodes depth first, as scikit-learn does."""
        arrays, sizes = self.arrays, self.arrays["sizes"].ravel()
        place = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        sound = (arrays["column"] >= 0) & (arrays["column"] < n_columns)
        sound &= (arrays["left"] == place + 1) & (arrays["left"] < arrays["right"])
        sound &= arrays["right"] < np.repeat(sizes, sizes)
        fits = (sizes > 0) & (sizes < 2 * MOST_LEAVES)
        if not fits.all() or not (sound | (arrays["is_leaf"] == 1)).all():
            raise ValueError("a tree points outside itself")

    def logits(self, columns: Floats) -> Floats:
        logits = np.tile(self.arrays["baseline"], (len(columns), 1))
        for block in self._kept if self.arrays["sizes"].size <= _MOST_KEPT else self._blocks():
            block.add_to(logits, columns)
        return logits

    @cached_property
    def _kept(self) -> list["_Block"]:
        return list(self._blocks())

    def _blocks(self) -> Iterable["_Block"]:
        sizes, start = self.arrays["sizes"], 0
        rounds = max(_TREES_AT_ONCE // sizes.shape[1], 1)
        for some in np.split(sizes, range(rounds, len(sizes), rounds)):
            span = slice(start, start := start + some.sum())
            yield _Block({name: self.arrays[name][span] for name in _FIELDS}, some.ravel())


class _Block:
    """Many trees at once, by QuickScorer (Lucchese et al. 2015).

    A split that sends a row right rules out the leaves to its left, and the row ends in the first
    leaf that none rules out. For each column and range of values, a table holds each tree's leaves
    that stay possible, as bits. A row needs one line of it for each column, and no branch.
    """

    def __init__(self, nodes: Mapping[str, NDArray[Any]], sizes: Ids) -> None:
        is_leaf, tree = nodes["is_leaf"] == 1, np.repeat(np.arange(len(sizes)), sizes)
        root, leaves_before = (np.cumsum(sizes) - sizes)[tree], np.cumsum(is_leaf) - is_leaf
        leaf = leaves_before - leaves_before[root]
        self.values = np.zeros(32 * len(sizes))
        self.values[(32 * tree + leaf)[is_leaf]] = nodes["value"][is_leaf]
        # A float32's exponent is 127 more than the place of its only bit.
        self.offsets = (32 * np.arange(len(sizes)) - 127).astype(np.int32)

        splits = np.flatnonzero(~is_leaf)
        to_the_left = (1 << leaf[root[splits] + nodes["right"][splits]]) - (1 << leaf[splits])
        masks = (~to_the_left).astype(np.uint32)
        tables, start = [np.full((1, len(sizes)), 2**32 - 1, np.uint32)], 1
        self.columns: list[tuple[int, Floats, int]] = []
        for column in np.unique(nodes["column"][splits]).tolist():
            is_own = nodes["column"][splits] == column
            own, own_masks = splits[is_own], masks[is_own]
            edges = np.union1d(nodes["threshold"][own], [np.inf])
            table = tables[0].repeat(len(edges) + 1, 0)
            lines = edges.searchsorted(nodes["threshold"][own]) + 1
            np.bitwise_and.at(table, (lines, tree[own]), own_masks)
            table = np.bitwise_and.accumulate(table)
            table[-1], right = tables[0], nodes["missing_goes_left"][own] == 0  # NaN sorts last.
            np.bitwise_and.at(table[-1], tree[own][right], own_masks[right])
            self.columns.append((column, edges, start))
            tables.append(table)
            start += len(table)
        self.table = np.concatenate(tables)

    def add_to(self, logits: Floats, columns: Floats) -> None:
        lines = np.zeros((len(self.columns) + 1, len(columns)), dtype=np.intp)
        for place, (column, edges, start) in enumerate(self.columns, 1):
            lines[place] = edges.searchsorted(columns[:, column]) + start
        size = max(_MASKS_AT_ONCE // len(self.offsets), 1)
        for start in range(0, len(columns), size):
            some = lines[:, start : start + size]
            if some.shape[1] < 8:
                possible = np.bitwise_and.reduce(self.table.take(some, 0))
            else:
                possible = self.table.take(some[-1], 0)
                for line in some[1:-1]:
                    possible &= self.table.take(line, 0)
            possible &= -possible
            places = (
                possible.view(np.int32).astype(np.float32).view(np.int32) >> 23
            ) + self.offsets
            values = self.values.take(places).reshape(len(places), -1, logits.shape[1])
            logits[start : start + size] += values.sum(1)

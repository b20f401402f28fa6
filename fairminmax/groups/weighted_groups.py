"""Which groups Hedge weighs. A group of a few rows would be memorised, and starve the others."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fairminmax.groups.counting import membership_matrix
from fairminmax.groups.crossing import number_rows
from fairminmax.groups.group_coder import GroupCoder

# Small groups share one weight once they add up to this many groups of the least size.
_POOL_SIZE = 5
# A class with no weighted group is ignored, so its groups are pooled from this many rows on.
_LEAST_CLASS_ROWS = 5
_MOST_STRATA = 64


@dataclass(frozen=True)
class WeightedGroups:
    """The groups that get a weight of their own.

    Attributes:
        keys: Each one's common key, by its name.
        group_ids: Each row's id among them, or its memberships. -1 or none is an unknown group.
        own: Whether each row is in that group by right, and not merely carried along.
        small: The names and sizes of the groups that have no weight of their own.
        places: For each of the coder's groups, the one among these that it is in by right, or -1.
    """

    keys: dict[str, str]
    group_ids: NDArray[Any]
    own: NDArray[np.bool_]
    small: dict[str, int]
    places: NDArray[np.int64]

    @classmethod
    def of(
        cls,
        coder: GroupCoder,
        group_ids: NDArray[Any],
        training: NDArray[Any],
        least: int,
        are_classes: bool = False,
    ) -> Self:
        """`group_ids` is `coder.transform` of all rows; a group needs `least` among `training`."""
        all_keys = list(coder.keys_by_name.items())
        counts = np.diff(membership_matrix(group_ids[training], len(all_keys)).indptr)
        large = counts >= least
        known = _known(group_ids)
        by_class = are_classes or coder.label is not None
        labels = np.array([level[-1] if by_class else 0 for level in coder.levels])
        pools = _pools(counts, large, labels, least, coder.overlap)
        for pool in [pool for pool in pools if pool.sum() == 1]:
            large |= pool
        pools = [pool for pool in pools if pool.sum() > 1]
        small = {all_keys[k][0]: coder.counts[k] for k in np.flatnonzero(~large)}
        keys = dict(all_keys[k] for k in np.flatnonzero(large))
        for pool in pools:
            of_label = f", {coder.label.titles[labels[pool][0]]}" if coder.label else ""
            keys[f"small groups together{of_label}"] = f"small groups{of_label}"
        if not keys:
            return cls({"all rows": "*"}, np.where(known, 0, -1), known, small, 0 * counts)
        # Which weighted group each group belongs to by right.
        place = np.where(large, np.cumsum(large) - 1, -1)
        for number, pool in enumerate(pools):
            place[pool] = large.sum() + number
        own, by_right = place >= 0, place.copy()
        if coder.overlap:
            members = (group_ids @ np.eye(len(keys) + 1, dtype=bool)[place])[:, :-1]
            at_home = np.asarray(members.any(1))
            members[known & ~at_home, members[training].sum(0).argmax()] = True
            return cls(keys, members, at_home, small, by_right)
        # What is left counts as ordinary rows of the largest group, of its label if there is one.
        for label in np.unique(labels[~own]):
            alike = own & (labels == label)
            host = np.argmax(np.where(alike if alike.any() else own, counts, -1))
            place[~own & (labels == label)] = place[host]
        ids = np.where(known, place[group_ids], -1)
        return cls(keys, ids, known & own[group_ids], small, by_right)

    @property
    def group_names(self) -> list[str]:
        return list(self.keys)

    @property
    def known(self) -> NDArray[np.bool_]:
        return _known(self.group_ids)

    def membership(self, rows: NDArray[Any]) -> Any:
        """The sparse K x rows matrix of ones."""
        return membership_matrix(self.group_ids[rows], len(self.keys))

    def counts(self, rows: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(np.diff(self.membership(rows).indptr))

    def row_weights(
        self, rows: NDArray[Any], sample_weight: NDArray[Any], tradeoff: float
    ) -> NDArray[np.float64]:
        """Each of these rows' part in the objective while all groups weigh the same."""
        members, weights = self.membership(rows), sample_weight[rows]
        balanced = weights * (members.T @ (1 / np.maximum(members @ weights, 1e-300)))
        # Rows of unknown group keep their plain weight.
        known, plain = self.known[rows], weights / weights.sum()
        balanced = np.where(known, balanced / (balanced.sum() or 1) * plain[known].sum(), plain)
        return np.asarray((1 - tradeoff) * plain + tradeoff * balanced)


def _known(group_ids: NDArray[Any]) -> NDArray[np.bool_]:
    return np.asarray(group_ids.any(1) if group_ids.ndim == 2 else group_ids >= 0)


def _pools(
    counts: NDArray[Any], large: NDArray[Any], labels: NDArray[Any], least: int, overlap: bool
) -> list[NDArray[np.bool_]]:
    """For each class whose small groups are to share one weight, those groups."""
    weighted = np.unique(labels[large])
    pools = []
    for label in np.unique(labels[~large]):
        rest = ~large & (labels == label)
        needed = np.inf if overlap else _POOL_SIZE * least
        if label not in weighted and labels.any():
            needed = least if len(weighted) > 1 else min(least, _LEAST_CLASS_ROWS)
        if counts[rest].sum() >= needed:
            pools.append(rest)
    return pools


def strata_of(group_ids: NDArray[Any], training: NDArray[Any], least: int) -> NDArray[np.int64]:
    """The groups as a model can learn to tell them: disjoint, few and large. Unknown is -1.

    Args:
        group_ids: Not crossed with the label. Overlapping groups give their combinations.
        training: The rows that are counted.
        least: The rows that a stratum needs. Smaller ones are joined.
    """
    if group_ids.ndim == 2:
        group_ids = np.where(group_ids.any(1), number_rows(np.packbits(group_ids, axis=1)), -1)
    counts = np.bincount(group_ids[training] + 1, minlength=group_ids.max() + 2)[1:]
    order = np.argsort(-counts, kind="stable")[: _MOST_STRATA - 1]
    kept = np.sort(order[counts[order] >= least])
    others = len(kept) if counts.sum() - counts[kept].sum() >= least or not len(kept) else None
    place = np.full(len(counts), counts[kept].argmax() if others is None else others)
    place[kept] = np.arange(len(kept))
    return np.where(group_ids < 0, -1, place[group_ids])

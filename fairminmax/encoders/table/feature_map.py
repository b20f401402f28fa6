"""From the compact matrix of a table to the features that a model sees."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fairminmax._support.arrays import Floats, Ids
from fairminmax.errors import InputError

Encoding: TypeAlias = Literal["piecewise", "standard"]

_SAMPLE_ROWS = 50_000
_VALUES_IN_CACHE = 2**16
_PIECES = 8
_RARE_VALUE_PIECES = 4
_MOST_JUMPS = 48
# For one column. The trees read all its levels, by their rates.
_MOST_INDICATORS = 256
_JUMP_HEIGHT = 8


@dataclass(frozen=True)
class FeatureMap:
    """Expands numbers and category codes a batch at a time, so a large table is never held wide.

    A category becomes one indicator for each level, all 0 for a level that training did not have.
    A number becomes one feature for each interval between its knots, rising from 0 to 1 there
    ("piecewise"), so that a linear model can bend; or it becomes its z-score ("standard"). A
    missing number counts as the mean, with an indicator of its own if training had any missing.
    Every feature is centred.

    Example:
        >>> matrix = np.array([[1.0, 0], [2.0, 1], [4.0, 1]], dtype=np.float32)
        >>> features = FeatureMap.fit(matrix, category_counts=[0, 2])
        >>> features.width
        4
    """

    number_source: Ids
    origin: Floats
    slope: Floats
    low: Floats
    high: Floats
    gap_source: Ids
    level_source: Ids
    level: Floats
    rate: Floats

    @property
    def width(self) -> int:
        return len(self.number_source) + len(self.rate)

    @classmethod
    def fit(
        cls,
        matrix: NDArray[Any],
        category_counts: Sequence[int],
        encoding: Encoding = "piecewise",
        labels: NDArray[Any] | None = None,
    ) -> Self:
        """Learn the knots and means from training rows. `labels` add knots where rates jump."""
        if encoding not in ("piecewise", "standard"):
            raise InputError(f"encoding must be 'piecewise' or 'standard'; got {encoding!r}.")
        if len(matrix) > _SAMPLE_ROWS:
            sample = np.random.default_rng(0).choice(len(matrix), _SAMPLE_ROWS, False)
            matrix, labels = matrix[sample], None if labels is None else labels[sample]
        numbers: list[tuple[float, ...]] = []
        absences: list[tuple[int, float]] = []
        levels: list[tuple[int, int, float]] = []
        for source, count in enumerate(category_counts):
            values = matrix[:, source].astype(np.float64)
            if count:
                rates = np.bincount(values.astype(np.int64) + 1, minlength=count + 1) / len(values)
                common = np.sort(np.argsort(-rates[1:], kind="stable")[:_MOST_INDICATORS])
                levels += [(source, level, rates[level + 1]) for level in common]
                continue
            missing = np.isnan(values)
            if missing.any():
                absences.append((source, missing.mean()))
            if missing.all():
                continue
            values, classes = values[~missing], None if labels is None else labels[~missing]
            pieces = _pieces(values, classes) if encoding == "piecewise" else _z_score(values)
            numbers += [(source, *piece) for piece in pieces]

        def column(rows: Sequence[Sequence[float]], at: int, dtype: type) -> NDArray[Any]:
            return np.array([row[at] for row in rows], dtype=dtype)

        shape = dict(enumerate(("origin", "slope", "low", "high"), start=1))
        return cls(
            number_source=column(numbers, 0, np.int64),
            **{name: column(numbers, at, np.float32) for at, name in shape.items()},
            gap_source=column(absences, 0, np.int64),
            level_source=column(levels, 0, np.int64),
            level=column(levels, 1, np.float32),
            rate=column([*absences, *levels], -1, np.float32),
        )

    def __call__(self, matrix: NDArray[np.float32]) -> NDArray[np.float32]:
        features = np.empty((len(matrix), self.width), dtype=np.float32)
        first_gap, first_level = len(self.number_source), self.width - len(self.level)
        step = max(_VALUES_IN_CACHE // max(self.width, 1), 16)
        with np.errstate(over="ignore", invalid="ignore"):  # Both end clipped, or as missing.
            for start in range(0, len(matrix), step):
                rows, out = matrix[start : start + step], features[start : start + step]
                numbers = rows.take(self.number_source, 1)
                numbers -= self.origin
                numbers *= self.slope
                np.minimum(np.maximum(numbers, self.low, out=numbers), self.high, out=numbers)
                numbers[np.isnan(numbers)] = 0
                out[:, :first_gap] = numbers
                out[:, first_gap:first_level] = np.isnan(rows.take(self.gap_source, 1))
                out[:, first_level:] = rows.take(self.level_source, 1) == self.level
                out[:, first_gap:] -= self.rate
        return features


def _pieces(values: NDArray[Any], labels: NDArray[Any] | None) -> list[tuple[float, ...]]:
    """Each piece as clamp((x - origin) * slope, low, high), centred.

    Knots at quantiles of the distinct values too, or a column that is mostly 0 would get one piece.
    """
    distinct = np.unique(values)
    knots = np.union1d(
        np.quantile(values, np.linspace(0, 1, _PIECES + 1), method="nearest"),
        np.quantile(distinct, np.linspace(0, 1, _RARE_VALUE_PIECES + 1), method="nearest"),
    )
    below = np.zeros(0, dtype=np.int64)
    if labels is not None and len(distinct) > len(knots):
        below = _jumps(np.searchsorted(distinct, values), labels)
    knots = np.union1d(knots, distinct[np.concatenate([below, below + 1])])
    pieces: list[tuple[float, ...]] = []
    for left, width in zip(knots, np.diff(knots), strict=False):
        mean = np.clip((values - left) / width, 0, 1).mean()
        # A taller piece needs a smaller coefficient, so a ridge spares a jump that is known.
        height = _JUMP_HEIGHT if left in distinct[below] else 1
        pieces.append((left + mean * width, height / width, -mean * height, (1 - mean) * height))
    return pieces


def _jumps(ranks: NDArray[Any], labels: NDArray[Any]) -> NDArray[Any]:
    """The ranks after which the classes' rates change beyond chance."""
    from sklearn.tree import DecisionTreeClassifier

    # A split has to gain as much log-likelihood as BIC asks for its place and its height.
    price = np.log2(len(ranks)) / len(ranks) * max(len(np.unique(labels)) / 2, 1)
    tree = DecisionTreeClassifier(
        criterion="entropy",
        max_leaf_nodes=_MOST_JUMPS + 1,
        min_impurity_decrease=price / 8,  # A spike pays off only at its second edge.
        ccp_alpha=price,
        random_state=0,
    ).fit(ranks[:, None], labels)
    return np.asarray(tree.tree_.threshold[tree.tree_.feature == 0], dtype=np.int64)


def _z_score(values: NDArray[Any]) -> list[tuple[float, ...]]:
    return [(values.mean(), 1 / (values.std() or 1), -1e6, 1e6)]

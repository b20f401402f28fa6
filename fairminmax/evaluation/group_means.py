"""Weighted means within groups, which may overlap, and how precise they are."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fairminmax.evaluation.alike_rows import Ids
from fairminmax.evaluation.intervals import Floats, mean_interval, ratio


@dataclass(frozen=True)
class GroupMeans:
    """Takes a value for each of M kinds of row to a mean for each group. A mean of nothing is NaN.

    Attributes:
        membership: The sparse K x M matrix of ones.
        rows, weights, squares: Each kind's rows, and the sums of their weights and squared weights.
        subjects: Whose rows they are, numbered from 0. None if all rows are independent.
    """

    membership: Any
    rows: NDArray[Any]
    weights: Floats
    squares: Floats
    subjects: Ids | None = None

    @classmethod
    def of_rows(cls, membership: Any, weights: Floats, subjects: Ids | None = None) -> Self:
        """Each row is a kind of its own."""
        return cls(membership, np.ones(len(weights)), weights, weights**2, subjects)

    def as_one_group(self) -> Self:
        """All rows together, those in no group too."""
        return replace(self, membership=sparse.csr_array(np.ones((1, len(self.rows)))))

    def among(self, kinds: NDArray[np.bool_]) -> Self:
        """The same groups, with only these kinds of row in them."""
        rows, weights, squares = (each * kinds for each in (self.rows, self.weights, self.squares))
        return replace(self, rows=rows, weights=weights, squares=squares)

    def only(self, chosen: NDArray[np.bool_]) -> Self:
        """These groups alone."""
        return replace(self, membership=self.membership[np.flatnonzero(chosen)])

    def counts(self) -> Ids:
        return np.asarray(np.rint(self.membership @ self.rows), dtype=np.int64)

    @cached_property
    def total_weights(self) -> Floats:
        return np.asarray(self.membership @ self.weights)

    def of(self, values: NDArray[Any]) -> Floats:
        return ratio(self.membership @ (self.weights * values), self.total_weights)

    @cached_property
    def effective_counts(self) -> Floats:
        """Kish's (sum w)^2 / sum w^2, over subjects if there are any and otherwise over rows."""
        if self.subjects is None:
            return self._effective_rows()
        squares = self._by_subject(self.membership, self.weights).power(2).sum(axis=1)
        return np.nan_to_num(ratio(self.total_weights**2, squares))

    def rates(self, events: NDArray[np.bool_]) -> tuple[Floats, Floats]:
        """Each group's rate, and how many independent rows would measure it as precisely.

        With subjects that is Korn and Graubard's p (1 - p) / variance. It lies between the
        subjects and the rows, as a subject's rows are more or less alike.
        """
        rates, fewest = self.of(events), self.effective_counts
        if self.subjects is None:
            return rates, fewest
        # The subjects seen may hide a rare one whose rows all go the other way, so imagine one.
        imagined = ratio(1, fewest)
        variances = self.influences(events).power(2).sum(axis=1) + imagined**2
        sizes = np.nan_to_num(ratio(rates * (1 - rates) + imagined, variances))
        return rates, np.clip(sizes, fewest, np.maximum(self._effective_rows(), fewest))

    def interval(self, values: Floats, mean_squares: Floats) -> tuple[Floats, Floats]:
        """Bounds on each group's mean, from each kind's mean value and mean squared value."""
        means, sizes = self.of(values), self.effective_counts
        if self.subjects is None:
            return mean_interval(means, np.maximum(self.of(mean_squares) - means**2, 0), sizes)
        return mean_interval(means, self.influences(values).power(2).sum(axis=1) * sizes, sizes)

    def influences(self, values: NDArray[Any]) -> Any:
        """Sparse, a row for each group: what each subject or kind adds to the error of its mean.

        The product of two rows of such matrices estimates the covariance of their two means.
        """
        matrix = self.membership.copy()
        group = np.arange(matrix.shape[0]).repeat(np.diff(matrix.indptr))
        deviations = values[matrix.indices] - self.of(values)[group]
        matrix.data = np.nan_to_num(ratio(deviations, self.total_weights[group]))
        if self.subjects is None:
            matrix.data *= np.sqrt(self.squares)[matrix.indices]
            return matrix
        return self._by_subject(matrix, self.weights)

    def _effective_rows(self) -> Floats:
        return np.nan_to_num(ratio(self.total_weights**2, self.membership @ self.squares))

    def _by_subject(self, matrix: Any, weights: Floats) -> Any:
        return matrix @ sparse.csr_array((weights, self.subjects, np.arange(len(weights) + 1)))

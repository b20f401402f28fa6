"""The learner's step in a stream: a linear correction to the class logits."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from fairminmax._support.arrays import Floats, Ids

# AdaGrad's step for a row of features of length 1, and the rounds that its sums remember.
_STEP_SIZE, _MEMORY = 0.3, 100
# The correction has to show this much gain in the loss before it is trusted by half.
_DOUBT = 0.02


@dataclass
class Correction:
    """Adds trust x features @ weights to the logits. It starts at zero, so there is no jump.

    The weights follow a forgetting AdaGrad. The trust, from 0 to 1, is the factor with which they
    would have had the least loss on rows that they had not yet learned from. Where nothing drifts
    they hold only noise, and it stays near 0.

    Attributes:
        gradient: The sum over the rows of this round.
        squares: The forgetting sum of the rounds' squared gradients.
        evidence: Forgetting sums of the loss's slope and curvature in the trust, at 0.
        pending: The same over the rows of this round, then those rows' squared lengths.
    """

    weights: Floats
    gradient: Floats
    squares: Floats
    evidence: Floats
    pending: Floats

    @classmethod
    def zero(cls, n_features: int, n_classes: int) -> Self:
        weights, gradient, squares = np.zeros((3, n_features, n_classes))
        return cls(weights, gradient, squares, np.zeros(3), np.zeros(3))

    @property
    def trust(self) -> float:
        slope, curvature, _ = self.evidence
        return float(min(max(slope, 0) / (curvature + _DOUBT), 1))

    def shifts(self, features: Any) -> Floats:
        """N x classes, at full trust."""
        return np.asarray(features @ self.weights)

    def learn(
        self, features: Any, shifts: Floats, chances: Floats, class_ids: Ids, weights: Floats
    ) -> None:
        """Add these rows to the round. `chances` are their probabilities with no correction."""
        rows = np.arange(len(chances))
        corrected = chances * np.exp(shifts - shifts.max(1, keepdims=True)) + 1e-300
        slopes = corrected / corrected.sum(1, keepdims=True)
        slopes[rows, class_ids] -= 1
        self.gradient += features.T @ (weights[:, None] * slopes)
        mean = (chances * shifts).sum(1)
        spread = (chances * shifts**2).sum(1) - mean**2
        lengths = features.power(2).sum(1) if sparse.issparse(features) else (features**2).sum(1)
        self.pending += np.array([shifts[rows, class_ids] - mean, spread, lengths]) @ weights

    def step(self, total_weight: float, rounds: int) -> None:
        """End the round, which is the stream's `rounds`-th."""
        keep = 1 - 1 / _MEMORY
        self.evidence = keep * self.evidence + self.pending / total_weight
        gradient = self.gradient / total_weight
        self.squares = keep * self.squares + gradient**2
        length = np.sqrt(self.evidence[2] / (_MEMORY * (1 - keep**rounds)))
        scale = np.sqrt(self.squares + 0.1 * self.squares.mean()) + 1e-12
        self.weights = self.weights - _STEP_SIZE / length * gradient / scale
        self.gradient, self.pending = np.zeros_like(gradient), np.zeros(3)

"""Hedge's step in a stream, and the best response to it."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.optimize import nnls

from fairminmax._support.arrays import Floats
from fairminmax.decision.game import hedge_step

# A constant step, since one that decays cannot follow drift. After each, this part of the weight
# is spread evenly, so that a cell that was left for dead can come back (fixed share).
_STEP_SIZE, _SHARED = 0.25, 3e-3
# Requirements' multipliers stay fixed, and may nearly cancel the weights. The noise of usual steps
# would then break a requirement on rows that have not changed.
_CAUTIOUS_STEP_SIZE, _CAUTIOUS_SHARED = 0.05, 3e-5
# The rounds that the running shares and error rates remember.
_MEMORY = 40
# A cell counts as at least this part of the rows, or its single rows would swing the weights.
_LEAST_SHARE = 0.003
# A cell that was promised a greater error than this is beyond help, and would only drain the rest.
_HOPELESS = 0.9


@dataclass
class StreamHedge:
    """The weights of K cells. A cell's cost is (1 - t) + t x its weight / its share.

    Attributes:
        lifts: K x strata x classes: P(stratum, class | cell) / P(stratum, class), in the fit.
        shares: Each cell's running part of the rows of known group.
        mistakes: Likewise the part that is in the cell and was answered wrongly.
        known: The running part of all rows whose group is known.
        pending: 2 x (K + 1): this round's weight and mistakes in each cell, and in any.
        is_cautious: Whether the decision has requirements.
    """

    tradeoff: float
    weights: Floats
    lifts: Floats
    shares: Floats
    mistakes: Floats
    liftable: Floats
    pending: Floats
    known: float = 1.0
    is_cautious: bool = False

    @classmethod
    def of(
        cls, tradeoff: float, cell_shares: Floats, totals: Floats, errors: Floats, weights: Floats
    ) -> Self:
        """`cell_shares` is P(cell, stratum, class), and `totals` P(stratum, class)."""
        shares = cell_shares.sum((1, 2)) + 1e-12
        # A later cell may lie where the fit had next to no rows.
        lifts = cell_shares / shares[:, None, None] / (np.maximum(totals, cell_shares) + 1e-12)
        liftable, pending = 1.0 * (errors < _HOPELESS), np.zeros((2, len(shares) + 1))
        return cls(tradeoff, weights, lifts, shares, shares * errors, liftable, pending)

    def explain(self, costs: Floats, totals: Floats) -> None:
        """Take the weights whose best response is nearest to `costs`, or else keep these."""
        t, scale = self.tradeoff, np.sqrt(totals.ravel())
        aim = (costs / (costs * totals).sum() - (1 - t)).ravel() * scale
        system = t * self.lifts.reshape(len(self.lifts), -1).T * scale[:, None]
        pull = 0.03 * np.eye(len(self.weights))
        found = nnls(np.vstack([system, pull]), np.concatenate([aim, pull @ self.weights]))[0]
        self.weights = self._shared(found + 1e-12)

    def joined_by(self, newcomers: Self) -> Self:
        """With more cells, which start at the weight of their share."""
        names = "lifts", "shares", "mistakes", "liftable"
        both: Any = {n: np.concatenate([getattr(self, n), getattr(newcomers, n)]) for n in names}
        weights = self._shared(np.concatenate([self.weights, newcomers.shares]))
        pending = np.zeros((2, len(weights) + 1))
        return replace(self, weights=weights, pending=pending, **both)

    def best_response(self) -> Floats:
        """Strata x classes costs."""
        lifted = (self.weights @ self.lifts.reshape(len(self.weights), -1)).reshape(
            self.lifts.shape[1:]
        )
        return np.asarray(1.001 - self.tradeoff + self.tradeoff * lifted)

    def row_weights(self) -> Floats:
        """What being in each cell adds to the weight of a row's loss, which starts at 1 - t."""
        return np.asarray(self.tradeoff * self.weights / np.maximum(self.shares, _LEAST_SHARE / 3))

    def step(self, total_weight: float) -> None:
        (*rows, known), (*mistakes, _) = self.pending / total_weight
        self.pending = np.zeros_like(self.pending)
        self.known += (known - self.known) / _MEMORY
        if not known:
            return
        # A cell's loss is its mistakes beyond the weighted mean's, over its expected rows.
        level = self.weights @ (self.mistakes / self.shares)
        seen, wrong = np.array(rows) / self.known, np.array(mistakes) / self.known
        losses = (wrong - level * seen) / np.maximum(self.shares, _LEAST_SHARE) * self.liftable
        self.shares = self.shares + (seen - self.shares) / _MEMORY + 1e-12
        self.mistakes = self.mistakes + (wrong - self.mistakes) / _MEMORY
        if self.tradeoff:
            step_size = _CAUTIOUS_STEP_SIZE if self.is_cautious else _STEP_SIZE
            log_weights = hedge_step(np.log(self.weights), np.clip(losses, -2, 2), step_size)
            self.weights = self._shared(np.exp(log_weights))

    def _shared(self, weights: Floats) -> Floats:
        part = _CAUTIOUS_SHARED if self.is_cautious else _SHARED
        return np.asarray((1 - part) * weights / weights.sum() + part / len(weights))

"""Ridge-logistic regression on all folds at once, with the ridge that held-out rows prefer."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, sparse

from fairminmax._support.arrays import Floats
from fairminmax.encoders.encoder import Features
from fairminmax.models.cross_fitting.folds import FoldedTarget
from fairminmax.models.cross_fitting.logits import log_losses

_RIDGE_FACTOR, _MOST_RIDGES = 4, 12
_MOST_ITERATIONS = 30
# The search ends once the gains in held-out loss are falling, and below this part of it.
_LEAST_GAIN = 1e-3
# Beyond this many features, factorising their second moments costs more than it saves.
_WIDEST_FACTOR = 1000
_MOMENT_ROWS = 8192
# A wide prior on the intercepts, as a ridge on the summed loss, keeps them finite.
_INTERCEPT_RIDGE = 0.05
# With no row held out, nothing can choose the ridge.
RIDGE_WITHOUT_FOLDS = 0.01


@dataclass(frozen=True)
class LogisticFit:
    """`coefficients` is (features + indicators) x models x logits."""

    coefficients: Floats
    ridge: float
    held_out_loss: float


def fit_logistic(
    features: Features,
    target: FoldedTarget,
    indicators: Floats | None = None,
    offset: Floats | None = None,
    ridge: float | None = None,
) -> LogisticFit:
    """Minimise mean log loss + ridge x |coefficients|^2, weakening the ridge while that helps.

    Args:
        features: A row for each of the target's rows.
        target: The classes, weights and folds.
        indicators: Columns that each get an intercept, free of the ridge. By default there is one.
        offset: Fixed logits that are added to the model's.
        ridge: If given, only this one is tried.
    """
    if indicators is None:
        indicators = np.ones((len(target.rows), 1))
    problem = _Problem(features, indicators, target, offset)
    if ridge is not None or not target.held_out.any():
        return problem.solve(RIDGE_WITHOUT_FOLDS if ridge is None else ridge, None)
    best = problem.solve(problem.strongest_ridge, None)
    last_gain = 0.0
    for _ in range(_MOST_RIDGES):
        fit = problem.solve(best.ridge / _RIDGE_FACTOR, best.coefficients)
        gain = best.held_out_loss - fit.held_out_loss
        best = fit if gain > 0 else best
        if gain <= min(last_gain, _LEAST_GAIN * best.held_out_loss):
            break
        last_gain = gain
    return best


class _Problem:
    """The folds differ only in their row weights, so one pass over the rows serves them all."""

    def __init__(
        self, features: Features, indicators: Floats, target: FoldedTarget, offset: Floats | None
    ) -> None:
        self.target, self.width = target, features.shape[1]
        if sparse.issparse(features):
            parts = [features, sparse.csr_array(indicators)]
            self.rows = sparse.hstack(parts, format="csr", dtype=np.float32)
        else:
            self.rows = np.hstack([features, indicators], dtype=np.float32)
        self.offset = 0 if offset is None else offset[:, None].astype(np.float32)
        shares = target.weights / target.weights.sum()
        weights = shares[:, None] * (target.folds[:, None] != np.arange(target.n_models))
        self.weights = (weights / np.maximum(weights.sum(0), 1e-30)).astype(np.float32)
        self.intercept_ridge = _INTERCEPT_RIDGE * float(shares @ shares)
        self.squares = np.asarray((self.rows * self.rows).T @ shares.astype(np.float32))
        self.moments = None
        if not sparse.issparse(features) and self.width <= _WIDEST_FACTOR:
            some = slice(None, None, max(len(shares) // _MOMENT_ROWS, 1))
            scaled = self.rows[some] * np.sqrt(shares[some] / shares[some].sum())[:, None].astype(
                "f"
            )
            self.moments = (scaled.T @ scaled).astype(np.float64)
        self.strongest_ridge = float(self.squares[: self.width].sum() / max(self.width, 1)) or 1.0
        # The loss's curvature in a logit, which each solve measures for the next.
        self.curvature = 0.4 / target.n_classes

    def solve(self, ridge: float, start: Floats | None) -> LogisticFit:
        target, size = self.target, self.rows.shape[1]
        ridges = np.where(np.arange(size) < self.width, ridge, self.intercept_ridge)[:, None]
        shape = size, target.n_models, target.n_logits
        origin = np.zeros(shape) if start is None else start
        origin = origin.reshape(size, -1)
        from_whitened, to_whitened = self._whitening(ridges[:, 0])

        def loss_and_gradient(step: Floats) -> tuple[float, Floats]:
            coefficients = origin + from_whitened(step.reshape(size, -1))
            losses, slopes = log_losses(self._logits(coefficients), target.class_ids)
            slopes *= self.weights[..., None]
            gradient = (slopes.reshape(len(slopes), -1).T @ self.rows).T + 2 * ridges * coefficients
            loss = (losses * self.weights).sum(dtype=float) + (ridges * coefficients**2).sum()
            return loss, to_whitened(gradient).ravel()

        options = {"maxiter": _MOST_ITERATIONS, "maxfun": 2 * _MOST_ITERATIONS, "ftol": 5e-5}
        step = optimize.minimize(
            loss_and_gradient, np.zeros(origin.size), jac=True, method="L-BFGS-B", options=options
        ).x
        coefficients = origin + from_whitened(step.reshape(size, -1))
        losses, slopes = log_losses(self._logits(coefficients), target.class_ids)
        curvatures = (np.abs(slopes) * (1 - np.abs(slopes))).mean(-1)
        self.curvature = max(float((curvatures * self.weights).sum()) / target.n_models, 1e-3)
        held = np.flatnonzero(target.held_out)
        weights = target.weights[held]
        held_out_loss = losses[held, target.folds[held]] @ (weights / weights.sum())
        return LogisticFit(coefficients.reshape(shape), ridge, float(held_out_loss))

    def _logits(self, coefficients: Floats) -> Floats:
        logits: Floats = self.rows @ coefficients.astype(np.float32)
        return logits.reshape(len(logits), self.target.n_models, -1) + self.offset

    def _whitening(self, ridges: Floats) -> tuple[Callable[[Floats], Floats], ...]:
        """A map from coordinates in which the loss curves about evenly, and its transpose."""
        if self.moments is None:
            scale = (self.curvature * self.squares + 2 * ridges + 1e-9)[:, None] ** -0.5
            return scale.__mul__, scale.__mul__
        # The sample may lack a rare feature, which must not pass for a flat direction.
        unseen = np.maximum(self.squares - np.diag(self.moments), 0) + 1e-4 * self.squares + 1e-9
        hessian = self.curvature * (self.moments + np.diag(unseen)) + np.diag(2 * ridges)
        factor = linalg.lapack.dtrtri(np.linalg.cholesky(hessian), lower=True)[0]
        return factor.T.__matmul__, factor.__matmul__

"""Logits as NumPy arrays whose last axis has one for each class, or a single one for two."""

import numpy as np
from scipy import optimize
from scipy.special import expit, softmax

from fairminmax._support.arrays import Floats, Ids
from fairminmax.groups.counting import membership_matrix
from fairminmax.models.cross_fitting.folds import FoldedTarget

_SMALLEST = 1e-7
# A blend of families is drawn toward an even one, as if by this many rows.
_BLEND_ROWS = 20
# The curvature of a prior on each intercept, in rows. It keeps those of absent classes finite.
_INTERCEPT_PRIOR = 0.1


def to_probabilities(logits: Floats) -> Floats:
    if logits.shape[-1] == 1:
        return np.asarray(expit(np.concatenate([-logits, logits], -1)))
    return np.asarray(softmax(logits, -1))


def to_logits(scores: Floats) -> Floats:
    """The logits whose probabilities are in proportion to `scores`, short of certainty."""
    logs = np.log(np.maximum(scores / scores.sum(-1, keepdims=True), _SMALLEST))
    if logs.shape[-1] == 2:
        return np.asarray(logs[..., 1:] - logs[..., :1])
    return np.asarray(logs - logs.mean(-1, keepdims=True))


def log_losses(logits: Floats, class_ids: Ids) -> tuple[Floats, Floats]:
    """Each row's log loss, and its gradient in the logits. `logits` is N x models x logits."""
    if logits.shape[-1] == 1:
        sign = (1 - 2 * class_ids).astype(logits.dtype)[:, None, None]
        against = sign * logits
        odds = np.exp(-np.abs(against))
        losses = np.maximum(against, 0) + np.log1p(odds)
        return losses[..., 0], sign * np.where(against > 0, 1, odds) / (1 + odds)
    rows = np.arange(len(logits))
    shifted = logits - logits.max(-1, keepdims=True)
    gradient = np.exp(shifted)
    totals = gradient.sum(-1, keepdims=True)
    gradient /= totals
    gradient[rows, :, class_ids] -= 1
    return np.log(totals[..., 0]) - shifted[rows, :, class_ids], gradient


def fit_intercepts(logits: Floats, target: FoldedTarget, strata: Ids, n_strata: int) -> Floats:
    """Strata x logits intercepts that make each stratum's mean probabilities its true rates."""
    members = membership_matrix(strata, n_strata) * (target.weights / target.weights.mean())
    intercepts = np.zeros((n_strata, logits.shape[1]))
    damping = 1 if logits.shape[1] == 1 else 0.5  # The classes of a softmax move together.
    for _ in range(25):
        slopes = log_losses((logits + intercepts[strata])[:, None], target.class_ids)[1][:, 0]
        gradient = members @ slopes + _INTERCEPT_PRIOR * intercepts
        curvature = members @ (np.abs(slopes) * (1 - np.abs(slopes))) + _INTERCEPT_PRIOR
        step = np.clip(damping * gradient / curvature, -1, 1)
        intercepts -= step
        if np.abs(step).max() < 1e-3:
            break
    return intercepts


def fit_blend(logits: Floats, target: FoldedTarget, offset: Floats | float = 0.0) -> Floats:
    """For N x families x logits, the families' weights with the least log loss."""
    shares, even = target.weights / target.weights.sum(), 1 / logits.shape[1]
    pull = _BLEND_ROWS * (shares @ shares)

    def loss_and_gradient(blend: Floats) -> tuple[float, Floats]:
        losses, slopes = log_losses((blended(logits, blend) + offset)[:, None], target.class_ids)
        gradient = shares @ (slopes * logits).sum(2) + 2 * pull * (blend - even)
        return shares @ losses[:, 0] + pull * np.sum((blend - even) ** 2), gradient

    start = np.full(logits.shape[1], even)
    bounds = [(0, None)] * len(start)
    return np.asarray(optimize.minimize(loss_and_gradient, start, jac=True, bounds=bounds).x)


def blended(logits: Floats, blend: Floats) -> Floats:
    return np.asarray(np.einsum("nfc,f->nc", logits, blend))

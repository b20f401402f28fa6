"""95% confidence intervals, for many groups at once. Whatever is undefined is NaN."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import betaincinv, ndtri, stdtrit

Floats = NDArray[np.float64]
Interval = tuple[float, float]

TAIL = 0.025
# Of thousands of groups, only those with the most extreme bounds are paired.
_MOST_PAIRED = 300


def ratio(totals: ArrayLike, counts: ArrayLike) -> Floats:
    """`totals / counts`, NaN where nothing was counted."""
    return np.asarray(totals / np.where(np.greater(counts, 0), counts, np.nan), dtype=float)


def wilson_interval(rate: Floats, counts: ArrayLike) -> tuple[Floats, Floats]:
    """Wilson's score interval for a rate, which stays wide at 0 of 3 and at 3 of 3.

    >>> [round(float(end), 3) for end in wilson_interval(np.array(1.0), 3)]
    [0.439, 1.0]
    """
    pull = ratio(ndtri(TAIL) ** 2, counts)
    centre = (rate + pull / 2) / (1 + pull)
    half = np.sqrt(pull * rate * (1 - rate) + pull**2 / 4) / (1 + pull)
    return np.clip(centre - half, 0, rate), np.clip(centre + half, rate, 1)


def exact_interval(rates: Floats, counts: Floats, tail: float) -> tuple[Floats, Floats]:
    """Clopper and Pearson's bounds for a rate. Each fails with a chance of at most `tail`.

    Wilson's bounds fail too often far out in the tail, where bounds on many groups must go.
    """
    right, wrong = rates * counts, (1 - rates) * counts
    low = np.where(right > 0, betaincinv(right, wrong + 1, tail), 0)
    high = np.where(wrong > 0, 1 - betaincinv(wrong, right + 1, tail), 1)
    return np.minimum(low, rates), np.maximum(high, rates)


def minimum_interval(rates: Floats, counts: Floats) -> tuple[Floats, Floats]:
    """An interval for the least of K true rates, which lie along the last axis.

    The lower end is too high only if the bound of the truly worst group is. The upper end is too
    low if any of the K bounds is, so those share the tail (Bonferroni).

    >>> [round(float(end), 3) for end in minimum_interval(np.array([0.7, 0.9]), np.full(2, 100))]
    [0.6, 0.798]
    """
    low = exact_interval(rates, counts, TAIL)[0]
    high = exact_interval(rates, counts, TAIL / rates.shape[-1])[1]
    return low.min(axis=-1), high.min(axis=-1)


def gap_interval(rates: Floats, counts: Floats, n_gaps: int = 1) -> Interval:
    """An interval for the highest less the least of K true rates.

    The gap is the largest difference of any pair. Its upper end is too low only if the truly
    widest pair's is. Its lower end is too high if any pair's is, so those share the tail, also
    with the other `n_gaps` of which the caller takes the widest.

    >>> [round(end, 3) for end in gap_interval(np.array([0.7, 0.9]), np.full(2, 100))]
    [0.068, 0.312]
    """
    return _widest_pair(rates, counts, n_gaps, np.asarray)


def ratio_interval(rates: Floats, counts: Floats, n_gaps: int = 1) -> Interval:
    """An interval for the least over the highest of K true rates: the gap of their logarithms."""
    with np.errstate(divide="ignore", invalid="ignore"):
        narrowest, widest = _widest_pair(rates, counts, n_gaps, np.log)
    return math.exp(-widest), math.exp(-narrowest)


def _widest_pair(
    rates: Floats, counts: Floats, n_gaps: int, scale: Callable[[Floats], Floats]
) -> Interval:
    """Each difference is bounded from its two rates' bounds by MOVER, as in `comparison`."""
    at, n_pairs = scale(rates), n_gaps * len(rates) * (len(rates) - 1)

    def largest(above: Floats, below: Floats, sign: int) -> float:
        i, j = np.argsort(-above)[:_MOST_PAIRED, None], np.argsort(below)[:_MOST_PAIRED]
        bounds = at[i] - at[j] + sign * np.hypot(above[i] - at[i], below[j] - at[j])
        bounds = np.where(np.isfinite(bounds), bounds, above[i] - below[j])  # The log of 0.
        return float(bounds.max(where=i != j, initial=0))

    low, high = map(scale, exact_interval(rates, counts, TAIL / n_pairs))
    narrowest = largest(low, high, -1)
    low, high = map(scale, exact_interval(rates, counts, TAIL))
    return narrowest, largest(high, low, 1)


def mean_interval(means: Floats, variances: Floats, counts: Floats) -> tuple[Floats, Floats]:
    """Student's t interval for a mean, which takes more than one row."""
    freedom = np.round(counts - 1, 9)
    half = stdtrit(np.maximum(freedom, 1), 1 - TAIL) * np.sqrt(ratio(variances, freedom))
    return means - half, means + half

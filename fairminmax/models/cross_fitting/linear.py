"""Cross-fitted logistic regression, and the choice of features for it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from fairminmax._support.arrays import Floats
from fairminmax.encoders.encoder import Features
from fairminmax.encoders.inputs import InputEncoder
from fairminmax.models.cross_fitting.fold_models import FoldModels, ModelRows
from fairminmax.models.cross_fitting.folds import FoldedTarget
from fairminmax.models.cross_fitting.ridge_path import LogisticFit, fit_logistic

# The values in a matrix that the solver passes over a hundred times, and its logits.
_MOST_VALUES, _MOST_LOGITS = 6_000_000, 60_000
# Over all folds and classes. Of more sparse columns than that allows, the rarest are left out.
_MOST_COEFFICIENTS = 400_000
_ROWS_PER_FEATURE, _LEAST_ROWS = 25, 4000


@dataclass(frozen=True)
class LinearModels(FoldModels):
    """`coefficients` is (features + 1) x models x logits, with the intercept last."""

    kind = "linear"
    coefficients: Floats

    @classmethod
    def of(cls, fit: LogisticFit, width: int, shares: Floats) -> Self:
        """`shares` are the parts of the rows that each of the fit's intercepts applies to."""
        intercept = np.tensordot(shares, fit.coefficients[width:], 1)
        return cls(np.concatenate([fit.coefficients[:width], intercept[None]]))

    @property
    def n_models(self) -> int:
        return int(self.coefficients.shape[1])

    def logits(self, rows: ModelRows, models: Sequence[int]) -> Floats:
        mean = self.coefficients[:, models].mean(1)
        return np.asarray(self._features(rows) @ mean[:-1] + mean[-1])

    def _features(self, rows: ModelRows) -> Features:
        return rows.features


class NgramModels(LinearModels):
    """Apart from a backbone's features, since thousands of rare n-grams need another ridge."""

    kind = "ngrams"

    def _features(self, rows: ModelRows) -> Features:
        return rows.encoded.ngrams


def affordable(
    target: FoldedTarget, encoders: Sequence[InputEncoder], seed: int, effort: float = 1.0
) -> FoldedTarget:
    """The target without the rows of its largest cells that a linear model has no need of."""
    width = max([1, *(encoder.dense_width for encoder in encoders)])
    most = min(
        max(_MOST_VALUES // width, _ROWS_PER_FEATURE * width), _MOST_LOGITS / target.n_logits
    )
    return target.thinned(max(int(effort * most), _LEAST_ROWS), seed)


def fit_best_encoding(
    encoders: Sequence[InputEncoder],
    rows: ModelRows,
    target: FoldedTarget,
    indicators: Floats | None = None,
    offset: Floats | None = None,
    ridge: float | None = None,
    effort: float = 1.0,
) -> tuple[InputEncoder, LogisticFit]:
    """`fit_features` for each encoder, keeping the least held-out loss."""
    encoded = rows.encoded[target.rows]
    fits = [
        (each, fit_features(each.features(encoded), target, indicators, offset, ridge, effort))
        for each in encoders
    ]
    return min(fits, key=lambda pair: pair[1].held_out_loss)


def fit_features(
    features: Features,
    target: FoldedTarget,
    indicators: Floats | None,
    offset: Floats | None,
    ridge: float | None,
    effort: float = 1.0,
) -> LogisticFit:
    """`fit_logistic`, on as many of a sparse matrix's most common columns as are affordable."""
    if not sparse.issparse(features):
        return fit_logistic(features, target, indicators, offset, ridge)
    most_columns = int(effort * _MOST_COEFFICIENTS / (target.n_models * target.n_logits))
    uses = np.bincount(features.indices, minlength=features.shape[1])
    common = np.sort(np.argsort(-uses, kind="stable")[: min(most_columns, (uses > 0).sum())])
    fit = fit_logistic(features[:, common], target, indicators, offset, ridge)
    of_common, intercepts = np.split(fit.coefficients, [len(common)])
    coefficients = np.zeros((features.shape[1], *of_common.shape[1:]))
    coefficients[common] = of_common
    return replace(fit, coefficients=np.concatenate([coefficients, intercepts]))

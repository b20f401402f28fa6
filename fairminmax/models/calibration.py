"""True probabilities of group and class, from a network whose logits know nothing of groups."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fairminmax._support.arrays import Floats, Ids
from fairminmax.models.cross_fitting.fold_models import GroupModels, ModelRows
from fairminmax.models.cross_fitting.folds import NEW, FoldedTarget
from fairminmax.models.cross_fitting.logits import (
    fit_blend,
    fit_intercepts,
    to_logits,
    to_probabilities,
)


@dataclass(frozen=True)
class Calibration:
    """P(class | x, stratum) = softmax(slope x logits + intercepts[stratum]).

    The slope undoes too much confidence, and the intercepts any weighting in training.
    """

    slope: float
    intercepts: Floats

    @classmethod
    def fit(cls, logits: Floats, target: FoldedTarget, strata: Ids, n_strata: int) -> Self:
        slope = 1 / max(float(logits.std()) / 3, 1)  # From saturated logits, Newton would stall.
        for _ in range(3):
            offsets = fit_intercepts(slope * logits, target, strata, n_strata)[strata]
            slope *= max(float(fit_blend(slope * logits[:, None], target, offsets)[0]), 0.05)
        return cls(slope, fit_intercepts(slope * logits, target, strata, n_strata))

    def joint(self, logits: Floats, group_probabilities: Floats) -> Floats:
        given_stratum = to_probabilities(self.slope * logits[:, None] + self.intercepts)
        return np.asarray(group_probabilities[..., None] * given_stratum)


@dataclass(frozen=True)
class Stratifier:
    """A model of the group beside a network, for requirements that compare groups."""

    group_models: GroupModels
    calibration: Calibration

    def joint(self, rows: ModelRows, unstratified: Floats, folds: Ids | None = None) -> Floats:
        folds = np.full(len(rows), NEW) if folds is None else folds
        of_groups = self.group_models.probabilities(rows, folds)
        return self.calibration.joint(to_logits(unstratified[:, 0]), of_groups)

"""Training the models of P(group | x) and P(label | x), fold by fold."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fairminmax._support.arrays import Floats, Ids
from fairminmax._support.warning import warn
from fairminmax.encoders.encoder import Progress
from fairminmax.encoders.inputs import InputEncoder
from fairminmax.models.cross_fitting.fold_models import (
    FoldModels,
    GroupModels,
    ModelRows,
    out_of_fold,
)
from fairminmax.models.cross_fitting.folds import NEW, FoldedTarget
from fairminmax.models.cross_fitting.linear import (
    LinearModels,
    NgramModels,
    affordable,
    fit_best_encoding,
    fit_features,
)
from fairminmax.models.cross_fitting.logits import (
    blended,
    fit_blend,
    fit_intercepts,
    log_losses,
    to_logits,
)
from fairminmax.models.cross_fitting.tree_ensemble import UnreadableTreesError
from fairminmax.models.cross_fitting.trees import TreeModels, fit_fold, suits_trees
from fairminmax.models.training_set import TrainingSet

# The group's probabilities matter less than the label's, and get this part of the work.
_GROUP_EFFORT = 0.3
# Balancing treats a cell as this many rows larger, so that a few rows cannot carry the fit.
_BALANCING_ROWS = 20
_JUDGING_ROWS = 20_000


@dataclass
class CrossFitting:
    """One fit of all the families.

    Attributes:
        encoders: The ways to expand the rows, among which the linear model chooses.
        label: The classes of the training rows.
        strata: For every one of `rows`, its group as the models know it, or -1 if it is unknown.
        folds: For every one of `rows`, its fold.
    """

    encoders: Sequence[InputEncoder]
    rows: ModelRows
    label: FoldedTarget
    strata: Ids
    folds: Ids
    ridge: float | None
    seed: int
    progress: Progress

    @classmethod
    def of(
        cls,
        data: TrainingSet,
        encoders: Sequence[InputEncoder],
        rows: ModelRows,
        ridge: float | None,
        progress: Progress,
    ) -> "CrossFitting":
        target, folds = data.folded(), np.full(len(rows), NEW)
        folds[target.rows] = target.folds
        return cls(encoders, rows, target, data.strata, folds, ridge, data.seed, progress)

    def built_in_families(self) -> list[FoldModels]:
        """The linear model, the trees and the n-gram model of the label, where each is of use."""
        # Rows of unknown group need its probabilities before they can teach the label.
        groups = self.group_models if (self.strata[self.label.rows] < 0).any() else None
        families: list[FoldModels] = [self._linear_for_label(groups)]
        families += self._trees(self.label, families[0], 1.0, "Boosted trees")
        if self.rows.encoder.ngrams is not None:
            families.append(self._ngrams_for_label(groups))
        return families

    def _linear_for_label(self, groups: GroupModels | None) -> LinearModels:
        self.progress("Linear model", 0.0)
        candidates = self.encoders if groups is None else [self.rows.encoder]
        some = affordable(self.label, candidates, self.seed)
        target, members, offset, shares = self._balanced(some, groups)
        encoder, fit = fit_best_encoding(candidates, self.rows, target, members, offset, self.ridge)
        self.rows = replace(self.rows, encoder=encoder)
        self.progress("Linear model", 1.0)
        return LinearModels.of(fit, encoder.width, shares)

    def _ngrams_for_label(self, groups: GroupModels | None) -> NgramModels:
        self.progress("N-gram model", 0.0)
        some = affordable(self.label, [], self.seed)
        target, members, offset, shares = self._balanced(some, groups)
        features = self.rows.encoded.ngrams[target.rows]
        fit = fit_features(features, target, members, offset, self.ridge)
        self.progress("N-gram model", 1.0)
        return NgramModels.of(fit, features.shape[1], shares)

    def _balanced(
        self, target: FoldedTarget, groups: GroupModels | None
    ) -> tuple[FoldedTarget, Floats, Floats, Floats]:
        """The reweighted target, the groups' indicators, an offset, and the indicators' means.

        With an intercept for each group, no feature has to stand in for the group. Every cell
        weighs the same. The log of the weights is the offset, so that the coefficients still
        describe the true probabilities.
        """
        strata = self.strata[target.rows]
        members = np.eye(self.strata.max() + 1)[strata]
        if groups is not None:
            guessed = target.rows[strata < 0]
            members[strata < 0] = groups.probabilities(self.rows[guessed], self.folds[guessed])
        weights = target.weights * len(self.label.rows) / target.weights.sum()
        sizes = (members.T * weights) @ np.eye(target.n_classes)[target.class_ids]
        log_factors = members @ -np.log(sizes + _BALANCING_ROWS)
        factors = np.exp(log_factors[np.arange(len(strata)), target.class_ids])
        if groups is not None:  # Rows whose group is known may have other base rates.
            members = np.hstack([members * (strata >= 0)[:, None], members * (strata < 0)[:, None]])
        offset = to_logits(np.exp(log_factors))
        return target.reweighted(factors), members, offset, np.average(members, 0, weights)

    @cached_property
    def group_models(self) -> GroupModels:
        n_strata = int(self.strata.max()) + 1
        if n_strata == 1:
            return GroupModels([], np.zeros(0))
        self.progress("Group models", 0.0)
        known = self.label.subset(self.strata[self.label.rows] >= 0)
        target = replace(known, class_ids=self.strata[known.rows], n_classes=n_strata)
        encoders = [self.rows.encoder]
        some = affordable(target, encoders, self.seed, _GROUP_EFFORT)
        fit = fit_best_encoding(encoders, self.rows, some, effort=_GROUP_EFFORT)[1]
        families: list[FoldModels] = [LinearModels.of(fit, encoders[0].width, np.ones(1))]
        families += self._trees(target, families[0], _GROUP_EFFORT, "Group models")
        self.progress("Group models", 1.0)
        blend: Floats = np.ones(1)
        if len(families) > 1:
            blend = fit_blend(*self._held_out(families, target.subset(target.held_out)))
        return GroupModels(families, blend)

    def _trees(
        self, target: FoldedTarget, linear: FoldModels, effort: float, stage: str
    ) -> list[FoldModels]:
        """Boosted trees, unless the first fold shows that they add nothing to the linear model."""
        if not suits_trees(self.rows, target, effort):
            return []
        folds = []
        for fold in range(target.n_models):
            self.progress(stage, fold / target.n_models)
            try:
                folds.append(fit_fold(self.rows, target, fold, self.seed, effort))
            except UnreadableTreesError as error:
                warn(
                    f"The boosted trees of this version of scikit-learn cannot be read ({error}), "
                    "so the model has none, and may be less accurate. Upgrade fairminmax."
                )
                return []
            if fold == 0:
                first = target.subset(target.folds == 0)
                strata = self.strata if target is self.label else np.zeros_like(self.strata)
                if _second_is_useless(*self._held_out([linear, TreeModels(folds)], first), strata):
                    folds = []
                    break
        self.progress(stage, 1.0)
        return [TreeModels(folds)] if folds else []

    def _held_out(
        self, families: Sequence[FoldModels], target: FoldedTarget
    ) -> tuple[Floats, FoldedTarget]:
        target = target.thinned(_JUDGING_ROWS, self.seed)
        return out_of_fold(families, self.rows[target.rows], target.folds), target


def _second_is_useless(logits: Floats, target: FoldedTarget, strata: Ids) -> bool:
    """Whether a quarter of the second family raises the balanced loss by a standard error."""
    strata = strata[target.rows] + 1
    candidates = [blended(logits, np.array(blend)) for blend in ([1, 0], [0.75, 0.25])]
    sizes = np.bincount(target.cells, target.weights / target.weights.mean())
    target = target.reweighted(1 / (sizes[target.cells] + _BALANCING_ROWS))
    for each in candidates:
        each += fit_intercepts(each, target, strata, strata.max() + 1)[strata]
    alone, together = log_losses(np.stack(candidates, 1), target.class_ids)[0].T
    harm = (together - alone) * target.weights
    return bool(harm.mean() > harm.std() / np.sqrt(len(harm)))

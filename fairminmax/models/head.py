"""The head: each group's own correction to the blend of the cross-fitted families."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fairminmax._support.arrays import Floats, Ids
from fairminmax.models.cross_fitting.folds import FoldedTarget
from fairminmax.models.cross_fitting.logits import (
    blended,
    fit_blend,
    fit_intercepts,
    to_logits,
    to_probabilities,
)
from fairminmax.models.cross_fitting.ridge_path import fit_logistic
from fairminmax.models.kind import Task, Training
from fairminmax.models.training_set import composition_of

# Saved heads depend on both numbers. Their ridge holds an intercept this much less tightly than
# a slope, and with many classes and groups they have no slopes.
_GROUP_SCALE, _MOST_SLOPES = 5.0, 256
# The head has few coefficients and starts near its optimum.
_STEPS = 120
_RIDGE_SEARCH_LOGITS = 20_000
_SCOPE = (
    "It covers the head that combines the cross-fitted models, as a pure min-max of the training "
    "loss with the ridge. It does not cover those models, the decision, or new rows."
)


@dataclass(frozen=True)
class Head:
    """Turns the families' logits and P(stratum | x) into P(stratum, class | x).

    Attributes:
        blend: The weight of each family's logits.
        weights: The "weight" and "bias" of the linear correction.
        intercepts: Strata x logits, which restore each stratum's base rates after it.
    """

    blend: Floats
    weights: dict[str, Floats]
    intercepts: Floats

    def joint(self, logits: Floats, group_probabilities: Floats) -> Floats:
        n_strata, n_logits = self.intercepts.shape
        blocks = self.weights["weight"].reshape(n_logits, n_strata, -1)
        given_stratum = np.stack(
            [_block(logits, group_probabilities, s) @ blocks[:, s].T for s in range(n_strata)], 1
        )
        given_stratum += (blended(logits, self.blend) + self.weights["bias"])[:, None]
        given_stratum += self.intercepts
        return np.asarray(group_probabilities[..., None] * to_probabilities(given_stratum))


def fit_head(
    task: Task, rows: Ids, logits: Floats, group_probabilities: Floats
) -> tuple[Head, Training]:
    """Train for the worst group's loss, on out-of-fold predictions for `rows`.

    Weighting the groups shifts the best logits by the log of the weights. That shift is a fixed
    offset in training and is taken out after it, so that the probabilities keep their base rates.
    """
    import torch

    from fairminmax.models.network.modules import weights_of
    from fairminmax.models.network.rows import NetworkRows
    from fairminmax.models.network.training import Recipe, train_network

    data, options = replace(task.data, training=rows), task.training
    strata, target = data.strata[rows], data.folded()
    intercepts = partial(fit_intercepts, target=target, strata=strata, n_strata=data.n_strata)
    (shares, cell_shares), one_row = data.shares(rows), 1 / len(rows)
    balancing = (composition_of(cell_shares).mean(0) + one_row) / (shares + one_row)
    shift = to_logits(balancing)[strata]
    balanced = target.reweighted(balancing[strata, target.class_ids])
    blend = fit_blend(logits, balanced, intercepts(logits.mean(1))[strata] + shift)
    start = blended(logits, blend)
    offset = start + intercepts(start)[strata] + shift
    features = _features(logits, group_probabilities, strata)
    tensors = [torch.tensor(each, dtype=torch.float32) for each in (features, offset)]

    def inputs(some: Ids) -> tuple[Any, ...]:
        places = torch.from_numpy(rows.searchsorted(some))
        return tuple(each.index_select(0, places) for each in tensors)

    if task.fine_tuned:  # The base and the steps were the backbone's.
        options = replace(options, base=None, max_steps=None)
    ridge = (
        _ridge(features, balanced, offset, data.seed) if options.ridge is None else options.ridge
    )
    options = replace(options, max_steps=options.max_steps or _STEPS)
    network, training = train_network(
        NetworkRows(
            data.holding_out(options.validation_fraction), inputs, features.shape[1], 2**14
        ),
        Recipe("linear", 1.0, "loss", ridge, options, _SCOPE),
        partial(task.progress, "Head"),
    )
    weights = weights_of(network)
    correction = features @ weights["weight"].T + weights["bias"]
    return Head(blend, weights, intercepts(start + correction)), training


def _ridge(features: Floats, target: FoldedTarget, offset: Floats, seed: int) -> float:
    some = target.thinned(max(_RIDGE_SEARCH_LOGITS // target.n_logits, 2000), seed)
    places = target.rows.searchsorted(some.rows)
    return fit_logistic(features[places], some, offset=offset[places]).ridge


def _features(logits: Floats, group_probabilities: Floats, strata: Ids) -> Floats:
    """A block of features for each stratum, of which a row fills its own.

    The strata share no slope, so what the head does for the worst group costs no other group.
    """
    own = _block(logits, group_probabilities, strata)
    features = np.zeros((len(own), group_probabilities.shape[1], own.shape[1]), dtype=np.float32)
    features[np.arange(len(own)), strata] = own
    return features.reshape(len(own), -1)


def _block(logits: Floats, group_probabilities: Floats, strata: Ids | int) -> Floats:
    """A constant, how typical the row is of the stratum, and the families' logits."""
    typical = group_probabilities[np.arange(len(logits)), strata]
    groups = _GROUP_SCALE * np.column_stack([np.ones(len(logits)), typical])
    too_wide = logits[0].size * group_probabilities.shape[1] > _MOST_SLOPES
    return groups if too_wide else np.hstack([groups, logits.reshape(len(logits), -1)])

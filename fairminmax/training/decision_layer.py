"""The estimator's decision for any torch model, as a last layer."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from fairminmax._support.arrays import Floats, Ids
from fairminmax._support.warning import Notes, warn
from fairminmax.decision.decide import decide
from fairminmax.decision.decision import Decision
from fairminmax.decision.objective import Objective
from fairminmax.errors import InputError
from fairminmax.estimator.coding import code_rows
from fairminmax.estimator.options import GroupOptions
from fairminmax.estimator.rows import Rows
from fairminmax.groups.label_coder import LabelCoder
from fairminmax.groups.raw_columns import as_array
from fairminmax.models.calibration import Calibration
from fairminmax.models.cross_fitting.linear import affordable
from fairminmax.models.cross_fitting.logits import to_probabilities
from fairminmax.models.cross_fitting.ridge_path import fit_logistic
from fairminmax.models.training_set import TrainingSet

_LEAST_CELL_ROWS = 10
# Beyond this, a logit says no more than that the class is certain, or ruled out.
_SUREST = 50.0


class DecisionLayer(nn.Module):
    """What `fit_decision` returns: logits in, a logit for each class out. Argmax is the answer.

    A new one is empty, and `load_state_dict` fills it.

    Attributes:
        tradeoff: The trade-off in use. This and the next are not part of the `state_dict`.
        requirements: As the estimator's `requirements_`.

    Examples:
        >>> y = torch.arange(200) % 2
        >>> fitted, restored = fit_decision(y + torch.arange(200).sin(), y), DecisionLayer()
        >>> restored.load_state_dict(fitted.state_dict())
        <All keys matched successfully>
    """

    group_weight: Tensor
    group_bias: Tensor
    slope: Tensor
    intercepts: Tensor
    gains: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.tradeoff: float | None = None
        self.requirements: tuple[Any, ...] = ()
        for name in "group_weight", "group_bias", "slope", "intercepts", "gains":
            self.register_buffer(name, torch.zeros(0))

    def forward(self, logits: Tensor, features: Tensor | None = None) -> Tensor:
        """`features` are needed if `fit_decision` had them."""
        logits = logits.to(self.gains.dtype).unsqueeze(-1) if logits.ndim == 1 else logits
        if logits.shape[-1] == 1:
            logits = torch.cat([torch.zeros_like(logits), logits], -1)
        inputs = logits = _centred(logits.to(self.gains.dtype))
        if features is not None:
            inputs = torch.cat([logits, features.to(logits.dtype)], -1)
        if inputs.shape[-1] != self.group_weight.shape[-1]:
            raise InputError(
                f"This decision takes {self.group_weight.shape[-1]} logits and features a row, not "
                f"{inputs.shape[-1]}. Give it what fit_decision was given."
            )
        # Sums of products, since autocast would round a product of matrices past a threshold.
        of_groups = ((inputs.unsqueeze(-2) * self.group_weight).sum(-1) + self.group_bias).softmax(
            -1
        )
        of_classes = (self.slope * logits.unsqueeze(-2) + self.intercepts).softmax(-1)
        joint = of_groups.unsqueeze(-1) * of_classes
        if self.gains.ndim == 2:
            scores = (joint * self.gains).sum(-2)
        else:
            scores = (joint.unsqueeze(-1) * self.gains).sum((-3, -2))
        return scores.clamp_min(torch.finfo(scores.dtype).tiny).log().log_softmax(-1)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *arguments: Any) -> None:
        for name, buffer in list(self.named_buffers()):  # The shapes depend on the groups.
            if prefix + name in state_dict:
                setattr(self, name, buffer.new_empty(state_dict[prefix + name].shape))
        super()._load_from_state_dict(state_dict, prefix, *arguments)


def fit_decision(
    logits: Any,
    y: Any,
    group: Any = None,
    *,
    tradeoff: Any = "auto",
    require: Any = None,
    costs: Any = None,
    confidence: float | None = None,
    positive_label: int | None = None,
    sample_weight: Any = None,
    features: Any = None,
) -> DecisionLayer:
    """Choose how a network's logits become answers, on rows that it was not trained on.

    Args:
        logits: N x classes, or N for two classes. They may come from weighted training.
        y: N class ids. Rows with a negative one, such as -100, are left out.
        group: N ids or names, or N x K memberships. A negative id is an unknown group. Groups are
            crossed with the label; without any, they are the classes.
        tradeoff: As for `MinMaxClassifier`.
        require: As for `MinMaxClassifier`.
        costs: As for `MinMaxClassifier`, by class ids.
        confidence: As for `MinMaxClassifier`.
        positive_label: The id of the class that rates refer to.
        sample_weight: N row weights.
        features: N x F values that tell the groups apart, such as the last hidden layer. Logits
            alone say little of the group, so without them the decision mostly moves class offsets.

    Examples:
        >>> y, group = torch.arange(400) % 5 == 0, torch.arange(400) % 2
        >>> logits = 2.0 * y - 3 + torch.randn(400, generator=torch.Generator().manual_seed(0))
        >>> decision = fit_decision(logits, y, group)
        >>> bool(decision(logits).argmax(1)[y].float().mean() > (logits[y] > 0).float().mean())
        True
    """
    device = getattr(logits, "device", "cpu")
    scores = _checked_logits(logits)
    inputs = scores if features is None else _beside(scores, features)
    labels = LabelCoder(np.arange(scores.shape[1]))
    objective = Objective.of(labels, tradeoff, "error", require, costs, positive_label, confidence)
    sensitive, overlap = _sensitive(group)
    class_ids = _checked_classes(y, scores.shape[1])
    for name, column in ("y", class_ids), ("group", sensitive):
        if hasattr(column, "shape") and len(column) != len(scores):
            raise InputError(
                f"{name} has {len(column):,} rows, and logits {len(scores):,}. Give one for each."
            )
    rows = Rows.read(inputs, class_ids, sensitive, sample_weight, missing=None, reads_raw=False)
    rows = replace(rows, weights=rows.weights * (class_ids >= 0), y=class_ids.clip(min=0))
    rows = replace(rows, subjects=pd.Series(range(len(rows))))  # So that none is merged.
    options = GroupOptions(True, overlap, None, "unknown", _LEAST_CELL_ROWS)
    data = code_rows(rows, labels, options, 0, Notes(quiet=True))[0]

    known = np.flatnonzero(data.groups.known)
    data, scores = replace(data, training=known), data.X[known, : data.n_classes]
    coefficients, of_groups = _group_model(data)
    reduced = scores[:, 1:] - scores[:, :1] if data.n_classes == 2 else scores
    calibration = Calibration.fit(reduced, data.folded(), data.strata[known], data.n_strata)
    _warn_of_training_rows(scores, data.class_ids[known], calibration)
    evidence = data.evidence(known, calibration.joint(reduced, of_groups))
    undoing = np.exp(-_one_for_each(calibration.intercepts, data.n_classes))
    decision = decide(replace(evidence, own_costs=undoing), objective)
    for sentence in decision.warnings:
        warn(sentence)
    return _layer(coefficients, calibration, decision).to(device)


def _centred(logits: Tensor) -> Tensor:
    logits = (logits - logits.amax(-1, keepdim=True)).clamp_min(-_SUREST)
    return logits - logits.mean(-1, keepdim=True)


def _checked_logits(logits: Any) -> Floats:
    scores = np.asarray(as_array(logits), dtype=np.float64)
    if scores.ndim not in (1, 2) or not scores.size:
        raise InputError(f"logits must be N x classes, or N for two classes; got {scores.shape}.")
    scores = scores.reshape(len(scores), -1)
    if scores.shape[1] == 1:
        scores = np.hstack([np.zeros_like(scores), scores])
    if not np.isfinite(scores.max(1)).all():
        raise InputError("logits holds NaN or infinity. Check that training has not diverged.")
    return _centred(torch.from_numpy(scores.copy())).numpy()


def _beside(scores: Floats, features: Any) -> Floats:
    values = np.asarray(as_array(features), dtype=np.float64)
    if values.ndim != 2 or len(values) != len(scores) or not np.isfinite(values).all():
        raise InputError(f"features must be {len(scores):,} rows of finite numbers, like logits.")
    return np.hstack([scores, values])


def _checked_classes(y: Any, n_classes: int) -> Ids:
    ids = as_array(y)
    ids = ids[:, 0] if ids.shape[1:] == (1,) else ids
    if (
        ids.ndim != 1
        or ids.dtype.kind not in "biuf"
        or (ids % 1 != 0).any()
        or ids.max() >= n_classes
    ):
        raise InputError(
            f"y must hold one class id from 0 to {n_classes - 1} for each row. With several labels "
            "a row, fit a decision for each label's logit."
        )
    if len(np.unique(ids[ids >= 0])) < 2:
        raise InputError("y holds fewer than two classes. Give held-out rows of every class.")
    return ids.astype(np.int64)


def _sensitive(group: Any) -> tuple[Any, bool]:
    """The groups as sensitive columns, and whether they overlap."""
    if group is None or isinstance(group, pd.DataFrame | dict):
        return group, False
    ids = as_array(group)
    if ids.dtype.kind not in "biuf":
        return group, False
    if ids.ndim == 2 and ids.shape[1] > 1 and np.isin(ids, (0, 1)).all():
        return np.array([None, "yes"])[ids.astype(int)], True
    return pd.DataFrame(ids).where(lambda values: values >= 0).map(str, "ignore").to_numpy(), False


def _group_model(data: TrainingSet) -> tuple[Floats, Floats]:
    """(Inputs + 1) x strata coefficients, and each row's P(stratum | x) from the other folds."""
    inputs, target = data.X[data.training], data.folded()
    if data.n_strata == 1:
        return np.zeros((inputs.shape[1] + 1, 1)), np.ones((len(inputs), 1))
    mean, spread = inputs.mean(0), np.where(inputs.std(0) > 1e-9, inputs.std(0), 1)
    target = replace(target, class_ids=data.strata[target.rows], n_classes=data.n_strata)
    some = affordable(target, [], data.seed, 0.3)
    fit = fit_logistic(((data.X[some.rows] - mean) / spread).astype(np.float32), some)
    slopes = fit.coefficients[:-1] / spread[:, None, None]
    by_fold = np.concatenate([slopes, fit.coefficients[-1:] - np.tensordot(mean, slopes, 1)])
    logits = np.tensordot(inputs, by_fold[:-1], 1) + by_fold[-1]
    own = logits[np.arange(len(inputs)), np.minimum(target.folds, target.n_models - 1)]
    return _one_for_each(by_fold.mean(1), data.n_strata), to_probabilities(own)


def _one_for_each(logits: Floats, n_classes: int) -> Floats:
    """Two classes share one logit in NumPy, and have one each in the layer."""
    return logits if logits.shape[1] == n_classes else np.hstack([np.zeros_like(logits), logits])


def _warn_of_training_rows(scores: Floats, class_ids: Ids, calibration: Calibration) -> None:
    """On new rows a network is too sure of itself, and on its training rows not sure enough."""
    error = float(np.mean(scores.argmax(1) != class_ids))
    if len(scores) >= 50 and (error < 0.002 or (error < 0.03 and calibration.slope > 1.25)):
        warn(
            f"The network gets {1 - error:.1%} of these rows right, so they look like its training "
            "rows. A decision made on those does not hold on new ones. Give held-out rows."
        )


def _layer(coefficients: Floats, calibration: Calibration, decision: Decision) -> DecisionLayer:
    layer, gains = DecisionLayer(), decision.gains
    arrays = {
        "group_weight": coefficients[:-1].T,
        "group_bias": coefficients[-1],
        "slope": calibration.slope,
        "intercepts": _one_for_each(calibration.intercepts, gains.shape[1]),
        "gains": gains / gains.max(),
    }
    layer.load_state_dict({n: torch.tensor(a, dtype=torch.float32) for n, a in arrays.items()})
    layer.tradeoff, layer.requirements = decision.tradeoff, decision.results
    return layer

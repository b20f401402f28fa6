"""A training set as a network sees it: batches of tensors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fairminmax._support.arrays import Ids
from fairminmax.data.batch_loader import batch_loader
from fairminmax.evaluation.solver.logistic_problem import LogisticProblem
from fairminmax.models.cross_fitting.fold_models import ModelRows
from fairminmax.models.network.modules import as_tensor
from fairminmax.models.training_set import TrainingSet
from fairminmax.training.batch import Batches

# Up to this many features are expanded once. More are expanded anew for each batch.
_FEATURES_KEPT = 2**25
# The exact solver holds all features and a Hessian: these keep it to a gigabyte and a minute.
MAX_VALUES, MAX_COEFFICIENTS = 50_000_000, 2_000
TOO_LARGE = (
    f"The exact solver takes up to {MAX_COEFFICIENTS:,} coefficients and {MAX_VALUES:,} encoded "
    "values, so this model has no certificate and no regret curve."
)


@dataclass(frozen=True)
class NetworkRows:
    """`inputs` gives the network's arguments for some rows: features, and perhaps fixed logits."""

    data: TrainingSet
    inputs: Callable[[Ids], tuple[Tensor, ...]]
    width: int
    rows_at_once: int

    @classmethod
    def of(cls, data: TrainingSet, rows: ModelRows, keep_sparse: bool) -> Self:
        encoder = rows.encoder
        kept = len(rows) * encoder.dense_width <= _FEATURES_KEPT

        def inputs(some: Ids) -> tuple[Tensor, ...]:
            features = rows.features[some] if kept else encoder.features(rows.encoded[some])
            return (as_tensor(features, keep_sparse=keep_sparse),)

        return cls(data, inputs, encoder.width, encoder.rows_at_once)

    @cached_property
    def _unknown_classes(self) -> Ids:
        data = self.data
        return np.unique(data.class_ids[data.training][~data.groups.known[data.training]])

    @cached_property
    def group_names(self) -> list[str]:
        """Rows of unknown group are weighted by class, or a pure min-max would never see them."""
        classes = self.data.labels.names
        unknown = [
            f"unknown group, {self.data.labels.name}={classes[c]}" for c in self._unknown_classes
        ]
        return self.data.groups.group_names + unknown

    @cached_property
    def group_ids(self) -> NDArray[Any]:
        groups = self.data.groups
        if not len(self._unknown_classes):
            return groups.group_ids
        unknown = ~groups.known[:, None] & (self.data.class_ids[:, None] == self._unknown_classes)
        if groups.group_ids.ndim == 2:
            return np.hstack([groups.group_ids, unknown])
        return np.where(unknown.any(1), len(groups.keys) + unknown.argmax(1), groups.group_ids)

    @cached_property
    def _weights(self) -> Tensor | None:
        weights = self.data.weights
        return torch.tensor(weights, dtype=torch.float32) if np.ptp(weights) else None

    def batch(self, rows: Ids) -> tuple[Any, ...]:
        labels, groups = (torch.from_numpy(a[rows]) for a in (self.data.class_ids, self.group_ids))
        weights = () if self._weights is None else (self._weights[rows],)
        return self.inputs(rows), labels, groups, *weights

    def training_batches(self, size: int, steps: int, tradeoff: float) -> Batches:
        rows = self.data.training
        # The mean over a balanced batch is not the mean over rows that a trade-off blends in.
        balance = self.group_ids[rows] if tradeoff == 1 and self.group_ids.ndim == 1 else None
        return batch_loader(self.batch, rows, size, shuffle=True, balance=balance, batches=steps)

    def validation_batches(self) -> Batches | None:
        rows = self.data.validation[self.data.groups.known[self.data.validation]]
        return batch_loader(self.batch, rows, self.rows_at_once) if len(rows) else None

    @cached_property
    def covered(self) -> Ids:
        """The training rows, without those that are only carried along in another group."""
        training, groups = self.data.training, self.data.groups
        own = training[groups.own[training] | ~groups.known[training]]
        return own if len(own) else training

    def exact_problem(self, ridge: float, tradeoff: float) -> LogisticProblem | None:
        """The convex problem of a linear network on the `covered` rows; None if it is too large."""
        data, covered = self.data, self.covered
        coefficients = (self.width + 1) * data.labels.logits
        if coefficients > MAX_COEFFICIENTS or len(covered) * coefficients > MAX_VALUES:
            return None
        features, *offset = (part.to_dense().numpy() for part in self.inputs(covered))
        return LogisticProblem(
            np.column_stack([features, np.ones(len(covered))]),
            data.class_ids[covered],
            self.group_ids[covered],
            ridge=ridge,
            tradeoff=tradeoff,
            offsets=np.zeros(len(self.group_names)),
            sample_weight=data.weights[covered],
            logit_offset=offset[0] if offset else np.zeros((len(covered), data.labels.logits)),
        )

"""The rows that a backbone is fine-tuned on: their groups, their batches and a first model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fairminmax.encoders.backbones.backbone import Backbone, Inputs
from fairminmax.encoders.backbones.encoder import BackboneEncoder
from fairminmax.models.fine_tuning.backbone_classifier import BackboneClassifier

_PROBE_ROWS = 2048


@dataclass(frozen=True)
class Rows:
    """The texts or images, with what is known of each. Every row is in at least one group."""

    items: Sequence[Any]
    labels: NDArray[np.int64]
    group_ids: NDArray[Any]
    group_names: Sequence[str]
    weights: NDArray[np.float32] | None

    @classmethod
    def of(
        cls, items: Sequence[Any], labels: Any, group_ids: Any, names: Sequence[str], weights: Any
    ) -> "Rows":
        """Rows in no known group get a group for each class, so that no class is neglected."""
        labels, group_ids = np.asarray(labels, np.int64), np.asarray(group_ids)
        unknown = group_ids < 0 if group_ids.ndim == 1 else ~group_ids.any(1)
        classes = np.unique(labels[unknown])
        if group_ids.ndim == 1:
            extra_ids = len(names) + np.searchsorted(classes, labels)
            group_ids = np.where(unknown, extra_ids, group_ids).astype(np.int64)
        else:
            extra_columns = unknown[:, None] & (labels[:, None] == classes)
            group_ids = np.hstack([group_ids.astype(bool), extra_columns])
        names = [*names, *(f"no known group, class {each}" for each in classes)]
        weights = None if weights is None else np.asarray(weights, np.float32)
        return cls(items, labels, group_ids, names, weights)

    def with_weight(self, positions: Any) -> NDArray[np.int64]:
        """Those of the rows at `positions` whose weight is not 0."""
        rows = np.asarray(() if positions is None else positions, np.int64)
        return rows if self.weights is None else rows[self.weights[rows] > 0]

    def membership(self, rows: NDArray[Any]) -> NDArray[np.bool_]:
        ids = self.group_ids[rows]
        return np.asarray(
            ids if ids.ndim == 2 else ids[:, None] == np.arange(len(self.group_names))
        )

    def fetcher(self, backbone: Backbone) -> Callable[[NDArray[Any]], tuple[Inputs | Tensor, ...]]:
        """A function from rows to their batch for `train_model`."""
        columns = [self.labels, self.group_ids] + ([] if self.weights is None else [self.weights])

        def fetch(rows: NDArray[Any]) -> tuple[Inputs | Tensor, ...]:
            inputs = backbone.prepare([self.items[row] for row in rows])
            return inputs, *(torch.from_numpy(column[rows]) for column in columns)

        return fetch


def starting_classifier(
    encoder: BackboneEncoder, X: Any, rows: Rows, training: NDArray[Any], seed: int
) -> BackboneClassifier:
    """The backbone under a logistic regression in which every group has the same weight."""
    membership = rows.membership(training)
    sizes = membership.sum(0).clip(min=1)
    # Small groups are taken whole, and large ones sampled, so that few rows need features.
    chances = (membership * (_PROBE_ROWS / np.count_nonzero(membership.any(0)) / sizes)).max(1)
    taken = np.random.default_rng(seed).random(len(training)) < chances
    sample = training[taken]
    weights = np.maximum(chances[taken], 1) * (1 if rows.weights is None else rows.weights[sample])
    features, n_classes = encoder.transform(X.iloc[sample]), int(rows.labels.max()) + 1
    backbone = encoder.new_backbone()
    return BackboneClassifier(backbone, features, rows.labels[sample], weights, n_classes)

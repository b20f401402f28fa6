"""Cross-fitted gradient-boosted trees.

They are scikit-learn's. LightGBM and XGBoost need a separate OpenMP library on macOS, which is
known to crash beside the one that torch brings.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.ensemble import HistGradientBoostingClassifier

from fairminmax._support.arrays import Floats, Ids
from fairminmax.encoders.inputs import EncodedRows
from fairminmax.models.cross_fitting.fold_models import FoldModels, ModelRows
from fairminmax.models.cross_fitting.folds import FoldedTarget
from fairminmax.models.cross_fitting.tree_ensemble import TreeEnsemble

# Limits that keep a fit's time in hand: the columns, the values of one fit, and its trees.
_MOST_COLUMNS, _MOST_VALUES, _MOST_TREES = 128, 40_000_000, 400
_LEAST_ROUNDS = 15
_SCREENING_ROWS, _STOPPING_ROWS = 10_000, 30_000
# A category's rate is drawn toward the overall rate, as if by this many rows.
_PRIOR_ROWS = 20
_ABSENT_LOGIT = -12.0


@dataclass(frozen=True)
class FoldTrees:
    """The trees of one fold.

    Attributes:
        columns: The columns that they read.
        ranks: By place among those, the number that stands for each code of a category.
        classes: The classes that their training rows had, and last the number of all classes.
    """

    ensemble: TreeEnsemble
    columns: Ids
    ranks: Mapping[int, Floats]
    classes: Ids

    def __post_init__(self) -> None:
        self.ensemble.check(len(self.columns))

    def logits(self, encoded: EncodedRows) -> Floats:
        logits = self.ensemble.logits(_numbers(encoded, self.columns, self.ranks))
        *seen, n_classes = self.classes
        if len(seen) == n_classes:
            return logits if n_classes == 2 else logits - logits.mean(1, keepdims=True)
        every = np.full((len(logits), n_classes), _ABSENT_LOGIT)
        every[:, seen] = np.hstack([-logits, logits]) / 2 if len(seen) == 2 else logits
        return np.asarray(every - every.mean(1, keepdims=True))


@dataclass(frozen=True)
class TreeModels(FoldModels):
    kind = "trees"
    folds: Sequence[FoldTrees]

    @property
    def n_models(self) -> int:
        return len(self.folds)

    def logits(self, rows: ModelRows, models: Sequence[int]) -> Floats:
        return np.asarray(np.mean([self.folds[f].logits(rows.encoded) for f in models], 0))


def suits_trees(rows: ModelRows, target: FoldedTarget) -> bool:
    """Whether there are columns to split, two classes in every fold, and not too many."""
    for fold in range(target.n_models):
        seen = np.unique(target.class_ids[target.folds != fold])
        if len(seen) < 2 or not np.isin(target.class_ids[target.folds == fold], seen).any():
            return False
    return bool(_source(rows.encoded).shape[1]) and target.n_logits * _LEAST_ROUNDS <= _MOST_TREES


def fit_fold(
    rows: ModelRows, target: FoldedTarget, fold: int, seed: int, effort: float = 1.0
) -> FoldTrees:
    """Boost on the rows outside `fold`, for as many rounds as help the rows inside it.

    With less `effort` there are fewer rows, and fewer trees that each take a larger step.
    """
    width = min(_source(rows.encoded).shape[1], _MOST_COLUMNS)
    is_wide = _source(rows.encoded).shape[1] > width
    most = int(effort**2 * _MOST_VALUES / max(width, 50) / target.n_logits)
    training = target.subset(target.folds != fold).thinned(most, seed)
    seen = np.unique(training.class_ids)
    stopping = target.subset((target.folds == fold) & np.isin(target.class_ids, seen))
    stopping = stopping.thinned(_STOPPING_ROWS, seed)
    columns = _screened(rows.encoded, training.thinned(_SCREENING_ROWS, seed))
    ranks = _category_ranks(rows, training, columns)
    booster = HistGradientBoostingClassifier(
        learning_rate=float(np.interp(len(training.rows), [5e3, 5e4], [0.12, 0.2]) / effort**0.5),
        max_iter=max(int(effort * _MOST_TREES / target.n_logits), _LEAST_ROUNDS),
        max_leaf_nodes=int(np.clip(effort * len(training.rows) / 300, 8, 31)),
        max_features=0.5,
        max_bins=63 if is_wide or effort < 1 else 255,
        l2_regularization=5.0,
        categorical_features=None,
        early_stopping=True,
        n_iter_no_change=max(int(10 * effort), 3),
        tol=1e-4 / effort,
        random_state=seed + fold,
    ).fit(
        _numbers(rows.encoded[training.rows], columns, ranks),
        training.class_ids,
        sample_weight=_unless_even(training.weights),
        X_val=_numbers(rows.encoded[stopping.rows], columns, ranks),
        y_val=stopping.class_ids,
        sample_weight_val=_unless_even(stopping.weights),
    )
    rounds = max(int(np.argmax(booster.validation_score_)), 1)
    classes = np.append(seen, target.n_classes)
    return FoldTrees(TreeEnsemble.of(booster, rounds), columns, ranks, classes)


def _unless_even(weights: Floats) -> Floats | None:
    return None if np.ptp(weights) == 0 else weights / weights.mean()


def _source(encoded: EncodedRows) -> Any:
    """A backbone's features are made for a linear model, so trees leave them out."""
    return encoded.table if encoded.table.shape[1] else encoded.sparse


def _numbers(encoded: EncodedRows, columns: Ids, ranks: Mapping[int, Floats]) -> Floats:
    chosen = _source(encoded)[:, columns]
    numbers = np.asarray(chosen.toarray() if sparse.issparse(chosen) else chosen, dtype=np.float64)
    for place, rank in ranks.items():
        numbers[:, place] = rank[numbers[:, place].astype(np.int64)]  # An unseen code is -1.
    return numbers


def _screened(encoded: EncodedRows, target: FoldedTarget) -> Ids:
    """All columns, or of too many, those whose means differ most between the classes."""
    if (width := _source(encoded).shape[1]) <= _MOST_COLUMNS:
        return np.arange(width)
    values = _source(encoded[target.rows])
    values = values if sparse.issparse(values) else np.nan_to_num(values).astype(np.float64)
    members = np.eye(target.n_classes)[target.class_ids].T
    sizes = np.maximum(members.sum(1, keepdims=True), 1)
    mean = np.asarray(values.mean(0))
    between = (sizes * (members @ values / sizes - mean) ** 2).sum(0)
    variance = np.asarray((values * values).mean(0)) - mean**2
    return np.sort(np.argsort(-between / np.maximum(variance, 1e-12))[:_MOST_COLUMNS])


def _category_ranks(rows: ModelRows, target: FoldedTarget, columns: Ids) -> dict[int, Floats]:
    """Order each column's categories by their classes' rates, so that one split parts them."""
    if rows.encoder.table is None:
        return {}
    ranks, counts = {}, np.array(rows.encoder.table.schema.category_counts)[columns]
    overall = np.bincount(target.class_ids, minlength=target.n_classes) / len(target.rows)
    for place in np.flatnonzero(counts > 2):
        codes = rows.encoded.table[target.rows, columns[place]].astype(np.int64)
        table = np.zeros((counts[place] + 1, target.n_classes))
        np.add.at(table, (codes, target.class_ids), 1)
        sizes = table.sum(1, keepdims=True)
        excess = (table + _PRIOR_ROWS * overall) / (sizes + _PRIOR_ROWS) - overall
        direction = np.linalg.svd(excess * np.sqrt(sizes), full_matrices=False)[2][0]
        ranks[int(place)] = excess @ (direction * np.sign(direction[np.abs(direction).argmax()]))
    return ranks

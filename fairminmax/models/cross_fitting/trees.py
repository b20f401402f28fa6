"""Cross-fitted gradient-boosted trees.

They are scikit-learn's. LightGBM and XGBoost need a separate OpenMP library on macOS, which is
known to crash beside the one that torch brings.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from fairminmax._support.arrays import Floats, Ids
from fairminmax.encoders.inputs import EncodedRows
from fairminmax.models.cross_fitting.fold_models import FoldModels, ModelRows
from fairminmax.models.cross_fitting.folds import FoldedTarget
from fairminmax.models.cross_fitting.tree_ensemble import MOST_LEAVES, TreeEnsemble

# Limits that keep a fit's time in hand: the columns, the values of one fit, and its trees.
_MOST_COLUMNS, _MOST_VALUES, _MOST_TREES = 128, 40_000_000, 400
# With many classes the label gets this many rounds and rows a class, whatever they cost. The
# groups' models get no trees where the limit leaves them fewer rounds than the last number.
_LEAST_ROUNDS, _LEAST_CLASS_ROWS, _LEAST_GROUP_ROUNDS = 60, 500, 15
# A column of more categories than this has rates that would give its own rows' labels away.
_FEW_CATEGORIES, _MOST_DIRECTIONS = 32, 4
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


def suits_trees(rows: ModelRows, target: FoldedTarget, effort: float) -> bool:
    """Whether there are columns to split, and two classes in every fold."""
    for fold in range(target.n_models):
        seen = np.unique(target.class_ids[target.folds != fold])
        if len(seen) < 2 or not np.isin(target.class_ids[target.folds == fold], seen).any():
            return False
    is_affordable = effort == 1 or target.n_logits * _LEAST_GROUP_ROUNDS <= _MOST_TREES
    return bool(_source(rows.encoded).shape[1]) and is_affordable


def fit_fold(
    rows: ModelRows, target: FoldedTarget, fold: int, seed: int, effort: float = 1.0
) -> FoldTrees:
    """Boost on the rows outside `fold`, for as many rounds as help the rows inside it.

    With less `effort` there are fewer rows, and fewer trees that each take a larger step.
    """
    from sklearn.ensemble import HistGradientBoostingClassifier

    width = min(_source(rows.encoded).shape[1], _MOST_COLUMNS)
    is_wide = _source(rows.encoded).shape[1] > width
    most = max(
        _MOST_VALUES / max(width, 50) / target.n_logits, _LEAST_CLASS_ROWS * target.n_classes
    )
    training = target.subset(target.folds != fold).thinned(int(effort**2 * most), seed)
    seen = np.unique(training.class_ids)
    stopping = target.subset((target.folds == fold) & np.isin(target.class_ids, seen))
    stopping = stopping.thinned(int(effort * _STOPPING_ROWS), seed)
    columns = _screened(rows.encoded, training.thinned(_SCREENING_ROWS, seed), effort)
    columns, ranks, numbers = _with_category_ranks(rows, training, columns)
    edges = [_bin_edges(values, 63 if is_wide or effort < 1 else 255) for values in numbers.T]
    binned = _binned(numbers, edges)

    rounds = int(effort * _MOST_TREES / target.n_logits)
    rate = np.interp(len(training.rows), [5e3, 5e4], [0.12, 0.2]) / effort**0.5
    booster = HistGradientBoostingClassifier(
        learning_rate=float(rate if rounds >= _LEAST_ROUNDS else max(rate, 0.2)),
        max_iter=max(rounds, _LEAST_ROUNDS if effort == 1 else _LEAST_GROUP_ROUNDS),
        max_leaf_nodes=int(np.clip(effort * len(training.rows) / 300, 8, MOST_LEAVES)),
        max_features=0.5,
        l2_regularization=5.0 if target.n_classes <= 4 else 1.0,
        categorical_features=None,
        early_stopping=True,
        n_iter_no_change=max(int(10 * effort), 3),
        tol=1e-4 / effort,
        random_state=seed + fold,
    ).fit(
        binned,
        training.class_ids,
        sample_weight=_unless_even(training.weights),
        X_val=_binned(_numbers(rows.encoded[stopping.rows], columns, ranks), edges),
        y_val=stopping.class_ids,
        sample_weight_val=_unless_even(stopping.weights),
    )
    rounds = max(int(np.argmax(booster.validation_score_)), 1)
    arrays = dict(TreeEnsemble.of(booster, rounds, binned[:20]).arrays)
    # A split between two bins is one at the edge between them.
    sizes = np.array([len(each) for each in edges])
    bins = np.minimum(arrays["threshold"], sizes[arrays["column"]] - 1).astype(np.int64)
    arrays["threshold"] = np.concatenate(edges)[(sizes.cumsum() - sizes)[arrays["column"]] + bins]
    return FoldTrees(TreeEnsemble(arrays), columns, ranks, np.append(seen, target.n_classes))


def _bin_edges(values: Floats, most: int) -> Floats:
    """The upper edge of each bin. scikit-learn's own search takes long with weights."""
    ordered = np.sort(values[:: max(len(values) // _SCREENING_ROWS // 5, 1)])
    ordered = ordered[: ordered.searchsorted(np.nan)]
    levels = np.unique(ordered)
    edges = levels[:-1] / 2 + levels[1:] / 2
    if len(levels) > most:
        quantiles = ordered[np.arange(1, most) * len(ordered) // most]
        edges = edges[np.unique(levels.searchsorted(quantiles).clip(max=len(edges) - 1))]
    return np.append(edges, np.inf)


def _binned(numbers: Floats, edges: Sequence[Floats]) -> Floats:
    bins = np.array(
        [each.searchsorted(values) for each, values in zip(edges, numbers.T, strict=True)], float
    ).T
    missing = np.isnan(numbers)
    bins[missing] = np.nan
    bins[:, missing.all(0)] = 0  # scikit-learn cannot bin a column that has no value.
    return bins


def _unless_even(weights: Floats) -> Floats | None:
    return None if np.ptp(weights) == 0 else weights / weights.mean()


def _source(encoded: EncodedRows) -> Any:
    """A backbone's features are made for a linear model, so trees leave them out."""
    return encoded.table if encoded.table.shape[1] else encoded.sparse


def _numbers(encoded: EncodedRows, columns: Ids, ranks: Mapping[int, Floats]) -> Floats:
    chosen = _source(encoded)[:, columns]
    numbers = np.asarray(
        chosen.toarray() if sparse.issparse(chosen) else chosen, dtype=np.float64, order="F"
    )
    for place, rank in ranks.items():
        numbers[:, place] = rank[numbers[:, place].astype(np.int64)]  # An unseen code is -1.
    return numbers


def _screened(encoded: EncodedRows, target: FoldedTarget, effort: float) -> Ids:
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
    return np.sort(
        np.argsort(-between / np.maximum(variance, 1e-12))[: int(effort * _MOST_COLUMNS)]
    )


def _with_category_ranks(
    rows: ModelRows, target: FoldedTarget, columns: Ids
) -> tuple[Ids, dict[int, Floats], Floats]:
    """Order each column's categories by their classes' rates, so that one split parts them.

    Returns the columns, in which one of many categories stands once for each way of ordering them;
    the ranks; and the target's rows as numbers.
    """
    encoded, counts = rows.encoded[target.rows], np.zeros(len(columns), dtype=np.int64)
    if rows.encoder.table is not None:
        counts = np.array(rows.encoder.table.schema.category_counts)[columns]
    repeats = np.where(counts > _FEW_CATEGORIES, min(target.n_classes - 1, _MOST_DIRECTIONS), 1)
    firsts, columns = np.cumsum(repeats) - repeats, columns.repeat(repeats)
    numbers, ranks = _numbers(encoded, columns, {}), {}
    overall = np.bincount(target.class_ids, minlength=target.n_classes) / len(target.rows)

    def excess_rates(table: Floats) -> Floats:
        sizes = table.sum(-1, keepdims=True)
        return np.asarray((table + _PRIOR_ROWS * overall) / (sizes + _PRIOR_ROWS) - overall)

    for first, count, times in zip(firsts, counts, repeats, strict=True):
        if count <= 2:
            continue
        codes = numbers[:, first].astype(np.int64)
        parts = target.folds * (count > _FEW_CATEGORIES)
        shape = int(parts.max()) + 1, int(count) + 1, target.n_classes
        places = np.ravel_multi_index((parts, codes, target.class_ids), shape, "wrap")
        by_part = np.bincount(places, minlength=np.prod(shape)).reshape(shape)
        table = by_part.sum(0)
        rates = excess_rates(table)
        directions = np.linalg.svd(rates * np.sqrt(table.sum(1, keepdims=True)), False)[2][:times]
        # Among many categories, a training row takes its rates from the other folds.
        seen = (
            excess_rates(table - by_part) if np.ptp(parts) else rates[None].repeat(len(by_part), 0)
        )
        for place, direction in enumerate(directions, int(first)):
            signed = direction * np.sign(direction[np.abs(direction).argmax()])
            ranks[place], numbers[:, place] = rates @ signed, (seen @ signed)[parts, codes]
    return columns, ranks, numbers

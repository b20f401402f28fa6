"""Rivals that train a model of their own, on the estimator's features."""

import warnings
from itertools import product
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from scipy.special import logit
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler
from torch import Tensor

from benchmarks.post_processing import Scores
from benchmarks.table_folds import MIN_TRAINING_CELL, Fold, Ids, counted_cells
from fairminmax.data.splits import stratified_split

DRO_STEP_SIZES = 0.01, 0.1
DRO_RIDGES = 1e-4, 1e-3, 1e-2
REDUCTION_BOUNDS = 0.2, 0.3, 0.4
_BATCH, _LEARNING_RATE = 512, 0.02


def best_candidate(predictions: NDArray[Any], labels: Ids, cells: Ids, least: int) -> int:
    """The column of `predictions` that has the best worst cell."""
    right = predictions == labels[:, None]
    return int(np.min([right[cell].mean(0) for cell in counted_cells(cells, least)], 0).argmax())


def _validation_split(fold: Fold) -> list[Ids]:
    return stratified_split(fold.cells, (0.8, 0.2), seed=0, subjects=fold.subjects)


def _balancing_weights(cells: Ids) -> NDArray[Any]:
    """Equal total weight for every cell that counts, with a mean of 1."""
    weights = 1 / np.maximum(np.bincount(cells), MIN_TRAINING_CELL)[cells]
    return weights / weights.mean()


def balanced_trees(fold: Fold) -> Ids:
    """Boosted trees with every cell weighted equally, stopped early on held-out rows."""
    schema = fold.encoder.schema
    trees = HistGradientBoostingClassifier(
        categorical_features=[0 < count < 255 for count in schema.category_counts],
        early_stopping=True,
        random_state=0,
    )
    trees.fit(schema.transform(fold.X), fold.labels, sample_weight=_balancing_weights(fold.cells))
    return trees.predict(schema.transform(fold.X_test))


def stock_model(fold: Fold, model: Any) -> Ids:
    """A scikit-learn model on its defaults, for a table of plain numbers."""
    return clone(model).fit(fold.X, fold.labels).predict(fold.X_test)


def train_group_dro(features: NDArray[Any], labels: Ids, cells: Ids, stage_steps: int) -> Tensor:
    """Linear models, candidates x classes x (features + 1), for each step size, ridge and stage.

    In the first stage the group weights follow the cells' losses, as published. In the second they
    follow the error rates. A stage's result is the average of its second half. The candidates share
    batches and one Adam, which treats each coordinate on its own.
    """
    x = F.pad(torch.as_tensor(features, dtype=torch.float32), (0, 1), value=1)
    y = torch.as_tensor(labels)
    # Cells too small to count are pooled, so that a handful of rows cannot take all the weight.
    counted = np.bincount(cells)[cells] >= MIN_TRAINING_CELL
    _, pooled, counts = np.unique(np.where(counted, cells, -1), False, True, True)
    member = F.one_hot(torch.as_tensor(pooled)).float()
    batches = np.random.default_rng(0).choice(
        len(x), (2, stage_steps, _BATCH), p=1 / counts[pooled] / len(counts)
    )
    step_size, ridge = torch.tensor(list(product(DRO_STEP_SIZES, DRO_RIDGES))).T
    log_q = torch.zeros(len(ridge), len(counts))
    weights = torch.zeros(len(ridge), int(y.max()) + 1, x.shape[1], requires_grad=True)
    adam = torch.optim.Adam([weights], _LEARNING_RATE, fused=True)
    averages = []
    for follow_errors, stage in enumerate(torch.as_tensor(batches)):
        iterates = []
        for rows in stage:
            logits, truth = F.linear(weights, x[rows]), y[rows].expand(len(ridge), -1)
            to_means = F.normalize(member[rows], p=1, dim=0)
            losses = F.cross_entropy(logits, truth, reduction="none") @ to_means
            errors = (logits.max(1).indices != truth).float() @ to_means
            log_q += step_size[:, None] * (errors if follow_errors else losses.detach())
            penalty = ridge @ weights[..., :-1].square().sum((1, 2))
            adam.zero_grad()
            ((log_q.softmax(1) * losses).sum() + penalty).backward()
            adam.step()
            iterates.append(weights.detach().clone())
        averages.append(torch.stack(iterates[stage_steps // 2 :]).mean(0))
    return torch.cat(averages)


def linear_predictions(weights: Tensor, features: NDArray[Any]) -> NDArray[Any]:
    """Rows x candidates."""
    x = torch.as_tensor(features, dtype=torch.float32)
    return (torch.einsum("nf,kcf->nkc", x, weights[..., :-1]) + weights[..., -1]).argmax(2).numpy()


def tuned_group_dro(fold: Fold) -> Ids:
    """Group DRO on the piecewise linear features, tuned on a fifth of the training rows."""
    training, validation = _validation_split(fold)
    features = fold.encoder.transform(fold.X)
    labels, cells = fold.labels, fold.cells
    weights = train_group_dro(features[training], labels[training], cells[training], 300)
    tried = linear_predictions(weights, features[validation])
    best = best_candidate(tried, labels[validation], cells[validation], MIN_TRAINING_CELL // 5)
    return linear_predictions(weights, fold.encoder.transform(fold.X_test))[:, best]


def group_dro_on_scores(fold: Fold, held_out: Scores, rows: Ids, test: Scores) -> Ids:
    """Group DRO as the last stage: a linear model on cross-fitted probabilities of `rows`.

    It has an intercept and a slope in the label's log-odds for each group, mixed by the groups'
    probabilities. Like our decision, it is fitted and chosen on all the held-out rows.
    """

    def features(scores: Scores) -> NDArray[Any]:
        log_odds = logit(scores.classes[:, 1:].clip(1e-6, 1 - 1e-6))
        return np.hstack([log_odds, scores.groups, scores.groups * log_odds])

    scaler = StandardScaler().fit(features(held_out))
    x, x_test = (scaler.transform(features(scores)) for scores in (held_out, test))
    labels, cells = fold.labels[rows], fold.cells[rows]
    weights = train_group_dro(x, labels, cells, 200)
    best = best_candidate(linear_predictions(weights, x), labels, cells, MIN_TRAINING_CELL)
    return linear_predictions(weights, x_test)[:, best]


def fairlearn_reduction(fold: Fold) -> Ids:
    """Logistic regression with every cell's error rate bounded, at the best of three bounds."""
    from fairlearn.reductions import BoundedGroupLoss, ExponentiatedGradient, ZeroOneLoss

    training, validation = _validation_split(fold)
    features, labels, cells = fold.encoder.transform(fold.X), fold.labels, fold.cells
    reductions = [
        ExponentiatedGradient(LogisticRegression(), BoundedGroupLoss(ZeroOneLoss(), upper_bound=b))
        for b in REDUCTION_BOUNDS
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        for reduction in reductions:
            reduction.fit(features[training], labels[training], sensitive_features=cells[training])
    tried = np.column_stack([drawn(reduction, features[validation]) for reduction in reductions])
    best = best_candidate(tried, labels[validation], cells[validation], MIN_TRAINING_CELL // 5)
    return drawn(reductions[best], fold.encoder.transform(fold.X_test))


def drawn(reduction: Any, features: NDArray[Any]) -> Ids:
    """The reduction is a mixture, from which each row draws a classifier."""
    weights = reduction.weights_[reduction.weights_ > 0]
    votes = np.array([reduction.predictors_[k].predict(features) for k in weights.index])
    choice = np.random.default_rng(0).choice(len(votes), len(features), p=weights / weights.sum())
    return votes[choice, np.arange(len(features))].astype(np.int64)

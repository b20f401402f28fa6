"""The usual ways to fit a last layer on frozen features, each tuned on the validation rows."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from sklearn.linear_model import LogisticRegression
from sklearn.multiclass import OneVsRestClassifier

from benchmarks.group_dro import GroupDRO
from fairminmax import BalancedBatchSampler
from fairminmax.groups.counting import MIN_COUNT, counted_groups, membership_matrix

Rows = NDArray[np.int64]
# From features to a score for each class.
Scores = Callable[[NDArray[Any]], NDArray[Any]]

INVERSE_RIDGES = (1e-4, 1e-3, 1e-2, 1e-1, 1.0)
INVERSE_LASSOS = (0.01, 0.03, 0.1, 0.3, 1.0)
DFR_SUBSETS = 10
NGRAM_SHARES = (0, 0.2, 0.35, 0.5, 0.65, 0.8, 1)
# TF-IDF features are small. At this scale the ridges above span their useful range.
_NGRAM_SCALE = 4
# Ridge, the step of the group weights, and the adjustment for group size of Sagawa et al.
DRO_GRID = tuple(itertools.product((1e-3, 3e-2, 0.3), (0.01, 0.1), (0, 2)))
DRO_CHECKS, DRO_STEPS_BETWEEN_CHECKS, DRO_BATCH = 6, 50, 192


@dataclass(frozen=True)
class Problem:
    """Standardised features, with the rows to fit on and the rows to select on."""

    features: NDArray[np.float32]
    labels: NDArray[np.int64]
    cells: NDArray[np.int64]
    training: Rows
    validation: Rows

    @property
    def both(self) -> Rows:
        return np.concatenate([self.training, self.validation])

    def merit(self, scores: NDArray[Any], rows: Rows) -> tuple[float, float]:
        """The worst cell's accuracy, by the rule that ours uses, and then the overall accuracy."""
        labels, cells = self.labels[rows], self.cells[rows]
        right = scores.argmax(1) == labels
        counted = counted_groups(membership_matrix(cells, cells.max() + 1), labels)
        return min(right[cells == cell].mean() for cell in np.flatnonzero(counted)), right.mean()

    def best(self, candidates: Iterable[tuple[Any, Scores]], rows: Rows) -> tuple[Any, Scores]:
        features = self.features[rows]
        return max(candidates, key=lambda candidate: self.merit(candidate[1](features), rows))


def logistic(problem: Problem, *, balanced: bool) -> tuple[Scores, Scores]:
    """The best fit on the training rows, and a refit with its ridge on the validation rows too."""

    def fit(rows: Rows, inverse_ridge: float) -> Scores:
        cells = problem.cells[rows]
        weights = 1 / np.bincount(cells)[cells] if balanced else np.ones(len(rows))
        model = LogisticRegression(C=inverse_ridge, max_iter=2000, tol=1e-3)
        model.fit(problem.features[rows], problem.labels[rows], weights / weights.mean())
        return partial(_logits, model)

    fits = ((each, fit(problem.training, each)) for each in INVERSE_RIDGES)
    chosen, scores = problem.best(fits, problem.validation)
    return scores, fit(problem.both, chosen)


def _logits(model: Any, features: NDArray[Any]) -> NDArray[Any]:
    logits = model.decision_function(features)
    return logits if logits.ndim == 2 else np.column_stack([-logits, logits]) / 2


def group_dro(problem: Problem) -> tuple[Scores, Scores]:
    """Likewise for Group DRO, whose number of steps is selected too."""

    def run(rows: Rows, options: tuple[float, float, float]) -> Iterable[tuple[Any, Scores]]:
        ridge, step, adjustment = options
        x, y, cells = (
            torch.tensor(each[rows]) for each in (problem.features, problem.labels, problem.cells)
        )
        sizes = cells.bincount().clamp_min(1)
        weights = GroupDRO(len(sizes), step, adjustment / sizes.sqrt())
        layer = torch.nn.Linear(x.shape[1], int(y.max()) + 1)
        for parameter in layer.parameters():
            torch.nn.init.zeros_(parameter)
        optimizer = torch.optim.Adam(layer.parameters(), 1e-3, weight_decay=ridge)
        batches = BalancedBatchSampler(cells, DRO_BATCH, batches=DRO_STEPS_BETWEEN_CHECKS)
        for check in range(DRO_CHECKS):
            for batch in map(torch.tensor, batches):
                optimizer.zero_grad()
                losses = F.cross_entropy(layer(x[batch]), y[batch], reduction="none")
                weights.loss(losses, cells[batch]).backward()
                optimizer.step()
            weight, bias = (each.detach().numpy().copy() for each in layer.parameters())
            yield (options, check), partial(_linear, weight, bias)

    runs = itertools.chain.from_iterable(run(problem.training, options) for options in DRO_GRID)
    (options, check), scores = problem.best(runs, problem.validation)
    return scores, list(run(problem.both, options))[check][1]


def _linear(weight: NDArray[Any], bias: NDArray[Any], features: NDArray[Any]) -> NDArray[Any]:
    return features @ weight.T + bias


def with_ngrams(
    problem: Problem, ngrams: Any, rivals: dict[str, tuple[Scores, Scores]], test: Rows
) -> dict[str, tuple[NDArray[Any], NDArray[Any]]]:
    """The test scores of each rival's two fits, blended with a logistic regression on n-grams.

    The first fit chooses the n-grams' share, on validation rows that it has not seen.
    """
    words = replace(problem, features=_NGRAM_SCALE * ngrams)
    plain, balanced = (logistic(words, balanced=each) for each in (False, True))

    def blend(first: Scores, second: Scores, rows: Rows, share: float) -> NDArray[Any]:
        return (1 - share) * first(problem.features[rows]) + share * second(words.features[rows])

    found = {}
    for name, own in rivals.items():
        fit, refit = zip(own, plain if name == "plain" else balanced, strict=True)
        rows = (
            _halves(problem, np.random.default_rng(0))[1] if name == "dfr" else problem.validation
        )
        _, share = max((problem.merit(blend(*fit, rows, s), rows), s) for s in NGRAM_SHARES)
        found[name] = blend(*fit, test, share), blend(*refit, test, share)
    return found


def _halves(problem: Problem, rng: np.random.Generator) -> list[Rows]:
    return np.array_split(rng.permutation(problem.validation), 2)


def deep_feature_reweighting(problem: Problem) -> tuple[Scores, Scores]:
    """Kirichenko et al. (2023): the mean of lasso fits on balanced subsets of the validation rows.

    The first result is the fit on one half of those rows whose penalty does best on the other, and
    the second the refit on all. A cell with too few rows to count does not set the subsets' size.
    """
    rng = np.random.default_rng(0)

    def fit(rows: Rows, inverse_lasso: float, subsets: int) -> Scores:
        members = [rows[problem.cells[rows] == cell] for cell in np.unique(problem.cells[rows])]
        size = min((len(each) for each in members if len(each) >= MIN_COUNT), default=MIN_COUNT)
        models = []
        for _ in range(subsets):
            subset = np.concatenate([rng.permutation(each)[:size] for each in members])
            lasso = LogisticRegression(
                C=inverse_lasso, l1_ratio=1, solver="liblinear", tol=1e-2, random_state=0
            )
            models.append(
                OneVsRestClassifier(lasso).fit(problem.features[subset], problem.labels[subset])
            )

        return lambda features: np.mean([_logits(model, features) for model in models], 0)

    first, second = _halves(problem, rng)
    chosen, half = problem.best(((each, fit(first, each, 1)) for each in INVERSE_LASSOS), second)
    return half, fit(problem.validation, chosen, DFR_SUBSETS)

"""Ours beside its rivals on tinted Fashion-MNIST, with the image recipe's network and budget.

All get the same training rows, and choose their epoch by worst-group validation accuracy. The
rivals descend on every training row; a held-out signal takes its rows out of those.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from sklearn.ensemble import HistGradientBoostingClassifier
from threadpoolctl import threadpool_limits

from benchmarks.harness import folded, markdown
from benchmarks.saved_figures import measured
from fairminmax import HedgeOGDOptimizer, group_metrics
from fairminmax.data import GroupedData, GroupedDataset, load_tinted_fashion_mnist
from fairminmax.encoders.image.networks import SMALL_CNN, build_network
from fairminmax.training import evaluate_model
from fairminmax.training.images.image_training import (
    ImageSettings,
    base_optimizer,
    fit,
    hedge_optimizer,
    in_order,
)

# No method stops early, so that all take the same number of steps.
OURS = ImageSettings(patience=ImageSettings.epochs)
RIVAL = replace(OURS, held_out=0.0, signal="loss", tradeoff=0.0)
DRO_STEPS = (0.001, 0.01, 0.1)
SEEDS = 3
TREES, TREES_IN_EPOCH = 200, 25


@dataclass(frozen=True)
class Result:
    badness: tuple[float, float]
    """What selection minimises: the worst group's validation error, and then its loss."""
    worst: float
    accuracy: float
    seconds: float


@lru_cache(maxsize=1)
def _data(seed: int) -> GroupedData:
    return load_tinted_fashion_mnist(seed=seed)


@cache
def _network(settings: ImageSettings, dro_step: float | None, seed: int) -> Result:
    data, settings = _data(seed), replace(settings, seed=seed)
    torch.manual_seed(seed)
    model = build_network(SMALL_CNN, data.input_shape, len(data.class_names), pretrained=False)
    if dro_step is None:
        optimizer = hedge_optimizer(model, data, settings)
    else:
        base = base_optimizer(model, settings)
        dro = {"hedge_rule": "group-dro", "hedge_lr": dro_step}
        optimizer = HedgeOGDOptimizer(model, data.group_names, base=base, **dro)
    start = time.process_time()
    history = fit(model, optimizer, data, settings)
    seconds = time.process_time() - start
    best = history.best_epoch
    badness = 1 - history.worst_group_accuracy[best], history.worst_group_loss[best]
    test = evaluate_model(model, in_order(data.test, settings), data.group_names)
    return Result(badness, test.worst_group_accuracy, test.accuracy, seconds)


def _tuned_group_dro(seed: int) -> Result:
    results = [_network(RIVAL, step, seed) for step in DRO_STEPS]
    best = min(results, key=lambda result: result.badness)
    return replace(best, seconds=sum(result.seconds for result in results))


def _trees(seed: int) -> Result:
    def pixels(part: GroupedDataset) -> NDArray[Any]:
        return F.avg_pool2d(part.inputs, 2).flatten(1).numpy()

    def stages(part: GroupedDataset) -> list[NDArray[Any]]:
        return list(trees.staged_predict_proba(pixels(part)))[TREES_IN_EPOCH - 1 :: TREES_IN_EPOCH]

    def measure(part: GroupedDataset, chances: NDArray[Any]) -> Any:
        labels, groups = part.labels.numpy(), part.groups.numpy()
        return group_metrics(labels, chances.argmax(1), groups, probabilities=chances)

    data = _data(seed)
    groups = data.train.groups.numpy()
    sizes = np.bincount(groups)
    trees = HistGradientBoostingClassifier(
        max_iter=TREES, max_depth=3, max_bins=63, early_stopping=False, random_state=seed
    )
    start = time.process_time()
    trees.fit(pixels(data.train), data.train.labels.numpy(), sizes.mean() / sizes[groups])
    validation = [measure(data.validation, chances) for chances in stages(data.validation)]
    badness = [(1 - m.worst_group_accuracy, m.worst_group_loss) for m in validation]
    seconds = time.process_time() - start
    test = measure(data.test, stages(data.test)[badness.index(min(badness))])
    return Result(min(badness), test.worst_group_accuracy, test.accuracy, seconds)


METHODS: dict[str, Callable[[int], Result]] = {
    "plain": partial(_network, replace(RIVAL, balanced=False), None),
    "group-balanced": partial(_network, RIVAL, None),
    "Group DRO": partial(_network, RIVAL, 0.01),
    "Group DRO, tuned": _tuned_group_dro,
    "boosted trees": _trees,
    "ours": partial(_network, OURS, None),
    "ours, held-out signal": partial(_network, replace(OURS, held_out=0.1), None),
}


def run(method: str, seed: int) -> dict[str, float]:
    """Worst-group and overall test accuracy, and the fit's CPU seconds, on one thread.

    Tuned Group DRO reuses the run at 0.01 if this process has made it, and counts its time anyway.
    """
    if method not in METHODS:
        raise ValueError(f"There is no method {method!r}. Choose from {list(METHODS)}.")
    torch.set_num_threads(1)
    with threadpool_limits(1):
        result = METHODS[method](seed)
    return {"worst": result.worst, "accuracy": result.accuracy, "seconds": result.seconds}


def part(seeds: int = SEEDS) -> str:
    def all_methods(seed: int) -> dict[str, dict[str, float]]:
        return {method: run(method, seed) for method in METHODS}

    runs = [measured("images", f"fashion-{seed}", all_methods, seed) for seed in range(seeds)]
    table = [["Method", "Worst/overall"]]
    errors = []
    for method in METHODS:
        found = 100 * pd.DataFrame(each[method] for each in runs)
        table.append([method, f"{found.worst.mean():.1f}/{found.accuracy.mean():.1f}"])
        errors.append(found.worst.sem())
    text = f"""Means of {seeds} seeds on
[tinted Fashion-MNIST](text-and-images.md#image-data-sets), with standard errors up to
{max(errors):.1f}. The networks share their training settings; trees see 14x14 pixels.

{markdown(table)}"""
    return folded("A small CNN with no pretraining", text)

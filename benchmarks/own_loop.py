"""The README's loop beside its rivals on test rows, with networks that can overfit."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from benchmarks.harness import in_parallel, markdown, percent
from benchmarks.saved_figures import forget, measured
from benchmarks.table_folds import numbered
from benchmarks.table_tasks import NAMED, UNTUNED, data_folder
from fairminmax.data import GroupedData, GroupedDataset, load_tinted_fashion_mnist
from fairminmax.data.splits import stratified_split
from fairminmax.decision.game import moved_threshold
from fairminmax.decision.held_out import HeldOut
from fairminmax.encoders.image.networks import SMALL_CNN, build_network
from fairminmax.encoders.table.encoder import TableEncoder
from fairminmax.errors import FairMinMaxWarning
from recipes.compare import METHODS, OURS, Budget, Experiment, mlp, mlp_on

SEEDS = 5
IMAGE_BUDGET = Budget(steps=400, checks=8, batch_size=64)


class MovedThreshold(nn.Module):
    """The class offsets that give the worst validation cell its best accuracy."""

    @torch.no_grad()
    def __init__(self, model: nn.Module, experiment: Experiment) -> None:
        super().__init__()
        part, data = experiment.data.validation, experiment.data
        logits = torch.cat([model(x) for x, *_ in experiment.batches(part)])
        joint, y, group = logits.double().softmax(1)[:, None].numpy(), part.labels, part.groups
        cells = (group * len(data.class_names) + y).numpy()
        cells = np.where(np.bincount(cells)[cells] >= 10, cells, -1)  # As fit_decision counts them.
        n_cells, rows = len(data.group_names) * len(data.class_names), np.arange(len(y))
        held_out = HeldOut(joint, y.numpy(), np.ones(len(y)), 0 * rows, cells, n_cells, cells, rows)
        self.offsets = torch.from_numpy(np.log(moved_threshold(held_out))).float()

    def forward(self, logits: Tensor) -> Tensor:
        return logits + self.offsets


def on_table(name: str, seed: int) -> Any:
    folder = data_folder()
    if name in NAMED:
        return mlp_on(name, seed, folder if folder and (folder / name).is_dir() else None)
    task = UNTUNED[name]()
    y, group, cells = numbered(task)
    parts = stratified_split(cells, (0.6, 0.2, 0.2), seed=seed)
    x = TableEncoder().fit(task.X.iloc[parts[0]], y[parts[0]]).transform(task.X)
    datasets = (GroupedDataset(*(torch.tensor(v[rows]) for v in (x, y, group))) for rows in parts)
    names = ([str(value) for value in np.unique(ids)] for ids in (group, y))
    data = GroupedData(*datasets, *names, x.shape[1:])
    return mlp(data), data


def on_images(seed: int) -> Any:
    data = load_tinted_fashion_mnist(seed=seed)
    n_classes = len(data.class_names)
    # The data set's groups are tint x label, and the comparison crosses them itself.
    tints = [_tints(part, n_classes) for part in (data.train, data.validation, data.test)]
    names = [str(tint) for tint in range(len(data.group_names) // n_classes)]
    model = build_network(SMALL_CNN, data.input_shape, n_classes, pretrained=False)
    return model, GroupedData(*tints, names, data.class_names, data.input_shape)


def _tints(part: GroupedDataset, n_classes: int) -> GroupedDataset:
    assert torch.equal(part.groups % n_classes, part.labels)
    return GroupedDataset(part.inputs, part.labels, part.groups // n_classes)


def one_seed(build: Callable[[int], Any], budget: Budget, seed: int) -> dict[str, list[float]]:
    """For each method, the worst cell and the overall accuracy: as it is, moved and decided."""
    experiment, found = Experiment.of(build, budget, seed), {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FairMinMaxWarning)
        for method in METHODS:
            model, decision = experiment.train(method)
            found[method] = experiment.test(model, MovedThreshold(model, experiment), decision)
    return found


def figures(name: str, build: Callable[[int], Any], budget: Budget) -> Any:
    """Seeds x methods x six figures."""
    jobs = [("own_loop", f"{name}-{s}", one_seed, build, budget, s) for s in range(SEEDS)]
    return np.array([list(each.values()) for each in in_parallel(measured, jobs)])


def table_of(tasks: dict[str, Any]) -> str:
    rows = [["Method", *tasks]]
    for place, method in enumerate(METHODS):
        for column, step in enumerate(["", ", threshold moved", ", decided"]):
            if (column == 1 and method == OURS) or (column == 0 and method not in ("plain", OURS)):
                continue
            pairs = (each[:, place, 2 * column : 2 * column + 2].T for each in tasks.values())
            cells = (f"{percent(pd.Series(w))} / {100 * a.mean():.1f}" for w, a in pairs)
            rows.append([method + step, *cells])
    return markdown(rows)


def section() -> str:
    tasks = {
        title: np.mean([figures(name, partial(on_table, name), Budget()) for name in names], 0)
        for title, names in (("MLP, untuned tables", UNTUNED), ("MLP, named tables", NAMED))
    }
    table = table_of(tasks | {"CNN, tinted images": figures("images", on_images, IMAGE_BUDGET)})
    forget("own_loop")
    return f"""Worst cell ± standard error / overall accuracy, in % of test rows, over {SEEDS} seeds
of `recipes/compare.py`. All methods share Adam, our averaging and our choice of epoch, and Group
DRO's step is tuned. "Decided" is `fit_decision`, so the last row is the README's loop. It was
chosen on other splits of the named tables, on the development ones, and on validation images. The
MLP takes {Budget.steps:,} steps and the CNN {IMAGE_BUDGET.steps}. Cells count from
{Budget.min_count} rows.

{table}"""

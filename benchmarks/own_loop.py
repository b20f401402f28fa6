"""The README's loop beside its rivals on test rows, with networks that can overfit."""

import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from benchmarks.harness import markdown, percent
from benchmarks.saved_figures import forget, measured
from benchmarks.table_tasks import NAMED, data_folder
from fairminmax import fit_decision
from fairminmax.data import GroupedData, GroupedDataset, load_tinted_fashion_mnist
from fairminmax.data.splits import stratified_split
from fairminmax.decision.game import moved_threshold
from fairminmax.decision.held_out import HeldOut
from fairminmax.encoders.image.networks import SMALL_CNN, build_network
from fairminmax.errors import FairMinMaxWarning
from recipes.compare import METHODS, OURS, Budget, Experiment, mlp_on

SEEDS = 3
MINI_LM = "sentence-transformers/all-MiniLM-L6-v2"
MOST_WORDS, MOST_TOKENS, POSTS = 12, 16, (1024, 512, 1536)
IMAGE_BUDGET = Budget(steps=400, checks=8, batch_size=64)
TEXT_BUDGET = Budget(steps=64, checks=4, batch_size=32)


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
    return mlp_on(name, seed, folder if folder and (folder / name).is_dir() else None)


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


class MeanPooled(nn.Module):
    def __init__(self, encoder: Any) -> None:
        super().__init__()
        self.encoder, self.head = encoder, nn.Linear(encoder.config.hidden_size, 2)
        encoder.embeddings.requires_grad_(False)

    def forward(self, tokens: Tensor) -> Tensor:
        mask = tokens != self.encoder.config.pad_token_id
        hidden = self.encoder(tokens, attention_mask=mask).last_hidden_state
        return self.head((hidden * mask[..., None]).sum(1) / mask.sum(1, keepdim=True))

    def adamw(self) -> torch.optim.Optimizer:
        rates = (self.encoder, 1e-4), (self.head, 3e-3)
        return torch.optim.AdamW([{"params": m.parameters(), "lr": lr} for m, lr in rates])


def on_posts(seed: int) -> Any:
    from transformers import AutoModel, AutoTokenizer

    table = pd.read_csv((data_folder() or Path()) / "hatexplain" / "hatexplain.csv")
    table = table[table.text.str.split().str.len() <= MOST_WORDS]
    y = torch.tensor((table.label != "normal").to_numpy(np.int64))
    targets = (table.Race != "No_race") | (table.Religion != "Nonreligious")
    group = torch.tensor(targets.to_numpy(np.int64))
    cut = {"truncation": True, "padding": True, "max_length": MOST_TOKENS, "return_tensors": "pt"}
    x = AutoTokenizer.from_pretrained(MINI_LM)(table.text.tolist(), **cut)["input_ids"]
    shares = np.append(POSTS, len(y) - sum(POSTS)) / len(y)
    parts = list(stratified_split((2 * group + y).numpy(), tuple(shares), seed=seed))[:3]
    datasets = (GroupedDataset(x[rows], y[rows], group[rows]) for rows in parts)
    data = GroupedData(*datasets, ["other", "race or religion"], ["normal", "abusive"], ())
    return MeanPooled(AutoModel.from_pretrained(MINI_LM)), data, MeanPooled.adamw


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
    seeds = (measured("own_loop", f"{name}-{s}", one_seed, build, budget, s) for s in range(SEEDS))
    return np.array([list(each.values()) for each in seeds])


def decision_seconds() -> float:
    generator = torch.Generator().manual_seed(0)
    y, group = (torch.randint(n, (10_000,), generator=generator) for n in (2, 10))
    logits, seconds = 2 * y - 1 + torch.randn(10_000, generator=generator), []
    for _ in range(3):
        start = time.process_time()
        fit_decision(logits, y, group)
        seconds.append(time.process_time() - start)
    return statistics.median(seconds)


def section() -> str:
    tables = [figures(name, partial(on_table, name), Budget()) for name in NAMED]
    tasks = {
        "MLP, seven named tables": np.mean(tables, 0),
        "CNN, tinted images": figures("images", on_images, IMAGE_BUDGET),
        "MiniLM, HateXplain": figures("posts", on_posts, TEXT_BUDGET),
    }
    rows = [["Method", *tasks]]
    for place, method in enumerate(METHODS):
        for column, step in enumerate(["", ", threshold moved", ", decided"]):
            if (column == 1 and method == OURS) or (column == 0 and method not in ("plain", OURS)):
                continue
            pairs = (each[:, place, 2 * column : 2 * column + 2].T for each in tasks.values())
            cells = (f"{percent(pd.Series(w))} / {100 * a.mean():.1f}" for w, a in pairs)
            rows.append([method + step, *cells])
    forget("own_loop")
    return f"""Worst cell ± standard error / overall accuracy, in % of test rows, over {SEEDS} seeds
of `recipes/compare.py`. All methods share the averaging and the choice of epoch, and Group DRO's
step is tuned. "Decided" is `fit_decision`, so the last row is the README's loop. Its recipe was
chosen on other tables. The CNN takes {IMAGE_BUDGET.steps} steps. MiniLM takes {TEXT_BUDGET.steps},
on {POSTS[0]:,} short posts, with AdamW for all.

{markdown(rows)}

`fit_decision` takes {decision_seconds():.2f} s of CPU time for 10,000 rows in 20 cells."""

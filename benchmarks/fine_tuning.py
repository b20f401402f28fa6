"""Fine-tuning a MiniLM on short HateXplain posts: ours, plain fine-tuning and Group DRO.

The four cells are abusive or not, crossed with whether the post targets a race or religion. All
methods start from a logistic regression on the frozen features, share AdamW's settings and the
averaging of the weights, and select on the validation posts by their worst cell.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from benchmarks.frozen_features import score
from benchmarks.harness import folded, markdown
from benchmarks.saved_figures import measured
from fairminmax import HedgeOGDOptimizer, MinMaxClassifier
from fairminmax.data.batch_loader import batch_loader
from fairminmax.data.splits import stratified_split
from fairminmax.encoders.text.encoder import TextEncoder
from fairminmax.models.fine_tuning.backbone_classifier import warm_up
from fairminmax.models.fine_tuning.rows import Rows, starting_classifier
from fairminmax.models.fine_tuning.training import BATCH_SIZE, ROUNDS
from fairminmax.training import train_model

BACKBONE = "sentence-transformers/all-MiniLM-L6-v2"
DRO_STEPS = (0.01, 0.1)


@dataclass(frozen=True)
class Size:
    """Small enough for two CPU cores."""

    most_words: int = 15
    training: int = 2048
    validation: int = 512
    test: int = 2048
    steps: int = 64


@dataclass(frozen=True)
class Posts:
    X: pd.DataFrame
    labels: Any
    groups: Any
    parts: list[Any]
    steps: int

    @classmethod
    def of(cls, table: pd.DataFrame, size: Size) -> "Posts":
        short = table[table.text.str.split().str.len() <= size.most_words].reset_index(drop=True)
        labels = (short.label != "normal").to_numpy(np.int64)
        groups = ((short.Race != "No_race") | (short.Religion != "Nonreligious")).to_numpy(np.int64)
        counts = np.array([size.training, size.validation, size.test])
        shares = np.append(counts, len(short) - counts.sum()) / len(short)
        parts = list(stratified_split(2 * groups + labels, tuple(shares), seed=0))[:3]
        return cls(short[["text"]], labels, groups, parts, size.steps)

    @property
    def cells(self) -> Any:
        return 2 * self.groups + self.labels


def ours(posts: Posts, fine_tune: bool) -> dict[str, Any]:
    training, validation, test = posts.parts
    rows = np.concatenate([training, validation])
    steps = {"max_steps": posts.steps} if fine_tune else {}
    model = MinMaxClassifier(text="text", backbone=BACKBONE, fine_tune=fine_tune, **steps)
    model.set_params(ngrams=False, random_state=0, verbose=False).fit(
        posts.X.iloc[rows],
        posts.labels[rows],
        sensitive_features=posts.groups[rows],
        validation=np.isin(rows, validation),
    )
    return {"predicted": model.predict(posts.X.iloc[test]).tolist()}


def rival(posts: Posts, dro_steps: tuple[float, ...]) -> dict[str, Any]:
    """Group DRO with the best of `dro_steps` on the validation rows; with none, plain training."""
    training, validation, test = posts.parts
    encoder = TextEncoder("text", BACKBONE).fit(posts.X)
    rows = Rows.of(encoder.items(posts.X), posts.labels, posts.cells, list("0123"), None)
    one_group = replace(rows, group_ids=np.zeros_like(posts.cells))

    def run(step: float | None) -> tuple[float, float, Any]:
        model = starting_classifier(encoder, posts.X, rows if step else one_group, training, 0)
        if step is None:
            optimizer = HedgeOGDOptimizer(model, rows.group_names, base=model.adamw(), tradeoff=0)
        else:
            dro = {"hedge_rule": "group-dro", "hedge_lr": step}
            optimizer = HedgeOGDOptimizer(model, rows.group_names, base=model.adamw(), **dro)
        warm_up(optimizer, posts.steps)
        fetch, balance = rows.fetcher(model.backbone), posts.cells[training] if step else None
        order = {"shuffle": True, "balance": balance, "batches": posts.steps // ROUNDS}
        batches = batch_loader(fetch, training, BATCH_SIZE, **order)
        checks = batch_loader(fetch, validation, 2 * BATCH_SIZE)
        history = train_model(model, optimizer, batches, checks, epochs=ROUNDS)
        best = history.best_epoch
        return history.worst_group_accuracy[best], -history.worst_group_loss[best], model

    *_, model = max(map(run, dro_steps or [None]), key=lambda result: result[:2])
    with torch.no_grad():
        batches = batch_loader(rows.fetcher(model.backbone), test, 2 * BATCH_SIZE)
        return {"predicted": torch.cat([model(**x).argmax(1) for x, *_ in batches]).tolist()}


def part(hatexplain: pd.DataFrame, size: Size | None = None) -> str:
    size = size or Size()
    posts = Posts.of(hatexplain, size)
    training, _, test = posts.parts
    methods = {
        "Plain fine-tuning": (rival, ()),
        "Group DRO, tuned": (rival, DRO_STEPS),
        "**Ours**, frozen": (ours, False),
        "**Ours**, fine-tuned": (ours, True),
    }
    table, errors = [["Method", "Worst/overall"]], []
    for number, (name, (method, option)) in enumerate(methods.items()):
        result = measured("text", f"fine-tuning-{number}", method, posts, option)
        found = score(posts.labels[test], posts.cells[test], result["predicted"])
        table.append([name, str(found)])
        errors.append(found.error)
    text = f"""all-MiniLM-L6-v2 trains for {size.steps} steps on {len(training):,} short
HateXplain posts, with one seed and no n-grams. Standard errors reach {max(errors):.1f}.

{markdown(table)}"""
    return folded("Fine-tuning", text)

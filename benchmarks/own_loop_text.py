"""The README's loop beside its rivals when MiniLM is fine-tuned on short HateXplain posts."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from benchmarks.own_loop import figures, table_of
from benchmarks.saved_figures import forget
from benchmarks.table_tasks import data_folder
from fairminmax.data import GroupedData, GroupedDataset
from fairminmax.data.splits import stratified_split
from recipes.compare import Budget

MINI_LM = "sentence-transformers/all-MiniLM-L6-v2"
MOST_WORDS, MOST_TOKENS, POSTS = 12, 16, (1024, 512, 1536)
BUDGET = Budget(steps=64, checks=4, batch_size=32)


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


def section() -> str:
    table = table_of({"MiniLM, HateXplain": figures("posts", on_posts, BUDGET)})
    forget("own_loop")
    return (
        f"Likewise for MiniLM, fine-tuned for {BUDGET.steps} steps on {POSTS[0]:,} short posts, "
        f"with AdamW for all methods.\n\n{table}"
    )

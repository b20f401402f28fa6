"""Carrying each row's group and weight past a collator that knows nothing of them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from fairminmax.errors import InputError
from fairminmax.optim._torch.names import UNKNOWN, Names


@dataclass
class GroupCollator:
    """Calls `collate` without the group and weight columns, and adds them to its batch as tensors.

    Transformers' collators drop a column of names or fail on it, and some would pad a weight.
    """

    collate: Callable[[list[Any]], Any]
    group_column: str
    weight_column: str | None
    groups: Names

    @property
    def tokenizer(self) -> Any:
        """The Trainer saves its collator's tokenizer beside the model."""
        return getattr(self.collate, "tokenizer", None)

    def __call__(self, rows: list[Any]) -> Any:
        if not isinstance(rows[0], Mapping):
            return self.collate(rows)
        readers: dict[str, Callable[[Any], torch.Tensor]] = {self.group_column: self._read_groups}
        if self.weight_column is not None:
            readers[self.weight_column] = _read_weights
        batch = self.collate(
            [{name: value for name, value in row.items() if name not in readers} for row in rows]
        )
        for name, read in readers.items():
            if any(name in row for row in rows):
                batch[name] = read([_plain(row.get(name)) for row in rows])
        return batch

    def _read_groups(self, values: Sequence[Any]) -> torch.Tensor:
        column = f"The column {self.group_column!r}"
        group_ids = self.groups.read(column, values, torch.device("cpu"))
        if ((group_ids < UNKNOWN) | (group_ids >= len(self.groups))).any() and group_ids.ndim == 1:
            raise InputError(self.groups.out_of_range(column))
        return group_ids


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def _read_weights(values: Sequence[Any]) -> torch.Tensor:
    for value in values:
        if not isinstance(value, int | float) or not 0 <= value < torch.inf:
            raise InputError(
                f"A row has the weight {value!r}. Give every row a finite number, 0 or more."
            )
    return torch.tensor(values, dtype=torch.float32)

"""Carrying each row's group and weight past a collator that knows nothing of them."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from fairminmax.errors import InputError
from fairminmax.optim._torch.names import UNKNOWN, Names

_UNLISTED = -2
_MOST_SCANNED_ROWS = 10_000


@dataclass
class GroupCollator:
    """Calls `collate` without the group and weight columns, and adds them to its batch as tensors.

    Transformers' collators drop a column of names or fail on it, and some would pad a weight.
    A bad value is marked rather than refused: prediction needs no group, and one process alone
    must not stop while the others wait for it.
    """

    collate: Callable[[list[Any]], Any]
    group_column: str
    weight_column: str | None
    groups: Names
    numbers_are_names: bool = False
    # For messages. They stay empty if the batches are made in other processes.
    _bad_group: str | None = None
    _bad_weight: str | None = None

    @property
    def tokenizer(self) -> Any:
        """The Trainer saves its collator's tokenizer beside the model."""
        return getattr(self.collate, "tokenizer", None)

    def __call__(self, rows: list[Any]) -> Any:
        if not isinstance(rows[0], Mapping):
            return self.collate(rows)
        readers: dict[str, Callable[[Any], Tensor]] = {self.group_column: self._read_groups}
        if self.weight_column is not None:
            readers[self.weight_column] = self._read_weights
        batch = self.collate(
            [{name: value for name, value in row.items() if name not in readers} for row in rows]
        )
        for name, read in readers.items():
            if any(name in row for row in rows):
                batch[name] = read([_plain(row.get(name)) for row in rows])
        return batch

    def check(self, batch: Mapping[str, Any]) -> None:
        """Refuse a batch that cannot be trained on."""
        for column in filter(None, (self.group_column, self.weight_column)):
            if column not in batch:
                raise InputError(
                    f"The training rows have no column {column!r}; they have {list(batch)}. "
                    "Keep it when you tokenize, or name yours as group_column or weight_column."
                )
        if unlisted(batch[self.group_column]).any():
            raise InputError(
                f"{self.unlisted_group()} List every group in `groups`, or give such a row the "
                "group None."
            )
        if self.weight_column is not None and batch[self.weight_column].isnan().any():
            weight = (
                "a bad weight" if self._bad_weight is None else f"the weight {self._bad_weight}"
            )
            raise InputError(f"A row has {weight}. Give every row a finite number, 0 or more.")

    def unlisted_group(self) -> str:
        return (
            f"The column {self.group_column!r} holds {self._bad_group or 'a value'}, which is not "
            f"among {self.groups.listed()}, and is outside 0..{len(self.groups) - 1}."
        )

    def _read_groups(self, values: Sequence[Any]) -> Tensor:
        rows = [self._read_group(value) for value in values]
        for value, row in zip(values, rows, strict=True):
            if row == _UNLISTED:
                self._bad_group = repr(value)
        if not any(isinstance(row, list) for row in rows):
            return torch.tensor(rows)
        positions = range(len(self.groups))
        ids = {k: [float(k == each) for each in positions] for k in (UNKNOWN, *positions)}
        ids[_UNLISTED] = [torch.nan for _ in positions]
        return torch.tensor([row if isinstance(row, list) else ids[row] for row in rows])

    def _read_group(self, value: Any) -> int | list[float]:
        """A position among the groups, or a membership of each."""
        names = self.groups.names
        if isinstance(value, list | tuple) and str(value) not in names:
            if all(isinstance(each, str) and each in names for each in value):
                return [float(name in value) for name in names]
            shares = [each or 0 for each in value]
            fit = all(isinstance(each, int | float) and 0 <= each <= 1 for each in shares)
            return list(map(float, shares)) if fit and len(value) == len(names) else _UNLISTED
        if self.numbers_are_names and (number := _whole(value)) not in (None, UNKNOWN):
            return names.index(str(number)) if str(number) in names else _UNLISTED
        try:
            position = int(self.groups.read("group", [value], torch.device("cpu")))
        except InputError:
            return _UNLISTED
        return position if UNKNOWN <= position < len(names) else _UNLISTED

    def _read_weights(self, values: Sequence[Any]) -> Tensor:
        weights = []
        for value in values:
            if not isinstance(value, int | float) or not 0 <= value < torch.inf:
                self._bad_weight, value = repr(value), torch.nan
            weights.append(value)
        return torch.tensor(weights, dtype=torch.float32)


def unlisted(group: Tensor) -> Tensor:
    """The rows whose group is none of those listed."""
    return group < UNKNOWN if group.ndim == 1 else group.isnan().any(1)


def numbers_are_names(groups: Iterable[Any], dataset: Any, column: str) -> bool:
    """Whether, beside groups such as [1, 2], a 1 in the column is the name or the position.

    The first value that can be only one of the two decides.
    """
    given = [_plain(name) for name in groups]
    names = [int(str(name)) for name in given if str(name).isdecimal()]
    positions = range(len(given))
    if len(names) < len(given) or set(names) == set(positions):
        return False
    if not any(name in positions and name != at for at, name in enumerate(names)):
        return False
    for row in first_rows(dataset, _MOST_SCANNED_ROWS):
        value = _whole(_plain(row.get(column))) if isinstance(row, Mapping) else None
        if value is not None and (value in names) != (value in positions):
            return value in names
    return not isinstance(given[0], str)


def first_rows(dataset: Any, count: int) -> Iterator[Any]:
    if dataset is None:
        return iter(())
    if isinstance(dataset, torch.utils.data.IterableDataset) or not hasattr(dataset, "__len__"):
        return itertools.islice(dataset, count)
    return (dataset[row] for row in range(min(count, len(dataset))))


def _whole(value: Any) -> int | None:
    return int(value) if isinstance(value, int | float) and float(value).is_integer() else None


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value

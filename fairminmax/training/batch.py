"""What a batch holds, and how a model is called on it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from fairminmax.errors import InputError
from fairminmax.optim._torch.tensors import moved

Batches: TypeAlias = Iterable[Sequence[Any]]


@dataclass(slots=True)
class Batch:
    """The model's arguments for N rows, with their labels, groups and any row weights."""

    args: Sequence[Any]
    kwargs: Mapping[str, Any]
    labels: Tensor
    group: Any
    weight: Tensor | None

    @classmethod
    def read(cls, batch: Any, device: torch.device) -> "Batch":
        """Read (x, y, group) or (x, y, group, weight), and move it to `device`."""
        if not isinstance(batch, list | tuple) or len(batch) not in (3, 4):
            size = f" of length {len(batch)}" if isinstance(batch, list | tuple) else ""
            raise InputError(
                f"A batch must be (x, y, group) or (x, y, group, weight), and this one is a "
                f"{type(batch).__name__}{size}. Put several inputs in x, as a tuple or a dict."
            )
        x, labels, group, *rest = (_moved(part, device) for part in batch)
        weight = rest[0] if rest else None
        if not isinstance(labels, Tensor):
            raise InputError(f"y must be a tensor of class ids, not a {type(labels).__name__}.")
        labels = labels.squeeze(1) if labels.ndim == 2 else labels
        if isinstance(x, dict):
            return cls((), x, labels, group, weight)
        return cls(x if type(x) is list else (x,), {}, labels, group, weight)

    def logits(self, model: nn.Module) -> Tensor:
        output = model(*self.args, **self.kwargs)
        if isinstance(output, Tensor):
            return output if output.ndim else output[None]  # One row, squeezed.
        if isinstance(logits := getattr(output, "logits", None), Tensor):
            return logits
        raise InputError(
            f"The model returned a {type(output).__name__}. It must return a tensor of logits, or "
            "an object that holds them as `.logits`."
        )


def read_batches(name: str, batches: Batches, device: torch.device) -> Iterator[Batch]:
    """Each of `batches`, of which there must be at least one."""
    batch = None
    for batch in batches:
        yield Batch.read(batch, device)
    if batch is None:
        raise InputError(f"{name} is empty. Give it some rows.")


def refuse_iterators(**given: Batches | None) -> None:
    for name, batches in given.items():
        if isinstance(batches, Iterator):
            raise InputError(f"{name} can be read only once. Pass a DataLoader or a list.")


def _moved(part: Any, device: torch.device) -> Any:
    if isinstance(part, Tensor):
        return moved(part, device)
    if isinstance(part, Mapping):
        return {key: _moved(value, device) for key, value in part.items()}
    if hasattr(part, "to"):  # A PackedSequence is a tuple, yet one argument.
        return part.to(device)
    if isinstance(part, list | tuple):
        return [_moved(each, device) for each in part]
    return part

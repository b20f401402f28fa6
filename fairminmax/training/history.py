"""What a run of `train_model` has done so far, and the file from which it resumes."""

from __future__ import annotations

import io
import os
import pickle
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, cast

from fairminmax._support.files import atomic_file
from fairminmax._support.format_versions import check_format_version
from fairminmax.errors import InputError

if TYPE_CHECKING:  # A loaded table model has a history, and needs no torch.
    from torch import nn
    from torch.optim import Optimizer

    from fairminmax.training.best_epoch import BestEpoch
    from fairminmax.training.processes import Processes

FORMAT_VERSION = 1


@dataclass
class History:
    """What `train_model` returns: lists with one entry for each finished epoch.

    Attributes:
        steps: The optimizer's steps at its end.
        weights: The K Hedge weights then; none for a plain optimizer.
        accuracy: The averaged model's accuracy on the validation set. Without a validation set,
            this and the next two lists are empty. An epoch that could not be measured has NaN.
        worst_group_accuracy: The lowest accuracy of a group there.
        worst_group_loss: The highest loss of a group there.
        best_epoch: The epoch, from 0, whose averaged model was kept.
        decision: With `decide`, the module to put after the model; otherwise None.

    Example:
        >>> history = History(steps=[50, 100], worst_group_accuracy=[0.8, 0.7], best_epoch=0)
        >>> history.epochs, history.worst_group_accuracy[history.best_epoch]
        (2, 0.8)
    """

    steps: list[int] = field(default_factory=list)
    weights: list[list[float]] = field(default_factory=list)
    accuracy: list[float] = field(default_factory=list)
    worst_group_accuracy: list[float] = field(default_factory=list)
    worst_group_loss: list[float] = field(default_factory=list)
    best_epoch: int = 0
    decision = cast("nn.Module | None", None)  # No field, so that a stored history is plain values.

    @property
    def epochs(self) -> int:
        """The number of finished epochs."""
        return len(self.steps)

    def followed_by(self, later: History, *, best_is_later: bool) -> History:
        """The history of this run and of one that went on from it with a new optimizer."""
        return History(
            self.steps + [self.steps[-1] + step for step in later.steps],
            self.weights + later.weights,
            self.accuracy + later.accuracy,
            self.worst_group_accuracy + later.worst_group_accuracy,
            self.worst_group_loss + later.worst_group_loss,
            self.epochs + later.best_epoch if best_is_later else self.best_epoch,
        )


def save_checkpoint(
    path: str | os.PathLike[str],
    model: nn.Module,
    optimizer: Optimizer,
    best: BestEpoch,
) -> None:
    import torch

    saved = {
        "format_version": FORMAT_VERSION,
        "model": model.state_dict(),
        "optimizer": optimizer.state_dict(),
        **best.state_dict(),
    }
    with atomic_file(path) as scratch, scratch.open("wb") as file:
        torch.save(saved, file)


def resume(
    path: str | os.PathLike[str] | None,
    model: nn.Module,
    optimizer: Optimizer,
    best: BestEpoch,
    processes: Processes,
) -> None:
    """Load `path`, if it exists."""
    import torch

    if path is None or not processes.on_first(Path(path).exists):
        return
    try:
        # Only the first process wrote the file, and the others may be on another machine.
        alone = processes.count == 1
        file = path if alone else io.BytesIO(processes.on_first(Path(path).read_bytes))
        saved = torch.load(file, map_location="cpu", weights_only=True)
        check_format_version("it", saved["format_version"], FORMAT_VERSION)
        model.load_state_dict(saved["model"])
        optimizer.load_state_dict(saved["optimizer"])
        best.load_state_dict(saved)
    except (
        OSError,
        EOFError,
        pickle.PickleError,
        LookupError,
        TypeError,
        ValueError,
        RuntimeError,
    ) as error:
        cause = " ".join(str(error).split())[:200].rstrip(".") or "it is empty"
        raise InputError(
            f"Cannot resume from {path}: {cause}. Use the model and options of the run that wrote "
            "it, or another path to start anew."
        ) from error

"""The one training loop: for the estimator, the command, the recipes and the benchmarks."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from functools import partial
from typing import TYPE_CHECKING, get_args

import numpy as np
import torch
from torch import Tensor, nn

from fairminmax._support.arguments import one_of, whole_number
from fairminmax.decision.objective import Measure
from fairminmax.errors import InputError
from fairminmax.evaluation.group_results import GroupMetrics
from fairminmax.groups.counting import MinCount, rows_needed
from fairminmax.optim import HedgeOGDOptimizer
from fairminmax.training.batch import Batches
from fairminmax.training.epoch import Epoch
from fairminmax.training.history import History, resume, save_checkpoint
from fairminmax.training.logits import device_of
from fairminmax.training.processes import Processes

if TYPE_CHECKING:
    from fairminmax.reporting.tensorboard.dashboard import Dashboard


def train_model(
    model: nn.Module,
    optimizer: HedgeOGDOptimizer,
    batches: Batches,
    validation: Batches | None = None,
    *,
    epochs: int,
    patience: int | None = None,
    select: Measure = "error",
    tolerance: float = 0.0,
    min_count: MinCount = "auto",
    penalty: Callable[[], Tensor] | None = None,
    signal: Measure = "loss",
    held_out: Batches | None = None,
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    dashboard: "Dashboard | None" = None,
    on_epoch: Callable[[History], None] | None = None,
) -> History:
    """Train a classifier for its worst group, and leave it with its best averaged parameters.

    After each epoch the averaged model gets BatchNorm statistics of its own and is validated.

    If torch.distributed is running, as under `torchrun`, every process makes this call with its
    own part of the batches. The model is wrapped in DistributedDataParallel, the validation rows
    of all processes are pooled, and the first process writes the checkpoint. All processes end
    with the same model and history.

    Args:
        model: Gives a logit for each class, or a single one for two classes, as a tensor or as
            the `.logits` of its output.
        optimizer: The optimizer over that model. If it has `classes`, the groups are crossed with
            `y`, in validation too.
        batches: A DataLoader, or a list, of `(x, y, group)` or `(x, y, group, weight)`. `x` is a
            tensor, a tuple for `model(*x)` or a dict for `model(**x)`, and `weight` is each row's
            weight within its group. An epoch is one pass over the batches.
        validation: The batches of the validation set. Without them, the last epoch is kept.
        epochs: The most epochs to train, those before a checkpoint included.
        patience: Stop once this many epochs have brought no better model.
        select: Keep the epoch with the least worst-group validation "error" or "loss".
        tolerance: Prefer a later epoch that trails the best by less than this, which may be noise.
        min_count: The validation rows that a group needs to count as the worst. "auto" is the
            rule of the scorer and the command: 10 rows, or 5% of the rows of some class.
        penalty: Returns a term, such as a ridge penalty, that is added to every loss.
        signal: Whether Hedge follows the groups' "loss" or their 0/1 "error".
        held_out: Batches on which to measure that signal, for a model that fits its training rows
            perfectly. They give no gradient.
        seed: With the epoch, decides shuffling and dropout, so that a resumed run is the same run.
        checkpoint: A file that is written after each epoch, and resumed from if it exists.
        dashboard: Receives the validation metrics.
        on_epoch: Called with the history after each epoch, on every process.

    Returns:
        The steps, group weights and validation metrics of each epoch.

    Example:
        >>> x, y = torch.tensor([[-1.0], [1.0]]), torch.tensor([0, 1])
        >>> model, batch = nn.Linear(1, 1), (x, y, y)
        >>> optimizer = HedgeOGDOptimizer(model, groups=2)
        >>> train_model(model, optimizer, [batch] * 100, [batch], epochs=2).worst_group_accuracy[-1]
        1.0
    """
    whole_number("epochs", epochs, 1)
    whole_number("seed", seed, 0)
    patience = epochs if patience is None else whole_number("patience", patience, 1)
    rows_needed(min_count)  # Refuses a bad value now, and not after the first epoch.
    one_of("select", select, get_args(Measure))
    one_of("signal", signal, get_args(Measure))
    for name, given in {"batches": batches, "validation": validation, "held_out": held_out}.items():
        if isinstance(given, Iterator):
            raise InputError(f"{name} can be read only once. Pass a DataLoader or a list.")
    processes = Processes(optimizer.process_group)
    history, best = resume(checkpoint, model, optimizer, processes)
    epoch = Epoch(model, optimizer, batches, held_out, signal, penalty, processes)

    while history.epochs < min(epochs, history.best_epoch + 1 + patience):
        epoch_seed = int(np.random.SeedSequence([seed, history.epochs]).generate_state(1)[0])
        _seed_order(epoch_seed, batches, held_out)
        with seeded_torch(epoch_seed + processes.rank, device_of(model)):
            epoch.train()
            history.steps.append(optimizer.steps)
            history.weights.append(optimizer.weights.tolist())
            with epoch.averaged():
                if validation is None:
                    history.best_epoch = history.epochs - 1
                else:
                    metrics = epoch.validate(validation, min_count)
                    _record(history, metrics, select, tolerance)
                if history.best_epoch == history.epochs - 1:
                    best = deepcopy(model.state_dict())
        if dashboard is not None and validation is not None:
            dashboard.log_validation(metrics)
        if checkpoint is not None:
            processes.on_first(
                partial(save_checkpoint, checkpoint, model, optimizer, history, best)
            )
        if on_epoch is not None:
            on_epoch(history)
    model.load_state_dict(best)
    model.eval()
    return history


def _record(history: History, metrics: GroupMetrics, select: Measure, tolerance: float) -> None:
    assert metrics.worst_group_loss is not None
    history.accuracy.append(metrics.accuracy)
    history.worst_group_accuracy.append(metrics.worst_group_accuracy)
    history.worst_group_loss.append(metrics.worst_group_loss)

    losses = history.worst_group_loss
    badness = losses if select == "loss" else [1 - each for each in history.worst_group_accuracy]
    best, latest = history.best_epoch, history.epochs - 1
    improves = (badness[latest], losses[latest]) < (badness[best], losses[best])
    if badness[latest] < min(badness) + tolerance or improves:
        history.best_epoch = latest


def _seed_order(seed: int, *loaders: Batches | None) -> None:
    """Make the loaders' next pass follow from `seed`, which is the same on all processes."""
    for loader in loaders:
        samplers = (getattr(loader, name, None) for name in ("sampler", "batch_sampler"))
        for part in (loader, *samplers):
            if set_epoch := getattr(part, "set_epoch", None):
                set_epoch(seed)
            if isinstance(generator := getattr(part, "generator", None), torch.Generator):
                generator.manual_seed(seed)


@contextmanager
def seeded_torch(seed: int, device: torch.device) -> Iterator[None]:
    """Seed torch within the block, and spare the caller's random state."""
    devices = [] if device.type == "cpu" else [device]
    with torch.random.fork_rng(devices, device_type=device.type):
        (torch.manual_seed if devices else torch.default_generator.manual_seed)(seed)
        yield

"""The one training loop: for the estimator, the command, the recipes and the benchmarks."""

import os
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, get_args

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from fairminmax._support.arguments import one_of, whole_number
from fairminmax.decision.objective import Measure
from fairminmax.errors import InputError
from fairminmax.groups.counting import MinCount
from fairminmax.training.batch import Batches, refuse_iterators
from fairminmax.training.best_epoch import BestEpoch, Selection
from fairminmax.training.epoch import Epoch
from fairminmax.training.history import History, resume, save_checkpoint
from fairminmax.training.logits import device_of
from fairminmax.training.processes import Processes

if TYPE_CHECKING:
    from fairminmax.reporting.tensorboard.dashboard import Dashboard

# All threads share torch's one random generator, so seeded runs have to take turns with it.
_GENERATOR = threading.RLock()


def train_model(
    model: nn.Module,
    optimizer: Optimizer,
    batches: Batches,
    validation: Batches | None = None,
    *,
    epochs: int,
    patience: int | None = None,
    select: Selection | None = None,
    tolerance: float = 0.0,
    min_count: MinCount = "auto",
    penalty: Callable[[], Tensor] | None = None,
    signal: Measure = "loss",
    held_out: Batches | None = None,
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    dashboard: "Dashboard | None" = None,
    on_epoch: Callable[[History], None] | None = None,
    by_label: bool = False,
    decide: bool | Mapping[str, Any] = False,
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
        optimizer: A `HedgeOGDOptimizer` over that model. If it has `classes` or `tags`, the groups
            are crossed with `y`, in validation too. Any other optimizer minimises the mean loss.
        batches: A DataLoader, or a list, of `(x, y, group)` or `(x, y, group, weight)`. `x` is a
            tensor, a tuple for `model(*x)` or a dict for `model(**x)`, and `weight` is each row's
            weight within its group. `y` holds class ids, or is a multi-hot matrix. An epoch is one
            pass over the batches.
        validation: The batches of the validation set. Without them, the last epoch is kept.
        epochs: The most epochs to train, those before a checkpoint included.
        patience: Stop once this many epochs have brought no better model.
        select: Keep the epoch with the least worst-group validation "error" or "loss", or the
            least "balanced" loss over the groups. The default is "error", and "balanced" with
            `decide`.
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
        by_label: Cross the validation groups with the label even if the optimizer does not.
        decide: Whether to give `fit_decision` the kept model's validation logits, or a dict of its
            options. The result is `history.decision`.

    Returns:
        The steps, group weights and validation metrics of each epoch.

    Example:
        >>> from fairminmax import HedgeOGDOptimizer
        >>> x, y = torch.tensor([[-1.0], [1.0]]), torch.tensor([0, 1])
        >>> model, batch = nn.Linear(1, 1), (x, y, y)
        >>> optimizer = HedgeOGDOptimizer(model, groups=2)
        >>> train_model(model, optimizer, [batch] * 100, [batch], epochs=2).worst_group_accuracy[-1]
        1.0
    """
    whole_number("epochs", epochs, 1)
    whole_number("seed", seed, 0)
    patience = epochs if patience is None else whole_number("patience", patience, 1)
    one_of("signal", signal, get_args(Measure))
    refuse_iterators(held_out=held_out)
    decision_options = {} if decide is True else None if decide is False else dict(decide)
    if decision_options is not None and (validation is None or getattr(optimizer, "tags", None)):
        raise InputError("decide needs `validation`, with one class for each row.")
    with seeded_torch(seed, device_of(model)):  # Even a pass in order draws from the generator.
        best = BestEpoch(
            model,
            optimizer,
            validation,
            select=select or ("error" if decision_options is None else "balanced"),
            tolerance=tolerance,
            min_count=min_count,
            by_label=by_label,
            batches=batches,
        )
    processes = Processes(getattr(optimizer, "process_group", None))
    processes.agree(
        {"epochs": epochs, "patience": patience, "seed": seed, "signal": signal}
        | {"decide": repr(decide), "checkpoint": checkpoint is not None}
        | {"optimizer": type(optimizer).__name__}
    )
    resume(checkpoint, model, optimizer, best, processes)
    history, epoch = (
        best.history,
        Epoch(model, optimizer, batches, held_out, signal, penalty, processes),
    )
    if dashboard is not None and history.steps:
        dashboard.continue_from(history.steps[-1])

    while history.epochs < min(epochs, history.best_epoch + 1 + patience):
        epoch_seed = int(np.random.SeedSequence([seed, history.epochs]).generate_state(1)[0])
        _seed_order(epoch_seed, batches, held_out)
        with seeded_torch(epoch_seed + processes.rank, device_of(model)):
            counted = sum(history.steps[-1:]) + epoch.train()
            metrics = best.update(getattr(optimizer, "steps", counted))
        if dashboard is not None and metrics is not None:
            dashboard.log_validation(metrics)
        if checkpoint is not None:
            processes.on_first(partial(save_checkpoint, checkpoint, model, optimizer, best))
        if on_epoch is not None:
            on_epoch(history)
    best.restore()
    if decision_options is not None:
        with seeded_torch(seed, device_of(model)):
            history.decision = best.decision(**decision_options)
    return history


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
    with _GENERATOR, torch.random.fork_rng(devices, device_type=device.type):
        (torch.manual_seed if devices else torch.default_generator.manual_seed)(seed)
        yield

"""One epoch of `train_model`: a pass over the batches, then a look at the averaged model."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from itertools import islice
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim.swa_utils import update_bn

from fairminmax.decision.objective import Measure
from fairminmax.errors import InputError
from fairminmax.evaluation.group_results import GroupMetrics
from fairminmax.groups.counting import MinCount
from fairminmax.optim import HedgeOGDOptimizer
from fairminmax.training.batch import Batch, Batches, read_batches
from fairminmax.training.logits import Predicted, device_of, predict, row_errors, row_losses
from fairminmax.training.processes import Processes

BATCH_NORM_BATCHES = 20


@dataclass
class Epoch:
    model: nn.Module
    optimizer: HedgeOGDOptimizer
    batches: Batches
    held_out: Batches | None
    signal: Measure
    penalty: Callable[[], Tensor] | None
    processes: Processes

    def __post_init__(self) -> None:
        self.device = device_of(self.model)
        self.replica = self.processes.replicated(self.model)
        if isinstance(self.model, DistributedDataParallel):
            self.model = self.model.module  # Passes that give no gradient wait for no process.

    def train(self) -> None:
        replica, optimizer = self.replica.train(), self.optimizer
        held_out = None if self.held_out is None else self._endless(self.held_out)
        for batch in read_batches("batches", self.processes.in_step(self.batches), self.device):
            optimizer.zero_grad()
            logits = batch.logits(replica)
            losses = row_losses(logits, batch.labels)
            if self.penalty is not None:
                losses = losses + self.penalty()
            options = self._row_options(batch)
            if held_out is not None:
                options |= self._held_out_signal(next(held_out))
            elif self.signal == "error":
                options["signal"] = row_errors(logits.detach(), batch.labels)
            optimizer.weighted_loss(losses, batch.group, **options).backward()
            optimizer.step()
        if not all(parameter.isfinite().all() for parameter in self.model.parameters()):
            raise InputError(
                "Training diverged: the parameters are no longer finite. Lower the learning rate, "
                "and check the inputs for NaN."
            )

    def _row_options(self, batch: Batch) -> dict[str, Any]:
        """Only those in use: a subclass's `weighted_loss` may know nothing of them."""
        options = {"label": self._label(batch), "weight": batch.weight}
        return {name: value for name, value in options.items() if value is not None}

    def _label(self, batch: Batch) -> Tensor | None:
        return None if self.optimizer.classes is None else batch.labels

    def _endless(self, held_out: Batches) -> Iterator[Batch]:
        while True:
            yield from read_batches("held_out", held_out, self.device)

    @torch.no_grad()
    def _held_out_signal(self, batch: Batch) -> dict[str, Any]:
        logits = batch.logits(self.model.eval())
        self.model.train()
        measure = row_errors if self.signal == "error" else row_losses
        options = {f"signal_{name}": value for name, value in self._row_options(batch).items()}
        return options | {"signal": measure(logits, batch.labels), "signal_group": batch.group}

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """Within the block, every process holds the same averaged model."""
        keeps_average = self.optimizer.keeps_average
        with self.optimizer.averaged() if keeps_average else nullcontext():
            if keeps_average:  # The running statistics belong to the last iterate.
                batches = read_batches("batches", self.batches, self.device)
                update_bn(islice(batches, BATCH_NORM_BATCHES), _CalledOnBatch(self.model))
            self.processes.share_buffers(self.model)
            yield

    def validate(self, validation: Batches, min_count: MinCount) -> GroupMetrics:
        """The metrics over the validation rows of all processes, of which some may have none."""
        model, names = self.model.eval(), self.optimizer.group_names
        parts = [
            predict(model, batch, self.optimizer.group_ids(batch.group, self._label(batch)))
            for batch in (Batch.read(each, self.device) for each in validation)
        ]
        shards = self.processes.gather(Predicted.joined(parts) if parts else None)
        filled = [shard for shard in shards if shard is not None]
        if not filled:
            raise InputError("validation is empty. Give it some rows, or leave it out.")
        if all(_same_rows(shard, filled[0]) for shard in filled[1:]):
            del filled[1:]  # Every process was given the whole validation set.
        return Predicted.joined(filled).metrics(names, min_count)


def _same_rows(first: Predicted, second: Predicted) -> bool:
    return all(
        a.shape == b.shape and torch.allclose(a, b, atol=1e-4)
        for a, b in zip(first, second, strict=True)
    )


class _CalledOnBatch(nn.Module):
    """torch's `update_bn` can give a model only one argument."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, batch: Batch) -> Tensor:
        return batch.logits(self.model)

"""One epoch of `train_model`: a pass over the batches."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import LBFGS, Optimizer

from fairminmax.decision.objective import Measure
from fairminmax.errors import InputError
from fairminmax.optim import HedgeOGDOptimizer
from fairminmax.optim._torch.weighted_loss import row_values
from fairminmax.training.batch import Batch, Batches, read_batches
from fairminmax.training.logits import (
    IGNORED_LABEL,
    device_of,
    is_multi_hot,
    row_errors,
    row_losses,
)
from fairminmax.training.processes import Processes


@dataclass
class Epoch:
    model: nn.Module
    optimizer: Optimizer
    batches: Batches
    held_out: Batches | None
    signal: Measure
    penalty: Callable[[], Tensor] | None
    processes: Processes

    def __post_init__(self) -> None:
        self.hedge = self.optimizer if isinstance(self.optimizer, HedgeOGDOptimizer) else None
        if self.hedge is None and (self.held_out is not None or self.signal != "loss"):
            raise InputError(
                "signal and held_out have no effect on a plain optimizer. Leave them out, or wrap "
                "it: HedgeOGDOptimizer(model, groups, base=optimizer)."
            )
        self.multi_hot: bool | None = True if self.hedge and self.hedge.tags else None
        self.device = device_of(self.model)
        self.replica = self.processes.replicated(self.model)
        if isinstance(self.model, DistributedDataParallel):
            self.model = self.model.module  # Passes that give no gradient wait for no process.

    def train(self) -> int:
        """Return the number of steps."""
        optimizer, steps = self.optimizer, 0
        self.replica.train()
        if switch_mode := getattr(optimizer, "train", None):  # A schedule-free optimizer has it.
            switch_mode()
        held_out = None if self.held_out is None else self._endless(self.held_out)
        needs_closure = isinstance(self.hedge.base if self.hedge else optimizer, LBFGS)
        for batch in read_batches("batches", self.processes.in_step(self.batches), self.device):
            if needs_closure:
                optimizer.step(partial(self._backward, batch, held_out))  # type: ignore[arg-type]
            else:
                self._backward(batch, held_out)
                optimizer.step()
            steps += 1
        if not all(parameter.isfinite().all() for parameter in self.model.parameters()):
            raise InputError(
                "Training diverged: the parameters are no longer finite. Lower the learning rate, "
                "and check the inputs for NaN."
            )
        return steps

    def _backward(self, batch: Batch, held_out: Iterator[Batch] | None) -> Tensor:
        self.optimizer.zero_grad()
        logits = batch.logits(self.replica)
        losses, options = self._measured(row_losses, logits, batch)
        if self.penalty is not None:
            losses = losses + self.penalty()
        if self.hedge is None:
            losses, weight = row_values("losses", losses, options.get("weight"), self.device)
            tiny = torch.finfo(losses.dtype).tiny
            loss = losses.mean() if weight is None else losses @ weight / (weight.sum() + tiny)
        else:
            if held_out is not None:
                options |= self._held_out_signal(next(held_out))
            elif self.signal == "error":
                options["signal"] = self._measured(row_errors, logits.detach(), batch)[0]
            loss = self.hedge.weighted_loss(losses, batch.group, **options)
        loss.backward()
        return loss

    def _measured(
        self, measure: Callable[[Tensor, Tensor, bool], Tensor], logits: Tensor, batch: Batch
    ) -> tuple[Tensor, dict[str, Any]]:
        """The rows' values, and those of `label` and `weight` that are in use."""
        labels, options = batch.labels, {"weight": batch.weight}
        if multi_hot := self._is_multi_hot(logits, labels):
            known = labels != IGNORED_LABEL
            labels, options["weight"] = labels * known, known
            if batch.weight is not None:
                weight = torch.as_tensor(batch.weight, device=self.device)
                options["weight"] = known * weight.reshape(len(known), -1)
        if self.hedge and (self.hedge.classes or self.hedge.tags):
            is_one_hot = labels.shape == logits.shape and labels.ndim == 2 and not multi_hot
            options["label"] = labels.argmax(1) if is_one_hot else labels
        in_use = {name: value for name, value in options.items() if value is not None}
        return measure(logits, labels, multi_hot), in_use

    def _is_multi_hot(self, logits: Tensor, labels: Tensor) -> bool:
        """The first batch decides. One that could be either is taken for class probabilities."""
        if self.multi_hot is None:
            self.multi_hot = is_multi_hot(logits, labels)
        elif not self.multi_hot and is_multi_hot(logits, labels):
            raise InputError(
                "These are multi-label targets, but each row of the first batch had one label, so "
                "they were trained as one class. Say so from the start, with "
                "HedgeOGDOptimizer(model, groups, tags=...)."
            )
        return self.multi_hot

    def _endless(self, held_out: Batches) -> Iterator[Batch]:
        while True:
            yield from read_batches("held_out", held_out, self.device)

    @torch.no_grad()
    def _held_out_signal(self, batch: Batch) -> dict[str, Any]:
        logits = batch.logits(self.model.eval())
        self.model.train()
        measure = row_errors if self.signal == "error" else row_losses
        signal, options = self._measured(measure, logits, batch)
        options = {f"signal_{name}": value for name, value in options.items()}
        return options | {"signal": signal, "signal_group": batch.group}

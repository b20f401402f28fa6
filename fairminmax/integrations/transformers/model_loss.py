"""Each row's loss, held to the one number that the model computes for the batch."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from fairminmax._support.warning import warn
from fairminmax.errors import InputError
from fairminmax.integrations.tasks import RowValues, Task
from fairminmax.integrations.transformers.model_call import (
    NEXT_TOKEN,
    SAME_TOKEN,
    ModelCall,
    is_stock,
    shifts_labels,
)

REMEDY = "a compute_loss_func that returns one loss for each row or token (reduction='none')"
# Rounding moves a loss by less than these shares.
_SAME_LOSS, _SAME_HALF_LOSS = 1e-4, 0.02
# A stock language model's own loss costs a second softmax over the vocabulary. Once it has agreed
# this often, it is only asked for now and then.
_ALWAYS_CHECKED, _THEN_EVERY = 100, 10


class Scored(NamedTuple):
    """A batch's losses, the task if one is known, and a term that belongs to no row."""

    losses: RowValues
    task: Task | None
    auxiliary: Tensor | float = 0.0


@dataclass
class ModelLoss:
    """Finds the usual loss that equals the model's own, and checks on each batch that it does."""

    smoothing: float
    half_precision: bool
    parts: int
    _name: str | None = None
    _shifts: bool | None = None
    _calls: int = 0

    def call(
        self, model: nn.Module, forward: Callable[..., Any], inputs: dict[str, Any], labels: Any
    ) -> ModelCall:
        """Run `forward`, which is `model` in its wrappers."""
        if not self._calls:
            self._shifts = shifts_labels(model, inputs)
        self._calls += 1
        trusted = self._name == NEXT_TOKEN and self._calls > _ALWAYS_CHECKED and is_stock(model)
        if trusted and model.training and self._calls % _THEN_EVERY:
            inputs = without_labels(inputs)
        return ModelCall(model, inputs, labels, as_outputs(forward(**inputs)), self.parts)

    def scored(self, call: ModelCall, n_rows: int, n_labels: Any) -> Scored:
        tasks, own = call.tasks(self._shifts), call.own_loss
        if own is not None and own.shape == (n_rows,) and n_rows > self.parts == 1:
            return Scored(RowValues.whole(own), tasks.get(SAME_TOKEN) if len(tasks) == 1 else None)
        if self._name is not None:
            tasks = {name: task for name, task in tasks.items() if name == self._name}
        if not tasks:
            raise InputError(f"No usual loss fits {_shapes(call)}. Pass {REMEDY}.")
        if own is not None and own.isfinite().all():
            task, losses = self._agreeing(call, tasks, own.detach().flatten())
        else:
            if own is None and self._name is None:
                self._name = _assumed(call, tasks)
            task = next(iter(tasks.values()))
            losses = task.losses()
        if self.smoothing:
            losses = task.smoothed_losses(self.smoothing)
        return Scored(losses, task, call.auxiliary_loss)

    def _agreeing(
        self, call: ModelCall, tasks: dict[str, Task], own: Tensor
    ) -> tuple[Task, RowValues]:
        narrow = min(own.element_size(), call.predictions[0].element_size()) < 4
        share = _SAME_HALF_LOSS if narrow or self.half_precision else _SAME_LOSS
        found = {}
        for name, task in tasks.items():
            losses = task.losses()
            size = -(-len(losses.values) // len(own))  # As DataParallel splits the rows.
            parts = [losses.rows(slice(k * size, (k + 1) * size)) for k in range(len(own))]
            ours = torch.stack([task.reduced(part) for part in parts if len(part.values)])
            found[name] = ours = (ours.mean() + call.auxiliary_loss).detach()
            if (ours - own.mean().to(ours)).abs() <= share * ours.abs() + share / 100:
                if losses.mask.any():
                    self._name = name
                return task, losses
        name, ours = next(iter(found.items()))
        raise InputError(
            f"The model's own loss on a batch is {own.mean().item():.6g}, but the usual {name} is "
            f"{ours.item():.6g}. Class weights, further terms or another ignored label can cause "
            f"that. MinMaxTrainer will not guess the loss of each row: pass {REMEDY}."
        )


def _assumed(call: ModelCall, tasks: dict[str, Task]) -> str:
    """The loss of a model that computes none itself."""
    name, words = next(iter(tasks)), call.inputs.get("input_ids")
    if name == SAME_TOKEN and NEXT_TOKEN in tasks and _repeats(call.labels, words):
        raise InputError(
            "The labels repeat the input, and the model returns no loss that would show whether "
            f"they are to be shifted. Return its loss beside the logits, or pass {REMEDY}."
        )
    if len(tasks) > 1:
        warn(
            f"The model returns no loss of its own, so MinMaxTrainer takes the {name} unchecked. "
            f"Return the loss beside the logits, or pass {REMEDY}."
        )
    return name


def _repeats(labels: Tensor, words: Any) -> bool:
    alike = isinstance(words, Tensor) and words.shape == labels.shape
    return alike and bool(((labels == words) | (labels < 0)).all())


def _shapes(call: ModelCall) -> str:
    labels = call.labels if isinstance(call.labels, tuple) else (call.labels,)
    given = " and ".join(str(tuple(each.shape)) for each in labels if isinstance(each, Tensor))
    outputs = " and ".join(str(tuple(each.shape)) for each in call.predictions[:2])
    return (f"outputs of shape {outputs}" if outputs else "a model that returns no logits") + (
        f" with labels of shape {given}"
        if given
        else f" without labels; the batch has {list(call.inputs)}"
    )


def without_labels(inputs: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in inputs.items() if name != "labels"}


def as_outputs(outputs: Any) -> Any:
    return (outputs,) if isinstance(outputs, Tensor) else outputs

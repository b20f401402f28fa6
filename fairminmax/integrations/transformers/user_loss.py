"""Each row's loss from the user's `compute_loss_func`, with the padding masked."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from fairminmax.errors import InputError
from fairminmax.integrations.tasks import (
    IGNORED,
    Regression,
    RowValues,
    SoftClasses,
    Task,
    YesOrNo,
    is_binary,
    sums_to_one,
)
from fairminmax.integrations.transformers.model_call import (
    NEXT_TOKEN,
    SAME_TOKEN,
    ModelCall,
    setting,
    shifts_labels,
    transformer_of,
)
from fairminmax.integrations.transformers.model_loss import Scored, as_outputs, without_labels


@dataclass
class UserLoss:
    """Calls the function as the plain Trainer does, and lines its losses up with the labels."""

    function: Callable[..., Any]
    parts: int
    _keeps_labels: bool | None = None
    _divides: bool | None = None
    _shifts: bool | None = None

    def call(
        self, model: nn.Module, forward: Callable[..., Any], inputs: dict[str, Any], labels: Any
    ) -> ModelCall:
        """Run `forward`. The model sees the labels only if it or the function needs that."""

        def run(keeps_labels: bool) -> ModelCall:
            given = inputs if keeps_labels else without_labels(inputs)
            return ModelCall(model, inputs, labels, forward(**given), self.parts)

        if self._keeps_labels is None:
            self._shifts = shifts_labels(model, inputs)
            self._keeps_labels = isinstance(labels, tuple) or _needs_labels(model, inputs)
            if "labels" in inputs and not self._keeps_labels:
                try:
                    call = run(False)
                    if self._losses(call, torch.tensor(1)) is not None:
                        return call
                except (AttributeError, LookupError, TypeError, ValueError):
                    pass  # Either may use the model's own loss. If not, the error comes again.
                self._keeps_labels = True
        return run(self._keeps_labels)

    def scored(self, call: ModelCall, n_rows: int, n_labels: Any) -> Scored:
        losses = self._losses(call, torch.tensor(1) if self._divides else n_labels)
        if not isinstance(losses, Tensor) or losses.ndim == 0:
            raise InputError(
                "compute_loss_func returned a single number, so the groups cannot be told apart. "
                "Return one loss for each row or token: give the loss function reduction='none', "
                "and neither add up its result nor divide it by num_items_in_batch."
            )
        if self._divides is None and n_labels is not None:
            # Losses that were divided by the count would change their unit from batch to batch.
            other = self._losses(call, 2 * n_labels + 1)
            self._divides = not torch.allclose(losses, other, equal_nan=True)
            if self._divides:
                return self.scored(call, n_rows, n_labels)
        labels = call.labels
        call = ModelCall(call.model, call.inputs, labels, as_outputs(call.outputs), call.parts)
        tasks = call.tasks(self._shifts)
        if NEXT_TOKEN in tasks:
            return self._of_tokens(losses, tasks)
        targets = tasks[name].labels if (name := next(iter(tasks), None)) else labels
        fitted = _fitted(losses, targets) if isinstance(targets, Tensor) else None
        if fitted is None and isinstance(labels, Tensor) and labels.ndim == 2:
            fitted = _fitted(losses, labels) or _fitted(losses, labels[:, 1:])
        return Scored(fitted or _of_rows(losses, targets, n_rows), _task(call, tasks, losses))

    def _losses(self, call: ModelCall, n_labels: Any) -> Any:
        return self.function(call.outputs, call.labels, num_items_in_batch=n_labels)

    def _of_tokens(self, losses: Tensor, tasks: dict[str, Task]) -> Scored:
        """The losses belong to the labels at their own positions, or at the next."""
        fits = [
            (name, fitted)
            for name, task in tasks.items()
            for labels in (task.labels, task.labels[:, :-1])[: 1 + (name == NEXT_TOKEN)]
            if (fitted := _fitted(losses, labels)) is not None
        ]
        if not fits:
            task = next(iter(tasks.values()))
            return Scored(_of_rows(losses, task.labels, len(task.labels)), task)
        # Torch's losses are exactly 0 where a label is ignored, which shows the labels they had.
        exact = [fit for fit in fits if torch.equal(fit[1].values != 0, fit[1].mask)]
        name, fitted = (exact or fits)[0]
        if exact:
            self._shifts = name == NEXT_TOKEN
        return Scored(fitted, tasks[name])


def _needs_labels(model: nn.Module, inputs: dict[str, Any]) -> bool:
    if setting(model, "is_encoder_decoder"):  # It makes the decoder's input from them.
        return not {"decoder_input_ids", "decoder_inputs_embeds"} & inputs.keys()
    parameter = inspect.signature(transformer_of(model).forward).parameters.get("labels")
    return parameter is not None and parameter.default is parameter.empty


def _fitted(losses: Tensor, labels: Tensor) -> RowValues | None:
    """The losses in the labels' shape, if there are any for each label, or each that counts."""
    counts = labels.to(losses.device).float() != IGNORED
    if losses.shape[: counts.ndim] == counts.shape:
        wide = counts.reshape(counts.shape + (1,) * (losses.ndim - counts.ndim))
        return RowValues(losses, wide.expand_as(losses))
    if losses.ndim == 1 and len(losses) == counts.numel():
        return RowValues(losses.reshape(counts.shape), counts)
    if losses.ndim == 1 and len(counts) != len(losses) == counts.sum():
        return RowValues(losses.new_zeros(counts.shape).masked_scatter(counts, losses), counts)
    return None


def _of_rows(losses: Tensor, labels: Any, n_rows: int) -> RowValues:
    """Losses that are not laid out as the labels are. A row without any label does not count."""
    ignored = labels.float() == IGNORED if isinstance(labels, Tensor) else torch.zeros(1)
    one_a_row = losses.numel() == len(losses)
    if len(losses) != n_rows or (ignored.any() and not one_a_row):
        shape = f", and the labels {tuple(labels.shape)}" if isinstance(labels, Tensor) else ""
        raise InputError(
            f"compute_loss_func returned the shape {tuple(losses.shape)} for {n_rows} rows{shape}. "
            "Return one loss for each row, or one for each label, so that padding can be masked."
        )
    if not ignored.any() or len(ignored) != n_rows:
        return RowValues.whole(losses)
    return RowValues(losses.flatten(), ~ignored.reshape(n_rows, -1).all(1).to(losses.device))


def _task(call: ModelCall, tasks: dict[str, Task], losses: Tensor) -> Task | None:
    """What makes an answer right, as far as the labels and the losses show it."""
    task = next(iter(tasks.values()), None)
    if task is None or SAME_TOKEN in tasks or len(tasks) == 1:
        return task
    logits, labels = task.logits.detach(), task.labels
    if (problem := setting(call.model, "problem_type")) == "regression":
        return None
    if problem != "multi_label_classification" and losses.numel() != logits.numel():
        if sums_to_one(labels):
            return SoftClasses(logits, labels)
    elif losses.numel() == logits.numel():
        squares = Regression(logits, labels).losses().values.flatten()
        errors = losses.detach().flatten().to(squares)
        if any(torch.allclose(errors, each, 0.02) for each in (squares, squares.sqrt())):
            return None
    return YesOrNo(logits, labels) if is_binary(labels) else None

"""The loss of a batch under the current weights. Nothing here waits for the device."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling
from torch.optim import Optimizer

from fairminmax.errors import InputError
from fairminmax.optim._torch.distributed import Ranks, is_running
from fairminmax.optim._torch.names import GroupReader
from fairminmax.optim._torch.recorder import BatchRecorder
from fairminmax.optim._torch.state import widened
from fairminmax.optim._torch.tensors import moved, require, working_dtype
from fairminmax.optim.bandit import Bandit
from fairminmax.optim.group_sums import Rows
from fairminmax.optim.weighting import GroupWeighting

# The first step that counts falls among these, unless a run opens with that many bad batches.
FIRST_UPDATES = 5


class WeightedLoss:
    """Reads a batch, weighs its rows, and has it recorded for Hedge when it is trained on.

    Attributes:
        first_unit: the mean weight in the first batch, or 0. No earlier step has shown the unit of
            the weights then, so this stands in for it until `step` has seen the whole batch.
    """

    # Pickles of earlier releases lack these.
    first_unit, _unit_is_shared, _ranks = torch.zeros((), device="cpu"), True, Ranks(None)

    def __init__(
        self,
        base: Optimizer,
        reader: GroupReader,
        weighting: GroupWeighting,
        bandit: Bandit | None,
        ranks: Ranks,
    ) -> None:
        self.reader, self.weighting, self._base, self._bandit = reader, weighting, base, bandit
        self.recorder = BatchRecorder(base, len(reader.group_names), weighting.device)
        self.has_k_losses = self.has_weights = False
        self.in_first_updates = True
        self.first_unit = torch.zeros_like(weighting.mean_weight)
        self._unit_is_shared, self._ranks = False, ranks

    def move_to(self, device: torch.device) -> None:
        if device != self.weighting.device:
            self.weighting.to(device)
            self.recorder.to(device)
            self.first_unit = widened(self.first_unit, device)

    def follow_model(self) -> Tensor:
        """Move to the device of the first parameter, and return that parameter."""
        first: Tensor = next(p for group in self._base.param_groups for p in group["params"])
        self.move_to(first.device)
        return first

    def of(
        self, losses: Any, group: Any, label: Any, weight: Any, signal: Any, *held_out: Any
    ) -> Tensor:
        """`held_out` are the signal's own group, label and weight."""
        trained = self._rows(losses, group, label, weight)
        if held_out[0] is not None:
            if signal is None:
                raise InputError("signal_group has no effect without signal. Pass both or neither.")
            return self._weighted(trained, self._held_out_rows(signal, *held_out))
        if held_out[1] is not None or held_out[2] is not None:
            raise InputError("signal_label and signal_weight have no effect without signal_group.")
        followed = trained if signal is None else self._signal_rows(trained, signal, weight)
        return self._weighted(trained, followed)

    def _rows(self, losses: Any, group: Any, label: Any, weight: Any) -> Rows:
        if not isinstance(losses, Tensor) or losses.device != self.weighting.device:
            self.follow_model()
        elif losses.ndim == 0 and group is None and len(self.reader.group_names) == 1:
            losses = losses.unsqueeze(0)
        elif losses.ndim == 2 and weight is None and self._is_first_batch():
            _refuse_broadcast(losses)  # Later on, a square shape is a batch that happens to be.
        if group is None and weight is not None:
            raise InputError("weight weighs the rows within their groups, so it needs `group`.")
        return self._read("losses", losses, "group", group, label, weight)

    def _signal_rows(self, trained: Rows, signal: Any, mask: Any) -> Rows:
        """A signal for the same rows. `mask` is the weight that came with their losses."""
        if self.reader.tags is not None and trained.slots is not None:
            signal, _ = self._by_tag("signal", signal, None)
        for_each_value = isinstance(signal, Tensor) and signal.ndim > 1
        weight = mask if for_each_value else trained.weight
        if isinstance(signal, Tensor) and signal.ndim and len(signal) != len(trained.values):
            raise InputError(
                f"signal has {len(signal)} values for {len(trained.values)} losses. Pass one for "
                "each loss or, if it comes from another batch, that batch's groups as signal_group."
            )
        values, weight = row_values("signal", signal, weight, self.weighting.device)
        return Rows(values, trained.slots, weight)

    def _held_out_rows(self, signal: Any, group: Any, label: Any, weight: Any) -> Rows:
        rows = self._read("signal", signal, "signal_group", group, label, weight)
        if rows.slots is not None and rows.slots.ndim == 1:  # Now, rather than in backward().
            self.reader.check_range("signal_group", rows.slots - 1, len(self.reader.group_names))
        return rows

    def _weighted(self, trained: Rows, signal: Rows) -> Tensor:
        losses, slots, weight = trained
        try:
            coefficients = self.weighting.coefficients(trained, signal)
        except (IndexError, RuntimeError):
            if slots is not None and slots.ndim == 1:
                self.reader.check_range("group", slots - 1, len(self.reader.group_names))
            raise
        if weight is None:
            loss = torch.dot(coefficients, losses)
            if self.has_weights and not is_dynamo_compiling() and self.in_first_updates:
                loss = self._in_first_unit(loss, torch.ones_like(losses))
        else:
            loss = torch.dot(coefficients * weight, losses)
            if is_dynamo_compiling() or self.in_first_updates:
                loss = self._in_first_unit(loss, weight)

        if self._bandit is not None:
            if self._bandit.probing:
                self.recorder.record(trained, signal)
            return loss
        if not loss.requires_grad:
            return loss
        if slots is None:  # Exact losses show at once how the model answers the weights.
            self.has_k_losses, self.weighting.hedge.warm_up = True, False
        if weight is not None:
            self.has_weights = True
        return self.recorder.record_on_backward(loss, trained, signal)

    def _in_first_unit(self, loss: Tensor, weight: Tensor) -> Tensor:
        """In the first step, give the loss and its gradient the size of a weighted mean."""
        mean, factor = weight.mean(), self.weighting.first_step_factor
        if loss.requires_grad:
            self._guess_unit(mean.to(self.first_unit.dtype))
        of_value, of_gradient = factor(mean).to(loss.dtype), factor(self.first_unit).to(loss.dtype)
        return loss.detach() * of_value + (loss - loss.detach()) * of_gradient

    def _guess_unit(self, mean: Tensor) -> None:
        """Every part of the step, on every rank, must use the same guess for `step` to undo it."""
        if is_running() and self._ranks.size > 1:
            if self._unit_is_shared or is_dynamo_compiling():
                return
            mean, self._unit_is_shared = self._ranks.sum_(mean / self._ranks.size), True
        if not is_dynamo_compiling() and self.recorder.has_batches:
            mean = torch.ones_like(mean)  # An earlier part had no weights.
        guess = torch.where(mean > 0, mean, 1.0)
        self.first_unit = torch.where(self.first_unit > 0, self.first_unit, guess)

    def guess_no_unit(self) -> None:
        """For ranks that may have no batch at all, and so cannot be asked."""
        self._unit_is_shared = True

    def _is_first_batch(self) -> bool:
        return not is_dynamo_compiling() and self.weighting.hedge.t == 0 and not self.reader.tags

    def _read(
        self, name: str, values: Any, group_argument: str, group: Any, label: Any, weight: Any
    ) -> Rows:
        device, tags, n_tags = self.weighting.device, self.reader.tags, 1
        if tags is not None and group is not None:
            (values, weight), n_tags = self._by_tag(name, values, weight), len(tags)
            if weight is not None and label is not None:  # What is masked out may be -100 or NaN.
                label = tags.read("label", label, device)
                if label.shape == (len(weight) // n_tags, n_tags):
                    label = torch.where(weight.to(device).view_as(label) > 0, label, 0)
        values, weight = row_values(name, values, weight, device)
        slots = self.reader.slots(group_argument, group, label, values.shape[0] // n_tags, device)
        return Rows(values, slots, weight)

    def _by_tag(self, name: str, values: Any, weight: Any) -> tuple[Tensor, Tensor | None]:
        """Each tag of each row as a row of its own."""
        n_tags = len(self.reader.tags or ())
        if not isinstance(values, Tensor) or values.shape[1:] != (n_tags,):
            raise InputError(
                f"With `tags`, {name} must be a tensor of N rows x {n_tags} tags, as "
                "binary_cross_entropy_with_logits gives with reduction='none'."
            )
        if weight is not None:
            like = values.to(working_dtype(values.dtype))
            weight = _checked_weight(name, weight, like).expand_as(values).flatten()
        return values.flatten(), weight


def row_values(
    name: str, values: Any, weight: Any, device: torch.device
) -> tuple[Tensor, Tensor | None]:
    """Each row's weighted mean of `values` and its total weight, both on `device`."""
    tensor: Tensor = values if isinstance(values, Tensor) else _stacked(name, values)
    if tensor.ndim == 0:
        raise InputError(
            f"{name} is a single number, so the groups cannot be told apart. "
            "Pass one value for each row: give the loss function reduction='none'."
        )
    if tensor.device != device:
        tensor = moved(tensor, device)
    if (dtype := working_dtype(tensor.dtype)) is not tensor.dtype:
        tensor = tensor.to(dtype)
    if weight is None:
        return tensor if tensor.ndim == 1 else tensor.flatten(1).mean(1), None

    weights = _checked_weight(name, weight, tensor)
    tensor = torch.where(weights > 0, tensor, 0.0)  # What is masked out may be NaN.
    if tensor.ndim == 1:
        return tensor, weights
    if weights.shape[1:].numel() == 1:
        return tensor.flatten(1).mean(1), weights.flatten()
    weights = weights.expand_as(tensor)
    total = weights.flatten(1).sum(1)
    return (tensor * weights).flatten(1).sum(1) / torch.where(total > 0, total, 1.0), total


def _refuse_broadcast(losses: Tensor) -> None:
    if losses.shape[0] == losses.shape[1] > 1 and not _has_wide_source(losses):
        raise InputError(
            f"losses has shape {tuple(losses.shape)}. A square shape often means that predictions "
            "of shape (N, 1) were broadcast against targets of shape (N,). If each row does have "
            "that many losses, pass a mask of that shape as `weight`, or `losses.mean(1)`."
        )


def _has_wide_source(losses: Tensor) -> bool:
    """Whether a gradient can flow back to a leaf without narrowing to one value for each row."""
    waiting: list[Any] = [losses.grad_fn] if losses.grad_fn else []
    met = set(waiting)
    while waiting:
        if not (sources := waiting.pop().next_functions):
            return True
        for node, output in sources:
            shapes = [each.shape for each in getattr(node, "_input_metadata", ())]
            if shapes and node not in met and math.prod(shapes[output]) > len(losses):
                met.add(node)
                waiting.append(node)
    return False


def _checked_weight(name: str, weight: Any, values: Tensor) -> Tensor:
    """The weights, with as many dimensions as `values`."""
    if not isinstance(weight, Tensor):
        try:
            weight = weight.tolist() if hasattr(weight, "tolist") else weight
            weight = torch.tensor(weight, dtype=values.dtype)
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError("weight must hold numbers, or a mask of booleans.") from error
    weights: Tensor = weight.detach().to(values.device, values.dtype, copy=True)
    if weights.ndim == 2 and weights.shape[1] == 1:
        weights = weights.squeeze(1)
    if weights.ndim == 0 or weights.shape != values.shape[: weights.ndim]:
        raise InputError(
            f"weight has shape {tuple(weights.shape)}, and {name} {tuple(values.shape)}. "
            "Pass one weight for each row, or one for each value."
        )
    require(
        (weights >= 0) & (weights < torch.inf),
        "weight holds a negative, infinite or missing value. Use 0 to leave a row out.",
    )
    return weights.reshape(weights.shape + (1,) * (values.ndim - weights.ndim))


def _stacked(name: str, values: Any) -> Tensor:
    parts = list(values) if isinstance(values, list | tuple) else []
    if not parts or not all(isinstance(p, Tensor) and p.shape == parts[0].shape for p in parts):
        raise InputError(
            f"{name} must be a tensor, or a list of tensors of the same shape, "
            f"and this {type(values).__name__} is neither."
        )
    return torch.stack(parts)

"""Online gradient descent, the default base optimizer."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim.optimizer import Optimizer, ParamsT

from fairminmax.errors import InputError
from fairminmax.optim._torch.state import widened
from fairminmax.optim._torch.tensors import local_parts, total_norm, widest_dtype
from fairminmax.optim.step_sizes import Schedule, SpikeFilter, value_at

# The length of the first step. The rule multiplies it within a few steps where it is too short.
_FIRST_DISTANCE = 0.03
# Reviewing the past for spikes takes 20 operations, so after the first rounds it is done rarely.
_REVIEWED_ROUNDS, _LATER_REVIEWS = 70, 7
_GROUP_KEYS = {"params", "param_names", "name", "lr", "initial_lr", "momentum", "weight_decay"}


class _Part(NamedTuple):
    """The parameters of one group, device and dtype, which move in a fixed number of operations."""

    key: Any
    group: dict[str, Any]
    parameters: list[Tensor]
    gradients: list[Tensor]


class _FlatBuffer:
    """One `vector`, so that an operation is launched once, and views shaped like the tensors."""

    def __init__(self, like: Sequence[Tensor]) -> None:
        self.shapes = [tensor.shape for tensor in like]
        sizes = [tensor.numel() for tensor in like]
        self.vector = torch.empty(sum(sizes), dtype=like[0].dtype, device=like[0].device)
        parts = self.vector.split(sizes)
        self.views = [part.view(shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def fits(self, tensors: Sequence[Tensor]) -> bool:
        return self.shapes == [tensor.shape for tensor in tensors]

    def fill(self, tensors: list[Tensor]) -> Tensor:
        torch._foreach_copy_(self.views, tensors)
        return self.vector


class OGD(Optimizer):
    """x <- x - eta_t * gradient, skipping a step whose gradient is not finite.

    Self-tuning, eta_t is the paper's D / (G sqrt(t)) with both constants learned ("distance over
    gradients", Ivgi, Hinder and Carmon 2023):

        eta_t = max_s |x_s - x_1| / sqrt(sum of |gradient_s|^2)

    A parameter group's "lr" multiplies the self-tuned or scheduled step, which is how torch's
    schedulers act on it. A constant step, given here or by the group itself, is that "lr".
    """

    def __init__(self, params: ParamsT, lr: Schedule | None) -> None:
        self._schedule: Schedule | None = lr if callable(lr) else None
        defaults = {
            "lr": 1.0 if lr is None or callable(lr) else lr,
            "rule": "self-tuning" if lr is None else "scheduled" if callable(lr) else "constant",
            "momentum": 0.0,
            "weight_decay": 0.0,
        }
        super().__init__(params, defaults)
        # Kept in a group, because loading casts per-parameter state to the parameter's dtype.
        zero = torch.zeros((), dtype=torch.float64)
        self.param_groups[0].update(rounds=0, distance=zero + _FIRST_DISTANCE, gradient_norm=zero)
        self.spikes, self.skipped = SpikeFilter(zero.device), zero
        self._buffers: dict[Any, _FlatBuffer] = {}

    def __getstate__(self) -> dict[str, Any]:
        own = {"_schedule": self._schedule, "spikes": self.spikes, "skipped": self.skipped}
        return {**super().__getstate__(), **own, "_buffers": {}}

    def follow_schedule(self, schedule: Schedule) -> None:
        """Replace self-tuning by a schedule that could be worked out only from the parameters."""
        self._schedule = schedule
        for group in (self.defaults, *self.param_groups):
            if group["rule"] == "self-tuning":
                group["rule"] = "scheduled"

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if unknown := sorted(param_group.keys() - _GROUP_KEYS):
            raise InputError(
                f"The parameter group option {unknown[0]!r} has no effect on OGD, which knows lr, "
                "momentum and weight_decay. Pass an optimizer that knows it as `base`."
            )
        rule = {"rule": "constant"} if "lr" in param_group else {}
        super().add_param_group({**param_group, **rule})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        if not (parts := self._parts()):
            return loss
        self._follow_device()
        shared = self.param_groups[0]
        # Distributed checkpointing steps once with every lr at 0, only to create the state.
        is_real = any(group["lr"] for group in self.param_groups)
        if self.is_self_tuning:
            self._mark_starts(anew=shared["rounds"] == 0)
        shared["rounds"] += is_real

        gradients = [gradient for part in parts for gradient in part.gradients]
        norm = total_norm(gradients, self.skipped.device)
        finite = norm < torch.inf
        self.skipped = self.skipped + ~finite
        clip: Tensor | float = 1.0
        sizes = {"constant": finite.to(norm.dtype)}
        if self._schedule is not None:
            scheduled = value_at("lr", self._schedule, max(shared["rounds"], 1))
            sizes["scheduled"] = scheduled * sizes["constant"]
        if self.is_self_tuning:
            size, clip = self._distance_over_gradients(torch.where(finite, norm, 0.0))
            sizes["self-tuning"] = size * finite

        for part in parts:
            rule = part.group["rule"]
            self._move(part, sizes[rule], clip if rule == "self-tuning" else 1.0, finite)
        return loss

    @property
    def is_self_tuning(self) -> bool:
        return any(group["rule"] == "self-tuning" for group in self.param_groups)

    def _distance_over_gradients(self, norm: Tensor) -> tuple[Tensor, Tensor]:
        """The step size, and the factor that clips this gradient if it is a spike."""
        shared = self.param_groups[0]
        started = [p for p, state in self.state.items() if "start" in state]
        moves = torch._foreach_sub(started, [self.state[p]["start"] for p in started])
        shared["distance"] = torch.maximum(shared["distance"], total_norm(moves, norm.device))
        norm, clip = self.spikes.clip(norm)
        shared["gradient_norm"] = torch.hypot(shared["gradient_norm"], norm)
        rounds = 1 if shared["rounds"] <= _REVIEWED_ROUNDS else _LATER_REVIEWS
        if shared["rounds"] % rounds == 0:
            shared["gradient_norm"] *= self.spikes.review(shared["gradient_norm"], norm, rounds)
        return (shared["distance"] / shared["gradient_norm"]).nan_to_num(0.0, 0.0), clip

    def _move(self, part: _Part, size: Tensor, clip: Tensor | float, finite: Tensor) -> None:
        parameters, gradients = local_parts(part.parameters), local_parts(part.gradients)
        # One vector, because torch has no way to clear the NaNs of many tensors in one launch.
        buffer = self._buffers.get(part.key)
        if buffer is None or not buffer.fits(gradients):
            buffer = self._buffers[part.key] = _FlatBuffer(gradients)
        direction, device = buffer.fill(gradients).nan_to_num_(0.0, 0.0, 0.0), buffer.vector.device
        if momentum := part.group["momentum"]:
            # A moving average, not a sum, so that momentum leaves the length of the step alone.
            averages = local_parts(
                [self._state_of(p, "momentum_buffer", torch.zeros_like) for p in part.parameters]
            )
            direction.mul_((clip * finite.to(size.dtype)).to(device))
            torch._foreach_sub_(buffer.views, averages)
            direction.mul_((1 - momentum) * finite.to(device, size.dtype))
            torch._foreach_add_(averages, buffer.views)
            buffer.fill(averages)
        else:
            size = size * clip
        direction.mul_((size * part.group["lr"]).to(device))
        torch._foreach_sub_(parameters, buffer.views)

    def _parts(self) -> list[_Part]:
        parts: dict[Any, _Part] = {}
        for index, group in enumerate(self.param_groups):
            for parameter in group["params"]:
                if (gradient := parameter.grad) is not None:
                    key = index, parameter.device, parameter.dtype, type(parameter)
                    if (part := parts.get(key)) is None:
                        part = parts[key] = _Part(key, group, [], [])
                    part.parameters.append(parameter)
                    part.gradients.append(gradient.to_dense() if gradient.is_sparse else gradient)
        for part in parts.values():
            if decay := part.group["weight_decay"]:
                part.gradients[:] = torch._foreach_add(part.gradients, part.parameters, alpha=decay)
        self._buffers = {key: buffer for key, buffer in self._buffers.items() if key in parts}
        return list(parts.values())

    def _mark_starts(self, anew: bool) -> None:
        """Unused parameters get a start too: distributed checkpointing expects state for all."""
        for group in self.param_groups:
            for p in group["params"]:
                if anew and p in self.state:
                    self.state[p].pop("start", None)
                moves = p.grad is not None or p in self.state or (anew and p.requires_grad)
                if moves and not is_lazy(p):
                    self._state_of(p, "start", torch.clone)

    def _state_of(self, parameter: Tensor, name: str, initial: Callable[..., Tensor]) -> Tensor:
        """A tensor that follows the parameter's device and dtype, and is made anew on a resize."""
        kept: Tensor | None = self.state[parameter].get(name)
        if kept is None or kept.shape != parameter.shape:
            kept = self.state[parameter][name] = initial(parameter.detach())
        elif kept.device != parameter.device or kept.dtype is not parameter.dtype:
            kept = self.state[parameter][name] = kept.to(parameter.device, parameter.dtype)
        return kept

    def _follow_device(self) -> None:
        shared = self.param_groups[0]
        device = next(p.device for group in self.param_groups for p in group["params"])
        places = {(t.device, t.dtype) for t in (shared["distance"], self.skipped)}
        if places != {(device, widest_dtype(device))}:
            for name in "distance", "gradient_norm":
                shared[name] = widened(shared[name], device)
            self.skipped = widened(self.skipped, device)
            self.spikes.to(device)

    def state_dict(self) -> dict[str, Any]:
        self._follow_device()
        return super().state_dict()

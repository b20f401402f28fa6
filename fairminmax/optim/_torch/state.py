"""State that is saved, and that follows the model to other devices and dtypes."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from fairminmax.errors import InputError
from fairminmax.optim._torch.tensors import is_sharded, sharded_like, widest_dtype, working_dtype


def widened(tensor: Tensor, device: torch.device) -> Tensor:
    """A copy on `device`, in its widest dtype."""
    # A move may be noticed in a validation pass, whose tensors could not be trained with.
    with torch.inference_mode(False):
        return tensor.to(device, widest_dtype(device), copy=True)


class TensorState:
    """The attributes listed in `STATE` are tensors, or other such objects.

    An update binds new tensors to the names and changes none in place, so a tensor that has been
    handed out keeps its value.
    """

    STATE: tuple[str, ...] = ()

    def state_dict(self) -> dict[str, Any]:
        parts = {name: getattr(self, name) for name in self.STATE}
        return {
            name: part.state_dict() if isinstance(part, TensorState) else part.clone()
            for name, part in parts.items()
        }

    def load_state_dict(self, saved: Mapping[str, Any], device: torch.device) -> None:
        for name in self.STATE:
            if isinstance(part := getattr(self, name), TensorState):
                part.load_state_dict(saved[name], device)
            else:
                setattr(self, name, widened(saved[name], device))

    def to(self, device: torch.device) -> None:
        self.load_state_dict(self.state_dict(), device)


class ParameterCopies:
    """Tensors in float32 or better that follow their parameters to other devices and dtypes.

    They are keyed by the parameter's position. A parameter gets one when it becomes trainable,
    and a new one if its shape changes.
    """

    def __init__(self) -> None:
        self.parameters: list[Tensor] = []
        self.tensors: list[Tensor] = []
        self.same_dtypes = True
        self._by_position: dict[int, Tensor] = {}
        self._layout: Any = None

    def _initial(self, parameter: Tensor) -> Tensor:
        return parameter.detach().to(working_dtype(parameter.dtype), copy=True)

    def follow(self, parameters: Sequence[Tensor], *, all_train: bool, drop_frozen: bool) -> None:
        """Match `parameters`, which include the frozen ones.

        Args:
            parameters: all of the optimizer's parameters.
            all_train: count none as frozen.
            drop_frozen: free the tensors of parameters that are frozen now.
        """
        try:
            shapes = [(id(p), p.shape, p.dtype, p.device, p.requires_grad) for p in parameters]
        except RuntimeError:  # A lazy parameter has no shape until its first forward pass.
            shapes = None
        if shapes is not None and (shapes, drop_frozen) == self._layout:
            return
        self._layout, known, self._by_position = (shapes, drop_frozen), self._by_position, {}
        with torch.inference_mode(False):
            for position, parameter in enumerate(parameters):
                tensor, trains = known.get(position), all_train or parameter.requires_grad
                if is_lazy(parameter) or not (trains or (tensor is not None and not drop_frozen)):
                    continue
                if tensor is not None and _alike(tensor, parameter):
                    tensor = tensor.to(parameter.device, working_dtype(parameter.dtype))
                else:
                    tensor = self._initial(parameter)
                self._by_position[position] = tensor
        self.parameters = [parameters[position] for position in self._by_position]
        self.tensors = list(self._by_position.values())
        self.same_dtypes = all(p.dtype is working_dtype(p.dtype) for p in self.parameters)

    def state_dict(self) -> dict[str, Tensor]:
        return {str(position): tensor for position, tensor in self._by_position.items()}

    @staticmethod
    def check(saved: Mapping[str, Tensor], parameters: Sequence[Tensor]) -> None:
        for position, tensor in saved.items():
            parameter = parameters[int(position)] if int(position) < len(parameters) else None
            if parameter is None or is_lazy(parameter) or tensor.shape != parameter.shape:
                raise InputError(
                    f"The checkpoint's parameter {position}, of shape {tuple(tensor.shape)}, does "
                    "not match the model's. Build the model as it was when it was saved, and load "
                    "its state first."
                )

    @torch.no_grad()
    def load_state_dict(self, saved: Mapping[str, Tensor], parameters: Sequence[Tensor]) -> None:
        """Take the saved tensors. The next `follow` makes any that were not saved."""
        loaded = {}
        for key, tensor in saved.items():
            position = int(key)
            own = self._by_position.get(position)
            if own is None:
                own = self._initial(parameters[position])
            loaded[position] = own.copy_(sharded_like(own, tensor))
        self._by_position, self._layout = loaded, None


def _alike(tensor: Tensor, parameter: Tensor) -> bool:
    """False once the parameter was resized, or a framework has put a sharded one in its place."""
    return tensor.shape == parameter.shape and is_sharded(tensor) == is_sharded(parameter)


@contextmanager
def restoring(tensors: Iterable[Tensor]) -> Iterator[Callable[[], None]]:
    """Put the tensors back bit for bit when the block ends, however it ends.

    The block is given a function, by calling which it can keep its changes after all.
    """
    saved = [(tensor, tensor.detach().clone()) for tensor in tensors if _is_writable(tensor)]
    try:
        yield saved.clear
    finally:
        for tensor, value in saved:
            if tensor.shape == value.shape:  # Otherwise it is a cache, and has grown.
                with torch.inference_mode() if tensor.is_inference() else torch.no_grad():
                    tensor.copy_(value)
        # Autocast keeps its low-precision copies of the parameters until its block ends.
        torch.clear_autocast_cache()


def _is_writable(tensor: Tensor) -> bool:
    if is_lazy(tensor) or tensor.layout is not torch.strided:
        return False
    return not any(
        size > 1 and not step for size, step in zip(tensor.shape, tensor.stride(), strict=True)
    )

"""Blocked Hedge+OGD: one update from the mean of several rounds."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from fairminmax.optim._torch.state import ParameterCopies


class _GradientSums(ParameterCopies):
    def _initial(self, parameter: Tensor) -> Tensor:
        return super()._initial(parameter).zero_()


class Block:
    """The sums of the gradients over an unfinished block."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.rounds = 0
        self.gradients = _GradientSums()
        # A parameter that no round of the block used keeps a gradient of None.
        self._used: set[int] = set()

    @torch.no_grad()
    def add(self) -> None:
        for index, parameter in enumerate(self.gradients.parameters):
            if parameter.grad is not None:
                self.gradients.tensors[index].add_(parameter.grad)
                self._used.add(index)
        self.rounds += 1

    @torch.no_grad()
    def release(self) -> None:
        """Hand the mean gradient to the parameters, and start anew."""
        for index, parameter in enumerate(self.gradients.parameters):
            total = self.gradients.tensors[index]
            parameter.grad = (
                (total / self.rounds).to(parameter.dtype) if index in self._used else None
            )
            total.zero_()
        self._used.clear()
        self.rounds = 0

    def state_dict(self) -> dict[str, Any]:
        used = [index in self._used for index in range(len(self.gradients.tensors))]
        return {"rounds": self.rounds, "gradients": self.gradients.state_dict(), "used": used}

    def load_state_dict(self, saved: dict[str, Any], parameters: Sequence[Tensor]) -> None:
        self.rounds = saved["rounds"]
        self.gradients.load_state_dict(saved["gradients"], parameters)
        self._used = {index for index, used in enumerate(saved["used"]) if used}

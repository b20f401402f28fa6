"""Convex sets that hold the trainable parameters, taken together as one vector."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from fairminmax._support.arguments import checked_number
from fairminmax.errors import InputError
from fairminmax.optim._torch.tensors import local, total_norm, whole, widest_dtype


class FeasibleSet(ABC):
    """A closed convex set. Projecting a point that lies in it changes no bit of that point."""

    @abstractmethod
    def project_(self, parameters: Sequence[Tensor], margin: float = 0.0) -> None:
        """Move to the nearest point that is at least `margin` from the set's boundary."""

    @abstractmethod
    def inradius(self, dimension: int) -> float:
        """The radius of the largest ball inside the set, and so the limit of `margin`."""

    def diameter(self, dimension: int) -> float:
        """The largest distance between two points of the set, which may be infinite."""
        return math.inf

    def flatten_direction_(self, direction: Tensor) -> int:
        """Keep the part of `direction` that the set extends in; return the set's dimension."""
        return direction.numel()


def _rounding(parameters: Sequence[Tensor]) -> float:
    return max(torch.finfo(parameter.dtype).eps for parameter in parameters)


@dataclass(frozen=True)
class Ball(FeasibleSet):
    """All parameters whose joint Euclidean norm is at most `radius`.

    Args:
        radius: the largest norm, above 0.

    Example:
        >>> x = torch.tensor([3.0, 4.0])
        >>> Ball(radius=1).project_([x])
        >>> x
        tensor([0.6000, 0.8000])
    """

    radius: float

    def __post_init__(self) -> None:
        checked_number("radius", self.radius)

    @torch.no_grad()
    def project_(self, parameters: Sequence[Tensor], margin: float = 0.0) -> None:
        radius = self.radius - margin
        norm = total_norm(parameters, parameters[0].device, exact=True)
        # Aim just inside, so that rounding cannot leave the result outside.
        target = radius * (1 - max(_rounding(parameters), 1e-14))
        factor = torch.where(norm > radius, target / norm, 1.0)
        for parameter in parameters:
            local(parameter).mul_(factor.to(parameter.device))

    def inradius(self, dimension: int) -> float:
        return self.radius

    def diameter(self, dimension: int) -> float:
        return 2 * self.radius


@dataclass(frozen=True)
class Box(FeasibleSet):
    """All parameters whose every entry lies between `low` and `high`. Either may be infinite.

    Args:
        low: the smallest value of an entry.
        high: the largest value of an entry.

    Example:
        >>> x = torch.tensor([-1.0, 0.5, 2.0])
        >>> Box(0, 1).project_([x])
        >>> x
        tensor([0.0000, 0.5000, 1.0000])
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        if not self.low < self.high:
            raise InputError(f"A Box needs low < high; got low={self.low}, high={self.high}.")

    @torch.no_grad()
    def project_(self, parameters: Sequence[Tensor], margin: float = 0.0) -> None:
        for parameter in parameters:
            local(parameter).clamp_(self.low + margin, self.high - margin)

    def inradius(self, dimension: int) -> float:
        return (self.high - self.low) / 2

    def diameter(self, dimension: int) -> float:
        return (self.high - self.low) * math.sqrt(dimension)


@dataclass(frozen=True)
class Simplex(FeasibleSet):
    """All parameters whose entries are non-negative and sum to 1.

    The simplex is flat, so bandit probes stay in its plane.

    Example:
        >>> x = torch.tensor([1.0, 0.5, -1.0])
        >>> Simplex().project_([x])
        >>> x
        tensor([0.7500, 0.2500, 0.0000])
    """

    @torch.no_grad()
    def project_(self, parameters: Sequence[Tensor], margin: float = 0.0) -> None:
        device = parameters[0].device
        dtype = widest_dtype(device)
        point = torch.cat([whole(p).to(device, dtype).flatten() for p in parameters])
        dimension = len(point)
        floor = margin * math.sqrt(1 - 1 / dimension)

        # The projection is max(x - shift, floor), with the one shift that makes the sum 1.
        peak = point.max()
        descending = (point - peak).sort(descending=True).values
        sizes = torch.arange(1, dimension + 1, device=device)
        shift = ((descending.cumsum(0) - (1 - dimension * floor)) / sizes).max() - floor
        tolerance = max(_rounding(parameters), 1e-12)
        inside = ((point.sum() - 1).abs() <= tolerance) & (point.min() >= floor * (1 - tolerance))
        for parameter in map(local, parameters):
            entries = parameter.to(device, dtype)
            parameter.copy_(torch.where(inside, entries, (entries - peak - shift).clamp_min(floor)))

    def inradius(self, dimension: int) -> float:
        return 1 / math.sqrt(dimension * (dimension - 1)) if dimension > 1 else 0.0

    def diameter(self, dimension: int) -> float:
        return math.sqrt(2)

    def flatten_direction_(self, direction: Tensor) -> int:
        direction -= direction.mean()
        return direction.numel() - 1

"""Several processes that train one model."""

import zlib
from collections.abc import Mapping
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from fairminmax.errors import InputError

is_running = dist.is_initialized if dist.is_available() else lambda: False


class Ranks:
    """The processes that train one model: `group`, or all of them once torch.distributed is up."""

    def __init__(self, group: Any) -> None:
        if group is not None and not is_running():
            raise InputError(
                "process_group has no effect, since torch.distributed is not running. "
                "Call init_process_group first, or leave it out."
            )
        self._group = group

    def __deepcopy__(self, memo: dict[int, Any]) -> "Ranks":
        return self  # A process group is a connection, which cannot be copied.

    @property
    def size(self) -> int:
        return dist.get_world_size(self._group) if is_running() else 1

    @property
    def group(self) -> Any:
        return self._group

    def sum_(self, tensor: Tensor) -> Tensor:
        dist.all_reduce(tensor, group=self._group)
        return tensor

    def agree(self, options: Mapping[str, Any], device: torch.device) -> None:
        """Raise on every process, unless they all have the same `options`."""
        if self.size == 1:
            return
        own = {name: repr(value) for name, value in options.items()}
        digest = torch.tensor([zlib.crc32(repr(own).encode())], device=device)
        digests = [torch.empty_like(digest) for _ in range(self.size)]
        dist.all_gather(digests, digest, group=self._group)
        if all(torch.equal(each, digest) for each in digests):
            return
        everyones = [own] * self.size
        dist.all_gather_object(everyones, own, group=self._group)
        first = everyones[0]
        rank, other = next(pair for pair in enumerate(everyones) if pair[1] != first)
        name = next(name for name in first | other if first.get(name) != other.get(name))
        advice = " Sort names that come from a set, or from a process's own rows."
        raise InputError(
            f"The processes disagree on {name}: process 0 has {first.get(name)!s:.200} and process "
            f"{rank} has {other.get(name)!s:.200}. Give them all the same."
            + advice
            * (name == "groups")
        )

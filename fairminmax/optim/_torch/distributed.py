"""Several processes that train one model."""

from typing import Any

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

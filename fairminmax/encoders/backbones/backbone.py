"""A network that turns texts or images into feature vectors."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

Inputs: TypeAlias = dict[str, Tensor]


class Backbone(nn.Module, ABC):
    """A network with its preprocessing: `backbone(**backbone.prepare(items))` gives features.

    Attributes:
        learning_rate: The AdamW learning rate that networks of its kind are usually tuned with.
        libraries: Those that name its layers.
        file_names: What the pretrained files call its tensors, where that is known.
    """

    learning_rate: float
    libraries: Sequence[str] = ("torchvision",)
    file_names: Mapping[str, str] = {}

    def record_file_names(self, by_id: Mapping[int, str]) -> None:
        tensors = self.state_dict(keep_vars=True).items()
        self.libraries = ("transformers",)
        self.file_names = {
            name: by_id[id(tensor)] for name, tensor in tensors if id(tensor) in by_id
        }

    @abstractmethod
    def prepare(self, items: Sequence[Any]) -> Inputs:
        """One batch of inputs, on the CPU."""

    @abstractmethod
    def batches(
        self, items: Sequence[Any], device: torch.device
    ) -> Iterator[tuple[Sequence[int], Inputs]]:
        """All items, in the order that is fastest: each batch's positions and its inputs."""


def has_native_bfloat16(device: torch.device) -> bool:
    """Whether bfloat16 runs in hardware. Emulated, it is several times slower than float32."""
    if device.type == "cuda":
        return bool(torch.cuda.is_bf16_supported(including_emulation=False))
    # Older versions of torch cannot say.
    capabilities: dict[str, Any] = getattr(torch.cpu, "get_capabilities", dict)()
    return device.type == "cpu" and any(map(capabilities.get, ("amx_bf16", "avx512_bf16")))


def fast_precision(device: torch.device) -> AbstractContextManager[Any]:
    """Compute in bfloat16 where that is faster, and otherwise in float32."""
    if has_native_bfloat16(device):
        return torch.autocast(device.type, torch.bfloat16)
    return nullcontext()

"""Tensors on any device, in any dtype, whole or sharded."""

import sys
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from fairminmax.errors import InputError


def widest_dtype(device: torch.device) -> torch.dtype:
    """float64, so that sums over a long run stay exact, except where the device lacks it."""
    return torch.float32 if device.type == "mps" else torch.float64


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """The dtype itself, or its single-precision form if it is narrower than that."""
    if dtype is torch.float32 or dtype is torch.float64:
        return dtype
    return torch.promote_types(dtype, torch.float32)


def moved(tensor: Tensor, device: torch.device) -> Tensor:
    """The tensor on `device`, in single precision if the device has no double."""
    if tensor.dtype is torch.float64:
        return tensor.to(device, widest_dtype(device))
    return tensor.to(device)


def require(holds: Tensor, message: str, kind: type[Exception] = InputError) -> None:
    """Raise unless all of `holds` is true. On an accelerator the error comes a little later."""
    try:
        torch._assert_async(holds.all(), message)
    except (AttributeError, RuntimeError):
        # Either the check failed, or this torch or device lacks it. Only the values can tell.
        if not holds.all():
            raise kind(message) from None


def is_sharded(tensor: Tensor) -> bool:
    # Asking by attribute spares single-process users the slow import of DTensor.
    return hasattr(tensor, "device_mesh")


def local(tensor: Any) -> Tensor:
    """This rank's part of the tensor, sharing its memory."""
    return tensor.to_local() if is_sharded(tensor) else tensor  # type: ignore[no-any-return]


def local_parts(tensors: list[Tensor]) -> list[Tensor]:
    """`local` for tensors that are all sharded, or all not."""
    return [local(tensor) for tensor in tensors] if is_sharded(tensors[0]) else tensors


def whole(tensor: Any) -> Tensor:
    return tensor.full_tensor() if is_sharded(tensor) else tensor  # type: ignore[no-any-return]


def sharded_like(other: Any, tensor: Tensor) -> Tensor:
    """A whole `tensor` that every rank holds, laid out over the ranks as `other` is."""
    if is_sharded(tensor) or not is_sharded(other):
        return tensor
    from torch.distributed.tensor import distribute_tensor

    return distribute_tensor(tensor, other.device_mesh, other.placements, src_data_rank=None)


def total_norm(tensors: Iterable[Tensor], device: torch.device, *, exact: bool = False) -> Tensor:
    """The Euclidean norm of all the tensors, over all their shards, on `device`."""
    widest = widest_dtype(device)
    alike: dict[Any, list[Tensor]] = {}
    for tensor in tensors:
        mesh = None if type(tensor) is Tensor else getattr(tensor, "device_mesh", None)
        alike.setdefault((tensor.device, tensor.dtype, mesh), []).append(tensor)
    total = None
    for (_, dtype, mesh), members in alike.items():
        wide = torch.promote_types(dtype, widest) if exact else working_dtype(dtype)
        if wide is dtype:
            norms = list(torch._foreach_norm(members))
        elif mesh is None:
            norms = list(torch._foreach_norm(members, 2, dtype=wide))
        else:  # Sharded tensors do not take a dtype there.
            norms = [torch.linalg.vector_norm(member, dtype=wide) for member in members]
        norm = norms[0] if len(norms) == 1 else torch.linalg.vector_norm(torch.stack(norms))
        norm = whole(norm).to(device, widest)
        total = norm if total is None else total.hypot(norm)
    return torch.zeros((), dtype=widest, device=device) if total is None else total


def reshard(model: nn.Module | None) -> None:
    """Drop the gathered copies that FSDP keeps after a forward pass: they would go stale."""
    fsdp = sys.modules.get("torch.distributed.fsdp")
    if model is not None and fsdp is not None:
        for module in model.modules():
            if isinstance(module, fsdp.FSDPModule):
                module.reshard()

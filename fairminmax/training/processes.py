"""The device to train on, and several processes that train one model under `torchrun`."""

import itertools
import os
import pickle
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed import PrefixStore, Store, rendezvous  # type: ignore[attr-defined]
from torch.nn.parallel import DistributedDataParallel

from fairminmax.errors import InputError
from fairminmax.optim._torch.distributed import is_running

T = TypeVar("T")

_joins = itertools.count()


def usable_device(name: str | torch.device | None = None) -> torch.device:
    """The named device, or else a GPU if there is one that this run can use."""
    cpu = torch.device("cpu")
    if name is None:
        device = torch.accelerator.current_accelerator(check_available=True) or cpu
        # A virtual Mac reports a GPU on which nothing can be allocated.
        return cpu if device.type == "mps" and _why_unusable(device) else device
    if reason := _why_unusable(name):
        raise InputError(
            f"The device {str(name)!r} cannot be used here: {reason}. "
            "Try --device cpu, or device='cpu'."
        )
    return torch.device(name)


def _why_unusable(name: str | torch.device) -> str | None:
    try:
        if torch.device(name).type == "mps" and _launched_with_others():
            return "several processes cannot train together on Apple's GPU"
        torch.zeros(1, device=name).item()
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        return re.split(r"\.\s|\n", str(error).strip())[0].rstrip(".") or type(error).__name__
    return None


def _launched_with_others() -> bool:
    return int(os.environ.get("WORLD_SIZE", "1")) > 1


def _backend(device: torch.device) -> str:
    """The device's own way to communicate, if this build has it. Windows has no NCCL."""
    own = dist.Backend.default_device_backend_map.get(device.type, "gloo")
    return own if dist.is_backend_available(own) else "gloo"


def _own_gpu(kind: str) -> torch.device:
    gpus, rank = torch.get_device_module(kind), int(os.environ.get("LOCAL_RANK", "0"))
    needed = max(int(os.environ.get("LOCAL_WORLD_SIZE", "1")), rank + 1)
    if needed > gpus.device_count():
        raise InputError(
            f"Each of this machine's {needed} processes needs a GPU, and it has "
            f"{gpus.device_count()}. Lower --nproc-per-node, or pass --device cpu."
        )
    gpus.set_device(rank)
    return torch.device(kind, rank)


@contextmanager
def joined_processes(device: torch.device) -> Iterator[torch.device]:
    """Under `torchrun`, run torch.distributed within the block. Yield this process's `device`.

    Without a launcher, or if torch.distributed is running already, this does nothing.
    """
    if is_running() or not _launched_with_others():
        yield device
        return
    if device.type in ("cuda", "xpu"):
        device = _own_gpu(device.type)
    store, rank, count = _launchers_store()
    dist.init_process_group(
        _backend(device),
        # The launcher's store keeps an earlier block's addresses, on which this one would hang.
        store=PrefixStore(f"fairminmax/{_restarts()}/{next(_joins)}", store),
        rank=rank,
        world_size=count,
    )
    try:
        yield device
        dist.barrier()
    finally:
        dist.destroy_process_group()


@cache
def _launchers_store() -> tuple[Store, int, int]:
    return next(rendezvous("env://"))  # type: ignore[no-any-return]


def _restarts() -> str:
    return os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")


class Processes:
    """The processes of `group`, or all of them. Each method also works for a process alone."""

    def __init__(self, group: Any = None) -> None:
        self.group = group
        self.count = dist.get_world_size(group) if is_running() else 1
        self.rank = dist.get_rank(group) if is_running() else 0

    def gather(self, value: T) -> list[T]:
        """Every process's `value`, in the order of their ranks."""
        values = [value] * self.count
        if self.count > 1:
            dist.all_gather_object(values, value, group=self.group)
        return values

    def on_first(self, work: Callable[[], T]) -> T:
        """Let the first process do `work`. The others wait, and get its result or its error."""
        if self.count == 1:
            return work()
        outcome: list[Any] = [None, None]
        if self.rank == 0:
            try:
                outcome[0] = work()
            except Exception as error:
                dist.broadcast_object_list([None, _sendable(error)], group=self.group, group_src=0)
                raise
        dist.broadcast_object_list(outcome, group=self.group, group_src=0)
        result, failure = outcome
        if failure is not None:
            raise failure
        return result  # type: ignore[no-any-return]

    def agree(self, settings: Mapping[str, Any]) -> None:
        """Stop every process unless all have the same `settings`, which are plain values."""
        first, *others = self.gather(dict(settings))
        for rank, other in enumerate(others, 1):
            for name in first | other:
                if first.get(name) != other.get(name):
                    raise InputError(
                        f"The processes disagree on {name}: process 0 has {first.get(name)!r}, and "
                        f"process {rank} has {other.get(name)!r}. Give all the same, in the same "
                        "order; a list made from a set needs sorted()."
                    )

    @contextmanager
    def refusing_together(self, device: torch.device) -> Iterator[None]:
        """If the block refuses its input on any process, all raise that error as it ends."""
        refusal = None
        try:
            yield
        except InputError as error:
            refusal = error
        if self.count > 1:
            refusals = torch.tensor(float(refusal is not None), device=device)
            dist.all_reduce(refusals, group=self.group)
            if refusals:
                messages = self.gather(refusal and str(refusal))
                refusal = refusal or InputError(next(filter(None, messages)))
        if refusal is not None:
            raise refusal

    def replicated(self, model: nn.Module) -> nn.Module:
        """`model`, such that its gradients are averaged over the processes."""
        if self.count == 1 or isinstance(model, DistributedDataParallel):
            return model
        # A static graph may leave parameters unused, as a text model does with its pooling layer.
        return DistributedDataParallel(model, process_group=self.group, static_graph=True)

    def share_buffers(self, model: nn.Module) -> None:
        """Give every process the first one's buffers, such as BatchNorm's statistics."""
        if self.count > 1:
            for buffer in model.buffers():
                dist.broadcast(buffer, group=self.group, group_src=0)

    def in_step(self, batches: Iterable[T]) -> Iterator[T]:
        """`batches`, as long as every process has one: a process with more would wait for ever."""
        if self.count == 1:
            yield from batches
        elif isinstance(batches, Sized) and (length := _length(batches)) is not None:
            if len(set(lengths := self.gather(length))) > 1:
                raise InputError(
                    f"The processes have different numbers of batches: {lengths}. Give all the "
                    "same number, as BalancedBatchSampler and DistributedSampler do."
                )
            yield from batches
        else:
            for batch in batches:
                if not all(self.gather(True)):
                    return
                yield batch
            self.gather(False)


def _sendable(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))  # type: ignore[no-any-return]
    except Exception:
        return RuntimeError(f"The first process failed with {error!r}")


def _length(batches: Sized) -> int | None:
    try:
        return len(batches)
    except TypeError:  # A DataLoader over a stream has the method, but no length.
        return None

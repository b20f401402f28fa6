"""Several processes that train one model, as `torchrun` starts them."""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Sized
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


@contextmanager
def joined_processes(device: torch.device) -> Iterator[torch.device]:
    """Under `torchrun`, run torch.distributed within the block. Yield this process's `device`.

    Without a launcher, or if torch.distributed is running already, this does nothing.
    """
    if is_running() or int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield device
        return
    if device.type == "cuda":
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")))
        torch.cuda.set_device(device)
    store, rank, count = _launchers_store()
    dist.init_process_group(
        "nccl" if device.type == "cuda" else "gloo",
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
            except (OSError, InputError) as error:
                outcome[1] = error
        dist.broadcast_object_list(outcome, group=self.group, group_src=0)
        result, failure = outcome
        if failure is not None:
            raise failure
        return result  # type: ignore[no-any-return]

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


def _length(batches: Sized) -> int | None:
    try:
        return len(batches)
    except TypeError:  # A DataLoader over a stream has the method, but no length.
        return None

"""The one way in which rows are cut into batches."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from numpy.typing import NDArray
from torch.utils.data import DataLoader, Dataset, Subset

from fairminmax._support.arguments import whole_number
from fairminmax.data.sampler import BalancedBatchSampler
from fairminmax.errors import InputError
from fairminmax.optim._torch.distributed import is_running

Fetch = Callable[[NDArray[np.int64]], Any]


def batch_loader(
    source: Fetch | Dataset[Any],
    rows: Any,
    batch_size: int,
    *,
    shuffle: bool = False,
    balance: Any = None,
    batches: int | None = None,
    seed: int = 0,
    shard: bool = False,
    **options: Any,
) -> DataLoader[Any]:
    """A DataLoader over some rows: in order, shuffled, or with equal room for every group.

    Args:
        source: A function from an array of row positions to their whole batch, which is many times
            faster than collating single rows. Or a Dataset, which is read row by row.
        rows: The positions of the rows to use, or None for all rows of a Dataset.
        batch_size: The rows in a batch, on each process.
        shuffle: Take the rows in a new random order in every epoch.
        balance: The group id of each of `rows`. Every group then gets an equal part of each batch.
        batches: The number of shuffled or balanced batches in an epoch, all of them full. By
            default an epoch has as many rows as `rows`.
        seed: With the epoch, decides the order. Give all processes the same.
        shard: Give each process of torch.distributed its own rows. Random batches are then the
            parts of one joint batch, and rows in order are dealt out with none repeated.
        options: Passed to the DataLoader, such as `num_workers`.

    Example:
        >>> squares = torch.arange(10) ** 2
        >>> [batch.tolist() for batch in batch_loader(squares.__getitem__, [1, 3, 5], 2)]
        [[1, 9], [25]]
    """
    whole_number("batch_size", batch_size, 1)
    rank, processes = 0, 1
    if shard and is_running():
        rank, processes = dist.get_rank(), dist.get_world_size()
    in_order = not shuffle and balance is None
    if in_order and batches is not None:
        raise InputError("batches has no effect on rows in order. Pass shuffle or balance too.")
    if rows is None and processes > 1:
        rows = range(len(source))  # type: ignore[arg-type]
    if rows is not None:
        rows = np.asarray(rows, dtype=np.int64)
        rows = rows[rank::processes] if in_order else rows

    dataset: Any
    if callable(source):
        dataset = _FetchedRows(source, rows)
        options.setdefault("collate_fn", _as_fetched)
    else:
        dataset = source if rows is None else Subset(source, rows.tolist())
    # Even rows in order draw a seed, which must not come from a generator that threads share.
    options.setdefault("generator", torch.Generator().manual_seed(seed))
    if in_order:
        return DataLoader(dataset, batch_size, **options)
    if balance is None and batches is None and processes == 1:
        return DataLoader(dataset, batch_size, shuffle=True, **options)

    # Balancing a single group is shuffling, in full batches and for a stated number of steps.
    group_ids = np.zeros(len(dataset), dtype=np.int64) if balance is None else balance
    if len(group_ids) != len(dataset):
        raise InputError(
            f"balance has {len(group_ids)} group ids for {len(dataset)} rows. Pass one for each."
        )
    sampler = BalancedBatchSampler(
        group_ids, batch_size, batches=batches, seed=seed, rank=rank, world_size=processes
    )
    return DataLoader(dataset, batch_sampler=sampler, **options)


class _FetchedRows(Dataset[Any]):
    def __init__(self, fetch: Fetch, rows: NDArray[np.int64]) -> None:
        self.fetch, self.rows = fetch, rows

    def __len__(self) -> int:
        return len(self.rows)

    def __getitems__(self, indices: list[int]) -> Any:
        return self.fetch(self.rows[indices])


def _as_fetched(batch: Any) -> Any:
    return batch

"""Measuring a model on validation batches, whatever is wrong with them."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer

from fairminmax._support.warning import warn
from fairminmax.errors import InputError
from fairminmax.evaluation.group_results import GroupMetrics
from fairminmax.groups.counting import MinCount
from fairminmax.optim import HedgeOGDOptimizer
from fairminmax.optim._torch.names import UNKNOWN, GroupReader, Names, crossed
from fairminmax.training.batch import Batch, Batches
from fairminmax.training.logits import IGNORED_LABEL, Predicted, device_of, is_multi_hot, predict
from fairminmax.training.processes import Processes


class Validation:
    """The validation rows of all processes, of which some may have none.

    The groups are the optimizer's. A plain optimizer has none, so they are those of the rows.
    """

    def __init__(
        self, batches: Batches, optimizer: Optimizer, by_label: bool, processes: Processes
    ) -> None:
        self._batches, self._by_label, self._processes = batches, by_label, processes
        self._reader: GroupReader | None = None
        if isinstance(optimizer, HedgeOGDOptimizer):
            self._reader = optimizer._algorithm.loss.reader
        self.groups = self._reader.groups if self._reader else self._groups_of_rows()
        self._told: set[str] = set()

    def metrics(self, model: nn.Module, min_count: MinCount) -> GroupMetrics | None:
        """The model's metrics; or a warning and None, since measuring must not stop training."""
        try:
            rows, names = self._in_cells(self.rows(model))
            return rows.metrics(names, min_count)
        except _EmptyError:
            raise
        except InputError as error:
            self._tell(f"Validation gives no figure, and training goes on. {error}")
            return None

    def rows(self, model: nn.Module) -> Predicted:
        """The model's logits, with uncrossed groups. Every process gets them, or the same error."""
        device, parts, has_others = device_of(model), [], False
        groups = self.groups
        with self._processes.refusing_together(device):
            for each in self._batches:
                batch = Batch.read(each, device)
                values = batch.group if self._reader else _as_names(batch.group)
                ids, others = groups.read_known("group", values)
                parts.append(predict(model, batch, ids))
                has_others |= others
                if len({len(column) for column in parts[-1]}) > 1 or parts[-1].logits.ndim > 2:
                    raise InputError("Each row needs one label, one group and one set of logits.")
        if has_others:
            self._tell(
                f"Some validation rows have a group that is not among {groups.listed()}. They "
                "count only in the overall figures."
            )
        shards = self._processes.gather(Predicted.joined(parts) if parts else None)
        filled = [shard for shard in shards if shard is not None]
        if not filled:
            raise _EmptyError
        if all(_same_rows(shard, filled[0]) for shard in filled[1:]):
            del filled[1:]  # Every process was given the whole validation set.
        rows = Predicted.joined(filled)
        if not rows.logits.isfinite().all():
            raise InputError("The model's output is NaN or infinite. Check the inputs for NaN.")
        if not ((self._reader and self._reader.tags) or is_multi_hot(rows.logits, rows.labels)):
            return _labelled(rows.with_one_class())
        return rows

    def _groups_of_rows(self) -> Names:
        found: set[str] = set()
        for batch in self._batches:
            group = Batch.read(batch, torch.device("cpu")).group
            values = range(group.shape[1]) if _is_matrix(group) else group
            found.update(name for name in _as_names(values) if name is not None)
        names = set().union(*self._processes.gather(found)) or {"all"}
        return Names("groups", sorted(names, key=lambda n: (len(n) * n.isdecimal(), n)))

    def _in_cells(self, rows: Predicted) -> tuple[Predicted, Sequence[str]]:
        """The rows with their groups crossed as in training. Each tag becomes a row of its own."""
        reader, tags = self._reader, None
        groups = self.groups.names
        if rows.labels.ndim == 2:
            if rows.labels.shape != rows.logits.shape:
                raise InputError("Multi-label targets need a logit for each tag.")
            n_tags = rows.labels.shape[1]
            tags = torch.arange(n_tags).repeat(len(rows.labels))
            of_row = (each.repeat_interleave(n_tags, 0) for each in (rows.group_ids, rows.weight))
            rows = Predicted(rows.logits.flatten(), rows.labels.flatten(), *of_row)
            tags, rows = tags[rows.labels != IGNORED_LABEL], _labelled(rows)
        if not (reader and reader.crosses):
            if tags is not None:
                reader = GroupReader(groups, None, n_tags if self._by_label else None)
            else:
                reader = GroupReader(groups, _n_classes(rows) if self._by_label else None)
        ids, parts = rows.group_ids, len(reader.group_names) // len(groups)
        if not (ids > (UNKNOWN if ids.ndim == 1 else 0)).any():
            raise InputError(f"No row has a group among {reader.groups.listed()}.")
        if reader.crosses:
            labels = rows.labels if tags is None else rows.labels + 2 * tags
            if labels.max() >= parts or (tags is None) != (reader.tags is None):
                raise InputError("The labels do not fit the optimizer's `classes` or `tags`.")
            ids = crossed(ids, labels, parts)
        return rows._replace(group_ids=ids), reader.group_names

    def _tell(self, message: str) -> None:
        if message not in self._told:
            self._told.add(message)
            warn(message)


class _EmptyError(InputError):
    def __init__(self) -> None:
        super().__init__("validation is empty. Give it some rows, or leave it out.")


def _n_classes(rows: Predicted) -> int:
    return max(rows.logits.shape[1:].numel(), 2)


def _labelled(rows: Predicted) -> Predicted:
    """Without the rows that torch's losses ignore too."""
    rows = Predicted(*(column[rows.labels != IGNORED_LABEL] for column in rows))
    classes = torch.arange(_n_classes(rows))
    if not len(rows.labels) or not torch.isin(rows.labels, classes).all():
        raise InputError(f"The labels must be class ids from 0 to {len(classes) - 1}.")
    return rows._replace(labels=rows.labels.long())


def _is_matrix(group: Any) -> bool:
    return getattr(group, "ndim", 1) == 2


def _as_names(group: Any) -> Any:
    """Each row's group as a string, or None if it is unknown. A matrix stays as it is."""
    if _is_matrix(group):
        return group
    values = group.tolist() if hasattr(group, "tolist") else group
    return [None if _is_unknown(value) else str(value) for value in values]


def _is_unknown(value: Any) -> bool:
    return not isinstance(value, str) and str(value) in ("-1", "None", "nan", "<NA>")


def _same_rows(first: Predicted, second: Predicted) -> bool:
    return all(
        a.shape == b.shape and torch.allclose(a, b, atol=1e-3)
        for a, b in zip(first, second, strict=True)
    )

"""What MinMaxTrainer does with a batch, whether it trains on it or evaluates it."""

import re
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from transformers import Trainer

from fairminmax._support.warning import warn
from fairminmax.errors import InputError
from fairminmax.integrations.tasks import IGNORED
from fairminmax.integrations.transformers.collator import GroupCollator, first_rows
from fairminmax.integrations.transformers.model_call import (
    is_stock,
    leaving_no_trace,
    setting,
    transformer_of,
)
from fairminmax.integrations.transformers.model_loss import ModelLoss
from fairminmax.integrations.transformers.user_loss import UserLoss
from fairminmax.optim._torch.names import GroupReader
from fairminmax.training.processes import Processes

_ONE_CLASS_A_ROW = re.compile(r"For(Sequence|Image|Audio|Video)Classification")
_SAMPLED_ROWS = 8


class ScoringTrainer(Trainer):
    """Finds each row's loss, and the classes that the groups are crossed with."""

    model: Any  # The Trainer has one from its constructor on.
    _signature_columns: Any
    _collator: GroupCollator
    _by_label: bool
    _resumes_uncrossed = False
    _options: dict[str, Any]
    _known_cells: GroupReader | None = None
    _known_loss: ModelLoss | UserLoss | None = None

    @property
    def _loss(self) -> ModelLoss | UserLoss:
        function = self.compute_loss_func
        if self._known_loss is None or getattr(self._known_loss, "function", None) is not function:
            parts, half = max(self.args.n_gpu, 1), self.accelerator.mixed_precision != "no"
            self._known_loss = (
                ModelLoss(self.args.label_smoothing_factor, half, parts)
                if function is None
                else UserLoss(function, parts)
            )
        return self._known_loss

    def _set_signature_columns_if_needed(self) -> None:
        """The Trainer drops every column that is not named here."""
        super()._set_signature_columns_if_needed()
        ours = {self._collator.group_column, self._collator.weight_column}
        self._signature_columns += ours - {None, *self._signature_columns}

    def _split(self, batch: Any) -> tuple[dict[str, Any], Any, Any]:
        """The model's inputs, the rows' groups and their weights."""
        inputs, collator = dict(batch), self._collator
        group = inputs.pop(collator.group_column, None)
        return inputs, group, inputs.pop(collator.weight_column, None)

    def _labels(self, inputs: dict[str, Any]) -> Any:
        names = [name for name in self.label_names if inputs.get(name) is not None]
        if len(names) > 1:
            return tuple(inputs[name] for name in names)
        return inputs.get(names[0] if names else "labels")

    def _cells(self, dataset: Any = None) -> GroupReader:
        """The groups and their classes. The training rows decide, or else `dataset`."""
        if self._known_cells is None:
            dataset = dataset if self.train_dataset is None else self.train_dataset
            classes, settled = self._options.get("classes"), True
            given = self._options.keys() & {"classes", "tags"}
            if self._by_label and not given and not self._resumes_uncrossed:
                classes = self._find_classes(dataset)
                settled = classes is not None or self.train_dataset is not None
            cells = GroupReader(self._collator.groups.names, classes)
            if classes is not None:
                self._options["classes"] = classes
            if not settled:
                return cells
            self._known_cells = cells
        return self._known_cells

    def _agree(self, cells: GroupReader) -> None:
        """Every process has to call this, before any waits for another."""
        Processes().agree(
            {
                "groups": cells.group_names,
                "whether the groups' numbers are names": self._collator.numbers_are_names,
                "weight_column": self._collator.weight_column,
                "having a compute_loss_func": self.compute_loss_func is not None,
                "keeping an average": self._options.get("average", True),
            }
        )

    def _find_classes(self, dataset: Any) -> list[str] | None:
        """The classes, if the model gives each row one of them."""
        count = setting(self.model, "num_labels")
        problem, named = setting(self.model, "problem_type"), self._is_named(_ONE_CLASS_A_ROW)
        if self._is_named("ForMultipleChoice") or (is_stock(self.model) and not named):
            return None
        if problem not in (None, "single_label_classification"):
            return None
        if not (is_stock(self.model) and problem):
            count = self._count_classes(dataset, count if named and count > 1 else None)
        if count is None:
            return None
        names = setting(self.model, "id2label") or {}
        names = names if set(names) == set(range(count)) else {}
        return [str(names.get(k, k)).removeprefix("LABEL_") for k in range(count)]

    def _is_named(self, pattern: Any) -> bool:
        kinds = type(transformer_of(self.model)).__mro__
        return any(re.search(pattern, kind.__name__) for kind in kinds)

    def _count_classes(self, dataset: Any, expected: int | None) -> int | None:
        """From the first rows. If they cannot tell, the real batches say what is wrong."""
        try:
            with leaving_no_trace(self.model):
                collate = self._get_collator_with_removed_columns(self.data_collator)
                batch = collate(list(first_rows(dataset, _SAMPLED_ROWS)))
                inputs, _, _ = self._split(self._prepare_inputs(batch))
                if (labels := self._labels(inputs)) is None:
                    return expected
                if not isinstance(labels, Tensor) or labels.numel() != len(labels):
                    return None
                if expected and is_stock(self.model):
                    return expected
                loss = replace(self._loss, parts=1)
                call = loss.call(self.model, self.model, inputs, labels)
                task = loss.scored(call, len(labels), torch.tensor(len(labels))).task
        except Exception:
            return expected
        if labels.is_floating_point() and len(labels.unique()) < 2:
            return None  # They may be the first few values of a regression.
        return None if task is None else task.n_classes

    def _class_ids(self, labels: Any) -> Tensor | None:
        """What the groups are crossed with. A row labelled -100 is masked, so any class will do."""
        if (classes := self._options.get("classes")) is None:
            return None
        if not isinstance(labels, Tensor) or labels.numel() != len(labels):
            raise InputError(
                "The rows lack a single label each, so the groups cannot be crossed with it. Give "
                'the model problem_type="multi_label_classification", or pass by_label=False.'
            )
        count = classes if isinstance(classes, int) else len(classes)
        flat: Tensor = labels.reshape(-1)
        return flat.long().masked_fill(_odd(flat, count) | (flat.long() == IGNORED), 0)

    def _odd_labels(self, labels: Any) -> Tensor | None:
        """The rows whose label is none of the classes, if there are any."""
        classes = self._known_cells and self._known_cells.classes
        if not classes or not isinstance(labels, Tensor) or labels.numel() != len(labels):
            return None
        odd = _odd(labels.reshape(-1), len(classes))
        return odd if odd.any() else None

    def _warn_if_uncrossed(self, n_classes: int | None) -> None:
        self._by_label = False
        if n_classes and "classes" not in self._options and not self._is_named("MultipleChoice"):
            warn(
                "The groups are not crossed with the label, as the classes were unknown when this "
                "run began, so a model that fails a rare class may look fair. Start it with "
                f"minmax_options={{'classes': {n_classes}}}, or by_label=False."
            )


def _odd(labels: Tensor, n_classes: int) -> Tensor:
    ids = labels.long()
    return ((ids < 0) | (ids >= n_classes) | (ids != labels)) & (ids != IGNORED)


def count_rows(inputs: dict[str, Any], labels: Any, group: Any) -> int:
    """The sequences in the model's batch, which are fewer than the rows if it is packed."""
    first = labels[0] if isinstance(labels, tuple) else labels
    for each in (first, group, *inputs.values()):
        if isinstance(each, Tensor) and each.ndim:
            return len(each)
    return 0

"""Choosing the epoch, and then the decision, on validation rows."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from dataclasses import asdict
from itertools import islice
from statistics import fmean
from typing import Any, Literal, TypeAlias, get_args

from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer
from torch.optim.swa_utils import update_bn

from fairminmax._support.arguments import instance_of, one_of
from fairminmax.errors import InputError
from fairminmax.evaluation.group_results import GroupMetrics
from fairminmax.groups.counting import MinCount, rows_needed
from fairminmax.optim import HedgeOGDOptimizer
from fairminmax.training.batch import Batch, Batches, read_batches, refuse_iterators
from fairminmax.training.history import History
from fairminmax.training.logits import device_of
from fairminmax.training.processes import Processes
from fairminmax.training.validation import Validation

Selection: TypeAlias = Literal["balanced", "error", "loss"]

_BATCH_NORM_BATCHES = 20


class BestEpoch:
    """Keeps the epoch whose averaged model does best on validation rows, and fits its decision.

    A network that can overfit drives every group's training loss towards 0, so only held-out rows
    can tell when to stop and where to draw the line between the classes. If torch.distributed is
    running, every process makes the same calls, and their rows are pooled.

    Args:
        model: Gives a logit for each class, or a single one for two classes.
        optimizer: Its optimizer: a `HedgeOGDOptimizer`, whose average and groups are used, or any
            other.
        validation: A DataLoader, or a list, of `(x, y, group)` or `(x, y, group, weight)` that the
            model does not train on. With None, the last epoch is kept.
        select: What the best epoch has least of: "balanced", the mean of the groups' losses; or
            the worst group's "error" or "loss", which are noisier.
        tolerance: Prefer a later epoch that trails the best by less than this, which may be noise.
        min_count: The validation rows that a group needs to count. "auto" is the rule of the
            scorer and the command: 10 rows, or 5% of the rows of some class.
        by_label: Cross the groups with the label even if the optimizer does not.
        batches: Training batches, from which the averaged model gets its own BatchNorm statistics.

    Attributes:
        history: The validation figures of each epoch, and which one is kept.

    Example:
        >>> import torch
        >>> x, y = torch.tensor([[-1.0], [1.0]]), torch.tensor([0, 1])
        >>> model = nn.Linear(1, 2)
        >>> optimizer = HedgeOGDOptimizer(model, groups=1, classes=2)
        >>> best = BestEpoch(model, optimizer, [(x / 2, y, [0, 0])])
        >>> for epoch in range(2):
        ...     for _ in range(50):
        ...         optimizer.zero_grad()
        ...         losses = nn.functional.cross_entropy(model(x), y, reduction="none")
        ...         optimizer.weighted_loss(losses, [0, 0], label=y).backward()
        ...         optimizer.step()
        ...     metrics = best.update()
        >>> best.restore()(x).argmax(1).tolist()
        [0, 1]
    """

    def __init__(
        self,
        model: nn.Module,
        optimizer: Optimizer,
        validation: Batches | None,
        *,
        select: Selection = "balanced",
        tolerance: float = 0.0,
        min_count: MinCount = "auto",
        by_label: bool = False,
        batches: Batches | None = None,
    ) -> None:
        instance_of("optimizer", optimizer, Optimizer, "a torch optimizer")
        one_of("select", select, get_args(Selection))
        rows_needed(min_count)  # Refuses a bad value now, and not after the first epoch.
        refuse_iterators(validation=validation, batches=batches)
        self._model, self._optimizer, self._batches = model, optimizer, batches
        # Passes that give no gradient wait for no process.
        self._module = model.module if isinstance(model, DistributedDataParallel) else model
        self._select, self._tolerance, self._min_count = select, tolerance, min_count
        self._processes = Processes(getattr(optimizer, "process_group", None))
        options = {"select": select, "tolerance": tolerance, "min_count": min_count}
        self._processes.agree({**options, "by_label": by_label, "validation": validation is None})
        self._validation = None
        if validation is not None:
            self._validation = Validation(validation, optimizer, by_label, self._processes)
        self.history = History()
        self._balanced_losses: list[float] = []
        self._best: dict[str, Tensor] = {}

    def update(self, steps: int | None = None) -> GroupMetrics | None:
        """Validate the averaged model, and keep a copy if it is the best. Call it after each epoch.

        Args:
            steps: The steps so far, for the history, if the optimizer does not count them.

        Returns:
            The validation metrics, or None if there are none. A warning then says why.
        """
        history, optimizer, metrics = self.history, self._optimizer, None
        with self._averaged():
            if self._validation is not None:
                metrics = self._validation.metrics(self._module, self._min_count)
                self._record(metrics)
            hedge = optimizer if isinstance(optimizer, HedgeOGDOptimizer) else None
            history.steps.append(getattr(optimizer, "steps", 0) if steps is None else steps)
            history.weights.append(hedge.weights.tolist() if hedge else [])
            if self._latest_is_best():
                history.best_epoch = history.epochs - 1
                self._best = deepcopy(self._model.state_dict())
        return metrics

    def restore(self) -> nn.Module:
        """Give the model the best epoch's parameters, and return it in eval mode."""
        if not self._best:
            raise InputError("There is no epoch to restore. Call update() after each epoch.")
        self._model.load_state_dict(self._best)
        return self._model.eval()

    def decision(self, **options: Any) -> nn.Module:
        """Restore the best epoch, and return `fit_decision` of its logits on the validation rows.

        Args:
            options: Those of `fit_decision`, such as `tradeoff` and `require`.
        """
        from fairminmax.training.decision_layer import fit_decision  # It loads scikit-learn.

        if self._validation is None:
            raise InputError("The decision is fitted on validation rows. Pass `validation`.")
        self.restore()
        logits, labels, groups, weight = self._validation.rows(self._module)
        if labels.ndim == 2:
            raise InputError("A decision picks one class, so multi-label targets have none.")
        decision = fit_decision(logits, labels, groups, sample_weight=weight, **options)
        return decision.to(device_of(self._model))

    def state_dict(self) -> dict[str, Any]:
        """The history and the best model, as tensors and plain values."""
        losses = list(self._balanced_losses)
        return {"history": asdict(self.history), "best": self._best, "balanced_losses": losses}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from `state_dict()`."""
        self.history, self._best = History(**state["history"]), state["best"]
        unknown = [math.nan] * len(self.history.accuracy)  # Earlier releases did not keep them.
        self._balanced_losses = list(state.get("balanced_losses", unknown))

    @contextmanager
    def _averaged(self) -> Iterator[None]:
        """Within the block, every process holds the same averaged model, in eval mode."""
        optimizer: Any = self._optimizer
        with ExitStack() as stack:
            for module in self._module.modules():
                stack.callback(setattr, module, "training", module.training)
            averages = True
            if getattr(optimizer, "keeps_average", False):
                stack.enter_context(optimizer.averaged())
            elif averages := hasattr(optimizer, "eval"):  # A schedule-free one has its own average.
                optimizer.eval()
                stack.callback(optimizer.train)
            if averages and self._batches is not None:  # The statistics are the last iterate's.
                batches = read_batches("batches", self._batches, device_of(self._model))
                update_bn(islice(batches, _BATCH_NORM_BATCHES), _CalledOnBatch(self._module))
            self._processes.share_buffers(self._module)
            self._module.eval()
            yield

    def _record(self, metrics: GroupMetrics | None) -> None:
        figures = [math.nan] * 4
        if metrics is not None:
            assert metrics.worst_group_loss is not None
            counted = (g.loss for g in metrics.groups if g.name not in metrics.passed_over)
            balanced = fmean(loss for loss in counted if loss is not None)
            worst = metrics.worst_group_accuracy, metrics.worst_group_loss
            figures = [metrics.accuracy, *worst, balanced]
        history = self.history
        lists = history.accuracy, history.worst_group_accuracy, history.worst_group_loss
        for each, figure in zip([*lists, self._balanced_losses], figures, strict=True):
            each.append(figure)

    def _latest_is_best(self) -> bool:
        """An epoch without a figure is the best only as long as none has one."""
        losses, accuracies = self.history.worst_group_loss, self.history.worst_group_accuracy
        badness = {
            "balanced": self._balanced_losses,
            "error": [1 - accuracy for accuracy in accuracies],
            "loss": losses,
        }[self._select]
        best = self.history.best_epoch
        if self._validation is None or self.history.epochs == 1 or math.isnan(badness[best]):
            return True
        least = min(each for each in badness if not math.isnan(each))
        improves = (badness[-1], losses[-1]) < (badness[best], losses[best])
        return badness[-1] < least + self._tolerance or improves


class _CalledOnBatch(nn.Module):
    """torch's `update_bn` can give a model only one argument."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, batch: Batch) -> Tensor:
        return batch.logits(self.model)

"""Worst-group training with PyTorch Lightning."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from torch import nn

from fairminmax._support.extras import require
from fairminmax._support.warning import warn
from fairminmax.errors import InputError
from fairminmax.integrations.averaged_model import AveragedModel
from fairminmax.integrations.group_scores import for_decision
from fairminmax.integrations.step_outputs import Epoch, StepOutputs
from fairminmax.optim import HedgeOGDOptimizer
from fairminmax.training.processes import Processes

if TYPE_CHECKING:
    from lightning.pytorch import Callback, LightningModule, Trainer
else:
    Callback = require("lightning.pytorch", "lightning", "MinMaxCallback").Callback

__all__ = ["MinMaxCallback"]

_LOGGED = {
    "overall_accuracy": "accuracy",
    "worst_group_accuracy": "worst_group_accuracy",
    "worst_group_loss": "worst_group_loss",
}


class MinMaxCallback(Callback):
    """Makes Lightning validate, checkpoint and test the averaged model of a HedgeOGDOptimizer.

    The average of the parameters over training is the model to use, and it lives in the optimizer,
    where Lightning does not look. With this callback, validation runs on the average, a checkpoint
    loads as the model that was validated, and the module keeps the average when `fit` ends.
    Training still resumes exactly from a checkpoint.

    If `validation_step` returns a dict with `"logits"`, `"label"` and `"group"`, the callback logs
    `val_worst_group_accuracy`, `val_worst_group_loss` and `val_overall_accuracy`, for
    `ModelCheckpoint` or `EarlyStopping` to monitor. `test_step` gives `test_...` in the same way.
    Labels may be classes, tokens or several for each row, and -100 leaves one out. What cannot be
    measured gives a warning, and training goes on.

    Args:
        by_label: In those metrics, cross the groups with the label, as the optimizer's `classes`
            does in training.

    Examples:
        >>> import lightning
        >>> from lightning.pytorch.callbacks import ModelCheckpoint
        >>> best = ModelCheckpoint(monitor="val_worst_group_accuracy", mode="max")
        >>> callbacks = [MinMaxCallback(), best]
        >>> trainer = lightning.Trainer(accelerator="cpu", logger=False, callbacks=callbacks)
    """

    def __init__(self, *, by_label: bool = True) -> None:
        self.by_label = by_label
        self._averages: list[AveragedModel] = []
        self._hook: Any = None
        # For each loader, its batches or what was wrong with them.
        self._batches: dict[int, list[StepOutputs | str]] = defaultdict(list)
        self._for_decision: list[Epoch] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_averages": [], "_hook": None}  # They belong to the run under way.

    def fit_decision(
        self, trainer: "Trainer", dataloader: Any = None, ckpt_path: Any = None, **options: Any
    ) -> nn.Module:
        """The module that turns the model's logits into the answers best for the worst group.

        Args:
            trainer: The Trainer that has this callback. It validates its module once more.
            dataloader: Rows that were not trained on; by default the validation rows of `fit`.
            ckpt_path: A checkpoint for the module to load first, such as "best".
            **options: Those of `fairminmax.fit_decision`, such as `tradeoff` or `require`.
        """
        from fairminmax.training.decision_layer import fit_decision

        loader = trainer.val_dataloaders if dataloader is None else dataloader
        if loader is None or trainer.lightning_module is None:
            raise InputError("fit_decision needs validation rows. Call it after fit or validate.")
        epochs = self._for_decision = []
        try:
            trainer.validate(trainer.lightning_module, loader, ckpt_path=ckpt_path, verbose=False)
        finally:
            self._for_decision = None
        task = epochs[0].task() if len(epochs) == 1 else None
        if task is None or task.n_classes is None:
            raise InputError(
                "fit_decision needs one loader whose rows have one class each, a validation_step "
                "that returns {'logits': ..., 'label': ..., 'group': ...}, and a Trainer that has "
                "this callback and spawns no processes."
            )
        group, device = for_decision(epochs[0].membership), trainer.lightning_module.device
        return fit_decision(task.logits, task.labels.flatten().long(), group, **options).to(device)

    def on_fit_start(self, trainer: "Trainer", pl_module: "LightningModule") -> None:
        """Find the optimizer, before Lightning loads a checkpoint into it."""
        ours = [each for each in trainer.optimizers if isinstance(each, HedgeOGDOptimizer)]
        if not ours:
            raise InputError(
                "MinMaxCallback found no HedgeOGDOptimizer. Return one from configure_optimizers: "
                "HedgeOGDOptimizer(self, groups, base=your_optimizer)."
            )
        groups = [(each.group_names, each.keeps_average) for each in ours]
        Processes().agree({"the optimizer's groups": groups, "by_label": self.by_label})
        self._averages = [AveragedModel(optimizer, pl_module) for optimizer in ours]
        # First, so that the other callbacks find the averaged model.
        others = [each for each in trainer.callbacks if each is not self]  # type: ignore[attr-defined]
        trainer.callbacks = [self, *others]  # type: ignore[attr-defined]
        hook = _AveragedState(self._averages)
        self._hook = pl_module.register_state_dict_post_hook(hook)  # type: ignore[no-untyped-call]

    def on_train_batch_start(self, *_: Any, **__: Any) -> None:
        """Give the module back the parameters that it is trained from."""
        for average in reversed(self._averages):
            average.start_step()

    on_train_epoch_start = on_train_batch_start

    def on_train_batch_end(self, *_: Any) -> None:
        """Until the next batch, whatever asks for a `state_dict` gets the average."""
        for average in self._averages:
            average.end_step()

    def on_train_epoch_end(self, trainer: "Trainer", pl_module: "LightningModule") -> None:
        """Give the module the average, for the hooks that keep the best model."""
        for average in self._averages:
            average.pause()

    on_validation_end = on_train_epoch_end

    def on_train_end(self, trainer: "Trainer", pl_module: "LightningModule") -> None:
        """Leave the module with the average."""
        for average in reversed(self._averages):
            average.end_training()

    on_fit_end = on_train_end  # A run that is resumed after its last step does not train.

    def teardown(self, trainer: "Trainer", pl_module: "LightningModule", stage: str) -> None:
        """Leave the module alone from now on, so that a checkpoint is tested as it is."""
        self._averages = []
        if self._hook is not None:
            self._hook.remove()
            self._hook = None

    def on_exception(
        self, trainer: "Trainer", pl_module: "LightningModule", exception: BaseException
    ) -> None:
        """An interrupted run, too, leaves the module with the average."""
        self.on_train_end(trainer, pl_module)
        self.teardown(trainer, pl_module, "fit")
        self._batches.clear()

    def on_validation_start(self, trainer: "Trainer", pl_module: "LightningModule") -> None:
        """Give the module the average, until it is trained again."""
        for average in self._averages:
            average.lend()

    def on_validation_batch_end(
        self,
        trainer: "Trainer",
        pl_module: "LightningModule",
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        """Keep the step's predictions, if it returned them."""
        if isinstance(outputs, Mapping) and "group" in outputs:
            try:
                self._batches[dataloader_idx].append(StepOutputs.read(outputs))
            except InputError as error:
                self._batches[dataloader_idx].append(str(error))

    on_test_batch_end = on_validation_batch_end

    def on_validation_epoch_end(self, trainer: "Trainer", pl_module: "LightningModule") -> None:
        """Log the worst group's metrics over the rows of all processes."""
        stage = "test" if trainer.testing else "val"
        shards = Processes().gather(dict(self._batches))
        self._batches.clear()
        loaders = sorted(set().union(*shards))
        for loader in loaders:
            batches = [batch for shard in shards for batch in shard.get(loader, [])]
            scores = self._scores(trainer, batches)
            suffix = f"/loader_{loader}" if len(loaders) > 1 else ""
            for logged, name in _LOGGED.items():
                key = f"{stage}_{logged}{suffix}"
                if name in scores or _expects(trainer, key):
                    # All processes hold this value, and Lightning warns unless it may join them.
                    pl_module.log(key, scores.get(name, math.nan), sync_dist=True)

    on_test_epoch_end = on_validation_epoch_end

    def _scores(self, trainer: "Trainer", batches: list[Any]) -> dict[str, float]:
        problem = next((batch for batch in batches if isinstance(batch, str)), None)
        if problem is not None and trainer.state.fn != "fit":  # No training is at stake.
            raise InputError(problem)
        if problem is None:
            epoch = Epoch(batches)
            if self._for_decision is not None:
                self._for_decision.append(epoch)
            try:
                scores = epoch.scores(self.by_label)
            except InputError as error:
                problem = str(error)
            else:
                if not trainer.sanity_checking and "worst_group_loss" in scores:
                    self._warn_of_absent_groups(epoch.membership.shape[0])
                return scores
        warn(f"The groups' metrics are missing from this epoch. {problem}")
        return {}

    def _warn_of_absent_groups(self, present: int) -> None:
        for average in self._averages[:1]:
            optimizer = average.optimizer
            n_groups = len(optimizer._algorithm.loss.reader.groups)
            trained = int((optimizer.weights.reshape(n_groups, -1).sum(1) > 0).sum())
            if optimizer.steps and present < trained:
                warn(
                    f"The validation rows have {present} of the {trained} groups that were trained "
                    "on. The worst group is the worst of those."
                )


def _expects(trainer: Any, key: str) -> bool:
    """Whether a figure that is missing must be logged as NaN, which is never the best.

    Otherwise its last value would stand in for it, or whatever monitors it would stop the run.
    """
    watchers = [each for each in trainer.callbacks if getattr(each, "monitor", None) == key]
    for watcher in watchers:
        if hasattr(watcher, "check_finite"):  # EarlyStopping; its patience still runs out.
            watcher.check_finite = False
    scheduled = any(config.monitor == key for config in trainer.lr_scheduler_configs)
    return bool(watchers) or scheduled or key in trainer.callback_metrics


class _AveragedState:
    """Puts copies of the averaged parameters in the module's `state_dict`, even during a step.

    Copies, because a checkpoint may be written after the next step has taken the average back.
    """

    def __init__(self, averages: list[AveragedModel]) -> None:
        self._averages = averages

    def __reduce__(self) -> tuple[Any, ...]:
        return _AveragedState, ([],)  # A copy of the module is not being trained.

    def __call__(self, module: nn.Module, state: dict[str, Any], prefix: str, _: Any) -> None:
        for average in self._averages:
            ids = {id(p) for group in average.optimizer.param_groups for p in group["params"]}
            with average.lent():
                for name, parameter in module.named_parameters(remove_duplicate=False):
                    if id(parameter) in ids and prefix + name in state:
                        state[prefix + name] = parameter.detach().clone()

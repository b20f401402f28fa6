"""A Transformers Trainer whose optimizer is a HedgeOGDOptimizer."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from transformers import Seq2SeqTrainer, TrainerCallback, set_seed

from fairminmax.errors import InputError
from fairminmax.integrations.averaged_model import AveragedModel
from fairminmax.integrations.group_scores import MOST_LOGGED
from fairminmax.integrations.transformers import checkpoints
from fairminmax.integrations.transformers.collator import GroupCollator, numbers_are_names
from fairminmax.integrations.transformers.evaluated_rows import EvaluatedRows
from fairminmax.integrations.transformers.evaluation import EvaluatingTrainer
from fairminmax.integrations.transformers.model_call import is_stock
from fairminmax.integrations.transformers.model_loss import as_outputs
from fairminmax.integrations.transformers.packing import by_row
from fairminmax.integrations.transformers.scoring import count_rows
from fairminmax.optim import HedgeOGDOptimizer
from fairminmax.optim._torch.names import Names
from fairminmax.training.processes import Processes


class MinMaxTrainer(EvaluatingTrainer):
    """A `transformers.Trainer` that minimises the loss of the worst group.

    Each row of the data sets needs a column with its group. The Trainer's usual optimizer and
    learning rate schedule move the parameters, and Hedge weighs the groups. Evaluation and
    checkpoints use the average of the parameters over training, and the model keeps that average,
    or the best checkpoint, when `train` ends.

    Evaluation adds `accuracy`, `worst_group_accuracy` and `worst_group_loss` to the metrics and,
    for up to 30 groups, `group_accuracy/NAME` and `group_loss/NAME`. With a label for each token,
    these are means over the tokens whose label is not -100. Each figure X of `compute_metrics`
    also comes as `group_X/NAME`, `lowest_group_X` and `highest_group_X`.

    Each row's loss is the usual one for the task, and training stops if that differs from the
    model's own loss.

    Args:
        *args: The arguments of `transformers.Trainer`.
        groups: The number of groups, or their names.
        group_column: The column that holds each row's group: a name, an id, None or -1 if it is
            unknown. If groups overlap, a list of names, or a truth value for each group.
        by_label: Cross the groups with the label, if the model gives each row one class.
        weight_column: A column that holds each row's weight within its group.
        minmax_options: Further arguments of `HedgeOGDOptimizer`, such as `{"tradeoff": 0.8}`.
        metrics_by_group: Also call `compute_metrics` on each group's rows.
        **kwargs: The keyword arguments of `transformers.Trainer`. A `compute_loss_func` must
            return one loss for each row or token.

    Examples:
        >>> import tempfile, transformers
        >>> sizes = {"hidden_size": 4, "num_attention_heads": 1, "num_hidden_layers": 0}
        >>> config = transformers.BertConfig(vocab_size=8, **sizes)
        >>> model = transformers.BertForSequenceClassification(config)
        >>> rows = [{"input_ids": [k], "label": k % 2, "group": "ab"[k // 4]} for k in range(8)]
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     args = transformers.TrainingArguments(folder, use_cpu=True, disable_tqdm=True)
        ...     trainer = MinMaxTrainer(model, args, train_dataset=rows, groups=["a", "b"])
        ...     metrics = trainer.predict(rows).metrics
        >>> "test_worst_group_accuracy" in metrics, "test_group_loss/b, label=1" in metrics
        (True, True)
    """

    model_init: Any

    def __init__(
        self,
        *args: Any,
        groups: int | Iterable[Any],
        group_column: str = "group",
        by_label: bool = True,
        weight_column: str | None = None,
        minmax_options: Mapping[str, Any] | None = None,
        metrics_by_group: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        self._refuse_unsupported()
        if (generation := getattr(self.args, "generation_config", None)) is not None:
            self.model.generation_config = Seq2SeqTrainer.load_generation_config(generation)
        self._options = dict(minmax_options or {})
        self._by_label, self._metrics_by_group = by_label, metrics_by_group
        groups = list(groups) if isinstance(groups, Iterator) else groups
        names = Names("groups", groups)
        rows = self.eval_dataset if self.train_dataset is None else self.train_dataset
        rows = next(iter(rows.values())) if isinstance(rows, dict) else rows
        by_name = isinstance(groups, Iterable) and numbers_are_names(groups, rows, group_column)
        self._collator = GroupCollator(
            self.data_collator, group_column, weight_column, names, by_name
        )
        self.data_collator = self._collator
        self._step_labels: Any = None
        self._evaluated = EvaluatedRows()
        if self.compute_loss_func and not self.label_names and not self.can_return_loss:
            self.label_names = ["labels"]  # Or a model that takes none would not be evaluated.
        # These tell the Trainer that `compute_loss` has already divided among accumulated batches.
        self.model_accepts_loss_kwargs = self.loss_is_scaled_for_ga = True
        # First, so that the other callbacks find the averaged model.
        self.callback_handler.callbacks.insert(0, _ShowAverage(self))

    def _refuse_unsupported(self) -> None:
        fsdp = getattr(self.accelerator.state, "fsdp_plugin", None)
        parallel = getattr(self.accelerator, "parallelism_config", None)
        if (
            self.is_deepspeed_enabled
            or self.is_fsdp_xla_enabled
            or (fsdp and fsdp.fsdp_version < 2)
        ):
            raise InputError(
                "MinMaxTrainer does not support DeepSpeed or the first FSDP. To shard the model, "
                "use FSDP2: fsdp_config={'version': 2}."
            )
        if fsdp and (needed := checkpoints.too_old_for_fsdp()):
            raise InputError(f"MinMaxTrainer under FSDP2 needs {' and '.join(needed)}. Upgrade.")
        if any(getattr(parallel, f"{kind}_enabled", False) for kind in ("cp", "sp")):
            raise InputError(
                "MinMaxTrainer needs each row whole on one process. Turn off context and sequence "
                "parallelism."
            )
        if isinstance(self.optimizer, HedgeOGDOptimizer):
            raise InputError(
                "MinMaxTrainer makes the HedgeOGDOptimizer itself. Pass its base optimizer in "
                "`optimizers`, and its other arguments in `minmax_options`."
            )

    @property
    def minmax_optimizer(self) -> HedgeOGDOptimizer:
        """The HedgeOGDOptimizer, which `optimizer` hides in Accelerate's wrapper."""
        self.create_optimizer()
        assert self._average is not None
        return self._average.optimizer

    def create_optimizer(self, *args: Any, **kwargs: Any) -> torch.optim.Optimizer:
        """Make the Trainer's usual optimizer the base of a HedgeOGDOptimizer."""
        base = super().create_optimizer(*args, **kwargs)
        inner = base
        while hasattr(inner, "optimizer"):
            inner = inner.optimizer
        if not isinstance(inner, HedgeOGDOptimizer):
            groups = self._cells().groups.names
            self.optimizer = HedgeOGDOptimizer(self.model, groups, base=base, **self._options)
            self.optimizer.register_load_state_dict_pre_hook(checkpoints.accept_plain_state)
            if self.is_fsdp_enabled:
                self.optimizer.register_state_dict_post_hook(checkpoints.omit_unsharded_average)
            self._average = AveragedModel(self.optimizer, self.model)
        assert self.optimizer is not None
        return self.optimizer

    def train(self, resume_from_checkpoint: Any = None, *args: Any, **kwargs: Any) -> Any:
        """Train as the Trainer does. The model keeps the average, also if training is cut short."""
        model_init, is_trial = self.model_init, (args[0] if args else kwargs.get("trial"))
        if model_init and self._average and not self._average.optimizer.steps and not is_trial:
            # Someone holds the optimizer already, so the new weights go into its model.
            set_seed(self.args.seed)
            self.model.load_state_dict(self.call_model_init().state_dict())
            self.model_init = None
        elif model_init:
            self._known_loss = None
        if self._known_cells is None and not is_stock(self.model):
            self._resumes_uncrossed = checkpoints.was_uncrossed(
                resume_from_checkpoint, self.args.output_dir, self._collator.groups.names
            )
        self._agree(self._cells())
        if self._average is not None:
            self._average.start_training()
        try:
            return super().train(resume_from_checkpoint, *args, **kwargs)
        except BaseException:
            self.is_in_train = False
            if self._average is not None:
                self._average.end_training()
            raise
        finally:
            self.model_init = model_init

    def get_batch_samples(
        self, epoch_iterator: Iterator[Any], num_batches: int, device: torch.device
    ) -> tuple[list[Any], Any]:
        """The batches of one step, and the number of their rows on the average process."""
        batches = list(itertools.islice(epoch_iterator, num_batches))
        with Processes().refusing_together(device):
            for batch in batches:
                self._collator.check(batch)
        batches, self._step_labels = super().get_batch_samples(iter(batches), num_batches, device)
        rows = sum(len(batch[self._collator.group_column]) for batch in batches)
        return batches, self.accelerator.reduce(torch.tensor(float(rows), device=device), "mean")

    def compute_loss(
        self,
        model: nn.Module,
        inputs: Any,
        return_outputs: bool = False,
        num_items_in_batch: Any = None,
    ) -> Any:
        """The groups' weighted loss in training, and the plain mean loss in evaluation."""
        score = self._train_batch if model.training else self._evaluate_batch
        loss, outputs = score(model, inputs, num_items_in_batch)
        if not isinstance(outputs, Mapping):  # The Trainer takes the first of a tuple for the loss.
            outputs = (loss, *(each for each in outputs if getattr(each, "ndim", 1)))
        return (loss, outputs) if return_outputs else loss

    def _train_batch(self, model: nn.Module, batch: Any, step_rows: Any) -> tuple[Tensor, Any]:
        optimizer = self.minmax_optimizer
        assert self._average is not None
        self._average.start_step()
        inputs, group, weight = self._split(batch)
        labels = self._labels(inputs)
        call = self._loss.call(self.model, model, inputs, labels)
        with Processes().refusing_together(self.args.device):
            n_sequences = count_rows(inputs, labels, group)
            losses, task, auxiliary = self._loss.scored(call, n_sequences, self._step_labels)
            values, mask = by_row(losses, inputs, n_sequences if group is None else len(group))
            label = labels if "tags" in self._options else self._class_ids(labels)
            if (odd := self._odd_labels(labels)) is not None:
                raise InputError(
                    f"A training row has the label {labels.flatten()[odd][0].item()}, which is no "
                    "class of the model. Label it -100 to leave it out, or pass by_label=False."
                )
        if task is not None and label is None and self._by_label:
            self._warn_if_uncrossed(task.n_classes)
        if weight is not None:
            mask = weight.to(mask.device).reshape(-1, *[1] * (mask.ndim - 1)) * mask
        loss = optimizer.weighted_loss(values, group, weight=mask, label=label) + auxiliary
        if step_rows is not None:
            loss = loss * (len(values) / step_rows).to(loss)
        return loss, as_outputs(call.outputs)

    def save_model(self, *args: Any, **kwargs: Any) -> None:
        """Save the averaged model."""
        with self._averaged():
            super().save_model(*args, **kwargs)

    def _save_optimizer_and_scheduler(self, output_dir: str) -> None:
        with self._averaged():  # Under FSDP, this saves the model once more.
            super()._save_optimizer_and_scheduler(output_dir)
        if self.is_fsdp_enabled and self._average is not None:
            checkpoints.save_sharded_iterate(self._average, output_dir)

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        super()._load_optimizer_and_scheduler(checkpoint)
        if self.is_fsdp_enabled and self._average is not None and checkpoint is not None:
            checkpoints.load_sharded_iterate(self._average, checkpoint)

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        """Log as the Trainer does, with the groups' weights beside the training loss."""
        if "loss" in logs and len(names := self.minmax_optimizer.group_names) <= MOST_LOGGED:
            weights = self.minmax_optimizer.weights.tolist()
            logs |= {f"group_weight/{name}": weights[k] for k, name in enumerate(names)}
        super().log(logs, *args, **kwargs)


class _ShowAverage(TrainerCallback):
    """Tells the averaged model where in its loop the Trainer is."""

    def __init__(self, trainer: MinMaxTrainer) -> None:
        self._trainer = trainer

    @property
    def _average(self) -> AveragedModel:
        assert self._trainer._average is not None
        return self._trainer._average

    def on_step_begin(self, *_: Any, **__: Any) -> None:
        self._average.start_step()

    on_epoch_begin = on_step_begin

    def on_step_end(self, *_: Any, **__: Any) -> None:
        self._average.end_step()

    def on_epoch_end(self, *_: Any, **__: Any) -> None:
        self._average.pause()

    def on_train_end(self, args: Any, state: Any, *_: Any, **__: Any) -> None:
        holds_the_best = args.load_best_model_at_end and state.best_model_checkpoint
        self._average.end_training(adopt=not holds_the_best)

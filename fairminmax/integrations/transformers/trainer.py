"""A Transformers Trainer whose optimizer is a HedgeOGDOptimizer."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from transformers import Trainer, TrainerCallback

from fairminmax._support.warning import warn
from fairminmax.errors import InputError
from fairminmax.integrations.averaged_model import AveragedModel
from fairminmax.integrations.transformers import losses as row_losses
from fairminmax.integrations.transformers.collator import GroupCollator
from fairminmax.integrations.transformers.group_scores import MOST_LOGGED, group_scores
from fairminmax.optim import HedgeOGDOptimizer
from fairminmax.optim._torch.names import GroupReader, Names

# Half precision rounds a loss by less than this share.
_SAME_LOSS = 0.02


class MinMaxTrainer(Trainer):
    """A `transformers.Trainer` that minimises the loss of the worst group.

    Each row of the data sets needs a column with its group. The Trainer's usual optimizer and
    learning rate schedule move the parameters, and Hedge weighs the groups. Evaluation and
    checkpoints use the average of the parameters over training, and the model keeps that average,
    or the best checkpoint, when `train` ends.

    Evaluation adds `accuracy`, `worst_group_accuracy` and `worst_group_loss` to the metrics and,
    for up to 30 groups, `group_accuracy/NAME` and `group_loss/NAME`. With a label for each token,
    these are means over the tokens whose label is not -100.

    Args:
        *args: The arguments of `transformers.Trainer`.
        groups: The number of groups, or their names.
        group_column: The column that holds each row's group: a name, an id, None or -1 if it is
            unknown, or a truth value for each group if groups overlap.
        by_label: Cross the groups with the label, if the model gives each row one class.
        weight_column: A column that holds each row's weight within its group.
        minmax_options: Further arguments of `HedgeOGDOptimizer`, such as `{"tradeoff": 0.8}`.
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

    model: Any  # The Trainer has one from its constructor on.
    _signature_columns: Any

    def __init__(
        self,
        *args: Any,
        groups: int | Iterable[Any],
        group_column: str = "group",
        by_label: bool = True,
        weight_column: str | None = None,
        minmax_options: Mapping[str, Any] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        if self.is_deepspeed_enabled or self.is_fsdp_enabled:
            raise InputError(
                "MinMaxTrainer does not support DeepSpeed or FSDP. Train on several processes "
                "with torchrun alone, or use HedgeOGDOptimizer with FSDP in a loop of your own."
            )
        if isinstance(self.optimizer, HedgeOGDOptimizer):
            raise InputError(
                "MinMaxTrainer makes the HedgeOGDOptimizer itself. Pass its base optimizer in "
                "`optimizers`, and its other arguments in `minmax_options`."
            )
        self._options = dict(minmax_options or {})
        if by_label and (classes := row_losses.class_names(self.model)):
            self._options.setdefault("classes", classes)
        names = Names("groups", groups)
        # The collator turns each row's group into its position among these names.
        self._groups = names.names
        self._cells = GroupReader(self._groups, self._options.get("classes"))
        self._group_column, self._weight_column = group_column, weight_column
        self.data_collator = GroupCollator(self.data_collator, group_column, weight_column, names)
        self._average: AveragedModel | None = None
        self._loss_checked = False
        self._evaluated: list[tuple[Tensor, ...]] = []
        self._last_losses: row_losses.Losses | None = None
        # These tell the Trainer that `compute_loss` has already divided among accumulated batches.
        self.model_accepts_loss_kwargs = self.loss_is_scaled_for_ga = True
        # First, so that the other callbacks find the final model when training ends.
        self.callback_handler.callbacks.insert(0, _AtTrainEnd(self._keep_final_model))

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
            self.optimizer = HedgeOGDOptimizer(self.model, self._groups, base=base, **self._options)
            self._average = AveragedModel(self.optimizer)
        assert self.optimizer is not None
        return self.optimizer

    def _set_signature_columns_if_needed(self) -> None:
        """The Trainer drops every column that is not named here."""
        super()._set_signature_columns_if_needed()
        ours = {self._group_column, self._weight_column} - {None, *self._signature_columns}
        self._signature_columns += ours

    def get_batch_samples(
        self, epoch_iterator: Iterator[Any], num_batches: int, device: torch.device
    ) -> tuple[list[Any], Any]:
        """The batches of one step, and the number of their rows on the average process."""
        batches, _ = super().get_batch_samples(epoch_iterator, num_batches, device)
        for column in filter(None, (self._group_column, self._weight_column)):
            if any(column not in batch for batch in batches):
                raise InputError(
                    f"The training rows have no column {column!r}; they have {list(batches[0])}. "
                    "Keep it when you tokenize, or name yours as group_column or weight_column."
                )
        rows = torch.tensor(float(sum(len(batch[self._group_column]) for batch in batches)))
        return batches, self.accelerator.reduce(rows.to(device), "mean")

    def compute_loss(
        self,
        model: nn.Module,
        inputs: Any,
        return_outputs: bool = False,
        num_items_in_batch: Any = None,
    ) -> Any:
        """The groups' weighted loss in training, and the plain mean loss in evaluation."""
        inputs = dict(inputs)
        group, weight = inputs.pop(self._group_column, None), inputs.pop(self._weight_column, None)
        labels = self._labels(inputs)
        outputs, losses = self._forward(model, inputs, labels)
        if not model.training:
            self._last_losses, loss = losses, losses.mean()
        else:
            if losses.mask is not None and weight is not None:
                weight = weight.reshape(-1, *[1] * (losses.mask.ndim - 1)) * losses.mask
            loss = self.minmax_optimizer.weighted_loss(
                losses.losses,
                group,
                weight=losses.mask if weight is None else weight,
                label=self._class_ids(labels),
            )
            loss = loss + row_losses.auxiliary_loss(self.model, outputs)
            if num_items_in_batch is not None:
                loss = loss * (len(losses.losses) / num_items_in_batch).to(loss)
        if not isinstance(outputs, Mapping):  # The Trainer takes the first of a tuple for the loss.
            outputs = (loss, *(each for each in outputs if getattr(each, "ndim", 1)))
        return (loss, outputs) if return_outputs else loss

    def _labels(self, inputs: Mapping[str, Any]) -> Any:
        names = self.label_names or ["labels"]
        if any(name not in inputs for name in names) or (names[1:] and not self.compute_loss_func):
            raise InputError(
                f"MinMaxTrainer needs one column of labels. The model takes {names}, and the batch "
                f"has {list(inputs)}. For several columns, pass a compute_loss_func that takes "
                "them as a tuple and returns one loss for each row."
            )
        return tuple(inputs[name] for name in names) if names[1:] else inputs[names[0]]

    def _class_ids(self, labels: Any) -> Tensor | None:
        """What the groups are crossed with. A row labelled -100 is masked, so any class will do."""
        if self._cells.classes is None:
            return None
        if labels.numel() != len(labels):
            raise InputError(
                "Each row has several labels, so the groups cannot be crossed with the label. Give "
                'the model problem_type="multi_label_classification", or pass by_label=False.'
            )
        return labels.reshape(-1).clamp_min(0)  # type: ignore[no-any-return]

    def _forward(
        self, model: nn.Module, inputs: dict[str, Any], labels: Any
    ) -> tuple[Any, row_losses.Losses]:
        if self._loss_checked and row_losses.predicts_next_token(self.model):
            inputs.pop("labels", None)  # Spares a second softmax over the whole vocabulary.
        outputs = model(**inputs)
        outputs = (outputs,) if isinstance(outputs, Tensor) else outputs
        if self.compute_loss_func is not None:
            given = self.compute_loss_func(outputs, labels, num_items_in_batch=None)
            return outputs, row_losses.own_losses(given, labels)
        smoothing, logits = self.args.label_smoothing_factor, row_losses.logits_of(outputs)
        losses = row_losses.unreduced_losses(self.model, logits, labels, smoothing)
        if not self._loss_checked and not smoothing:
            _check_same_loss(
                outputs, losses.mean() + row_losses.auxiliary_loss(self.model, outputs)
            )
        self._loss_checked = True
        return outputs, losses

    def prediction_step(self, model: nn.Module, inputs: Any, *args: Any, **kwargs: Any) -> Any:
        """Predict as the Trainer does, and keep each row's loss for the groups' metrics."""
        inputs = self._prepare_inputs(dict(inputs))
        group, weight = inputs.pop(self._group_column, None), inputs.pop(self._weight_column, None)
        self._last_losses = None
        result = super().prediction_step(model, inputs, *args, **kwargs)
        if group is not None and self._last_losses is not None:
            sums = self._last_losses.row_sums() * (1 if weight is None else weight[:, None])
            labels = self._class_ids(self._labels(inputs))
            slots = self._cells.slots("group", group, labels, None, group.device)
            assert slots is not None
            class_ids = group.new_zeros(len(group), dtype=torch.long) if labels is None else labels
            rows = sums, slots - 1 if slots.ndim == 1 else slots, class_ids.long()
            self._evaluated.append(
                tuple(each.cpu() for each in self.accelerator.gather_for_metrics(rows))
            )
        return result

    def evaluation_loop(self, dataloader: Any, description: str, *args: Any, **kwargs: Any) -> Any:
        """Evaluate the averaged model, and add the groups' metrics."""
        self._evaluated = []
        with self._averaged():
            output: Any = super().evaluation_loop(dataloader, description, *args, **kwargs)
        prefix = args[2] if len(args) > 2 else kwargs.get("metric_key_prefix", "eval")
        if self._evaluated:
            sums, group_ids, class_ids = (
                torch.cat(column).numpy() for column in zip(*self._evaluated, strict=True)
            )
            scores = group_scores(sums, group_ids, class_ids, self._cells.group_names)
            for name, value in scores.items():
                output.metrics.setdefault(f"{prefix}_{name}", value)
        elif description == "Evaluation":
            warn(
                f"The evaluation rows have no labels or no column {self._group_column!r}, so the "
                "groups' metrics are missing. Keep both columns when you tokenize."
            )
        return output

    def save_model(self, *args: Any, **kwargs: Any) -> None:
        """Save the averaged model."""
        with self._averaged():
            super().save_model(*args, **kwargs)

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        """Log as the Trainer does, with the groups' weights beside the training loss."""
        if "loss" in logs and len(names := self._cells.group_names) <= MOST_LOGGED:
            weights = self.minmax_optimizer.weights.tolist()
            logs |= {f"group_weight/{name}": weights[k] for k, name in enumerate(names)}
        super().log(logs, *args, **kwargs)

    def train(self, *args: Any, **kwargs: Any) -> Any:
        """Train as the Trainer does, and keep the average or the best checkpoint."""
        if self._average is not None:
            self._average.start_training()
        return super().train(*args, **kwargs)

    def _keep_final_model(self) -> None:
        assert self._average is not None
        holds_the_best = self.args.load_best_model_at_end and self.state.best_model_checkpoint
        self._average.end_training(adopt=not holds_the_best)

    def _averaged(self) -> AbstractContextManager[None]:
        return self._average.lent() if self._average and self.is_in_train else nullcontext()


class _AtTrainEnd(TrainerCallback):
    def __init__(self, action: Callable[[], None]) -> None:
        self._action = action

    def on_train_end(self, *_: Any, **__: Any) -> None:
        self._action()


def _check_same_loss(outputs: Any, ours: Tensor) -> None:
    own = outputs.get("loss") if isinstance(outputs, Mapping) else outputs[0]
    if isinstance(own, Tensor) and own.ndim == 0 and abs(own - ours) > _SAME_LOSS * abs(ours):
        warn(
            f"The model's own loss is {own.item():.4g}, but the usual loss for its labels, which "
            f"MinMaxTrainer trains on, is {ours.item():.4g}. To train on the model's, pass a "
            "compute_loss_func that returns it for each row or token."
        )

"""Evaluation by group. Whatever cannot be measured gives a warning, and never stops training."""

import re
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from transformers import Seq2SeqTrainer

from fairminmax._support.warning import warn
from fairminmax.errors import InputError
from fairminmax.integrations.averaged_model import AveragedModel
from fairminmax.integrations.group_scores import for_decision
from fairminmax.integrations.tasks import row_sums
from fairminmax.integrations.transformers.evaluated_rows import EvaluatedRows, rows_of
from fairminmax.integrations.transformers.model_call import ModelCall
from fairminmax.integrations.transformers.model_loss import as_outputs, without_labels
from fairminmax.integrations.transformers.packing import by_row
from fairminmax.integrations.transformers.scoring import ScoringTrainer, count_rows

_OUR_METRIC = re.compile(r"accuracy$|(worst_|lowest_|highest_)?group_")


class EvaluatingTrainer(ScoringTrainer):
    """Evaluates the averaged model, and adds the groups' figures to the metrics."""

    _average: AveragedModel | None = None
    _metrics_by_group: bool
    _evaluated: EvaluatedRows
    _batch_rows: int | None = None
    _batch_figures: tuple[Tensor | None, Tensor | None, str | None]

    # Generation is borrowed, since inheriting it would demand Seq2SeqTrainingArguments of all.
    _pad_tensors_to_max_len = Seq2SeqTrainer._pad_tensors_to_max_len

    def evaluate(
        self,
        eval_dataset: Any = None,
        ignore_keys: list[str] | None = None,
        metric_key_prefix: str = "eval",
        **generation: Any,
    ) -> dict[str, float]:
        """Evaluate as the Trainer does. Under `predict_with_generate`, the rest is `generate`'s."""
        passed_on = self._set_generation(generation)
        sets = self.eval_dataset if eval_dataset is None else eval_dataset
        with self._averaged():  # Around the callbacks too.
            if generation and isinstance(sets, dict):
                metrics: dict[str, float] = {}
                for name, rows in sets.items():
                    prefix = f"{metric_key_prefix}_{name}"
                    metrics |= self.evaluate(rows, ignore_keys, prefix, **generation)
                return metrics
            return super().evaluate(eval_dataset, ignore_keys, metric_key_prefix, **passed_on)

    def predict(
        self,
        test_dataset: Any,
        ignore_keys: list[str] | None = None,
        metric_key_prefix: str = "test",
        **generation: Any,
    ) -> Any:
        """Predict as the Trainer does. Under `predict_with_generate`, the rest is `generate`'s."""
        passed_on = self._set_generation(generation)
        return super().predict(test_dataset, ignore_keys, metric_key_prefix, **passed_on)

    def fit_decision(self, eval_dataset: Any = None, **options: Any) -> nn.Module:
        """The module that turns the model's logits into the answers best for the worst group.

        Args:
            eval_dataset: Labelled rows that were not trained on; by default the Trainer's own.
            **options: Those of `fairminmax.fit_decision`, such as `tradeoff` or `require`.
        """
        from fairminmax.training.decision_layer import fit_decision

        dataset = self.eval_dataset if eval_dataset is None else eval_dataset
        if dataset is None or isinstance(dataset, dict):
            raise InputError("fit_decision needs one set of validation rows. Pass it eval_dataset.")
        kept = self.compute_metrics, self.preprocess_logits_for_metrics
        self.compute_metrics = self.preprocess_logits_for_metrics = None
        try:
            output = self.evaluation_loop(self.get_test_dataloader(dataset), "Prediction", False)
        finally:
            self.compute_metrics, self.preprocess_logits_for_metrics = kept
        logits, labels, rows = output.predictions, output.label_ids, self._evaluated.rows
        logits = logits[0] if isinstance(logits, tuple) else logits
        if not rows or not isinstance(labels, np.ndarray) or labels.size != len(rows):
            raise InputError(
                "fit_decision needs rows with one class each, and with the column "
                f"{self._collator.group_column!r}."
            )
        if self._collator.weight_column is not None:
            options.setdefault("sample_weight", [row.weight for row in rows])
        group = for_decision(self._evaluated.membership(len(self._collator.groups)))
        return fit_decision(logits, labels.reshape(-1), group, **options).to(self.args.device)

    def evaluation_loop(self, dataloader: Any, description: str, *args: Any, **kwargs: Any) -> Any:
        """Evaluate the averaged model, and add the groups' metrics."""
        cells = self._cells(getattr(dataloader, "dataset", None))
        self._agree(cells)
        evaluated = self._evaluated = EvaluatedRows()
        compute_metrics = self.compute_metrics
        if compute_metrics and self._metrics_by_group and not self.args.batch_eval_metrics:
            self.compute_metrics = evaluated.by_group(compute_metrics, cells.groups.names)
        try:
            with self._averaged():
                output: Any = super().evaluation_loop(dataloader, description, *args, **kwargs)
        finally:
            self.compute_metrics = compute_metrics
        prefix = args[2] if len(args) > 2 else kwargs.get("metric_key_prefix", "eval")
        watched = f"eval_{(self.args.metric_for_best_model or '').removeprefix('eval_')}"
        scores, users = {}, evaluated.users_scores
        if evaluated.labelled:
            scores = evaluated.scores(cells)
            self._warn_of_groups(compare=description == "Evaluation")
        elif description == "Evaluation":
            warn(
                f"The evaluation rows have no labels or no column {self._collator.group_column!r}, "
                "so the groups' metrics are missing. Keep both columns when you tokenize."
            )
        # Only the metric that chooses the best model says which way is worse.
        metric = watched.removeprefix(f"{prefix}_").removeprefix("eval_").split("worst_group_")[-1]
        worst = f"{'lowest' if self.args.greater_is_better else 'highest'}_group_{metric}"
        if worst in users:
            users[f"worst_group_{metric}"] = users[worst]
        if self._generates and "lowest_group_accuracy" in users:  # Theirs is of generated text.
            scores = {name: value for name, value in scores.items() if "accuracy" not in name}
        for name, value in (users | scores).items():
            output.metrics.setdefault(f"{prefix}_{name}", value)
        ours = watched.startswith(f"{prefix}_") and _OUR_METRIC.match(watched[len(prefix) + 1 :])
        if ours and self.is_in_train and watched not in output.metrics:
            warn(f"{watched} could not be measured, so this checkpoint cannot be the best.")
            output.metrics[watched] = float("nan")  # The Trainer would stop without it.
        return output

    def prediction_step(
        self, model: nn.Module, inputs: Any, prediction_loss_only: bool, *args: Any, **kwargs: Any
    ) -> Any:
        """Predict as the Trainer does, and keep each row's figures for the groups' metrics."""
        inputs, group, weight = self._split(self._prepare_inputs(dict(inputs)))
        self._batch_rows = None if group is None else len(group)
        self._batch_figures = None, None, None
        if self._generates and not prediction_loss_only:

            def forward(**given: Any) -> Any:
                count = self._get_num_items_in_batch([given], self.args.device)
                loss, outputs = self.compute_loss(model, given, True, count)
                return {**outputs, "loss": loss} if isinstance(outputs, Mapping) else outputs

            step: Any = Seq2SeqTrainer.prediction_step
            result = step(self, forward, inputs, False, *args, **kwargs)
        else:
            result = super().prediction_step(model, inputs, prediction_loss_only, *args, **kwargs)
        if group is not None:
            rows = rows_of(group, weight, *self._batch_figures)
            self._evaluated.rows += self.accelerator.gather_for_metrics(
                rows, use_gather_object=True
            )
        return result

    def _evaluate_batch(self, model: nn.Module, batch: Any, n_labels: Any) -> tuple[Tensor, Any]:
        """The plain mean loss and the outputs. Each row's figures are left in `_batch_figures`."""
        inputs, _, _ = self._split(batch)
        labels, nan = self._labels(inputs), torch.tensor(torch.nan, device=self.args.device)
        if (odd := self._odd_labels(labels)) is not None and "labels" in inputs:
            # The model's own loss would fail on them, and on a GPU for good.
            labels = inputs["labels"] = labels.masked_fill(odd.view_as(labels), 0)
        try:
            call = self._loss.call(self.model, model, inputs, labels)
        except (IndexError, RuntimeError, ValueError) as error:
            try:
                outputs = model(**without_labels(inputs))
            except Exception:
                raise error from None
            self._batch_figures = None, None, f"The model failed on their labels: {error}"
            return nan, as_outputs(outputs)
        outputs, n_sequences = as_outputs(call.outputs), count_rows(inputs, labels, None)
        try:
            losses, task, _ = self._loss.scored(call, n_sequences, n_labels)
            hits, n_rows = None if task is None else task.hits(), self._batch_rows or n_sequences
            sums = row_sums(by_row(losses, inputs, n_rows), hits and by_row(hits, inputs, n_rows))
            class_ids = self._class_ids(labels)
        except (IndexError, RuntimeError, ValueError, InputError) as error:
            self._batch_figures = None, None, str(error)
            own = ModelCall(self.model, inputs, labels, outputs, call.parts).own_loss
            return nan if own is None or self.compute_loss_func else own.mean(), outputs
        if odd is not None:
            sums[odd.cpu(), 1::2] = torch.nan
        self._batch_figures = sums, class_ids, None
        return losses.mean() if odd is None else nan, outputs

    def _warn_of_groups(self, *, compare: bool) -> None:
        rows, names = self._evaluated.rows, self._collator.groups.names
        if count := sum(row.groups is None for row in rows):
            warn(f"{self._collator.unlisted_group()} No group's figures cover {count} such rows.")
        if compare and self._average is not None and self._average.optimizer.steps:
            trained = self._average.optimizer.weights.reshape(len(names), -1).sum(1).tolist()
            present = {k for row in rows if row.sums and row.sums[0] for k in row.groups or ()}
            absent = [name for k, name in enumerate(names) if trained[k] and k not in present]
            if absent and present:
                warn(
                    f"The evaluation rows have none of {len(absent)} of the groups that were "
                    f"trained on, such as {absent[0]!r}. The worst group is that of the others."
                )

    @property
    def _generates(self) -> bool:
        return bool(getattr(self.args, "predict_with_generate", False))

    def _set_generation(self, options: dict[str, Any]) -> dict[str, Any]:
        """Keep the options for `generate`. Return those that the next class in line takes."""
        if isinstance(self, Seq2SeqTrainer) or not hasattr(self.args, "predict_with_generate"):
            return options
        self._gen_kwargs = dict(options)
        if options.get("max_length") is None and options.get("max_new_tokens") is None:
            self._gen_kwargs["max_length"] = getattr(self.args, "generation_max_length", None)
        if options.get("num_beams") is None:
            self._gen_kwargs["num_beams"] = getattr(self.args, "generation_num_beams", None)
        return {}

    def _averaged(self) -> AbstractContextManager[None]:
        return self._average.lent() if self._average and self.is_in_train else nullcontext()

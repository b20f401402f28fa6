"""One call of a model, and the usual losses that it could have computed."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from fairminmax.integrations.tasks import (
    IGNORED,
    Classes,
    Regression,
    RowValues,
    SoftClasses,
    Task,
    YesOrNo,
    next_tokens,
    widened,
)

SAME_TOKEN, NEXT_TOKEN = "cross-entropy", "cross-entropy of the next token"


def transformer_of(model: nn.Module) -> Any:
    """The model beneath any adapters and compilation."""
    inner: Any = getattr(model, "_orig_mod", model)
    return inner.get_base_model() if hasattr(inner, "get_base_model") else inner


def is_stock(model: nn.Module) -> bool:
    """Whether Transformers itself wrote the model's forward pass."""
    return bool(type(transformer_of(model)).forward.__module__.startswith("transformers.models."))


def setting(model: nn.Module, name: str) -> Any:
    return getattr(getattr(transformer_of(model), "config", None), name, None)


@contextmanager
def leaving_no_trace(model: nn.Module) -> Iterator[None]:
    """Forward passes within the block change no BatchNorm, setting or random number."""
    modes = [(module, module.training) for module in model.modules()]
    problem = setting(model, "problem_type")  # A model sets it from the first labels it sees.
    model.eval()
    try:
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            yield
    finally:
        for module, training in modes:
            module.training = training
        if setting(model, "problem_type") != problem:
            transformer_of(model).config.problem_type = problem


@dataclass
class ModelCall:
    """What `model` was given and what it returned. `parts` devices each computed a part."""

    model: nn.Module
    inputs: Mapping[str, Any]
    labels: Any
    outputs: Any
    parts: int = 1

    @property
    def own_loss(self) -> Tensor | None:
        if isinstance(self.outputs, Mapping):
            loss = self.outputs.get("loss")
            return loss if isinstance(loss, Tensor) else None
        first = self.outputs[0]
        of_parts = self.parts > 1 and len(self.outputs) > 1
        return first if isinstance(first, Tensor) and first.ndim <= of_parts else None

    @property
    def predictions(self) -> list[Tensor]:
        """The tensors returned beside the loss, the logits first."""
        outputs, loss = self.outputs, self.own_loss
        if isinstance(outputs, Mapping):
            outputs = [outputs.get("logits"), *(outputs[k] for k in outputs if k != "logits")]
        return [t for t in outputs if isinstance(t, Tensor) and t.ndim and t is not loss]

    @property
    def auxiliary_loss(self) -> Tensor | float:
        """The load-balancing term of a mixture of experts, which belongs to no row."""
        term = self.outputs.get("aux_loss") if isinstance(self.outputs, Mapping) else None
        model, name = transformer_of(self.model), "router_aux_loss_coef"
        config = getattr(model, "config", None)
        for owner in (model, config, getattr(config, "text_config", None)):
            if isinstance(term, Tensor) and hasattr(owner, name):
                return getattr(owner, name) * term.mean()  # type: ignore[no-any-return]
        return 0.0

    def tasks(self, shifts: bool | None) -> dict[str, Task]:
        """Every usual task that fits the shapes, by the name of its loss, the likeliest first."""
        if not (predictions := self.predictions):
            return {}
        logits, labels = predictions[0], self.labels
        if isinstance(labels, tuple):
            return _spans(predictions, labels)
        if not isinstance(labels, Tensor) or not labels.ndim or len(labels) != len(logits):
            return {}
        labels = labels.to(logits.device)
        if labels.numel() == logits.numel():
            return self._same_shape(logits, labels.reshape(logits.shape))
        if labels.is_floating_point():
            return {}
        if setting(self.model, "ctc_loss_reduction") and (logits.ndim, labels.ndim) == (3, 2):
            return {"CTC loss": _Transcripts(logits, labels, self)}
        if (logits.ndim, labels.ndim) == (3, 2):
            return self._tokens(logits, labels, shifts)
        if (logits.ndim, labels.ndim) == (4, 3) and labels.shape != logits.shape[:-1]:
            return {"cross-entropy of each pixel": self._pixels(logits, labels)}
        if labels.numel() == logits.shape[:-1].numel():
            return {SAME_TOKEN: Classes(logits, labels.reshape(logits.shape[:-1]))}
        return {}

    def _same_shape(self, logits: Tensor, labels: Tensor) -> dict[str, Task]:
        squares: dict[str, Task] = {"squared error": Regression(logits, labels)}
        binary: dict[str, Task] = {"binary cross-entropy": YesOrNo(logits, labels)}
        problem = setting(self.model, "problem_type")
        if logits.numel() == len(logits):
            return binary | squares if problem == "multi_label_classification" else squares | binary
        soft: dict[str, Task] = {"cross-entropy with soft labels": SoftClasses(logits, labels)}
        return squares | binary | soft if problem == "regression" else binary | squares | soft

    def _tokens(self, logits: Tensor, labels: Tensor, shifts: bool | None) -> dict[str, Task]:
        if (added := logits.shape[1] - labels.shape[1]) < 0:
            return {}
        labels = F.pad(labels, (added, 0), value=IGNORED)  # Prompt tuning puts its tokens first.
        given = self.inputs.get("shift_labels")
        following = given if getattr(given, "shape", None) == labels.shape else next_tokens(labels)
        same: dict[str, Task] = {SAME_TOKEN: Classes(logits, labels)}
        shifted: dict[str, Task] = {NEXT_TOKEN: Classes(logits, following)}  # type: ignore[arg-type]
        if shifts is None or added:
            model = transformer_of(self.model)
            generates = hasattr(model, "can_generate") and model.can_generate()
            shifts = generates and not setting(model, "is_encoder_decoder")
        return shifted | same if shifts else same | shifted

    def _pixels(self, logits: Tensor, labels: Tensor) -> Task:
        logits = F.interpolate(logits, labels.shape[-2:], mode="bilinear", align_corners=False)
        ignored = setting(self.model, "semantic_loss_ignore_index")
        if ignored is not None:
            labels = labels.long().masked_fill(labels == ignored, IGNORED)
        return Classes(logits.movedim(1, -1), labels)


def shifts_labels(model: nn.Module, inputs: Mapping[str, Any]) -> bool | None:
    """Whether the model scores each position against the next label; None if it does not tell.

    A new model's loss is much the same either way. But given only the first position's label, one
    that shifts has nothing left to score.
    """
    labels = inputs.get("labels")
    if not isinstance(labels, Tensor) or labels.ndim != 2 or labels.shape[1] < 2:
        return None
    if labels.is_floating_point() or "shift_labels" in inputs:
        return None
    if setting(model, "is_encoder_decoder") or setting(model, "problem_type"):
        return None
    first = torch.full_like(labels, IGNORED)
    first[:, 0] = labels.max().clamp_min(0)
    try:
        with leaving_no_trace(model):
            outputs = model(**{**inputs, "labels": first})
    except Exception:  # The real call will say what is wrong, if anything is.
        return None
    loss = None if isinstance(outputs, Tensor) else ModelCall(model, {}, None, outputs).own_loss
    return None if loss is None else not bool(loss.sum() > 0)


class _Spans(Classes):
    """The first and the last position of an answer."""

    def reduced(self, losses: RowValues) -> Tensor:
        totals = losses.values.detach().masked_fill(~losses.mask, 0).sum(0)
        return (totals / losses.mask.sum(0)).mean()


def _spans(predictions: list[Tensor], labels: tuple[Any, ...]) -> dict[str, Task]:
    logits = predictions[:2]
    if len(labels) != 2 or len(logits) != 2 or logits[0].shape != logits[1].shape:
        return {}
    rows = len(logits[0])
    if logits[0].ndim != 2 or not all(isinstance(e, Tensor) and e.numel() == rows for e in labels):
        return {}
    ends = torch.stack([end.reshape(rows) for end in labels], 1).to(logits[0].device).clamp_min(0)
    ends = ends.masked_fill(ends >= logits[0].shape[1], IGNORED)  # The answer was cut off.
    return {"cross-entropy of the answer's ends": _Spans(torch.stack(logits, 1), ends)}


@dataclass
class _Transcripts(Task):
    """Speech, scored by connectionist temporal classification."""

    call: ModelCall

    def losses(self) -> RowValues:
        model, blank = self.call.model, setting(self.call.model, "pad_token_id") or 0
        spoken = self.labels >= 0
        if hasattr(transformer_of(model), "_get_subsampling_output_length"):
            spoken &= self.labels != blank  # Parakeet and its kin pad the labels with blanks.
        with torch.backends.cudnn.flags(enabled=False):
            losses = F.ctc_loss(
                widened(self.logits).log_softmax(-1).transpose(0, 1),
                self.labels[spoken].clamp_max(self.logits.shape[-1] - 1),
                self._frames(),
                spoken.sum(1),
                blank=blank,
                reduction="none",
                zero_infinity=bool(setting(model, "ctc_zero_infinity")),
            )
        losses = losses.masked_fill((self.labels >= self.logits.shape[-1]).any(1), torch.nan)
        return RowValues.whole(losses if self._sums else losses / spoken.sum(1).clamp_min(1))

    def reduced(self, losses: RowValues) -> Tensor:
        return losses.mean() * (len(losses.values) if self._sums else 1)

    @property
    def _sums(self) -> bool:
        return bool(setting(self.call.model, "ctc_loss_reduction") == "sum")

    def _frames(self) -> Tensor:
        """How many of each row's outputs are not padding."""
        model, mask = transformer_of(self.call.model), self.call.inputs.get("attention_mask")
        for name in ("_get_feat_extract_output_lengths", "_get_subsampling_output_length"):
            if mask is not None and hasattr(model, name):
                return getattr(model, name)(mask.sum(-1)).long()  # type: ignore[no-any-return]
        return torch.full(self.logits.shape[:1], self.logits.shape[1])

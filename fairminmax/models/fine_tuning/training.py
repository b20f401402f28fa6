"""Training a text or image backbone itself for the worst group."""

import hashlib
import math
import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
import torch
from numpy.typing import NDArray
from safetensors import SafetensorError
from safetensors.torch import load_file, save_file
from torch import Tensor, nn

from fairminmax._support.arguments import whole_number
from fairminmax._support.files import atomic_file
from fairminmax.data.batch_loader import batch_loader
from fairminmax.encoders.backbones.backbone import Backbone
from fairminmax.encoders.backbones.encoder import BackboneEncoder
from fairminmax.encoders.encoder import Progress
from fairminmax.errors import InputError
from fairminmax.models.fine_tuning.backbone_classifier import BackboneClassifier, warm_up
from fairminmax.models.fine_tuning.rows import Rows, starting_classifier
from fairminmax.optim import HedgeOGDOptimizer
from fairminmax.training.loop import seeded_torch, train_model
from fairminmax.training.processes import Processes, joined_processes, usable_device

E = TypeVar("E", bound=BackboneEncoder)
Base = Callable[[Iterable[nn.Parameter]], torch.optim.Optimizer]

BATCH_SIZE = 32  # Over all processes.
_PASSES = 3
ROUNDS = 4  # Each ends with validation and a checkpoint. A long run has more.
_STEPS_BETWEEN_CHECKPOINTS = 1000
# Part of a checkpoint's name. Change it only with the training itself: it orphans all checkpoints.
_METHOD = "0.1.0"


def fine_tune(
    encoder: E,
    X: Any,
    labels: NDArray[Any],
    group_ids: NDArray[Any],
    group_names: Sequence[str],
    *,
    training: NDArray[Any],
    validation: NDArray[Any],
    sample_weight: NDArray[Any] | None = None,
    seed: int = 0,
    checkpoint_dir: str | os.PathLike[str] | None = None,
    log_dir: str | os.PathLike[str] | None = None,
    max_steps: int | None = None,
    base: Base | None = None,
    progress: Progress | None = None,
) -> E:
    """Train an encoder's backbone with `HedgeOGDOptimizer`, and return a copy that uses it.

    Under `torchrun` every process makes this call, and all get the same encoder.

    Args:
        encoder: A fitted `TextEncoder` or `ImageEncoder`. It is left as it is.
        X: The DataFrame that holds the encoder's column.
        labels: Each row's class id.
        group_ids: Each row's group id, or an N x K membership matrix. Training rows with the id
            -1, or in no group, form one more group for each class.
        group_names: The name of each group.
        training: The positions of the rows to train on.
        validation: The positions of the rows whose worst group chooses the weights to keep.
        sample_weight: Each row's weight within its group.
        seed: Decides the batches and dropout.
        checkpoint_dir: A folder from which the same call resumes. Files are named by a hash of
            the rows and options, so different runs can share it.
        log_dir: A folder for the TensorBoard dashboard.
        max_steps: The most steps. The default is three passes over the training rows.
        base: A function from parameters to an optimizer, in place of AdamW.
        progress: Called with the stage of the work and the fraction of it that is done.
    """
    encoder.pinned_source()  # Refuses an encoder that has no network, before any work is done.
    rows = Rows.of(encoder.items(X), labels, group_ids, group_names, sample_weight)
    training, validation = (rows.with_weight(part) for part in (training, validation))
    if not len(training):
        raise InputError("There are no rows to fine-tune on. Mark fewer rows as validation rows.")
    steps = math.ceil(_PASSES * len(training) / BATCH_SIZE)
    if max_steps is not None:
        steps = min(steps, whole_number("max_steps", max_steps, 1))
    with (
        joined_processes(usable_device(encoder.device)) as device,
        seeded_torch(seed, device),
    ):
        run = _Run(encoder, X, rows, training, validation, steps, seed, base, device, progress)
        run = run if checkpoint_dir is None else run.as_begun_in(Path(checkpoint_dir).expanduser())
        return cast(E, run.encoder.with_weights(run.tuned_weights(checkpoint_dir, log_dir)))


@dataclass
class _Run:
    encoder: BackboneEncoder
    X: Any
    rows: Rows
    training: NDArray[np.int64]
    validation: NDArray[np.int64]
    steps: int
    seed: int
    base: Base | None
    device: torch.device
    progress: Progress | None

    def as_begun_in(self, folder: Path) -> "_Run":
        """This run; or, if release 0.2 began it, the run with that release's features."""
        from fairminmax._compat.backbones import as_in_release_0_2

        begun = Processes().on_first(lambda: {path.stem for path in folder.glob("fine-tuning-*")})
        if not begun or self._name() in begun:
            return self
        released = replace(self, encoder=as_in_release_0_2(self.encoder))
        return released if released._name() in begun else self

    def tuned_weights(self, checkpoint_dir: Any, log_dir: Any) -> dict[str, Tensor]:
        """Train or resume. A finished run leaves only its weights, and is not trained again."""
        processes, name = Processes(), self._name()
        if len(set(processes.gather(name))) > 1:
            raise InputError(
                "The processes were given different rows or seeds to fine-tune with. Give all of "
                "them the same data and the same random_state."
            )
        if checkpoint_dir is None:
            return self._train(None, log_dir)
        folder = Path(checkpoint_dir).expanduser()
        checkpoint, finished = folder / f"{name}.pt", folder / f"{name}.safetensors"
        weights = processes.on_first(lambda: _finished_weights(finished))
        if weights is None:
            weights = self._train(checkpoint, log_dir)
            processes.on_first(lambda: _finish(weights, finished, checkpoint))
        return weights

    def _name(self) -> str:
        """A hash of all that decides the result, apart from the number of processes."""
        rows, base = self.rows, self.base and self.base([nn.Parameter(torch.zeros(1, 1))])
        options = (_METHOD, self.encoder.fingerprint(), self.steps, self.seed, base)
        digest = hashlib.sha256(repr((*options, list(rows.group_names))).encode())
        digest.update(b"".join(self.encoder.content_hashes(rows.items)))
        for array in (rows.labels, rows.group_ids, rows.weights, self.training, self.validation):
            digest.update(b"|" if array is None else array.tobytes() + b"|")
        return f"fine-tuning-{digest.hexdigest()[:16]}"

    def _train(self, checkpoint: Path | None, log_dir: Any) -> dict[str, Tensor]:
        from fairminmax.reporting.tensorboard.dashboard import Dashboard

        rows, training, validation = self.rows, self.training, self.validation
        model = starting_classifier(self.encoder, self.X, rows, training, self.seed).to(self.device)
        if checkpoint is None or not checkpoint.exists():
            self._read_every_row(model.backbone)
        # Validation should cost a small part of a round, however many rows it has.
        longest_round = max(_STEPS_BETWEEN_CHECKPOINTS, 4 * len(validation) // BATCH_SIZE)
        rounds = min(self.steps, max(ROUNDS, math.ceil(self.steps / longest_round)))
        steps_in_round = self.steps // rounds
        optimizer = self._optimizer(model, rounds * steps_in_round)

        fetch, size = rows.fetcher(model.backbone), math.ceil(BATCH_SIZE / Processes().count)
        # Overlapping groups cannot be balanced without changing each other's make-up.
        balance = rows.group_ids[training] if rows.group_ids.ndim == 1 else None
        batches = batch_loader(
            fetch, training, size, shuffle=True, balance=balance, batches=steps_in_round, shard=True
        )
        with ExitStack() as stack:
            dashboard = log_dir and stack.enter_context(Dashboard(optimizer, log_dir, every=10))
            train_model(
                model,
                optimizer,
                batches,
                batch_loader(fetch, validation, 2 * size, shard=True) if len(validation) else None,
                epochs=rounds,
                signal="error",
                min_count="auto",
                seed=self.seed,
                checkpoint=checkpoint,
                dashboard=dashboard or None,
            )
        return model.tuned_weights()

    def _optimizer(self, model: BackboneClassifier, steps: int) -> HedgeOGDOptimizer:
        trainable = [parameter for parameter in model.parameters() if parameter.requires_grad]
        base = model.adamw() if self.base is None else self.base(trainable)
        optimizer = HedgeOGDOptimizer(model, self.rows.group_names, base=base)
        if self.base is None:
            warm_up(optimizer, steps)
        if (progress := self.progress) is not None:
            optimizer.register_step_post_hook(
                lambda *_: progress("Fine-tuning", optimizer.steps / steps)
            )
        return optimizer

    def _read_every_row(self, backbone: Backbone) -> None:
        """Find an image that is damaged past its header now, and not hours into training."""
        done = 0
        for positions, _ in backbone.batches(self.rows.items, self.device):
            done += len(positions)
            if self.progress is not None:
                self.progress("Reading the rows", done / len(self.rows.items))


def _finished_weights(path: Path) -> dict[str, Tensor] | None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        return load_file(path) if path.exists() else None
    except (OSError, SafetensorError) as error:
        raise InputError(
            f"The checkpoint {path} cannot be used ({error}). Delete it if it is damaged, or "
            "choose a checkpoint folder that can be written."
        ) from None


def _finish(weights: dict[str, Tensor], finished: Path, checkpoint: Path) -> None:
    with atomic_file(finished) as scratch:
        save_file({name: value.cpu().contiguous() for name, value in weights.items()}, scratch)
    checkpoint.unlink(missing_ok=True)

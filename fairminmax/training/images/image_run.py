"""A whole run of an image classifier: train or resume, test, and write the results."""

import json
import os
from collections.abc import Callable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from safetensors.torch import save_file

from fairminmax._support.files import atomic_file
from fairminmax._support.warning import warn
from fairminmax.data.grouped_data import GroupedData, GroupedDataset
from fairminmax.data.images.image_files import ImageFiles
from fairminmax.encoders.encoder import Progress
from fairminmax.encoders.image.networks import build_network
from fairminmax.errors import InputError
from fairminmax.estimator.classifier import MinMaxClassifier
from fairminmax.estimator.saving import save_model
from fairminmax.evaluation.group_results import GroupMetrics
from fairminmax.evaluation.metrics import group_metrics
from fairminmax.training.history import History
from fairminmax.training.images import image_training
from fairminmax.training.images.image_training import ImageSettings
from fairminmax.training.logits import evaluate_model
from fairminmax.training.loop import seeded_torch
from fairminmax.training.processes import Processes, joined_processes, usable_device

_FREE_ON_RESUMING = {"epochs", "patience", "workers"}


def train_image_classifier(
    data: GroupedData,
    out: str | os.PathLike[str],
    settings: ImageSettings | None = None,
    *,
    device: str | torch.device | None = None,
    resume: bool = False,
    image_column: str | None = None,
    data_options: Mapping[str, Any] | None = None,
    on_epoch: Callable[[History], None] | None = None,
    progress: Progress | None = None,
) -> tuple[History, dict[str, GroupMetrics]]:
    """Train every layer of an image classifier for its worst group, and test it group by group.

    Use this for a network with no pretraining, or to choose the learning rate and the batches
    yourself. `MinMaxClassifier(image=...)` needs no settings. Both run under `torchrun`.

    Args:
        data: The images, as `load_image_folder` and the other loaders return them.
        out: The folder for the weights, `results.json`, the checkpoint and the dashboard.
        settings: The architecture and the options of training.
        device: Where to train. The default is a GPU if there is one.
        resume: Go on from the checkpoint in `out`, if there is one.
        image_column: If given, also fit a `MinMaxClassifier` on the trained network's features,
            and save it in `out/model` for `load_model`. It reads paths from a column of this name.
            The images must be files that were loaded without a `transform` of your own.
        data_options: How `data` was loaded, as JSON values. A resumed run must give the same.
        on_epoch: Called with the history after each epoch.
        progress: Called with the stage of the work and the fraction of it that is done.

    Returns:
        The history, and the test metrics of the "network" and of the "saved model", where there
        are any. Under `torchrun`, only the first process tests and writes.

    Examples:
        >>> import tempfile
        >>> labels = torch.tensor([0, 1] * 4)
        >>> images = labels.view(-1, 1, 1, 1) * torch.ones(8, 3, 8, 8)
        >>> rows = GroupedDataset(images, labels, labels)
        >>> data = GroupedData(rows, rows, rows, ["dark", "light"], ["night", "day"], (3, 8, 8))
        >>> settings = ImageSettings(epochs=1, steps=10, batch_size=8)
        >>> with tempfile.TemporaryDirectory() as out:
        ...     history, tests = train_image_classifier(data, out, settings)
        >>> tests["network"].worst_group_accuracy
        1.0
    """
    from fairminmax.reporting.tensorboard.dashboard import Dashboard

    settings, out = settings or ImageSettings(), Path(out).expanduser()
    if image_column is not None and not isinstance(data.train.inputs, ImageFiles):
        raise InputError("image_column needs images that are read from files. Leave it out.")
    options = {**(data_options or {}), **asdict(settings)}
    fixed = {name: value for name, value in options.items() if name not in _FREE_ON_RESUMING}

    with joined_processes(usable_device(device)) as device:
        processes, shape, n_classes = Processes(), data.input_shape, len(data.class_names)
        with seeded_torch(settings.seed, device):
            name, pretrained = settings.architecture, settings.pretrained
            model = build_network(name, shape, n_classes, pretrained=pretrained).to(device)
        processes.on_first(lambda: _claim_folder(out, fixed, resume))
        optimizer = image_training.hedge_optimizer(model, data, settings)
        if progress is not None and processes.rank == 0:
            steps = settings.epochs * image_training.steps_in_epoch(data, settings)
            optimizer.register_step_post_hook(
                lambda *_: progress("Training", optimizer.steps / steps)
            )
        with Dashboard(optimizer, out, every=10, settings=fixed) as dashboard:
            history = image_training.fit(
                model,
                optimizer,
                data,
                settings,
                checkpoint=out / "checkpoint.pt",
                dashboard=dashboard,
                on_epoch=on_epoch if processes.rank == 0 else None,
            )
    tests: dict[str, GroupMetrics] = {}
    if processes.rank != 0:
        return history, tests

    with atomic_file(out / "model.safetensors") as scratch:
        save_file({name: value.contiguous() for name, value in model.state_dict().items()}, scratch)
    if len(data.test):
        batches = image_training.in_order(data.test, settings)
        tests["network"] = evaluate_model(model, batches, data.group_names)
    results = {
        "architecture": settings.architecture,
        "input_shape": data.input_shape,
        "class_names": data.class_names,
        "history": vars(history),
        "test": tests["network"].to_dict() if tests else None,
    }
    _write_json(out / "results.json", results)
    if image_column is not None:
        try:
            tests |= _save_estimator(data, out, settings, image_column, progress)
        except InputError as error:  # The network is trained and saved, and that stands.
            warn(f"No model for load_model was written to {out / 'model'}. {error}")
    return history, tests


def _claim_folder(out: Path, options: dict[str, Any], resume: bool) -> None:
    """Record the run's options in `out`, unless that would spoil another run."""
    if not (out / "checkpoint.pt").exists():
        _write_json(out / "options.json", options)
        return
    if not resume:
        raise InputError(
            f"{out} holds a run already. Add --resume (resume=True), or choose another --out."
        )
    try:
        earlier = dict(json.loads((out / "options.json").read_text(encoding="utf-8")))
    except (OSError, TypeError, ValueError):
        raise InputError(f"options.json in {out} is lost or damaged. Use another --out.") from None
    for name, value in json.loads(json.dumps(options)).items():
        if earlier.get(name) != value:
            raise InputError(
                f"The run in {out} had {name}={earlier.get(name)}, not {value}. Resume it with "
                "its own options, or choose another --out."
            )


def _write_json(path: Path, content: Any) -> None:
    with atomic_file(path) as scratch:
        scratch.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")


def _save_estimator(
    data: GroupedData, out: Path, settings: ImageSettings, column: str, progress: Progress | None
) -> dict[str, GroupMetrics]:
    """The network in `out` becomes a backbone, and the validation images make the decision."""

    def table(*parts: GroupedDataset) -> tuple[pd.DataFrame, Any, Any]:
        paths = [str(part.inputs.folder / name) for part in parts for name in part.inputs.names]
        labels = np.array(data.class_names)[torch.cat([part.labels for part in parts]).numpy()]
        groups = np.array(data.group_names)[torch.cat([part.groups for part in parts]).numpy()]
        return pd.DataFrame({column: paths}), labels, groups

    X, labels, groups = table(data.train, data.validation)
    validation = np.arange(len(X)) >= len(data.train) if len(data.validation) else None
    estimator = MinMaxClassifier(
        image=column,
        backbone=str(out),
        by_label=False,  # The loaders have crossed the groups with the label already.
        min_group_size=1,  # Every group had a weight while the network was trained.
        tradeoff=settings.tradeoff,
        random_state=settings.seed % 2**32,
    )
    estimator.fit(X, labels, sensitive_features=groups, validation=validation, progress=progress)
    save_model(estimator, out / "model", overwrite=True)
    if not len(data.test):
        return {}
    X, labels, groups = table(data.test)
    return {"saved model": group_metrics(labels, estimator.predict(X), groups)}

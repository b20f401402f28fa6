"""A fitted estimator on disk: safetensors and JSON, so that loading runs no code."""

import hashlib
import json
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
from safetensors import SafetensorError
from sklearn.utils.validation import check_is_fitted

from fairminmax._support.files import read_together, staged_folder
from fairminmax._support.format_versions import check_format_version
from fairminmax._support.state import from_json, from_state, to_json, to_state
from fairminmax._version import __version__
from fairminmax.encoders.backbones.bundle import BUNDLE, find_backbones, write_bundle
from fairminmax.errors import InputError
from fairminmax.estimator.classifier import MinMaxClassifier
from fairminmax.estimator.fitted import FORMAT_VERSION, FittedModel
from fairminmax.models import KINDS, kind_of

DESCRIPTION, TENSORS = MODEL_FILES = "model.json", "model.safetensors"


def save_model(
    estimator: MinMaxClassifier,
    folder: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    keep_held_out: bool = False,
    bundle: bool = False,
) -> None:
    """Write `model.json` and `model.safetensors` into `folder`, both or neither.

    Of your own module only the tensors are saved, and of a `FrozenEstimator` nothing: give either
    to `load_model` again. A `base` is not recorded. Any other scikit-learn classifier needs pickle.

    Args:
        estimator: A fitted `MinMaxClassifier`.
        folder: Where to write. It is made if need be.
        overwrite: Whether to replace a model that is already there.
        keep_held_out: Store each held-out row's probabilities, label and group too, which
            `with_requirements` needs. They are people's records.
        bundle: Copy the backbone's files into the folder too, so that it predicts with no network.

    Examples:
        >>> import tempfile
        >>> model = MinMaxClassifier(max_steps=12).fit([[0.0], [1.0]], ["no", "yes"])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save_model(model, folder)
        ...     load_model(folder).predict([[1.0]]).tolist()
        ['yes']
    """
    if not isinstance(estimator, MinMaxClassifier):
        raise InputError(f"save_model takes a MinMaxClassifier, not a {type(estimator).__name__}.")
    check_is_fitted(estimator)
    options = estimator.get_params(deep=False) | {"model": kind_of(estimator.model).name}
    options |= dict.fromkeys(["base", "log_dir", "checkpoint_dir", "device"])
    if isinstance(estimator.random_state, np.random.RandomState):
        options["random_state"] = None
    fitted = estimator._fitted
    if not keep_held_out:
        fitted = replace(fitted, held_out_rows=None, held_out_joint=None, evidence=None)
    fitted = replace(fitted, predictor=fitted.predictor.portable())
    names = (*MODEL_FILES, BUNDLE) if bundle else MODEL_FILES
    with staged_folder(folder, names, overwrite, "pass overwrite=True") as scratch:
        if bundle:
            write_bundle(fitted.predictor.encoder.others, scratch)
        _write(options, fitted, scratch)


def _write(options: dict[str, Any], fitted: FittedModel, folder: Path) -> None:
    arrays: dict[str, Any] = {}
    described = to_json({"options": options, "model": to_state(fitted)}, arrays)
    content = safetensors.numpy.save(arrays)
    description = {
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "tensors_sha256": hashlib.sha256(content).hexdigest(),
        **described,
    }
    (folder / TENSORS).write_bytes(content)
    (folder / DESCRIPTION).write_text(json.dumps(description, indent=1) + "\n", "ascii")


def load_model(
    folder: str | os.PathLike[str],
    *,
    model: Any = None,
    backbone: str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | None = None,
) -> MinMaxClassifier:
    """Read what `save_model` or `fairminmax train` wrote, in this or any earlier release.

    Args:
        folder: The folder, or either of its two files.
        model: If the estimator had your own module or a `FrozenEstimator`, the same again.
        backbone: A folder with a copy of the model's backbone, to read in place of the original.
            A model of texts and images takes a list.

    Examples:
        >>> import tempfile
        >>> model = MinMaxClassifier(max_steps=12).fit([[0.0], [1.0]], ["no", "yes"])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save_model(model, folder)
        ...     load_model(folder).classes_.tolist()
        ['no', 'yes']
    """
    folder = Path(folder).expanduser()
    if folder.name in MODEL_FILES and not folder.is_dir():
        folder = folder.parent
    estimator = _read(folder, model)
    find_backbones(estimator._fitted.predictor.encoder.others, folder, backbone)
    return estimator


def _read(folder: Path, model: Any) -> MinMaxClassifier:
    remedy = (
        "Give the folder that `fairminmax train` or save_model wrote, with both files unedited."
    )
    try:
        text, content = read_together(folder, MODEL_FILES)
    except OSError as error:
        raise InputError(f"Cannot read {error.filename}: {error.strerror}. {remedy}") from None
    try:
        saved = json.loads(text)
        check_format_version(folder, saved["format_version"], FORMAT_VERSION)
        if hashlib.sha256(content).hexdigest() != saved["tensors_sha256"]:
            raise ValueError(f"{TENSORS} is not the file that {DESCRIPTION} was saved with")
        if saved["format_version"] < FORMAT_VERSION:
            from fairminmax._compat.saved_models import upgraded

            return _estimator(upgraded(saved, content), model)
        return _estimator(from_json(saved, safetensors.numpy.load(content)), model)
    except InputError:
        raise
    except (
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        RuntimeError,
        SafetensorError,
    ) as error:
        cause = f"{DESCRIPTION} lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"The model in {folder} is damaged: {cause}. {remedy}") from error


def _estimator(saved: dict[str, Any], model: Any) -> MinMaxClassifier:
    options, kinds = saved["options"], {kind.name: kind for kind in KINDS}
    if unknown := sorted(options.keys() - vars(MinMaxClassifier())):
        raise InputError(
            f"This model has the option {unknown[0]}, which fairminmax {__version__} does not "
            "know. Upgrade fairminmax to open it."
        )
    options["model"] = kinds[options["model"]].brought_again(model)
    options["hidden_layer_sizes"] = tuple(options["hidden_layer_sizes"])
    fitted: FittedModel = from_state(FittedModel, saved["model"])
    predictor = fitted.predictor.given(options["model"], len(fitted.coders.labels.classes))
    return MinMaxClassifier(**options)._use(replace(fitted, predictor=predictor))

"""A model's backbones beside its own files, or wherever else the user keeps them."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from fairminmax._support.warning import warn
from fairminmax.encoders.backbones.encoder import BackboneEncoder, backbone_encoders
from fairminmax.encoders.encoder import Encoder
from fairminmax.errors import InputError

BUNDLE = "bundled-backbone"


def write_bundle(encoders: Iterable[Encoder], model_folder: Path) -> None:
    """Copy each backbone's files. It pins them too, so store the encoders afterwards."""
    for encoder in _with_files(encoders):
        encoder.source = encoder.pinned_source().with_files()
        encoder.source.copy_to(_place(encoder, model_folder))


def find_backbones(encoders: Iterable[Encoder], model_folder: Path, given: Any) -> None:
    """Let a loaded model's encoders read any folders that are `given`, or else the bundle."""
    readers = _with_files(encoders)
    for encoder in readers:
        if (bundled := _place(encoder, model_folder)).is_dir():
            encoder.source = replace(encoder.pinned_source(), copy=str(bundled.resolve()))
    for folder in given if isinstance(given, list | tuple) else filter(None, [given]):
        _give(readers, Path(folder).expanduser())


def _give(readers: Sequence[BackboneEncoder], given: Path) -> None:
    """To the encoder whose files it holds. One that knows its files is asked first."""
    refusals = []
    for encoder in sorted(readers, key=lambda each: each.pinned_source().files is None):
        try:
            encoder.source = source = encoder.pinned_source().read_from(given)
        except InputError as refusal:
            refusals.append(refusal)
            continue
        if source.files is None and source.origin != "folder":
            warn(
                f"The model recorded no hash of its backbone, so {given} cannot be checked. "
                f"It must hold {source.name}, at the revision {source.revision}."
            )
        return
    raise refusals[0] if refusals else InputError("This model reads no backbone. Leave it out.")


def _with_files(encoders: Iterable[Encoder]) -> list[BackboneEncoder]:
    return [e for e in backbone_encoders(encoders) if e.source and e.source.origin != "saved"]


def _place(encoder: BackboneEncoder, model_folder: Path) -> Path:
    """Named by its content, so that what an earlier model left there is never taken for it."""
    return model_folder / BUNDLE / f"{encoder.kind}-{encoder.pinned_source().identity[:12]}"

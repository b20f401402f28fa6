"""Fine-tuned weights, put back into a network whose library may have renamed its layers."""

from collections.abc import Mapping
from dataclasses import dataclass
from importlib.metadata import PackageNotFoundError, version
from typing import TYPE_CHECKING, Any, Self

from fairminmax.errors import InputError

if TYPE_CHECKING:
    from fairminmax.encoders.backbones.backbone import Backbone


@dataclass(frozen=True)
class TunedNames:
    """What is known of the names under which weights were tuned.

    Attributes:
        in_files: What the backbone's files, which never change, call each tensor.
        libraries: The libraries that named them, as pip takes them.
    """

    in_files: Mapping[str, str]
    libraries: str

    @classmethod
    def of(cls, backbone: "Backbone") -> Self:
        return cls(backbone.file_names, " ".join(filter(None, map(_pinned, backbone.libraries))))


def _pinned(library: str) -> str | None:
    try:
        return f"{library}=={version(library)}"
    except PackageNotFoundError:
        return None


def load_tuned(backbone: "Backbone", weights: Mapping[str, Any], names: TunedNames | None) -> None:
    import torch

    state, today = backbone.state_dict(), {file: n for n, file in backbone.file_names.items()}
    for name, value in weights.items():
        found = today.get(names.in_files.get(name, "")) if names else None
        if found is None and name not in state:
            # Release 0.2 recorded no names. Most were the files' own, after our prefix.
            ending = "." + name.removeprefix("network.").removeprefix("model.")
            alike = [now for file, now in today.items() if f".{file}".endswith(ending)]
            found = alike[0] if len(alike) == 1 else None
        place = found or name
        if place not in state or state[place].shape != value.shape:
            library = " and ".join(backbone.libraries)
            remedy = f"Run pip install {names.libraries}" if names else "Go back to that version"
            raise InputError(
                f"The backbone was fine-tuned with another version of {library}, and this one has "
                f"no layer for its weight {name}. {remedy}, or fit the model again."
            )
        state[place] = torch.tensor(value)
    backbone.load_state_dict(state)

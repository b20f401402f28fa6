"""Where a backbone's weights come from, pinned so that a saved model finds the same ones."""

import hashlib
import json
import re
import shutil
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, Self

from fairminmax._support.extras import require
from fairminmax.encoders.backbones import hub
from fairminmax.encoders.backbones.load_errors import GIVE_A_COPY, loading
from fairminmax.encoders.backbones.model_files import file_hash, files_in, model_files, weight_files
from fairminmax.errors import InputError

# Raise this when preprocessing or pooling changes. A fitted model goes on with its own method.
METHOD = 2


@dataclass(frozen=True)
class BackboneSource:
    """A backbone's name, with the exact version that was used.

    Attributes:
        origin: The Hugging Face "hub", a local "folder", "torchvision", or "saved" if the encoder
            holds all the weights itself.
        name: The repository, the folder's absolute path, or the architecture.
        revision: The commit, a hash of the folder's files, or the name of torchvision's weights.
            For "saved" it is the side of the images, in pixels.
        method: The version of preprocessing and pooling. Release 0.2 had 1.
        files: The SHA-256 of each file that is loaded, by its relative path, once it is known.
        copy: A folder with the same files, which is read in place of the origin while it exists.
    """

    origin: Literal["hub", "folder", "torchvision", "saved"]
    name: str
    revision: str
    method: int = 1
    files: Mapping[str, str] | None = None
    copy: str | None = None

    @classmethod
    def find(cls, name: str, extra: str) -> Self:
        """Pin a local folder, or a repository on the hub written as `name` or `name@revision`."""
        folder = Path(name).expanduser()
        if (folder / "config.json").is_file():
            source = cls("folder", str(folder.resolve()), "", METHOD)
            files = source._hashes()
            return replace(source, revision=_digest(files), files=files)
        if folder.is_absolute() or not re.fullmatch(r"\w[\w.-]*(/[\w.-]+)?(@\S+)?", name):
            raise InputError(
                f"The backbone {name!r} is not a folder that holds config.json. Give the folder "
                "that save_pretrained wrote, or a name such as 'owner/model'."
            )
        return cls.on_hub(name, extra)

    @classmethod
    def on_hub(cls, name: str, extra: str) -> Self:
        """Pin a repository, even if a local folder has its name."""
        repository, _, revision = name.partition("@")
        require("huggingface_hub", extra, f"The backbone {name}")
        with loading(name):
            commit = hub.snapshot(repository, revision or None).name
        return cls("hub", repository, commit, METHOD).with_files()

    @property
    def identity(self) -> str:
        """A hash of the weights and settings, wherever they lie."""
        if self.origin == "hub" and self.files and self.method > 1:
            return _digest(self.files)
        return _digest({"" if self.origin == "folder" else self.name: self.revision})

    def with_files(self) -> Self:
        """This source with its `files`, which torchvision's and earlier releases' lack at first."""
        if self.files is not None or self.origin == "saved":
            return self
        if self.origin == "folder" or self._has_copy:
            self.folder()
        return replace(self, files=self._hashes())

    def folder(self) -> Path:
        """A local folder that holds the files that the model was fitted with, or else an error.

        The libraries are given this path and never a name, which another folder could shadow.
        """
        folder = self._place()
        if self.files is None and self.origin == "folder":
            from fairminmax._compat.backbones import folder_hash

            changed = None if folder_hash(folder) == self.revision else "its files differ"
        else:
            changed = self._change_in(folder)
        if changed:
            cached = self.origin == "hub" and not self._has_copy
            remedy = "Delete that folder to download it again" if cached else "Put its files back"
            raise InputError(
                f"The backbone in {folder} is gone, or has changed since the model was fitted: "
                f"{changed}. {remedy}, or {GIVE_A_COPY}, or fit the model again."
            )
        return folder

    def read_from(self, folder: Path) -> Self:
        """This source with `folder` as its `copy`, if that holds the right files."""
        if not folder.is_dir():
            raise InputError(f"The backbone {folder} is not a folder. Give a copy of {self.name}.")
        moved = replace(self, copy=str(folder.resolve()))
        try:
            moved.folder()
        except InputError:
            reason = moved._change_in(folder) or "its files differ"
            raise InputError(
                f"{folder} is not the backbone that the model was fitted with: {reason}. Give a "
                f"copy of {self.name}"
                + f" at the commit {self.revision}" * (self.origin == "hub")
                + "."
            ) from None
        return moved

    def copy_to(self, target: Path) -> None:
        """Write all that `read_from` needs. The `files` must be known."""
        folder = self.folder()
        for file in self.files or ():
            (target / file).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(folder / file, target / file)

    @property
    def _has_copy(self) -> bool:
        return self.copy is not None and Path(self.copy).is_dir()

    def _place(self) -> Path:
        if self.copy is not None and self._has_copy:
            return Path(self.copy)
        if self.origin == "torchvision":
            return Path(require("torch.hub", "vision", self.name).get_dir())
        if self.origin != "hub":
            return Path(self.name).absolute()
        require("huggingface_hub", "text", f"The backbone {self.name}")
        with loading(self.name):
            files = self.files or hub.files_to_load(self.name, self.revision)
            return hub.snapshot(self.name, self.revision, files)

    def _hashes(self) -> dict[str, str]:
        folder = self._place()
        with loading(self.name):
            if self.origin == "torchvision":
                models = require("torchvision.models", "vision", f"The backbone {self.name}")
                weights = models.get_model_weights(self.name)[self.revision]
                files = [f"checkpoints/{weights.url.rpartition('/')[2]}"]
                if not (folder / files[0]).exists():
                    weights.get_state_dict(progress=False, check_hash=True)
            else:
                files = model_files(files_in(folder), folder.joinpath)
            return {file: file_hash(folder / file) for file in files}

    def _change_in(self, folder: Path) -> str | None:
        if self.files is None:
            return None
        if self.origin == "torchvision" and not self._has_copy:
            return None  # torchvision fetches its file, and checks it by the hash in its name.
        for file, expected in self.files.items():
            if not (folder / file).is_file():
                return f"{file} is missing"
            if file_hash(folder / file) != expected:
                return f"{file} differs"
        if self.origin == "folder":  # A new file of weights may be loaded in place of the old.
            present = [name for name in files_in(folder) if "/" not in name]
            added = (name for name in weight_files(present) if name not in self.files)
            return next((f"{name} has been added" for name in added), None)
        return None


@dataclass(frozen=True)
class BackboneFolder:
    """A source's checked files, as a loader reads them."""

    source: BackboneSource
    path: Path

    def has(self, file: str) -> bool:
        """Whether the model has that file. One that came after it was fitted does not count."""
        files = self.source.files
        return (self.path / file).is_file() if files is None else file in files

    def read_json(self, file: str) -> Any:
        """The content of one of the files, or None if there is no such file."""
        return json.loads((self.path / file).read_bytes()) if self.has(file) else None

    def from_pretrained(self, loader: Any, **options: Any) -> Any:
        """Load with one of transformers' Auto classes, never running the repository's own code."""
        return loader.from_pretrained(str(self.path), trust_remote_code=False, **options)


def _digest(files: Mapping[str, str]) -> str:
    return hashlib.sha256(repr(sorted(files.items())).encode()).hexdigest()

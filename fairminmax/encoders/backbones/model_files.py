"""Which of a folder's or a repository's files decide what its network computes."""

import hashlib
import json
from collections.abc import Callable, Collection
from fnmatch import fnmatchcase
from pathlib import Path

MODULES = "modules.json"  # In it, sentence-transformers lists the folders of further layers.

# The libraries load the first of these kinds that a folder has.
_WEIGHTS = (
    "model.safetensors",
    "model*-of-*.safetensors",
    "pytorch_model*.bin",
    "*model.pth",
    "*.safetensors",
    "*.pth",
    "*.pth.tar",
    "*.bin",
)
_SETTINGS = (
    "*.json",
    "*.txt",
    "*.model",
    "*.spm",
    "*.codes",
    "*.tiktoken",
    "*.tokenizer",
    "adapter_*",
)
# What training leaves beside a model.
_RECORDS = "*results*", "trainer_state*", "training_args*", "rng_state*", "optimizer*", ".*"


def model_files(names: Collection[str], path_of: Callable[[str], Path]) -> list[str]:
    """Those of the files that are loaded. `names` are relative paths, and `path_of` fetches one."""
    modules = json.loads(path_of(MODULES).read_bytes()) if MODULES in names else ()
    chosen = []
    for folder in {"", *(module["path"] for module in modules)}:
        inside = [name for name in names if name.rpartition("/")[0] == folder]
        chosen += _matching(inside, *_SETTINGS) + weight_files(inside)
    return sorted(set(chosen))


def weight_files(names: Collection[str]) -> list[str]:
    """The weights that would be loaded, among the files of one folder."""
    return next(filter(None, (_matching(names, kind) for kind in _WEIGHTS)), [])


def _matching(names: Collection[str], *patterns: str) -> list[str]:
    def matches(name: str, patterns: Collection[str]) -> bool:
        return any(fnmatchcase(name.rpartition("/")[2], pattern) for pattern in patterns)

    return sorted(n for n in names if matches(n, patterns) and not matches(n, _RECORDS))


def files_in(folder: Path) -> list[str]:
    """The relative paths of the files in a folder and in the folders that it holds."""
    paths = (*folder.glob("*"), *folder.glob("*/*"))
    return [path.relative_to(folder).as_posix() for path in paths if path.is_file()]


def file_hash(path: Path) -> str:
    """The SHA-256 of the file's content."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()

"""A repository on the Hugging Face hub as a local folder, whether or not the hub can be reached."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from fairminmax._support.warning import warn
from fairminmax.encoders.backbones.load_errors import UnreachableHubError
from fairminmax.encoders.backbones.model_files import MODULES, files_in, model_files, weight_files

_SECONDS_TO_WAIT_FOR_A_LISTING = 10


def snapshot(repository: str, revision: str | None, files: Iterable[str] = ()) -> Path:
    """The cache's folder of that revision, named by its commit, once it holds these files."""
    import huggingface_hub as hub

    folder = Path(hub.hf_hub_download(repository, "config.json", revision=revision)).parent
    for file in files:
        try:
            hub.hf_hub_download(repository, file, revision=folder.name)
        except hub.errors.LocalEntryNotFoundError:
            raise UnreachableHubError.of(repository, file) from None
    return folder


def files_to_load(repository: str, commit: str) -> list[str]:
    """The model's files: of all that the hub lists, or without the hub, of those in the cache."""
    import huggingface_hub as hub

    folder = snapshot(repository, commit)
    try:
        found = hub.model_info(repository, revision=commit, timeout=_SECONDS_TO_WAIT_FOR_A_LISTING)
    except Exception:  # The HTTP clients share no base class.
        return _cached_files(repository, folder)
    names = [file.rfilename for file in found.siblings or ()]
    if MODULES not in names:
        with suppress(hub.errors.EntryNotFoundError):  # The cache then knows it offline, too.
            hub.hf_hub_download(repository, MODULES, revision=commit)
    return model_files(names, lambda file: snapshot(repository, commit, [file]) / file)


def _cached_files(repository: str, folder: Path) -> list[str]:
    import huggingface_hub as hub

    files = model_files(files_in(folder), folder.joinpath)
    if not weight_files(files):
        raise UnreachableHubError.of(repository)
    reads_text = any("tokenizer" in file or "vocab" in file for file in files)
    if reads_text and hub.try_to_load_from_cache(repository, MODULES, revision=folder.name) is None:
        warn(
            f"The hub cannot be reached, so it is not known whether {repository} has a {MODULES}. "
            "It is read as a plain model. If it is a sentence-transformers model, fit once with a "
            "network connection, to get its own pooling."
        )
    return files

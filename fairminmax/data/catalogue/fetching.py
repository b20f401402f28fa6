"""Finding a data set's file: on a local path, in the cache, or by download."""

import gzip
import hashlib
import os
import socket
import tempfile
import time
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from threading import Thread
from typing import IO, Any
from urllib.parse import urlsplit
from urllib.request import getproxies

from fairminmax._support.cache import cache_folder
from fairminmax._support.files import atomic_file
from fairminmax.errors import InputError

BUNDLED = Path(__file__).with_name("bundled")
_DAMAGED = (zipfile.BadZipFile, gzip.BadGzipFile, EOFError, zlib.error)
_SECONDS_TO_CONNECT, _TIMEOUT_SECONDS = 4, 30


@dataclass(frozen=True)
class SourceFile:
    """A published file. The checksum is of the file itself, so a URL may give an archive."""

    dataset: str
    name: str
    sha256: str
    urls: tuple[str, ...] = ()

    @property
    def bundled(self) -> bool:
        """Whether the file ships in the package."""
        return (BUNDLED / f"{self.name}.gz").is_file()


def fetch(file: SourceFile, path: str | os.PathLike[str] | None = None) -> bytes:
    """The file's contents: from `path` if given, else from the nearest place that has it."""
    if path is not None:
        return _read_local(file, Path(path).expanduser())
    place, found = whereabouts(file)
    if found is None:
        return _download(file)
    content = _read_local(file, found)
    if place == "cached" and hashlib.sha256(content).hexdigest() != file.sha256:
        raise InputError(
            f"{found} does not match the published checksum. Delete it to download it again, or "
            "give it as the path to use it as it is."
        )
    return content


def whereabouts(file: SourceFile) -> tuple[str, Path | None]:
    """Whether the file is "bundled", "local", "cached" or a "download" away, and where it lies."""
    if file.bundled:
        return "bundled", BUNDLED / f"{file.name}.gz"
    shared = os.environ.get("FAIRMINMAX_DATA")
    if shared and (found := find_in_folder(file, Path(shared).expanduser())):
        return "local", found
    if found := find_in_folder(file, cache_folder() / file.dataset):
        return "cached", found
    return "download", None


def find_in_folder(file: SourceFile, folder: Path) -> Path | None:
    """The file, or an archive that holds it, in the data set's subfolder of `folder` or in it."""
    for place in (folder / file.dataset, folder):
        for candidate in (place / file.name, place / f"{file.name}.gz"):
            if candidate.is_file():
                return candidate
        for archive in sorted(place.glob("*.zip")):
            try:
                if _member_with(archive, file.name):
                    return archive
            except (OSError, *_DAMAGED):
                continue  # It may be any archive of the user's.
    # An archive unpacked by hand leaves a folder of its own. Some names are too common to trust.
    home = folder / file.dataset if (folder / file.dataset).is_dir() else folder
    trusted = home.name == file.dataset or file.name != "data.csv"
    return min(home.glob(f"*/{file.name}"), default=None) if trusted else None


def _read_local(file: SourceFile, path: Path) -> bytes:
    if not path.exists():
        raise InputError(f"{path} does not exist. Give {file.name}, its archive, or its folder.")
    found = find_in_folder(file, path) if path.is_dir() else path
    try:
        content = None if found is None else _unpack(found, file.name)
    except (OSError, *_DAMAGED) as error:
        raise InputError(f"{found} cannot be read ({error}). Fetch it again.") from None
    if content is None:
        raise InputError(f"{path} does not hold {file.name}, the file of {file.dataset!r}.")
    return content


def _unpack(path: Path, name: str) -> bytes | None:
    """The file itself, or its member with this base name; None if an archive lacks it."""
    with path.open("rb") as stream:
        start = stream.read(2)
    if start != b"PK":
        return gzip.decompress(path.read_bytes()) if start == b"\x1f\x8b" else path.read_bytes()
    if (member := _member_with(path, name)) is None:
        return None
    with zipfile.ZipFile(path) as archive, tempfile.TemporaryDirectory() as scratch:
        return _unpack(Path(archive.extract(member, scratch)), name)


def _member_with(source: Path | IO[bytes], name: str, nested: bool = False) -> str | None:
    """The member that has this base name, or that is an archive with such a member."""
    with zipfile.ZipFile(source) as archive:
        members = [member for member in archive.namelist() if "__MACOSX" not in member]
        for member in sorted(members, key=lambda member: member.endswith(".zip")):
            if PurePosixPath(member).name == name:
                return member
            if member.endswith(".zip") and not nested:
                with archive.open(member) as inner:
                    if _member_with(inner, name, nested=True):
                        return member
    return None


@contextmanager
def _quiet_pooch() -> Iterator[Any]:
    """pooch, without its log of scratch paths and of archives' checksums."""
    import pooch

    logger = pooch.get_logger()
    disabled, logger.disabled = logger.disabled, True
    try:
        yield pooch
    finally:
        logger.disabled = disabled


def _download(file: SourceFile) -> bytes:
    target = cache_folder() / file.dataset / file.name
    failures, silent = [], _unanswered(file.urls)
    for url in file.urls:
        if (host := urlsplit(url).hostname) in silent:
            failures.append(f"{url} (no answer: is there a network?)")
            continue
        try:
            content = _download_checked(file, url)
        except (OSError, InputError, *_DAMAGED) as error:
            failures.append(f"{url} ({_reason(error)})")
            if type(error).__name__ == "ConnectTimeout":
                silent.add(host)
            continue
        try:
            with atomic_file(target) as scratch:
                scratch.write_bytes(content)
        except OSError as error:
            raise InputError(
                f"The cache {target.parent} cannot be written ({error.strerror}). Set "
                "FAIRMINMAX_CACHE to a folder that can."
            ) from None
        return content
    raise InputError(
        f"Could not download {file.dataset!r} from {' or '.join(failures)}. Fetch {file.name} by "
        f"hand and put it, or its archive, in {target.parent}, or give its path."
    )


def _unanswered(urls: Iterable[str]) -> set[str | None]:
    """The hosts whose names are not looked up in time. No timeout of a download covers that."""
    hosts = {urlsplit(url).hostname for url in urls if urlsplit(url).scheme not in getproxies()}

    def look_up(host: str | None) -> None:
        with suppress(OSError):  # The download will say what is wrong.
            socket.getaddrinfo(host, None)

    threads = {host: Thread(target=look_up, args=(host,), daemon=True) for host in hosts}
    deadline = time.monotonic() + _SECONDS_TO_CONNECT
    for thread in threads.values():
        thread.start()
    for thread in threads.values():
        thread.join(max(deadline - time.monotonic(), 0))
    return {host for host, thread in threads.items() if thread.is_alive()}


def _download_checked(file: SourceFile, url: str) -> bytes:
    with _quiet_pooch() as pooch, tempfile.TemporaryDirectory() as scratch:
        # The checksum is of the unpacked file, so that any mirror's archive will do.
        downloader = pooch.HTTPDownloader(timeout=(_SECONDS_TO_CONNECT, _TIMEOUT_SECONDS))
        arrived = Path(pooch.retrieve(url, None, "download", scratch, downloader=downloader))
        if not arrived.stat().st_size:
            raise InputError("the download was empty")
        content = _unpack(arrived, file.name)
    if content is None:
        raise InputError(f"the archive does not hold {file.name}")
    if hashlib.sha256(content).hexdigest() != file.sha256:
        raise InputError("the checksum is wrong")
    return content


def _reason(error: Exception) -> str:
    if (response := getattr(error, "response", None)) is not None:
        return f"HTTP {response.status_code}"
    if hasattr(error, "request"):
        return f"no answer: {type(error).__name__}"
    return str(error)

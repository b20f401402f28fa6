"""Writing that leaves the old content or the new, whenever the process is killed.

One file is replaced by one rename. Several that belong together are written to a scratch folder,
and one rename of that folder, to `.committed`, makes them the current ones. They are then moved
into place one by one. Until that is done `read_together` prefers them, and whoever next takes the
folder's lock finishes the moves.
"""

import errno
import json
import os
import shutil
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TypeVar

from fairminmax._support.scratch import folder_lock, remove, scratch_in
from fairminmax.errors import InputError

NO_ROOM = errno.ENOSPC, errno.EFBIG, errno.EDQUOT
_COMMITTED, _DROPPED = ".committed", ".dropped"
_T = TypeVar("_T")


@contextmanager
def atomic_file(target: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path that replaces `target` once the block ends without an exception.

    It has the target's name, for writers that choose a format by it or store it. A symbolic link
    is written through, and the old file's permissions are kept. A pipe or a device is not replaced
    but written to.
    """
    target = Path(target)
    if target.exists() and not (target.is_file() or target.is_dir()):
        yield target
        return
    real = Path(os.path.realpath(target))
    with _naming(target), scratch_in(real.parent) as scratch:
        yield (new := scratch / target.name)
        _seal(new, real)
        new.replace(real)
        _flush(real.parent)


@contextmanager
def staged_folder(
    target: str | os.PathLike[str], names: Sequence[str], overwrite: bool, how_to_overwrite: str
) -> Iterator[Path]:
    """Yield a scratch folder whose `names` replace those in `target`, all or none, at the end.

    A name may be a file or a folder, and one that was not written is removed from `target`.
    Whatever else `target` holds is left alone. Links and permissions are kept, as by `atomic_file`.
    """
    target = Path(target).expanduser()

    def refuse_existing() -> None:
        if not overwrite and (found := [n for n in names if os.path.lexists(target / n)]):
            raise InputError(
                f"{target} already holds {', '.join(found)}. Choose another folder, or "
                f"{how_to_overwrite}."
            )

    _recover(target)
    refuse_existing()
    with _naming(target), ExitStack() as stack:
        try:
            new = stack.enter_context(scratch_in(target)) / "new"
            new.mkdir()
            for link in filter(Path.is_symlink, (target / name for name in names)):
                with scratch_in(Path(os.path.realpath(link)).parent):
                    pass  # Once the files are committed, it is too late to learn that this fails.
        except OSError as error:
            if error.errno in NO_ROOM:
                raise
            raise InputError(
                f"{target} cannot be written as a folder ({error.strerror}). Choose another."
            ) from None
        yield new
        with locked(target):
            refuse_existing()  # Another run may have finished meanwhile.
            _commit(new, target, names)


@contextmanager
def locked(
    folder: str | os.PathLike[str], on_wait: Callable[[], None] = lambda: None
) -> Iterator[None]:
    """Keep other writers out of `folder`, as is needed from reading a model to saving its update.

    The block may save to the folder. `on_wait` is called if another writer has to end first.
    """
    folder = Path(folder).expanduser()
    with ExitStack() as stack:
        if not stack.enter_context(folder_lock(folder, wait=False)):
            on_wait()
            stack.enter_context(folder_lock(folder))
        _finish(folder)
        yield


def read_together(folder: str | os.PathLike[str], names: Sequence[str]) -> list[bytes]:
    """The files as one `staged_folder` wrote them, even if it was killed or another is writing."""
    folder = Path(folder).expanduser()

    def current(look: Callable[[Path], _T], name: str) -> _T:
        with suppress(FileNotFoundError, NotADirectoryError):
            return look(folder / _COMMITTED / name)
        return look(folder / name)

    def versions() -> list[tuple[int, int]]:
        return [(s.st_ino, s.st_mtime_ns) for s in (current(Path.stat, name) for name in names)]

    _recover(folder)
    while True:
        before, contents = versions(), [current(Path.read_bytes, name) for name in names]
        if versions() == before:
            return contents


def _commit(new: Path, folder: Path, names: Sequence[str]) -> None:
    for path in new.iterdir():
        if path.name in names:
            _seal(path, folder / path.name)
        else:
            remove(path)
    (new / _DROPPED).write_text(json.dumps([n for n in names if not (new / n).exists()]))
    _flush(new / _DROPPED)
    _flush(new)
    try:
        new.rename(folder / _COMMITTED)
        _flush(folder)
        _finish(folder)
    finally:
        _finish(folder)  # After Ctrl-C too.


def _recover(folder: Path) -> None:
    """Finish the work of a killed writer, unless a live one will or the folder is read-only."""
    if os.path.lexists(folder / _COMMITTED):
        with suppress(OSError), folder_lock(folder, wait=False) as is_held:
            if is_held:
                _finish(folder)


def _finish(folder: Path) -> None:
    """Move the committed files into place. Any step may be the last, and may be done again."""
    committed = folder / _COMMITTED
    if not committed.is_dir() or committed.is_symlink():
        return
    if (committed / _DROPPED).exists():
        dropped = json.loads((committed / _DROPPED).read_text())
        for path in folder.iterdir():
            if path.name in dropped:
                remove(path)
        (committed / _DROPPED).unlink()
    for path in sorted(committed.iterdir()):
        _place(path, folder / path.name)
    _flush(folder)
    committed.rmdir()


def _place(new: Path, old: Path) -> None:
    if not old.is_symlink() or old.is_dir() != new.is_dir():
        if new.is_dir() or old.is_dir():
            remove(old)
        new.replace(old)
        return
    # The link may lead to another disk, and a linked folder may hold more than this run's files.
    for path in sorted(new.rglob("*")) if new.is_dir() else [new]:
        if path.is_file():
            with atomic_file(old / path.relative_to(new)) as scratch:
                shutil.copyfile(path, scratch)
    remove(new)


def _seal(new: Path, old: Path) -> None:
    """Put `new` on the disk, with the owner, permissions and attributes that `old` has."""
    for path in new.iterdir() if new.is_dir() else ():
        _seal(path, old / path.name)
    _flush(new)
    if old.exists() and old.is_dir() == new.is_dir():
        if sys.platform != "win32":
            for owner in (-1, old.stat().st_gid), (old.stat().st_uid, -1):
                with suppress(OSError):  # Only root may give a file away.
                    os.chown(new, *owner)
        with suppress(OSError):  # Some file systems have no permissions.
            shutil.copystat(old, new)
            os.utime(new)


def _flush(path: Path) -> None:
    try:
        descriptor = os.open(path, os.O_RDONLY if os.name == "posix" else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:  # Not every system can flush a folder.
        if error.errno in (*NO_ROOM, errno.EIO):
            raise


@contextmanager
def _naming(target: Path) -> Iterator[None]:
    """Let a failure to write name `target`, rather than a scratch file or nothing."""
    try:
        yield
    except OSError as error:
        if ".partial-" in str(error.filename) or (error.errno in NO_ROOM and not error.filename):
            raise OSError(error.errno, os.strerror(error.errno or 0), str(target)) from error
        raise

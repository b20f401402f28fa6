"""Scratch folders, and locks on folders, which the system releases however their holder ends."""

import os
import shutil
import sys
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_LOCK = ".fairminmax-lock"
_SECONDS_BETWEEN_TRIES = 0.05
_held: set[tuple[int, int, str]] = set()


@contextmanager
def folder_lock(folder: Path, *, wait: bool = True) -> Iterator[bool]:
    """Yield whether this thread holds the folder's lock, which it may take more than once.

    A file system with no locks gives it to whoever would wait, and to nobody else.
    """
    key, path = _holder(folder), folder / _LOCK
    if key in _held:
        yield True
        return
    while (descriptor := _try_lock(path, wait)) is None:
        if not wait:
            yield False
            return
        time.sleep(_SECONDS_BETWEEN_TRIES)
    _held.add(key)
    try:
        yield True
    finally:
        _held.remove(key)
        with suppress(OSError):  # Windows keeps a file that is open.
            path.unlink()
        os.close(descriptor)


def _holder(folder: Path) -> tuple[int, int, str]:
    return os.getpid(), threading.get_ident(), os.path.realpath(folder)


def _try_lock(path: Path, if_unsupported: bool) -> int | None:
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # The last holder removes the file, and a lock on a removed file keeps nobody out.
        is_ours = os.path.samestat(os.fstat(descriptor), path.stat())
    except (BlockingIOError, PermissionError, FileNotFoundError):
        is_ours = False
    except OSError:
        is_ours = if_unsupported
    if is_ours:
        return descriptor
    os.close(descriptor)
    return None


@contextmanager
def scratch_in(folder: Path) -> Iterator[Path]:
    """Yield a private folder. It is locked, so that those of killed writers can be swept away."""
    made = [each for each in (folder, *folder.parents) if not os.path.lexists(each)]
    for other in folder.glob(f".partial-{'[0-9a-f]' * 8}"):
        _sweep(other)
    with ExitStack() as stack:
        for each in reversed(made):
            stack.callback(_remove_if_empty, each)
        while True:
            scratch = folder / f".partial-{uuid.uuid4().hex[:8]}"
            stack.callback(_remove_if_empty, scratch)
            scratch.mkdir(0o700, parents=True)
            with suppress(FileNotFoundError):  # Another writer swept it away before it was locked.
                stack.enter_context(folder_lock(scratch))
                break
        stack.callback(_empty, scratch)
        yield scratch


def _sweep(scratch: Path) -> None:
    # One with no lock file is an earlier release's, and may hold the only copy of a model.
    with suppress(OSError):
        if (
            (scratch / _LOCK).exists()
            and not scratch.is_symlink()
            and _holder(scratch) not in _held
        ):
            with folder_lock(scratch, wait=False) as is_abandoned:
                if is_abandoned:
                    _empty(scratch)
        scratch.rmdir()


def _empty(scratch: Path) -> None:
    with suppress(OSError):
        for path in scratch.iterdir():
            if path.name != _LOCK:
                remove(path)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def remove(path: Path) -> None:
    """Remove a file, a link or a whole folder, if it is there."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)

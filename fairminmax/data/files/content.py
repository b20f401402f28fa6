"""A file's bytes, unpacked if they are compressed."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from fairminmax.errors import InputError

MAX_BYTES = 4 * 2**30
_KEPT_UNMEASURED = 2**26
_BLOCK = 2**22
ESTIMATE_MARGIN = 1.1
_PACKED: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    **dict.fromkeys((b"BZh%d1AY" % level for level in range(1, 10)), bz2.open),
}
_DAMAGED = OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile
_WAY_ON = (
    "Take a sample of its rows. A model that was trained on it can learn from the rest with "
    "`fairminmax update`, which reads CSV and Parquet of any size, as predict and audit do."
)


class Content:
    """What a file holds, after gzip, bzip2, xz or a zip of one file. A pipe is read at once.

    Attributes:
        done: The share of the file that `blocks` has passed.
        is_packed: Whether it has had to be unpacked.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.done, self.is_packed = path, 0.0, False
        try:
            self._piped = None if path.is_file() else path.read_bytes()
            self.size = path.stat().st_size if self._piped is None else len(self._piped)
            self._open().close()
        except FileNotFoundError:
            raise InputError("There is no such file. Check the path.") from None
        except OSError as error:
            raise InputError(f"The file cannot be read ({error.strerror}).") from None

    def blocks(self, *, limited: bool = False) -> Iterator[bytes]:
        """All of it, from the start. If `limited`, it is refused once it proves too large."""
        with self._unpacked(limited) as (stream, file):
            size = 0
            while block := stream.read(_BLOCK):
                size, self.done = size + len(block), file.tell() / max(self.size, 1)
                if limited:
                    self._check(size)
                yield block

    def whole(self) -> bytes:
        """All of it. A long one is measured first, so that a refusal takes little memory."""
        with self._unpacked(True) as (stream, _):
            if self.is_packed:
                sum(map(len, self.blocks(limited=True)))
            return stream.read()

    def _open(self) -> IO[bytes]:
        return self.path.open("rb") if self._piped is None else io.BytesIO(self._piped)

    @contextmanager
    def _unpacked(self, limited: bool) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
        if limited:
            check_bytes(self.size)
        try:
            with ExitStack() as stack:
                stream = file = stack.enter_context(self._open())
                start = file.read(8)
                if start.startswith(b"PK\x03\x04"):
                    archive = stack.enter_context(zipfile.ZipFile(file))
                    if limited:
                        check_bytes(sum(member.file_size for member in archive.infolist()))
                    if member := _only_member(archive):
                        stream = stack.enter_context(archive.open(member))
                file.seek(0)
                for mark, unpack in _PACKED.items():
                    if start.startswith(mark):
                        stream = stack.enter_context(unpack(file))
                self.is_packed = stream is not file
                yield stream, file
        except _DAMAGED as error:
            message = f"The file is damaged or cut short ({error}). Save it again."
            raise InputError(message) from None

    def _check(self, size: int) -> None:
        """Unpacking up to the limit takes many seconds, so the start is taken for the whole."""
        check_bytes(size)
        if size >= _KEPT_UNMEASURED and size / self.done > ESTIMATE_MARGIN * MAX_BYTES:
            raise InputError(
                f"Going by its start, the file holds more than {MAX_BYTES / 2**30:.3g} GiB, which "
                f"is the limit for a whole table. If it holds less, unpack it first. {_WAY_ON}"
            )


def check_bytes(size: int) -> None:
    """Refuse a table that is too large to be read in one piece."""
    if size > MAX_BYTES:
        raise InputError(
            f"The file holds more than {MAX_BYTES / 2**30:.3g} GiB, which is the limit for a whole "
            f"table. {_WAY_ON}"
        )


def _only_member(archive: zipfile.ZipFile) -> str | None:
    """The one file in an archive; None if the archive is a workbook."""
    names = [name for name in archive.namelist() if name[-1] != "/" and "__MACOSX" not in name]
    if {"[Content_Types].xml", "content.xml"} & set(names):
        if any(name.startswith(("word/", "ppt/")) for name in names):
            raise InputError("This is a Word or PowerPoint file. Save the table as CSV.")
        return None
    if len(names) != 1:
        raise InputError(f"The archive holds {len(names)} files. Unpack it and name one.")
    return names[0]

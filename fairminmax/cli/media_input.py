"""What `predict` takes for texts and images, beside a table: a folder, lines, damaged files."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from fairminmax._support.arrays import Floats
from fairminmax._support.text import listed, printable
from fairminmax.cli import options, output
from fairminmax.data.files.encodings import as_utf8
from fairminmax.encoders.backbones.columns import named_columns
from fairminmax.encoders.image.reading import UnreadableImageError, why_unreadable
from fairminmax.errors import InputError
from fairminmax.groups.spellings import column_key

_BYTES_AT_ONCE, _LINES_BEFORE_A_HEADER = 2**20, 20
_IMAGE_SUFFIXES = {
    *(".jpg", ".jpeg", ".jfif", ".jpe", ".jp2", ".png", ".webp", ".avif", ".heic", ".heif"),
    *(".gif", ".bmp", ".tif", ".tiff", ".pbm", ".pgm", ".ppm", ".tga"),
}


@contextmanager
def as_table(file: Path, model: Any, encoding: str | None) -> Iterator[Path | None]:
    """Yield a table that lists a folder's images or a plain file's lines; None for other files."""
    file, names = file.expanduser(), [str(name) for name in named_columns(model.text, model.image)]
    values = None
    if model.image is not None and file.is_dir():
        values = _images_in(file)
    elif len(names) == 1 and file.suffix.lower() == ".txt" and file.is_file():
        values = _lines_without_header(file, names[0], encoding)
    if not values:
        yield None
        return
    others = names[:-1] + [column.name for column in getattr(model.schema_, "columns", ())]
    if others:
        raise InputError(
            f"The model reads {listed([repr(name) for name in others])} beside {names[-1]!r}, so "
            f"{file} is not enough. Give a table with those columns."
        )
    with TemporaryDirectory() as folder:
        pd.DataFrame({names[0]: values}).to_parquet(table := Path(folder, "rows.parquet"))
        yield table


def _images_in(folder: Path) -> list[str]:
    """Their paths from the folder, in order. Hidden files, such as a Mac's ._a.jpg, are not."""
    paths = (path.relative_to(folder) for path in folder.rglob("*") if not path.is_dir())
    shown = sorted(p for p in paths if not any(part.startswith(".") for part in p.parts))
    images = [path.as_posix() for path in shown if path.suffix.lower() in _IMAGE_SUFFIXES]
    others = [printable(str(path)) for path in shown if path.suffix.lower() not in _IMAGE_SUFFIXES]
    if not images and not any(name.endswith((".parquet", ".pq")) for name in others):
        raise InputError(f"{folder} holds no images. Give their folder, or a table of their paths.")
    if odd := next((name for name in images if re.search("[\ud800-\udfff]", name)), None):
        raise InputError(f"The name of the image {printable(odd)} is not UTF-8. Rename it.")
    if images and others:
        output.tell(f"Note: Files that are not named as images are left out: {listed(others, 3)}.")
    return images


def _lines_without_header(file: Path, column: str, encoding: str | None) -> list[str] | None:
    def blocks() -> Iterator[bytes]:
        with file.open("rb") as opened:
            yield from iter(lambda: opened.read(_BYTES_AT_ONCE), b"")

    notes = [f"{file.name} has no column {column!r}, so each of its lines is one row."]
    text = as_utf8(blocks, encoding, None, notes)[0]
    top = next(text(), b"").decode(errors="replace").splitlines()[:_LINES_BEFORE_A_HEADER]
    cells = (cell.strip(' "') for line in top for cell in re.split(r"[,;|\t]", line))
    if not top or column_key(column) in map(column_key, cells):
        return None
    options.tell_notes(notes)
    return [line.decode(errors="replace") for line in b"".join(text()).rstrip().splitlines()]


@dataclass
class Answers:
    """A model's probabilities for chunks of `file`. With `skips`, an unreadable image gets NaN."""

    model: Any
    file: Path
    skips: bool
    skipped: list[str] = field(default_factory=list)

    def of(self, frame: pd.DataFrame) -> Floats:
        column = None if self.model.image is None else str(self.model.image)
        readable = np.ones(len(frame), dtype=bool)
        if column is not None:
            column = options.columns_named([column], frame)[0]
            readable = self._readable(frame[column]) if self.skips else readable
        try:
            rows = options.with_images(
                frame if readable.all() else frame[readable], column, self.file
            )
            found = self.model.predict_proba(rows)
        except UnreadableImageError as error:
            raise InputError(f"{error} To go on without it, give --skip-unreadable.") from None
        chances = np.full((len(frame), found.shape[1]), np.nan)
        chances[readable] = found
        return chances

    def _readable(self, images: pd.Series) -> Any:
        folder = self.file.expanduser().absolute().parent
        reasons = [why_unreadable(value, folder) for value in images]
        pairs = zip(images.index, reasons, strict=True)
        self.skipped += [f"Row {row + 1:,}: {reason}." for row, reason in pairs if reason]
        return np.array([reason is None for reason in reasons])

    def sentences(self, rows: int) -> Sequence[str]:
        """What to tell at the end, of a table with that many rows."""
        if len(self.skipped) == rows:
            raise InputError(
                f"None of the {rows:,} images can be read. {self.skipped[0]} Check the folder that "
                "the paths start from."
            )
        total = f"{len(self.skipped):,} of {rows:,} images cannot be read, and have no prediction."
        return [total, *self.skipped] if self.skipped else []

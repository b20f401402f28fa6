"""Reading an image, however it is stored, as upright 8-bit RGB."""

import hashlib
import io
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from PIL import ExifTags, Image, UnidentifiedImageError

from fairminmax._support.text import listed, printable
from fairminmax.encoders.image.brightness import ValueRanges, as_8_bits, extremes, kind_of_values
from fairminmax.errors import InputError

# A file's path, a file's content, or an image in memory.
StoredImage: TypeAlias = Path | bytes | Image.Image

# A JPEG of twice this side or more is decoded at a fraction of its size, several times faster.
_LEAST_DECODED_SIDE = 768
_REMEDY = ". Replace it, or remove its row."
_ALWAYS_8_BITS = {".jpg", ".jpeg", ".webp", ".gif", ".bmp"}
# What sets a photograph upright, for each of EXIF's orientations.
_TURNS = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}


class UnreadableImageError(InputError):
    """An image is missing or damaged."""


def stored_images(values: Iterable[Any], folder: str | os.PathLike[str] = "") -> list[StoredImage]:
    """A column's values as images, with paths taken from `folder`. All files must exist."""
    images = [_stored_image(value, row, folder) for row, value in enumerate(values)]
    missing = [image for image in images if isinstance(image, Path) and not os.path.isfile(image)]  # noqa: PTH113 (Path.is_file raises on a name that is too long)
    if missing and os.path.isdir(missing[0]):  # noqa: PTH112
        raise UnreadableImageError(
            f"{printable(str(missing[0]))} is a folder. Give each image a row of its own, with the "
            "path of its file."
        )
    if missing:
        others = [printable(f"{path!s:.200}") for path in missing[1:]]
        raise UnreadableImageError(
            f"The image {printable(f'{missing[0]!s:.400}')} does not exist ({len(missing):,} of "
            f"{len(images):,} are missing{', also ' + listed(others, 2) if others else ''}). Check "
            "the folder that the paths start from, or remove their rows."
        )
    return images


def _stored_image(value: Any, row: int, folder: str | os.PathLike[str]) -> StoredImage:
    if isinstance(value, dict):  # As Hugging Face's Parquet files hold images.
        value = value.get("bytes") or value.get("path")
    if isinstance(value, bytes | Image.Image):
        return value
    if isinstance(value, str | os.PathLike) and (name := str(value).strip()):
        # Tables that were written on Windows part their folders with backslashes.
        return Path(folder, os.path.expanduser(name.replace("\\", "/")))  # noqa: PTH111 (Path.expanduser raises on "~name.png")
    raise UnreadableImageError(
        f"Row {row + 1:,} of the image column holds {value!r:.40}, which is not the path of an "
        "image. Give every row a path, or remove the row."
    )


def content_hash(image: StoredImage) -> bytes:
    """A hash of the image's content, once its header has shown that it is an image."""
    with _naming_faults(image):
        if isinstance(image, Image.Image):
            shown = _upright(image) if kind_of_values(image.mode) else _as_rgb(_upright(image))
            mode = b"" if shown.mode == "RGB" else shown.mode.encode()
            return hashlib.sha256(repr(shown.size).encode() + mode + shown.tobytes()).digest()
        content = image.read_bytes() if isinstance(image, Path) else image
        Image.open(io.BytesIO(content)).close()
        return hashlib.sha256(content).digest()


def read_image(image: StoredImage, ranges: ValueRanges | None = None) -> Image.Image:
    """Decode an image. What is transparent becomes white, as a viewer would show it."""
    with _opened(image) as stored:
        return _as_rgb(_upright(stored), ranges)


def value_extremes(image: StoredImage) -> tuple[str, float, float] | None:
    """The kind, least and greatest of an integer or float image's values; None for other images."""
    if isinstance(image, Path) and image.suffix.lower() in _ALWAYS_8_BITS:
        return None
    with _opened(image) as stored:
        kind = kind_of_values(stored.mode)
        return None if kind is None else (kind, *extremes(np.asarray(stored, np.float32)))


def why_unreadable(value: Any, folder: str | os.PathLike[str] = "") -> str | None:
    """What is wrong with a cell of an image column, if anything. The whole image is decoded."""
    try:
        image = _stored_image(value, 0, folder)
    except InputError:
        return f"{value!r:.40} is not the path of an image"
    try:
        read_image(image)
    except InputError as error:
        return str(error).removeprefix("The image ").removesuffix(_REMEDY)
    return None


@contextmanager
def _opened(image: StoredImage) -> Iterator[Image.Image]:
    with _naming_faults(image):
        if isinstance(image, Image.Image):
            yield image
            return
        with Image.open(image if isinstance(image, Path) else io.BytesIO(image)) as stored:
            stored.draft(None, (_LEAST_DECODED_SIDE, _LEAST_DECODED_SIDE))
            yield stored


def _upright(stored: Image.Image) -> Image.Image:
    stored.load()
    with suppress(Exception):  # Damaged EXIF data raises all sorts, and a viewer passes over it.
        if (turn := _TURNS.get(stored.getexif().get(ExifTags.Base.Orientation, 1))) is not None:
            return stored.transpose(turn)
    return stored.copy()


def _as_rgb(image: Image.Image, ranges: ValueRanges | None = None) -> Image.Image:
    if kind := kind_of_values(image.mode):  # Converting would clip all above 255 to white.
        image = Image.fromarray(as_8_bits(np.asarray(image, np.float32), kind, ranges))
    if image.has_transparency_data:
        white_page = Image.new("RGBA", image.size, "white")
        image = Image.alpha_composite(white_page, image.convert("RGBA"))
    return image if image.mode == "RGB" else image.convert("RGB")


@contextmanager
def _naming_faults(image: StoredImage) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # Pillow's decoders raise all sorts for a damaged file.
        name = printable(str(image)) if isinstance(image, Path) else f"{image!r:.60}"
        reason = getattr(error, "strerror", None) or error
        reason = "it is not an image" if isinstance(error, UnidentifiedImageError) else reason
        raise UnreadableImageError(f"The image {name} cannot be read ({reason}){_REMEDY}") from None

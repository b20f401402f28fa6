import io

import numpy as np
import pytest
from PIL import Image

from fairminmax.encoders.image.reading import content_hash, read_image, stored_images
from fairminmax.errors import InputError

# White, with a dark block in the top left corner.
PICTURE = np.full((16, 32), 255, np.uint8)
PICTURE[:8, :8] = 60


def stored(image, kind, **options):
    file = io.BytesIO()
    image.save(file, kind, **options)
    return file.getvalue()


def rotated():
    exif = Image.Exif()
    exif[0x0112] = 6
    return stored(Image.fromarray(PICTURE).rotate(90, expand=True), "JPEG", exif=exif, quality=95)


def with_damaged_exif(kind, exif):
    return stored(Image.fromarray(PICTURE), kind, exif=b"Exif\0\0" + exif, quality=95)


def transparent(mode):
    """The background is black underneath, as drawing programs leave it."""
    ink = PICTURE < 255
    layers = np.dstack([PICTURE * ink] * 3 + [255 * ink]).astype(np.uint8)
    return stored(Image.fromarray(layers).convert(mode), "PNG")


@pytest.mark.parametrize(
    "image",
    [
        pytest.param(stored(Image.fromarray(PICTURE), "PNG"), id="grey"),
        pytest.param(stored(Image.fromarray(PICTURE).convert("CMYK"), "JPEG"), id="CMYK"),
        pytest.param(stored(Image.fromarray(PICTURE * np.uint16(257)), "PNG"), id="16-bit"),
        pytest.param(stored(Image.fromarray(PICTURE / np.float32(255)), "TIFF"), id="float"),
        *(pytest.param(transparent(mode), id=mode) for mode in ("RGBA", "LA", "P")),
        pytest.param(rotated(), id="EXIF"),
        pytest.param(with_damaged_exif("PNG", bytes(16)), id="damaged EXIF"),
        pytest.param(Image.fromarray(PICTURE), id="in memory"),
    ],
)
def test_every_kind_of_image_is_read_as_a_viewer_shows_it(image):
    np.testing.assert_allclose(np.asarray(read_image(image)), np.dstack([PICTURE] * 3), atol=3)
    assert len(content_hash(image)) == 32


def test_a_huge_photograph_is_not_decoded_whole():
    assert read_image(stored(Image.new("RGB", (4000, 3200)), "JPEG")).size == (1000, 800)


def test_paths_are_taken_from_the_folder_however_they_are_written(tmp_path):
    path = tmp_path / "birds" / "a.png"
    path.parent.mkdir()
    path.touch()
    values = ["birds/a.png", " birds\\a.png", path, {"bytes": None, "path": "birds/a.png"}]
    assert stored_images(values, tmp_path) == [path] * 4


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["a.png", "b.png"], r"a\.png does not exist \(2 of 2 are missing, also .*b\.png"),
        (["a sentence " * 100], "does not exist"),
        (["a.png", np.nan], "Row 2 of the image column holds nan"),
        (["."], "is a folder"),
    ],
)
def test_a_value_that_is_no_image_is_named(tmp_path, values, message):
    with pytest.raises(InputError, match=message):
        stored_images(values, tmp_path)

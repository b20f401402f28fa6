"""A column of images to features, by a pretrained network."""

import difflib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from fairminmax._support.extras import require
from fairminmax.encoders.backbones.encoder import BackboneEncoder
from fairminmax.encoders.backbones.flaws import Flaw
from fairminmax.encoders.backbones.load_errors import loading
from fairminmax.encoders.backbones.source import METHOD, BackboneSource
from fairminmax.encoders.image.brightness import ValueRanges, value_ranges
from fairminmax.encoders.image.reading import (
    StoredImage,
    content_hash,
    stored_images,
    value_extremes,
)
from fairminmax.errors import InputError

if TYPE_CHECKING:
    from fairminmax.encoders.backbones.backbone import Backbone

# Trained without labels to give good frozen features, and about as cheap as a ResNet-50.
DEFAULT_BACKBONE = "facebook/dinov2-small"
_IMAGES_BETWEEN_REPORTS = 256
# An image whose values span less of the common range keeps under four shades of grey.
_LEAST_CONTRAST = 4 / 256


class ImageEncoder(BackboneEncoder):
    """Turns a column of images into features.

    A value is a file's path, a file's bytes or a Pillow image. Grey, CMYK and transparent
    images are converted to RGB, and photographs are turned upright as their EXIF data says.
    Integer and float images all get one scale, from the range of the training images. A
    missing file, or one that is not an image, is named before any features are computed.

    Args:
        column: The name of the column that holds the images.
        backbone: A Hugging Face name, optionally followed by `@revision`; a timm name; a
            torchvision architecture; or a local folder, which may be one that the image recipe
            wrote. The default is DINOv2-small.
        device: Where the backbone runs. The default is a GPU if there is one.
        cache: Keep the features on disk, so that no image is encoded twice.

    Examples:
        >>> import pandas as pd
        >>> from PIL import Image
        >>> photos = pd.DataFrame({"photo": [Image.new("RGB", (40, 30), "navy")]})
        >>> encoder = ImageEncoder("photo", "resnet18.a1_in1k", cache=False).fit(photos)
        >>> encoder.source.name
        'timm/resnet18.a1_in1k'
        >>> encoder.transform(photos).shape
        (1, 512)
    """

    kind = "image"
    stage = "Encoding images"
    settings = ("value_ranges",)
    value_ranges: ValueRanges | None = None

    def fit(self, X: Any, labels: NDArray[Any] | None = None) -> Self:
        """Check that the files exist, and pin the backbone's revision. The labels are not used."""
        self.value_ranges = value_ranges(filter(None, map(value_extremes, self.items(X)))) or None
        name = self.backbone or DEFAULT_BACKBONE
        folder = Path(name).expanduser()
        if self.backbone is None:
            require("torchvision", "vision", f"The backbone {name}")
            self._use(BackboneSource.on_hub(name, "vision"), {})
        elif (folder / "results.json").is_file() and not (folder / "config.json").exists():
            self._use(*_recipe_network(folder))
        else:
            self._use(_find_backbone(name), {})
        return self

    def items(self, X: Any) -> list[StoredImage]:
        return stored_images(self._values(X, self.column))

    def flaws(self, X: Any) -> list[Flaw]:
        if self.source is None or self.source.method == 1:  # Each image is then scaled alone.
            return []
        items, ranges = self.items(X), self.value_ranges or {}
        beyond, faint = np.zeros((2, len(items)), bool)
        for row, found in enumerate(map(value_extremes, items)):
            if found is not None:
                kind, low, high = found
                black, white = ranges.get(kind, (np.inf, -np.inf))
                beyond[row] = low < black or high > white
                faint[row] = 0 < high - low < _LEAST_CONTRAST * (white - black)
        scales = "; ".join(f"{k} values from {lo:g} to {hi:g}" for k, (lo, hi) in ranges.items())
        which = f"images in {self.column!r}"
        scale = f"the training images' range ({scales or '8 bits'})"
        remedy = "Save all images with one range of values, and without extreme pixels."
        return [
            Flaw("beyond", f"{which} have values outside {scale}", remedy, beyond),
            Flaw("faint", f"{which} are almost one shade within {scale}", remedy, faint),
        ]

    def content_hashes(self, items: Sequence[StoredImage]) -> list[bytes]:
        hashes = []
        for done, item in enumerate(items, 1):
            hashes.append(content_hash(item))
            if self.progress and (done % _IMAGES_BETWEEN_REPORTS == 0 or done == len(items)):
                self.progress("Checking images", done / len(items))
        return hashes

    def _load_pretrained(self, source: BackboneSource) -> "Backbone":
        from fairminmax.encoders.image.backbone import load_image_backbone

        backbone = load_image_backbone(source)
        backbone.value_ranges = self.value_ranges
        return backbone


def _find_backbone(name: str) -> BackboneSource:
    require("torchvision", "vision", f"The backbone {name}")
    if "/" in name or Path(name, "config.json").is_file():
        return BackboneSource.find(name, "vision")
    models = require("torchvision.models", "vision", f"The backbone {name}")
    architectures = models.list_models(models)
    if name in architectures:
        weights = models.get_model_weights(name).DEFAULT.name
        return BackboneSource("torchvision", name, weights, METHOD)
    timm = require("timm", "vision", f"The backbone {name}")
    model, at, revision = name.partition("@")
    known = timm.list_models(pretrained=True) + timm.list_models()
    published = timm.models.get_pretrained_cfg(model) if model in known else None
    if published is not None and published.hf_hub_id:
        return BackboneSource.on_hub(published.hf_hub_id + at + revision, "vision")
    closest = difflib.get_close_matches(name, {*architectures, *known} - {name}, 3, cutoff=0)
    raise InputError(
        f"There is no pretrained image backbone {name!r}. Give a folder, a Hugging Face name such "
        f"as {DEFAULT_BACKBONE}, or a name from torchvision or timm; the closest are "
        f"{', '.join(closest)}."
    )


def _recipe_network(folder: Path) -> tuple[BackboneSource, dict[str, Any]]:
    """The network that the image recipe trained, without its last layer."""
    from safetensors.torch import load_file

    from fairminmax.encoders.image import networks

    with loading(str(folder)):
        results = json.loads((folder / "results.json").read_text(encoding="utf-8"))
        name, size = results["architecture"], results["input_shape"][-1]
        source = BackboneSource("saved", name, str(size), METHOD)
        trained = load_file(folder / "model.safetensors")
        wanted = networks.without_head(networks.untrained_network(name, size, 2)).state_dict()
        return source, {f"network.{key}": trained[key] for key in wanted}

"""Image networks from transformers, timm and torchvision, behind one interface."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch
from PIL import Image
from torch import Tensor, nn

from fairminmax._support.extras import require
from fairminmax.encoders.backbones.backbone import Backbone, Inputs
from fairminmax.encoders.backbones.source import BackboneFolder, BackboneSource
from fairminmax.encoders.backbones.transformers_model import load_pretrained
from fairminmax.encoders.image import networks
from fairminmax.encoders.image.brightness import ValueRanges
from fairminmax.encoders.image.pooling import PooledOutput
from fairminmax.encoders.image.reading import StoredImage, read_image
from fairminmax.encoders.image.transforms import Transform, square_transform
from fairminmax.errors import InputError

# A CPU is fastest when a batch's activations fit its caches; a GPU needs more to keep busy.
_BATCH_ON_CPU, _BATCH_ON_GPU = 4, 64
_MOST_DECODING_THREADS = 8


class ImageBackbone(Backbone):
    """A network from pixels to features, with the scaling and cropping that it was trained with."""

    value_ranges: ValueRanges | None = None

    def __init__(self, network: nn.Module, transform: Transform) -> None:
        super().__init__()
        self.network, self.transform = network.to(memory_format=torch.channels_last), transform
        # Vision transformers lose their pretraining at rates that suit convolutional networks.
        convolutional = any(isinstance(module, nn.BatchNorm2d) for module in network.modules())
        self.learning_rate = 1e-4 if convolutional else 1e-5

    def prepare(self, items: Sequence[StoredImage]) -> Inputs:
        with _decoders() as pool:
            return {"pixels": torch.stack(list(pool.map(self._pixels, items)))}

    def batches(
        self, items: Sequence[StoredImage], device: torch.device
    ) -> Iterator[tuple[Sequence[int], Inputs]]:
        """While the network works on one batch, other threads decode the next, and no more."""
        size = _BATCH_ON_CPU if device.type == "cpu" else _BATCH_ON_GPU
        with _decoders() as pool:

            def decode(start: int) -> list[Future[Tensor]]:
                return [pool.submit(self._pixels, item) for item in items[start : start + size]]

            upcoming = decode(0)
            for start in range(0, len(items), size):
                current, upcoming = upcoming, decode(start + size)
                pixels = torch.stack([each.result() for each in current])
                yield range(start, start + len(pixels)), {"pixels": pixels}

    def forward(self, pixels: Tensor) -> Tensor:
        features: Tensor = self.network(pixels.contiguous(memory_format=torch.channels_last))
        return features.flatten(1)

    def _pixels(self, item: StoredImage) -> Tensor:
        return self.transform(read_image(item, self.value_ranges))


def _decoders() -> ThreadPoolExecutor:
    """Pillow decodes and scales without the interpreter's lock, so threads run side by side."""
    return ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_DECODING_THREADS))


def load_image_backbone(source: BackboneSource) -> ImageBackbone:
    """Load a backbone with the library that its files were written for."""
    if source.origin == "saved":
        size = int(source.revision)
        network = networks.without_head(networks.untrained_network(source.name, size, 2))
        return ImageBackbone(network, square_transform(size, augment=False))
    folder = BackboneFolder(source, source.folder())
    if source.origin == "torchvision":
        return _from_torchvision(folder)
    config = folder.read_json("config.json")
    is_timm = "pretrained_cfg" in config or "architecture" in config
    return _checked(_from_timm(folder) if is_timm else _from_transformers(folder), source)


def _from_torchvision(folder: BackboneFolder) -> ImageBackbone:
    name, revision = folder.source.name, folder.source.revision
    models = require("torchvision.models", "vision", f"The backbone {name}")
    usual = torch.hub.get_dir()
    with ExitStack() as stack:
        if folder.path != Path(usual):  # torchvision takes its weights from nowhere else.
            torch.hub.set_dir(folder.path)
            stack.callback(torch.hub.set_dir, usual)
        network = networks.without_head(networks.pretrained_network(name, revision))
    return ImageBackbone(network, models.get_model_weights(name)[revision].transforms())


def _from_timm(folder: BackboneFolder) -> ImageBackbone:
    timm = require("timm", "vision", f"The backbone {folder.source.name}")
    network = timm.create_model(f"local-dir:{folder.path}", pretrained=True, num_classes=0)
    preprocessing = timm.data.resolve_model_data_config(network)
    backbone = ImageBackbone(network, timm.data.create_transform(**preprocessing))
    backbone.libraries = ("timm",)
    return backbone


def _from_transformers(folder: BackboneFolder) -> ImageBackbone:
    name = folder.source.name
    transformers = require("transformers", "vision", f"The backbone {name}")
    # Alone among its relatives, data2vec leaves its pooling layer out unless it is asked.
    family, is_current = folder.read_json("config.json").get("model_type"), folder.source.method > 1
    options = {"add_pooling_layer": True} if family == "data2vec-vision" and is_current else {}
    pretrained = load_pretrained(transformers, folder, **options)
    network = PooledOutput(pretrained, folder.source.method)
    processor: Callable[..., Any] = folder.from_pretrained(transformers.AutoImageProcessor)

    def transform(image: Image.Image) -> Tensor:
        pixels: Tensor = processor(images=image, return_tensors="pt")["pixel_values"][0]
        return pixels

    wide, tall = (transform(Image.new("RGB", size)) for size in ((64, 48), (48, 64)))
    if wide.shape != tall.shape or wide.ndim != 3:
        raise InputError(
            f"The backbone {name} takes images of any shape, as detectors do, and cannot be run in "
            "batches. Choose one that was trained on images of one size, for classification or "
            "embeddings."
        )
    backbone = ImageBackbone(network, transform)
    backbone.record_file_names(pretrained.file_names)
    return backbone


@torch.no_grad()
def _checked(backbone: ImageBackbone, source: BackboneSource) -> ImageBackbone:
    """Try one image twice, so that a network that fails or draws random numbers is named now."""
    pixels = backbone.eval().transform(Image.radial_gradient("L").convert("RGB"))[None]
    if source.method > 1 and not torch.allclose(backbone(pixels), backbone(pixels), 1e-3, 1e-5):
        raise InputError(
            f"The backbone {source.name} gives other features each time for the same image, as "
            "models that mask patches do. Choose another backbone."
        )
    return backbone

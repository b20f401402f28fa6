"""Rows encoded in a second, by our encoders and by each backbone's own library called plainly.

Loading the weights is not timed. Ours also hashes each row and writes it to an empty cache.
"""

import os
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any
from unittest.mock import patch

import pandas as pd
import torch
from PIL import Image

from benchmarks.harness import markdown
from fairminmax.encoders.backbones.encoder import BackboneEncoder
from fairminmax.encoders.image.encoder import ImageEncoder
from fairminmax.encoders.text.encoder import TextEncoder

TURNS, PLAIN_BATCH = 2, 32
OURS = "Ours"
Encode = Callable[[Sequence[Any]], Any]


def text_rates(backbone: str, texts: Sequence[str]) -> dict[str, float]:
    from transformers import AutoModel, AutoTokenizer

    tokenizer, model = AutoTokenizer.from_pretrained(backbone), AutoModel.from_pretrained(backbone)

    def batch(texts: Sequence[str]) -> Any:
        inputs = tokenizer(list(texts), padding=True, truncation=True, return_tensors="pt")
        mask = inputs["attention_mask"][..., None]
        return (model(**inputs).last_hidden_state * mask).sum(1) / mask.sum(1)

    plain = _in_batches(batch)
    methods = {
        "Library": plain,
        "Library, length-sorted": lambda texts: plain(sorted(texts, key=len)),
        OURS: _ours(TextEncoder("column", backbone), texts),
    }
    return _rates(methods, texts)


def image_rates(backbone: str, paths: Sequence[Path]) -> dict[str, float]:
    if backbone.startswith("timm/"):
        import timm

        model = timm.create_model(f"hf-hub:{backbone}", pretrained=True, num_classes=0).eval()
        transform = timm.data.create_transform(**timm.data.resolve_model_data_config(model))

        def batch(paths: Sequence[Path]) -> Any:
            return model(torch.stack([transform(_opened(path)) for path in paths]))
    else:
        from transformers import AutoImageProcessor, AutoModel

        model = AutoModel.from_pretrained(backbone)
        processor = AutoImageProcessor.from_pretrained(backbone)

        def batch(paths: Sequence[Path]) -> Any:
            inputs = processor([_opened(path) for path in paths], return_tensors="pt")
            return model(**inputs).pooler_output

    ours = _ours(ImageEncoder("column", backbone), paths)
    return _rates({"Library": _in_batches(batch), OURS: ours}, paths)


def _opened(path: Path) -> Image.Image:
    with Image.open(path) as image:
        return image.convert("RGB")


def _in_batches(batch: Encode) -> Encode:
    @torch.inference_mode()
    def encode(items: Sequence[Any]) -> Any:
        return [batch(items[at : at + PLAIN_BATCH]) for at in range(0, len(items), PLAIN_BATCH)]

    return encode


def _ours(encoder: BackboneEncoder, items: Sequence[Any]) -> Encode:
    encoder.device = "cpu"
    encoder.fit(pd.DataFrame({"column": items}))

    def encode(items: Sequence[Any]) -> Any:
        with tempfile.TemporaryDirectory() as empty, patch.dict(os.environ, FAIRMINMAX_CACHE=empty):
            return encoder.transform(pd.DataFrame({"column": items}))

    return encode


def _rates(methods: Mapping[str, Encode], items: Sequence[Any]) -> dict[str, float]:
    """The methods take turns, and each is credited with its fastest."""
    rates = dict.fromkeys(methods, 0.0)
    for encode in methods.values():
        encode(items[:2])  # Loads the weights.
    for _ in range(TURNS):
        for name, encode in methods.items():
            start = time.perf_counter()
            encode(items)
            rates[name] = max(rates[name], len(items) / (time.perf_counter() - start))
    return rates


def part(rates: Mapping[str, Mapping[str, float]]) -> str:
    """`rates` holds, for each backbone, what `text_rates` or `image_rates` returned."""
    methods = list(next(iter(rates.values())))
    rows = ([name, *(f"{each[method]:.1f}" for method in methods)] for name, each in rates.items())
    return markdown([["On a CPU", *methods], *rows])

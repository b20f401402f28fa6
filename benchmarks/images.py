"""The results on images: Waterbirds with frozen backbones, tinted Fashion-MNIST, and throughput.

FAIRMINMAX_WATERBIRDS names the folder of all Waterbirds images. Without it, DINOv2's features are
read from the data folder's waterbirds_features/, and ResNet-50 is left out. Those
features were computed in bfloat16 and with bilinear scaling.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

from benchmarks import encoder_throughput, frozen_features, tinted_fashion
from benchmarks.frozen_features import LEAST_TEST_ROWS, Scores, Task, data_set, predictions
from benchmarks.harness import folded
from benchmarks.saved_figures import forget, measured
from fairminmax.data.splits import split_from_column
from fairminmax.encoders.image.encoder import DEFAULT_BACKBONE, ImageEncoder

RESNET = "timm/resnet50.a1_in1k"
IMAGES_TIMED = 32


@contextmanager
def given_features(names: pd.Series, features: Any) -> Iterator[None]:
    """Let the image encoder look features up by file name, in place of computing them."""
    row_of = pd.Series(np.arange(len(names)), names)

    def look_up(encoder: ImageEncoder, X: pd.DataFrame) -> Any:
        return features[row_of[X[encoder.column]].to_numpy()]

    with patch.multiple(ImageEncoder, fit=lambda encoder, *_: encoder, transform=look_up):
        yield


def waterbirds(backbone: str) -> Scores:
    folder, stored = os.environ.get("FAIRMINMAX_WATERBIRDS"), data_set("waterbirds_features")
    if backbone == DEFAULT_BACKBONE and stored:
        table = pd.read_csv(stored / "rows.csv")
        X, features = table[["img_filename"]], np.load(stored / "dinov2-small.npy")
        encoding = given_features(X.img_filename, features.astype(np.float32))
    elif folder:
        table, encoding = pd.read_csv(Path(folder, "metadata.csv")), nullcontext()
        X = pd.DataFrame({"img_filename": [str(Path(folder, name)) for name in table.img_filename]})
    else:
        return {}
    with encoding:
        features = ImageEncoder("img_filename", backbone).fit(X).transform(X)
        options = {"image": "img_filename", "backbone": backbone}
        task = Task(X, options, features, table.y.to_numpy(), table.place.to_numpy())
        parts = split_from_column(table.split)
        predicted = measured("images", Path(backbone).name, predictions, task, *parts)
    return frozen_features.scores(task, parts[2], predicted)


def section() -> str:
    photos = os.environ.get("FAIRMINMAX_WATERBIRDS") or data_set("waterbirds_sample")
    if photos is None:
        return f"{tinted_fashion.part()}\n\nWaterbirds was not measured: its images were not found."
    paths = sorted(Path(photos).glob("*/*.jpg"))[:IMAGES_TIMED]
    rates = {
        name: measured("images", f"rates-{number}", encoder_throughput.image_rates, name, paths)
        for number, name in enumerate([DEFAULT_BACKBONE, "timm/resnet18.a1_in1k"])
    }
    columns = {"DINOv2-small": waterbirds(DEFAULT_BACKBONE), "ResNet-50": waterbirds(RESNET)}
    text = page(
        {name: each for name, each in columns.items() if each}, tinted_fashion.part(), rates
    )
    forget("images")
    return text


def page(columns: dict[str, Scores], small_cnn: str, rates: dict[str, dict[str, float]]) -> str:
    return f"""Waterbirds (Sagawa et al. 2020) with frozen backbones and the official split.
Pairs are worst-cell/overall accuracy in percent, over cells of {LEAST_TEST_ROWS} test rows or more.
The overall figure is a plain mean, where papers often reweigh. Standard errors reach
{frozen_features.largest_error(*columns.values())}.

{frozen_features.table(columns)}

Ours has its defaults; the rivals are tuned on worst-cell validation accuracy. Methods fit the
training and validation rows, and DFR only the latter. With "few groups", ours knows only the
validation rows' groups, like DFR.

{frozen_features.on_training_rows(columns)}

{small_cnn}

{folded("Images encoded per second", encoder_throughput.part(rates))}"""

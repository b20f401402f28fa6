"""One small fine-tuning run, which a test also starts under torchrun."""

import os
import sys
from pathlib import Path

import numpy as np
from safetensors.numpy import save_file
from torch import optim

from fairminmax.encoders.text.encoder import TextEncoder
from fairminmax.models.fine_tuning.training import fine_tune
from tests.encoders.media import reviews

X = reviews()
LABELS = (X.label == "good").to_numpy(np.int64)
GROUP_IDS = 2 * (X.topic == "food").to_numpy(np.int64) + LABELS
NAMES = ["film, bad", "film, good", "food, bad", "food, good"]
PARTS = {"training": np.arange(35), "validation": np.arange(35, 48)}


def sgd(parameters):
    """Adam would hide a gradient of the wrong size, and blow up rounding in one that is 0."""
    return optim.SGD(parameters, lr=0.05)


def tune(backbone, group_ids=GROUP_IDS, **options):
    encoder = TextEncoder("review", backbone).fit(X)
    return fine_tune(encoder, X, LABELS, group_ids, NAMES, **PARTS | options)


if __name__ == "__main__":
    backbone, out = sys.argv[1], Path(sys.argv[2])
    for _ in range(2):  # As cross-validation does.
        tuned = tune(backbone, base=sgd, checkpoint_dir=out / "checkpoints", log_dir=out / "logs")
    save_file(tuned.tuned_weights, out / f"{os.environ['RANK']}.safetensors")

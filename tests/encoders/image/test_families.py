"""Each family's features are those that its own classifier, or its own embedding, is made from."""

import numpy as np
import pandas as pd
import pytest
import torch
import transformers
from PIL import Image

from fairminmax.encoders.image import pooling
from fairminmax.encoders.image.encoder import ImageEncoder
from fairminmax.errors import InputError
from tests.encoders.tiny_models import SIZES, save_dual_model, save_model_of

IMAGE = Image.fromarray(np.random.default_rng(0).integers(0, 256, (32, 32, 3), dtype="uint8"))
X = pd.DataFrame({"photo": [IMAGE]})
VIT = SIZES | {"image_size": 32, "patch_size": 8}
STAGES = {"hidden_sizes": [8, 8], "depths": [1, 1]}
WINDOWS = {"image_size": 32, "embed_dim": 8, "depths": [1], "num_heads": [1], "window_size": 4}
PYRAMID = {"hidden_sizes": [8] * 4, "depths": [1] * 4, "num_attention_heads": [1] * 4}


def encode(folder):
    """Our features, and the pixels that the library would be given."""
    processor = transformers.ViTImageProcessor(size={"height": 32, "width": 32})
    processor.save_pretrained(folder)
    features = ImageEncoder("photo", folder, cache=False).fit(X).transform(X)
    return features, processor(IMAGE, return_tensors="pt").pixel_values


@pytest.mark.parametrize(
    ("family", "config"),
    [
        *((family, VIT) for family in ("vit", "deit", "vit_msn", "ijepa", "beit", "dinov2")),
        ("data2vec-vision", VIT),
        *((family, WINDOWS) for family in ("swin", "swinv2")),
        ("resnet", STAGES),
        ("convnext", STAGES | {"num_stages": 2}),
        ("regnet", STAGES | {"groups_width": 4}),
        ("mobilenet_v1", {"depth_multiplier": 0.02, "initializer_range": 0.5}),
        *((family, PYRAMID | {"image_size": 32}) for family in ("segformer", "pvt", "pvt_v2")),
    ],
)
@torch.no_grad()
def test_features_are_what_the_familys_classifier_reads(tmp_path, family, config):
    kind, read = transformers.AutoModelForImageClassification, []
    model = save_model_of(family, tmp_path, kind, architectures=[], **config)
    features, pixels = encode(tmp_path)
    model.classifier.register_forward_pre_hook(lambda _, inputs: read.append(inputs[0]))
    model(pixels)
    expected = read[0].flatten(1)
    # DINOv2's classifier adds the mean patch to the class token, which is its embedding.
    np.testing.assert_allclose(
        features, expected[:, :16] if family == "dinov2" else expected, 1e-3, 1e-4
    )


@pytest.mark.parametrize("family", ["clip", "siglip"])
@torch.no_grad()
def test_a_model_of_text_and_images_gives_its_image_embedding(tmp_path, family):
    model = save_dual_model(family, tmp_path)
    features, pixels = encode(tmp_path)
    expected = model(input_ids=torch.tensor([[2, 12]]), pixel_values=pixels).image_embeds
    np.testing.assert_allclose(features / np.linalg.norm(features), expected, atol=1e-4)


@torch.no_grad()
def test_a_masked_autoencoder_sees_every_patch(tmp_path):
    model = save_model_of("vit_mae", tmp_path, **VIT)
    features, pixels = encode(tmp_path)
    model.config.mask_ratio = 0.0
    np.testing.assert_allclose(features, model(pixels).last_hidden_state[:, 0], atol=1e-4)


def test_a_family_whose_pooling_is_not_known_is_refused(tmp_path, monkeypatch):
    save_model_of("ijepa", tmp_path, **VIT)
    monkeypatch.setattr(pooling, "_MEAN_OF_PATCHES", ())
    with pytest.raises(InputError, match="how models of the type ijepa are pooled"):
        encode(tmp_path)

import shutil
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

from fairminmax.encoders.image import backbone as image_backbone
from fairminmax.encoders.image.encoder import ImageEncoder
from fairminmax.encoders.text.encoder import TextEncoder
from fairminmax.errors import InputError
from tests.encoders.media import RESNET, forbid_loading


@pytest.fixture
def photos(tmp_path):
    paths = [tmp_path / f"{number}.jpg" for number in range(6)]
    for number, path in enumerate(paths):
        pixels = np.random.default_rng(number).integers(0, 256, (6, 8, 3), np.uint8)
        Image.fromarray(pixels).resize((120, 90)).save(path)
    return pd.DataFrame({"photo": paths})


def opened(path):
    with Image.open(path) as image:
        return image.convert("RGB")


def encode(backbone, X):
    return ImageEncoder("photo", backbone).fit(X).transform(X)


@torch.no_grad()
def test_timm_features_are_the_librarys_own_under_every_name(photos, tmp_path):
    import timm
    from huggingface_hub import hf_hub_download

    model = timm.create_model(f"hf-hub:{RESNET}", pretrained=True, num_classes=0).eval()
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(model))
    expected = model(transform(opened(photos.photo[0]))[None])
    for file in ("config.json", "model.safetensors"):
        shutil.copy(hf_hub_download(RESNET, file), tmp_path)
    for name in (RESNET, "resnet18.a1_in1k", tmp_path):
        np.testing.assert_allclose(encode(name, photos.head(1)), expected, atol=1e-4)


def test_the_default_gives_the_reference_features_of_real_photographs(real_data):
    rows = pd.read_csv(real_data / "waterbirds_features/rows.csv").img_filename
    names = pd.read_csv(real_data / "waterbirds_sample/metadata.csv").img_filename[[0, 200]]
    reference = np.load(real_data / "waterbirds_features/dinov2-small.npy").astype(np.float32)
    X = pd.DataFrame({"photo": [real_data / "waterbirds_sample" / name for name in names]})
    # The sample's files are smaller copies, so each only has to find itself among all 11,788.
    nearest = torch.cdist(torch.tensor(encode(None, X)), torch.tensor(reference)).argmin(1)
    assert rows[nearest.numpy()].tolist() == names.tolist()


@torch.no_grad()
def test_a_classifier_without_a_trained_pooling_layer_gives_its_class_token(photos, tmp_path):
    from transformers import ViTConfig, ViTForImageClassification, ViTImageProcessor

    sizes = {"hidden_size": 12, "num_hidden_layers": 1, "intermediate_size": 8, "image_size": 32}
    model, processor = ViTForImageClassification(ViTConfig(**sizes)), ViTImageProcessor(size=32)
    for part in (model, processor):
        part.save_pretrained(tmp_path / "vit")
    inputs = processor([opened(path) for path in photos.photo], return_tensors="pt")
    expected = model.eval().vit(**inputs).last_hidden_state[:, 0]
    np.testing.assert_allclose(encode(tmp_path / "vit", photos), expected, atol=1e-3)
    with pytest.raises(InputError, match="does not read text"):
        TextEncoder("photo", tmp_path / "vit").fit(photos).transform(photos)


@torch.no_grad()
def test_a_torchvision_architecture_records_its_weights(photos, monkeypatch):
    from torchvision import models

    model = models.squeezenet1_1().eval()  # Stands in for the published weights.
    monkeypatch.setattr(models.WeightsEnum, "get_state_dict", lambda *_, **__: model.state_dict())
    encoder = ImageEncoder("photo", "squeezenet1_1").fit(photos)
    pixels = models.SqueezeNet1_1_Weights.DEFAULT.transforms()(opened(photos.photo[0]))
    expected = model.features(pixels[None]).mean((2, 3))
    features = ImageEncoder.from_dict(encoder.to_dict()).transform(photos.head(1))
    np.testing.assert_allclose(features, expected, atol=1e-4)
    assert encoder.source.revision == "IMAGENET1K_V1"


def test_the_cache_follows_a_files_content_and_not_its_name(photos, tmp_path, monkeypatch):
    features = encode(RESNET, photos.head(2))
    forbid_loading(monkeypatch)
    first, second = photos.photo[:2]
    moved = first.rename(tmp_path / "moved.jpg")
    second.rename(first)
    X = pd.DataFrame({"photo": [moved, first, moved.read_bytes()]})
    assert (encode(RESNET, X) == features[[0, 1, 0]]).all()


def test_a_file_that_is_no_image_is_named_before_any_work(photos, monkeypatch):
    forbid_loading(monkeypatch)
    photos.photo[5].write_text("<html>Not found</html>")
    with pytest.raises(InputError, match=r"5\.jpg cannot be read \(it is not an image"):
        encode(RESNET, photos)


def test_a_truncated_file_is_named_and_loses_no_finished_work(photos, monkeypatch):
    photos.photo[5].write_bytes(photos.photo[5].read_bytes()[:-500])
    with pytest.raises(InputError, match=r"5\.jpg cannot be read .*truncated"):
        encode(RESNET, photos)
    forbid_loading(monkeypatch)
    assert encode(RESNET, photos.head(4)).shape == (4, 512)


def test_no_more_than_two_batches_are_ever_decoded(photos):
    decoded = []

    def transform(image):
        decoded.append(image.size)
        return torch.zeros(3, 2, 2)

    backbone = image_backbone.ImageBackbone(torch.nn.Identity(), transform)
    for positions, _ in backbone.batches(list(photos.photo) * 20, torch.device("cpu")):
        assert len(decoded) <= positions[-1] + 1 + len(positions)
    assert len(decoded) == 120


@pytest.mark.parametrize(
    ("name", "message"),
    [("resnet-18", "closest are .*resnet18"), (None, "Check the network connection")],
)
def test_a_backbone_that_cannot_be_had_is_explained(photos, offline, name, message):
    with pytest.raises(InputError, match=message):
        encode(name, photos)


def test_a_text_model_is_refused(photos, small_minilm):
    with pytest.raises(InputError, match="does not read images"):
        encode(small_minilm, photos)


def test_a_missing_extra_is_named(photos, monkeypatch):
    monkeypatch.setitem(sys.modules, "torchvision", None)
    with pytest.raises(InputError, match=r"pip install .*\[vision\]"):
        encode(None, photos)

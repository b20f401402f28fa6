"""A saved model finds the weights that it was fitted with, wherever they are, or says so."""

import json
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

from fairminmax import MinMaxClassifier, load_model, save_model
from fairminmax.encoders.backbones.bundle import find_backbones, write_bundle
from fairminmax.encoders.image.encoder import ImageEncoder
from fairminmax.encoders.text.encoder import TextEncoder
from fairminmax.errors import FairMinMaxWarning, InputError
from tests.encoders.tiny_models import save_text_model

X = pd.DataFrame({"review": [f"{a} {b}" for a in ("great", "dull") for b in ("hotel", "taxi")]})
PHOTOS = pd.DataFrame({"photo": [Image.radial_gradient("L")]})


def reopened(encoder):
    """As on another day, with texts that no cache holds."""
    encoder = type(encoder).from_dict(encoder.to_dict())
    encoder.cache = False
    return encoder


@pytest.fixture
def in_hub_cache(offline, tmp_path):
    """The folder of example/tiny, as transformers' own download leaves it."""
    entry = tmp_path / "no_downloads" / "models--example--tiny"
    save_text_model(entry / "snapshots" / ("a" * 40))
    (entry / "refs").mkdir()
    (entry / "refs" / "main").write_text("a" * 40)
    return entry / "snapshots" / ("a" * 40)


def test_a_cached_backbone_loads_offline_whatever_shadows_it(in_hub_cache, tmp_path, monkeypatch):
    with pytest.warns(FairMinMaxWarning, match="modules.json"):
        encoder = TextEncoder("review", "example/tiny").fit(X)
    expected = encoder.transform(X)
    save_text_model(tmp_path / "example" / "tiny", seed=1)
    monkeypatch.chdir(tmp_path)
    (in_hub_cache / "modules.json").write_text('[{"type": "Later", "path": "later"}]')
    assert (reopened(encoder).transform(X) == expected).all()
    (in_hub_cache / "tokenizer.json").unlink()
    with pytest.raises(InputError, match=r"file tokenizer\.json .*--backbone FOLDER"):
        reopened(encoder).transform(X)


def test_a_moved_backbone_is_given_again_or_bundled(tmp_path, monkeypatch):
    save_text_model(tmp_path / "bert")
    model = MinMaxClassifier("linear", text="review", backbone=tmp_path / "bert", max_steps=12)
    expected = model.set_params(verbose=False).fit(X, [1, 1, 0, 0]).predict_proba(X)
    save_model(model, tmp_path / "plain")
    save_model(model, tmp_path / "bundled", bundle=True)
    (tmp_path / "bert").rename(tmp_path / "moved")
    (tmp_path / "bundled").rename(tmp_path / "server")
    monkeypatch.setenv("FAIRMINMAX_CACHE", str(tmp_path / "empty"))
    with pytest.raises(InputError, match=r"is gone.*backbone= in Python"):
        load_model(tmp_path / "plain").predict(X)
    given = load_model(tmp_path / "plain", backbone=tmp_path / "moved")
    assert given.predict_proba(X) == pytest.approx(expected)

    monkeypatch.setenv("FAIRMINMAX_CACHE", str(tmp_path / "empty too"))
    save_text_model(tmp_path / "moved", seed=1)
    with pytest.raises(InputError, match=r"not the backbone.*model\.safetensors differs"):
        load_model(tmp_path / "plain", backbone=tmp_path / "moved")
    save_model(load_model(tmp_path / "server"), tmp_path / "server", overwrite=True)
    served = pickle.loads(pickle.dumps(load_model(tmp_path / "server")))
    assert served.predict_proba(X) == pytest.approx(expected)


@pytest.mark.parametrize("file", ["model.pth", "model.safetensors"])
def test_other_weights_in_a_timm_folder_are_noticed(tmp_path, file):
    import timm

    network = timm.create_model("test_resnet", num_classes=0)
    config = {"architecture": "test_resnet", "pretrained_cfg": {"input_size": [3, 32, 32]}}
    (tmp_path / "config.json").write_text(json.dumps(config))
    torch.save(network.state_dict(), tmp_path / "model.pth")
    encoder = ImageEncoder("photo", tmp_path).fit(PHOTOS)
    (tmp_path / "notes.txt").write_text("This plays no part.")
    assert reopened(encoder).transform(PHOTOS).shape == (1, network.num_features)
    (tmp_path / file).write_bytes(b"other weights")
    with pytest.raises(InputError, match=f"has changed since.*{file}"):
        reopened(encoder).transform(PHOTOS)


def test_torchvisions_weights_are_bundled(tmp_path, monkeypatch):
    from torchvision import models

    monkeypatch.setattr("torch.hub._hub_dir", str(tmp_path / "hub"))
    monkeypatch.setattr("torch.hub.download_url_to_file", None)
    file = tmp_path / "hub/checkpoints" / models.SqueezeNet1_1_Weights.DEFAULT.url.split("/")[-1]
    file.parent.mkdir(parents=True)
    torch.save(models.squeezenet1_1().state_dict(), file)  # Stands in for the published weights.
    encoder = ImageEncoder("photo", "squeezenet1_1").fit(PHOTOS)
    expected = encoder.transform(PHOTOS)
    write_bundle([encoder], tmp_path / "model")
    shutil.rmtree(tmp_path / "hub")
    find_backbones([encoder := reopened(encoder)], tmp_path / "model", None)
    assert (encoder.transform(PHOTOS) == expected).all()
    assert torch.hub.get_dir() == str(tmp_path / "hub")


@pytest.mark.parametrize("recorded", [True, False])
def test_tuned_weights_follow_a_layer_that_transformers_renames(tmp_path, monkeypatch, recorded):
    from transformers import conversion_mapping
    from transformers.core_model_loading import WeightRenaming

    class Renamed(torch.nn.Module):
        def __init__(self, config):
            super().__init__()
            self.up = torch.nn.Linear(config.hidden_size, config.intermediate_size)

        def forward(self, hidden):
            return torch.nn.functional.gelu(self.up(hidden))

    save_text_model(tmp_path)
    frozen = TextEncoder("review", tmp_path).fit(X)
    tuned = frozen.with_weights({"model.encoder.layer.0.intermediate.dense.weight": torch.eye(16)})
    expected, tuned.tuned_names = tuned.transform(X), tuned.tuned_names if recorded else None
    assert abs(expected - frozen.transform(X)).max() > 0.01

    monkeypatch.setattr("transformers.models.bert.modeling_bert.BertIntermediate", Renamed)
    renamings = {"bert": [WeightRenaming("intermediate.dense", "intermediate.up")]}
    known = conversion_mapping._checkpoint_conversion_mapping_cache
    monkeypatch.setattr(
        conversion_mapping, "_checkpoint_conversion_mapping_cache", known | renamings
    )
    np.testing.assert_allclose(reopened(tuned).transform(X), expected, atol=1e-5)
    lost = frozen.with_weights({"model.fused.weight": torch.eye(16)})
    with pytest.raises(InputError, match=r"pip install transformers==\d"):
        reopened(lost).transform(X)


def test_a_model_of_release_0_2_keeps_that_releases_pooling(tmp_path):
    from fairminmax._compat.backbones import folder_hash

    save_text_model(tmp_path)
    mean = TextEncoder("review", tmp_path).fit(X).transform(X)
    (tmp_path / "1_Pooling").mkdir()
    (tmp_path / "1_Pooling/config.json").write_text('{"pooling_mode_weightedmean_tokens": true}')
    modules = [{"type": "sentence_transformers.models.Pooling", "path": "1_Pooling"}]
    (tmp_path / "modules.json").write_text(json.dumps(modules))
    source = {"origin": "folder", "name": str(tmp_path), "revision": folder_hash(tmp_path)}
    old = TextEncoder.from_dict({"column": "review", "backbone": source, "weights": {}})
    np.testing.assert_allclose(old.transform(X), mean, atol=1e-6)
    assert abs(TextEncoder("review", tmp_path).fit(X).transform(X) - mean).max() > 0.01

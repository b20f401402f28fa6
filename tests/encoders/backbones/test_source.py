import json
import shutil
import threading
from functools import partial
from http.server import BaseHTTPRequestHandler, HTTPServer

import huggingface_hub
import pytest
from safetensors.torch import load_file, save_file

from fairminmax.encoders.backbones.source import BackboneSource
from fairminmax.encoders.text.encoder import TextEncoder
from fairminmax.errors import InputError
from tests.encoders.media import MINILM, reviews


@pytest.fixture
def folder(small_minilm, tmp_path):
    return shutil.copytree(small_minilm, tmp_path / "model")


def encode(backbone):
    return TextEncoder("review", backbone).fit(reviews()).transform(reviews().head(2))


def test_a_revision_can_be_asked_for_and_needs_no_network_once_downloaded(monkeypatch):
    expected, source = encode(MINILM), BackboneSource.find(MINILM, "text")
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    encoder = TextEncoder("review", f"{MINILM}@{source.revision}", cache=False).fit(reviews())
    assert encoder.source == source
    assert (encoder.transform(reviews().head(2)) == expected).all()


@pytest.mark.parametrize(
    ("status", "code", "message"),
    [(404, "RepoNotFound", "no backbone 'some/model'.*spelling"), (403, "GatedRepo", "is gated")],
)
def test_the_hubs_refusal_is_explained(monkeypatch, tmp_path, status, code, message):
    class Hub(BaseHTTPRequestHandler):
        def do_HEAD(self):
            self.send_response(status)
            self.send_header("X-Error-Code", code)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Hub) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        local = {"endpoint": f"http://127.0.0.1:{server.server_port}", "cache_dir": tmp_path}
        download = partial(huggingface_hub.hf_hub_download, token=False, **local)
        monkeypatch.setattr(huggingface_hub, "hf_hub_download", download)
        try:
            with pytest.raises(InputError, match=message):
                encode("some/model")
        finally:
            server.shutdown()


@pytest.mark.parametrize("name", ["./absent", "/absent/model", "three/part/name", "two words"])
def test_what_can_only_be_a_folder_is_not_looked_up(offline, name):
    with pytest.raises(InputError, match="not a folder that holds config"):
        encode(name)


def test_a_saved_encoder_refuses_a_folder_that_has_changed(folder):
    saved = TextEncoder("review", folder).fit(reviews()).to_dict()
    (folder / "config.json").write_text(
        (folder / "config.json").read_text().replace("gelu", "relu")
    )
    with pytest.raises(InputError, match="has changed since"):
        TextEncoder.from_dict(saved).transform(reviews())


def test_a_backbones_own_code_is_never_run(folder):
    (folder / "custom.py").write_text(f"open({str(folder / 'ran')!r}, 'w').close()")
    own_code = {"AutoConfig": "custom.Config", "AutoModel": "custom.Model"}
    (folder / "config.json").write_text(json.dumps({"model_type": "mine", "auto_map": own_code}))
    with pytest.raises(InputError, match="never runs"):
        encode(folder)
    assert not (folder / "ran").exists()


def test_a_folder_without_its_tokenizer_is_refused(folder):
    for path in folder.glob("*token*"):
        path.unlink()
    with pytest.raises(InputError, match="Save its tokenizer"):
        encode(folder)


def test_missing_weights_are_not_made_up(folder):
    weights = load_file(folder / "model.safetensors")
    kept = {name: value.clone() for name, value in weights.items() if "query" not in name}
    save_file(kept, folder / "model.safetensors")
    with pytest.raises(InputError, match="lacks 2 of its"):
        encode(folder)

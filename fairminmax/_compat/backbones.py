"""Backbones as release 0.2 read them. Its models were fitted to those features, right or wrong."""

import copy
import hashlib
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

_E = TypeVar("_E")
_HASHED = ("*.json", "*.safetensors", "*model*.bin", "*.txt", "*.model", "*Pooling/*.json")
_POOLINGS = {"cls": "cls_token", "max": "max_tokens", "lasttoken": "lasttoken"}
_MOST_TOKENS = 512


def folder_hash(folder: Path) -> str:
    digest = hashlib.sha256()
    for path in sorted({path for pattern in _HASHED for path in folder.glob(pattern)}):
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


def as_in_release_0_2(encoder: _E) -> _E:
    """A copy with the fingerprint and features of that release, to go on with its checkpoint."""
    old: Any = copy.copy(encoder)
    source = old.source
    revision = folder_hash(Path(source.name)) if source.origin == "folder" else source.revision
    old.source, old.progress = (
        replace(source, method=1, revision=revision),
        vars(encoder).get("progress"),
    )
    old.value_ranges = None
    return old  # type: ignore[no-any-return]


def sentence_settings(folder: Any) -> dict[str, Any]:
    """The fields of a `SentenceModel`: one pooling, no further layer, and 512 tokens at most."""
    from fairminmax.encoders.text.sentence_model import Normalise

    listed = folder.read_json("modules.json") or ()
    modules = {module["type"].rpartition(".")[2]: module["path"] for module in listed}
    if "Pooling" not in modules:
        return {"most_tokens": _MOST_TOKENS}
    modes = folder.read_json(f"{modules['Pooling']}/config.json") or {}
    chosen = (name for name, flag in _POOLINGS.items() if modes.get(f"pooling_mode_{flag}"))
    pooling = next(chosen, modes.get("pooling_mode"))
    length = (folder.read_json("sentence_bert_config.json") or {}).get("max_seq_length")
    return {
        "poolings": [pooling if pooling in list(_POOLINGS) else "mean"],
        "layers": [Normalise()] * ("Normalize" in modules),
        "most_tokens": min(length or _MOST_TOKENS, _MOST_TOKENS),
    }


def image_features(model: Any, pixels: Any, has_pooler: bool) -> Any:
    output = model(pixel_values=pixels)
    if has_pooler and (pooled := getattr(output, "pooler_output", None)) is not None:
        return pooled
    hidden = output.last_hidden_state
    return hidden[:, 0] if hidden.ndim == 3 else hidden.mean((2, 3))

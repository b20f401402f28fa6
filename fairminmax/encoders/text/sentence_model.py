"""What a model's sentence-transformers files say about the way from a text to its features."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn, Self

import torch
import torch.nn.functional as F
from safetensors.torch import load_file
from torch import Tensor, nn

from fairminmax.encoders.backbones.model_files import MODULES
from fairminmax.encoders.backbones.source import BackboneFolder
from fairminmax.errors import InputError


def _mean(tokens: Tensor, weights: Tensor) -> Tensor:
    return (tokens * weights).sum(1) / weights.sum(1).clamp(min=1)


def _token_at(tokens: Tensor, places: Tensor) -> Tensor:
    return tokens[torch.arange(len(tokens), device=tokens.device), places[:, 0]]


def _places(real: Tensor) -> Tensor:
    return real * torch.arange(1, real.shape[1] + 1, device=real.device)[:, None]


# From N x T x D tokens and an N x T x 1 mask. Older files name each by a flag, in this order.
POOLINGS: dict[str, tuple[str, Callable[[Tensor, Tensor], Tensor]]] = {
    "cls": ("cls_token", lambda x, real: _token_at(x, real.argmax(1))),
    "max": ("max_tokens", lambda x, real: x.masked_fill(real == 0, -torch.inf).amax(1)),
    "mean": ("mean_tokens", _mean),
    "mean_sqrt_len_tokens": (
        "mean_sqrt_len_tokens",
        lambda x, real: _mean(x, real) * real.sum(1).sqrt(),
    ),
    "weightedmean": ("weightedmean_tokens", lambda x, real: _mean(x, _places(real))),
    "lasttoken": ("lasttoken", lambda x, real: _token_at(x, _places(real).argmax(1))),
}
_EMBEDDING = "sentence_embedding"
_FAMILIES = "bert", "roberta", "distilbert", "camembert", "albert", "xlm-roberta", "xlnet"


@dataclass(frozen=True)
class SentenceModel:
    """The defaults are for a model with no such files.

    Attributes:
        poolings: Their results are joined, and pass through `layers`.
        most_tokens: The length that it was trained on, if the files say.
        prompt: What is put before each text.
        pools_prompt: Whether the prompt's own tokens are pooled too.
    """

    poolings: Sequence[str] = ("mean",)
    layers: Sequence[nn.Module] = ()
    most_tokens: int | None = None
    lower_case: bool = False
    prompt: str = ""
    pools_prompt: bool = True
    is_described: bool = False

    @classmethod
    def read(cls, folder: BackboneFolder) -> Self:
        listed = folder.read_json(MODULES) or ()
        modules = [(each["type"].rpartition(".")[2], each["path"]) for each in listed]
        for each in listed:
            if not each["type"].startswith("sentence_transformers."):
                _refuse(folder, f"the module {each['type']}, from its own code")
        if modules[:1] == [("Transformer", "")]:
            modules = modules[1:]
        if not modules:
            return cls()
        if modules[0][0] != "Pooling":
            _refuse(folder, f"a {modules[0][0]} module before any pooling")
        pooling, *later = ((kind, at, _config(folder, kind, at)) for kind, at in modules)
        files = (folder.read_json(f"sentence_{family}_config.json") for family in _FAMILIES)
        reading: Mapping[str, Any] = next(filter(None, files), {})
        if reading.get("processing_kwargs"):
            _refuse(folder, "its own processing_kwargs")
        whole = folder.read_json("config_sentence_transformers.json") or {}
        layers = [_layer(folder, *each) for each in later]
        if whole.get("truncate_dim"):
            layers.append(_FirstFeatures(whole["truncate_dim"]))
        return cls(
            _poolings(folder, pooling[2]),
            layers,
            reading.get("max_seq_length"),
            bool(reading.get("do_lower_case")),
            (whole.get("prompts") or {}).get(whole.get("default_prompt_name")) or "",
            pooling[2].get("include_prompt", True),
            is_described=True,
        )

    def pooled(self, tokens: Tensor, mask: Tensor) -> Tensor:
        return torch.cat([POOLINGS[name][1](tokens, mask[..., None]) for name in self.poolings], 1)


class Normalise(nn.Module):
    def forward(self, features: Tensor) -> Tensor:
        return F.normalize(features)


class _FirstFeatures(nn.Module):
    def __init__(self, count: int) -> None:
        super().__init__()
        self.count = count

    def forward(self, features: Tensor) -> Tensor:
        return features[:, : self.count]


class _Dense(nn.Module):
    def __init__(self, config: Mapping[str, Any], activation: nn.Module) -> None:
        super().__init__()
        widths = config["in_features"], config["out_features"]
        self.linear = nn.Linear(*widths, bias=config.get("bias", True))
        self.activation, self.residual = activation, None
        if config.get("use_residual"):
            is_square = widths[0] == widths[1]
            self.residual = nn.Identity() if is_square else nn.Linear(*widths, bias=False)

    def forward(self, features: Tensor) -> Any:
        result = self.activation(self.linear(features))
        return result if self.residual is None else result + self.residual(features)


def _config(folder: BackboneFolder, kind: str, at: str) -> dict[str, Any]:
    config = folder.read_json(f"{at}/config.json")
    if config is None and kind in ("Pooling", "Dense", "LayerNorm"):
        raise InputError(
            f"The backbone {folder.source.name} lacks the file {at}/config.json, which its "
            f"{MODULES} names. Download all its files, or choose another backbone."
        )
    return config or {}


def _poolings(folder: BackboneFolder, config: Mapping[str, Any]) -> list[str]:
    flagged = [name for name, (flag, _) in POOLINGS.items() if config.get(f"pooling_mode_{flag}")]
    modes = config.get("pooling_mode") or flagged or "mean"
    names = [modes] if isinstance(modes, str) else list(modes)
    for name in (name for name in names if name not in POOLINGS):
        _refuse(folder, f"the pooling {name}")
    return names


def _layer(folder: BackboneFolder, kind: str, at: str, config: Mapping[str, Any]) -> nn.Module:
    if {config.get(f"module_{end}_name") for end in ("input", "output")} - {None, _EMBEDDING}:
        _refuse(folder, f"a {kind} module that does not act on the text's embedding")
    layer: nn.Module
    if kind in ("Normalize", "Dropout"):
        return Normalise() if kind == "Normalize" else nn.Dropout(config.get("dropout", 0.2))
    if kind == "LayerNorm":
        layer = nn.Sequential()
        layer.add_module("norm", nn.LayerNorm(config["dimension"]))
    elif kind == "Dense":
        name = config.get("activation_function", "torch.nn.Tanh")
        activation = getattr(nn, name.rpartition(".")[2], None)
        if not name.startswith("torch.nn.") or not isinstance(activation, type):
            _refuse(folder, f"a Dense layer with the activation {name}")
        layer = _Dense(config, activation())
    else:
        _refuse(folder, f"a {kind} module")
    if folder.has(safe := f"{at}/model.safetensors"):
        weights = load_file(folder.path / safe)
    else:
        weights = torch.load(folder.path / at / "pytorch_model.bin", "cpu", weights_only=True)
    layer.load_state_dict(
        {key.replace("activation_function", "activation"): value for key, value in weights.items()}
    )
    return layer


def _refuse(folder: BackboneFolder, what: str) -> NoReturn:
    raise InputError(
        f"The backbone {folder.source.name} has {what}, which fairminmax cannot reproduce. Choose "
        "another backbone, or compute its embeddings with sentence-transformers and give those as "
        "ordinary columns."
    )

"""A transformers language model as a backbone."""

from collections.abc import Iterator, Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from fairminmax._support.extras import require
from fairminmax.encoders.backbones.backbone import Backbone, Inputs
from fairminmax.encoders.backbones.source import BackboneFolder, BackboneSource
from fairminmax.encoders.backbones.transformers_model import embedding_of, load_pretrained
from fairminmax.encoders.text.sentence_model import SentenceModel
from fairminmax.errors import InputError

# For a model that states no limit. Tokenizers then claim one of 1e30.
_USUAL_TOKENS, _NO_LIMIT = 512, 10**9
# Texts are sorted by length this many at a time, so that batches hold little padding.
_TEXTS_SORTED_TOGETHER = 4096
# A CPU is fastest when a batch's activations fit its caches; a GPU needs more to keep busy.
_TOKENS_IN_BATCH_ON_CPU, _TOKENS_IN_BATCH_ON_GPU = 1024, 16384
# They read the last of a fixed number of positions, and were trained with no mask.
_PADDED_TO_THE_LIMIT = "siglip", "siglip2", "siglip_text_model", "siglip2_text_model"
# sentence-transformers pools their decoder's output.
_POOLED_AFTER_THE_DECODER = "bart", "mbart"


class TextBackbone(Backbone):
    """Gives a text's embedding as the model's makers define it, or else the mean of its tokens.

    Args:
        source: The pretrained model.
        max_tokens: In place of the length that it was trained on.
    """

    def __init__(self, source: BackboneSource, max_tokens: int | None = None) -> None:
        super().__init__()
        transformers = require("transformers", "text", f"The backbone {source.name}")
        folder = BackboneFolder(source, source.folder())
        self.sentence = _sentence_model(folder)
        pretrained = load_pretrained(transformers, folder)
        self.model, self.embeds = _text_part(pretrained.model, self.sentence, source.method)
        tower = getattr(self.model, "text_model", self.model)
        if self.model.main_input_name != "input_ids":
            raise InputError(
                f"The backbone {source.name} does not read text. Choose one that does."
            )
        pretrained.check_complete(self.model)
        self.layers = nn.Sequential(*self.sentence.layers)
        self.record_file_names(pretrained.file_names)
        self.tokenizer = folder.from_pretrained(transformers.AutoTokenizer)
        if len(self.tokenizer) <= len(self.tokenizer.all_special_ids) + 1:
            raise InputError(
                f"The backbone {source.name} has no vocabulary. Save its tokenizer beside it, with "
                "tokenizer.save_pretrained."
            )
        self.max_tokens = self._token_limit(source, _positions(tower), max_tokens)
        self._fills_up = self.embeds and self.model.config.model_type in _PADDED_TO_THE_LIMIT
        self._unpooled = 0 if self.sentence.pools_prompt else self._prompt_tokens()
        self._ignores_padding = self._fills_up or self._is_blind_to_padding()
        # 5e-5 for a MiniLM, 2.6e-5 for a base model and 2e-5 for a large one.
        self.learning_rate = 0.02 / max(getattr(tower.config, "hidden_size", 768), 384)

    def are_cut(self, texts: Sequence[str]) -> list[bool]:
        """Whether each text has more tokens than are read."""
        return [len(ids) > self.max_tokens for ids in self._token_ids(texts, spare=1)]

    def prepare(self, items: Sequence[str]) -> Inputs:
        return self._padded(self._token_ids(items))

    def batches(
        self, items: Sequence[str], device: torch.device
    ) -> Iterator[tuple[Sequence[int], Inputs]]:
        budget = _TOKENS_IN_BATCH_ON_CPU if device.type == "cpu" else _TOKENS_IN_BATCH_ON_GPU
        for start in range(0, len(items), _TEXTS_SORTED_TOGETHER):
            ids = self._token_ids(items[start : start + _TEXTS_SORTED_TOGETHER])
            waiting = sorted(range(len(ids)), key=lambda row: -len(ids[row]))
            while waiting:
                size = max(1, budget // len(ids[waiting[0]]))
                rows, waiting = waiting[:size], waiting[size:]
                yield [start + row for row in rows], self._padded([ids[row] for row in rows])

    def forward(self, input_ids: Tensor, attention_mask: Tensor) -> Tensor:
        # A random batch is about half padding, which costs a CPU as much as text does.
        is_wasteful = input_ids.device.type == "cpu" and attention_mask.float().mean() <= 0.8
        if self._fills_up or (self._ignores_padding and not is_wasteful):
            return self._embedded(input_ids, attention_mask)
        lengths, order = attention_mask.sum(1).sort(descending=True, stable=True)
        alike = lengths.unique_consecutive(return_counts=True)[1].tolist()
        sizes = [len(part) for part in order.chunk(4)] if self._ignores_padding else alike
        parts = [
            self._embedded(input_ids[rows, : longest[0]], attention_mask[rows, : longest[0]])
            for rows, longest in zip(order.split(sizes), lengths.split(sizes), strict=True)
        ]
        return torch.cat(parts)[order.argsort()]

    def _embedded(self, input_ids: Tensor, attention_mask: Tensor) -> Tensor:
        inputs = {"input_ids": input_ids, "attention_mask": attention_mask}
        if self._fills_up:
            spare = self.max_tokens - input_ids.shape[1]
            inputs = {"input_ids": nn.functional.pad(input_ids, (0, spare), value=self._padding)}
        if self.embeds:
            embed = getattr(self.model, "get_text_features", self.model)
            features: Tensor = embedding_of(embed(**inputs))
            return features
        features = self.model(**inputs)[0].float()
        if features.ndim == 3:  # Some retrieval models pool by themselves.
            pooled = attention_mask.clone()
            pooled[:, : self._unpooled] = 0
            features = self.sentence.pooled(features, pooled)
        return cast(Tensor, self.layers(features))

    def _token_ids(self, texts: Sequence[str], spare: int = 0) -> list[list[int]]:
        texts = [self.sentence.prompt + text for text in texts]
        texts = [text.lower() for text in texts] if self.sentence.lower_case else texts
        ids = self.tokenizer(texts, truncation=True, max_length=self.max_tokens + spare)
        # Some tokenizers make no token at all of an empty text.
        return [each or [self.tokenizer.eos_token_id or 0] for each in ids["input_ids"]]

    @property
    def _padding(self) -> int:
        return self.tokenizer.pad_token_id or 0

    def _padded(self, ids: Sequence[list[int]]) -> Inputs:
        rows = [torch.tensor(each) for each in ids]
        input_ids = pad_sequence(rows, batch_first=True, padding_value=self._padding)
        real = torch.arange(input_ids.shape[1]) < torch.tensor([[len(each)] for each in ids])
        return {"input_ids": input_ids, "attention_mask": real.long()}

    def _token_limit(self, source: BackboneSource, positions: int, asked: int | None) -> int:
        if asked is None:
            stated, trained = self.tokenizer.model_max_length, self.sentence.most_tokens
            trained = min(trained or stated, stated) if source.method == 1 else trained or stated
            return limit if (limit := int(min(trained, positions))) < _NO_LIMIT else _USUAL_TOKENS
        least = len(self.tokenizer(self.sentence.prompt)["input_ids"]) + 1
        if not least <= asked <= positions:
            span = f"{least} to {positions:,}" if positions < _NO_LIMIT else f"at least {least}"
            raise InputError(
                f"The backbone {source.name} cannot read {asked:,} tokens. Let max_tokens "
                f"(--max-tokens) be {span}, or choose another backbone."
            )
        return asked

    def _prompt_tokens(self) -> int:
        """The tokens that stand before a text's own."""
        ids = self._token_ids([""])[0] if self.sentence.prompt else []
        return len(ids) - (bool(ids) and ids[-1] in self.tokenizer.all_special_ids)

    @torch.no_grad()
    def _is_blind_to_padding(self) -> bool:
        """Convolutions and Fourier layers see past the mask, so a text's batch would change it."""
        ids = self._token_ids(["one two three four five six"])[0]
        alone, padded = self._padded([ids]), self._padded([ids, (ids * 2)[: self.max_tokens]])
        self.eval()
        return torch.allclose(self._embedded(**alone), self._embedded(**padded)[:1], 1e-3, 1e-4)


def _sentence_model(folder: BackboneFolder) -> SentenceModel:
    if folder.source.method > 1:
        return SentenceModel.read(folder)
    from fairminmax._compat.backbones import sentence_settings

    return SentenceModel(**sentence_settings(folder))


def _text_part(model: Any, sentence: SentenceModel, method: int) -> tuple[Any, bool]:
    """The part of a model that reads text, and whether it gives an embedding of its own."""
    family, is_plain = model.config.model_type, method > 1 and not sentence.is_described
    if is_plain and hasattr(model, "get_text_features") and hasattr(model, "text_model"):
        model.vision_model = None  # One half of a model of text and images.
        return model, True
    model = getattr(model, "text_model", model)
    has_decoder = hasattr(model, "encoder") and hasattr(model, "decoder")
    if has_decoder and not (sentence.is_described and family in _POOLED_AFTER_THE_DECODER):
        return model.get_encoder(), False
    return model, is_plain and family in ("clip_text_model", *_PADDED_TO_THE_LIMIT)


def _positions(model: Any) -> int:
    """The most tokens that the network has positions for."""
    positions = getattr(model.config, "max_position_embeddings", None) or -1
    if positions < 0:
        return _NO_LIMIT
    # RoBERTa and its relatives count positions from just after the padding token's id.
    table: Any = getattr(getattr(model, "embeddings", None), "position_embeddings", None)
    skipped = getattr(table, "padding_idx", None)
    return int(positions if skipped is None else min(positions, len(table.weight) - skipped - 1))

"""A column of texts to features, by a pretrained language model or by n-grams."""

import hashlib
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fairminmax._support.records import to_plain
from fairminmax._support.warning import warn
from fairminmax.encoders.backbones.columns import named_columns
from fairminmax.encoders.backbones.encoder import BackboneEncoder, Batches
from fairminmax.encoders.backbones.flaws import Flaw
from fairminmax.encoders.backbones.load_errors import UnreachableHubError
from fairminmax.encoders.backbones.source import BackboneSource
from fairminmax.encoders.encoder import Features
from fairminmax.encoders.text.ngrams import NgramFeatures
from fairminmax.errors import InputError

if TYPE_CHECKING:
    from fairminmax.encoders.backbones.backbone import Backbone

# Small, and trained on 50 languages: an English model would itself fail other languages' speakers.
DEFAULT_BACKBONE = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"
NGRAMS = "ngrams"
# These bound the time and memory that one huge cell can take. `max_tokens` raises the first.
_MOST_CHARACTERS, _MOST_CHARACTERS_IN_TOKEN = 20_000, 16
_TEXTS_COUNTED_TOGETHER = 4096


class TextEncoder(BackboneEncoder):
    """Turns a column of texts into features.

    A missing value counts as an empty text. A backbone reads as many tokens as it was trained on;
    n-grams come from the first 20,000 characters.

    Args:
        column: The name of the column that holds the texts. The texts of a list of columns, such
            as a title and a body, are joined with line breaks.
        backbone: A Hugging Face name, optionally followed by `@revision`; a local folder; or
            "ngrams" for TF-IDF features of words and characters. The default is a multilingual
            MiniLM, or n-grams, with a warning, if that cannot be had.
        device: Where the backbone runs. The default is a GPU if there is one.
        cache: Keep the backbone's features on disk, so that no text is encoded twice.
        max_tokens: How many tokens of each text the backbone reads.

    Examples:
        >>> reviews = pd.DataFrame({"review": ["very good", "very bad", None]})
        >>> features = TextEncoder("review", "ngrams").fit(reviews).transform(reviews)
        >>> features.getnnz(axis=1) > 0
        array([ True,  True, False])
    """

    kind = "text"
    stage = "Encoding texts"
    settings = ("max_tokens",)
    ngrams: NgramFeatures | None = None
    max_tokens: int | None = None

    def __init__(
        self,
        column: Any,
        backbone: str | Path | None = None,
        *,
        max_tokens: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__(column, backbone, **options)
        self.max_tokens = None if max_tokens is None else int(max_tokens)

    def fit(self, X: Any, labels: NDArray[Any] | None = None) -> Self:
        """Pin the backbone's revision, or choose the n-grams. The labels are not used."""
        texts = self.items(X)
        if not any(text.strip() for text in texts):
            raise InputError(f"The text column {self.column!r} is empty. Choose another column.")
        self._use(self._find_backbone(), {})
        self.ngrams = None if self.source else NgramFeatures.fit(texts, self.progress)
        return self

    def transform(self, X: Any) -> Features:
        """A row of features for each text: dense from a backbone, and sparse from n-grams."""
        if self.ngrams is None:
            return super().transform(X)
        return self.ngrams.transform(self.items(X), self.progress)

    def items(self, X: Any) -> list[str]:
        return [text[: self._most_characters] for text in _joined(self._columns(X))]

    def flaws(self, X: Any) -> list[Flaw]:
        columns, found = self._columns(X), []
        for name, texts in columns.items():
            blank = np.array([not text.strip() for text in texts])
            remedy = "Check how they were exported, or remove their rows."
            found.append(Flaw(f"blank {name}", f"texts in {name!r} are blank", remedy, blank))
        texts, most = _joined(columns), self._most_characters
        cut = np.array([len(text) > most for text in texts])
        limit, remedy = f"{most:,} characters", "Split them, if their ends matter."
        if self.ngrams is None:
            read = [text[:most] for text in texts]
            counted = self._through_cache(read, self._count_tokens, "-cuts")
            cut |= counted[:, 0] > 0
            limit = f"{counted[0, 1]:,.0f} tokens" if counted[:, 0].any() else limit
            remedy = "To read more, raise max_tokens (--max-tokens), as far as the backbone allows."
        title = " and ".join(map(repr, columns))
        return [*found, Flaw("cut", f"texts in {title} are cut at {limit}", remedy, cut)]

    def _count_tokens(self, texts: Sequence[str]) -> Batches:
        """For each text, whether it is cut and the limit, so that a later run loads nothing."""
        backbone: Any = self._backbone()
        for start in range(0, len(texts), _TEXTS_COUNTED_TOGETHER):
            cut = backbone.are_cut(texts[start : start + _TEXTS_COUNTED_TOGETHER])
            vectors = np.array([(each, backbone.max_tokens) for each in cut], np.float32)
            yield range(start, start + len(cut)), vectors

    def _columns(self, X: Any) -> dict[Any, list[str]]:
        return {n: list(map(_as_text, self._values(X, n))) for n in named_columns(self.column)}

    @property
    def _most_characters(self) -> int:
        return max(_MOST_CHARACTERS, _MOST_CHARACTERS_IN_TOKEN * (self.max_tokens or 0))

    def content_hashes(self, items: Sequence[str]) -> list[bytes]:
        return [hashlib.sha256(text.encode()).digest() for text in items]

    def pinned_source(self) -> BackboneSource:
        if self.ngrams is not None:
            raise InputError(
                "N-grams have no network to fine-tune. Give a backbone (it needs "
                'pip install ".[text]" in a clone of fairminmax), or do not fine-tune.'
            )
        return super().pinned_source()

    def to_dict(self) -> dict[str, Any]:
        if self.ngrams is None:
            return super().to_dict()
        described = {"column": self.column, "backbone": NGRAMS, "usual_flaws": self.usual_flaws}
        return {**to_plain(described | self._settings()), "weights": vars(self.ngrams)}

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> Self:
        if saved["backbone"] != NGRAMS:
            return super().from_dict(saved)
        encoder = cls(saved["column"], NGRAMS, max_tokens=saved.get("max_tokens"))
        encoder.usual_flaws = saved.get("usual_flaws")
        encoder.ngrams = NgramFeatures(**saved["weights"])
        return encoder

    def _find_backbone(self) -> BackboneSource | None:
        if self.backbone == NGRAMS:
            return None
        if self.backbone is None and find_spec("transformers") is None:
            _fall_back('needs pip install ".[text]" in a clone of fairminmax')
            return None
        try:
            if self.backbone is None:
                return BackboneSource.on_hub(DEFAULT_BACKBONE, "text")
            return BackboneSource.find(self.backbone, "text")
        except UnreachableHubError:
            if self.backbone is not None:
                raise
            _fall_back("could not be downloaded")
            return None

    def _load_pretrained(self, source: BackboneSource) -> "Backbone":
        from fairminmax.encoders.text.backbone import TextBackbone

        return TextBackbone(source, self.max_tokens)


def _fall_back(reason: str) -> None:
    warn(
        f"The texts are encoded as n-grams, because the default backbone {reason}. To choose "
        'n-grams without this warning, pass backbone="ngrams" or --backbone ngrams.'
    )


def _joined(columns: Mapping[Any, Sequence[str]]) -> list[str]:
    return ["\n".join(filter(None, parts)) for parts in zip(*columns.values(), strict=True)]


def _as_text(value: Any) -> str:
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    elif isinstance(value, list | np.ndarray):  # A text that was stored as its words.
        value = " ".join(map(_as_text, value))
    text = "" if pd.isna(value) is True else str(value)
    # Half of a surrogate pair, as a tweet cut in the middle of an emoji has, stops a tokenizer.
    return text.encode(errors="replace").decode()

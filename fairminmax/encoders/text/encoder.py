"""A column of texts to features, by a pretrained language model or by n-grams."""

import hashlib
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, Self

import pandas as pd
from numpy.typing import NDArray

from fairminmax._support.records import to_plain
from fairminmax._support.warning import warn
from fairminmax.encoders.backbones.encoder import BackboneEncoder
from fairminmax.encoders.backbones.source import BackboneSource, UnreachableHubError
from fairminmax.encoders.encoder import Features
from fairminmax.encoders.text.ngrams import NgramFeatures
from fairminmax.errors import InputError

if TYPE_CHECKING:
    from fairminmax.encoders.backbones.backbone import Backbone

# Small, and trained on 50 languages: an English model would itself fail other languages' speakers.
DEFAULT_BACKBONE = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"
NGRAMS = "ngrams"
# Far more than a backbone reads. It bounds the time and memory that one huge cell can take.
_MOST_CHARACTERS = 20_000


class TextEncoder(BackboneEncoder):
    """Turns a column of texts into features.

    A missing value counts as an empty text. A backbone reads as many tokens as it was trained on,
    and 512 at most; n-grams come from the first 20,000 characters.

    Args:
        column: The name of the column that holds the texts.
        backbone: A Hugging Face name, optionally followed by `@revision`; a local folder; or
            "ngrams" for TF-IDF features of words and characters. The default is a multilingual
            MiniLM, or n-grams, with a warning, if that cannot be had.
        device: Where the backbone runs. The default is a GPU if there is one.
        cache: Keep the backbone's features on disk, so that no text is encoded twice.

    Examples:
        >>> reviews = pd.DataFrame({"review": ["very good", "very bad", None]})
        >>> features = TextEncoder("review", "ngrams").fit(reviews).transform(reviews)
        >>> features.getnnz(axis=1) > 0
        array([ True,  True, False])
    """

    kind = "text"
    stage = "Encoding texts"
    ngrams: NgramFeatures | None = None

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
        return [_as_text(value) for value in self._values(X)]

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
        return {"column": to_plain(self.column), "backbone": NGRAMS, "weights": vars(self.ngrams)}

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> Self:
        if saved["backbone"] != NGRAMS:
            return super().from_dict(saved)
        encoder = cls(saved["column"], NGRAMS)
        encoder.ngrams = NgramFeatures(**saved["weights"])
        return encoder

    def _find_backbone(self) -> BackboneSource | None:
        if self.backbone == NGRAMS:
            return None
        if self.backbone is None and find_spec("transformers") is None:
            _fall_back('needs pip install ".[text]" in a clone of fairminmax')
            return None
        try:
            return BackboneSource.find(self.backbone or DEFAULT_BACKBONE, "text")
        except UnreachableHubError:
            if self.backbone is not None:
                raise
            _fall_back("could not be downloaded")
            return None

    def _load_pretrained(self, source: BackboneSource) -> "Backbone":
        from fairminmax.encoders.text.backbone import TextBackbone

        return TextBackbone(source)


def _fall_back(reason: str) -> None:
    warn(
        f"The texts are encoded as n-grams, because the default backbone {reason}. To choose "
        'n-grams without this warning, pass backbone="ngrams" or --backbone ngrams.'
    )


def _as_text(value: Any) -> str:
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    text = "" if pd.isna(value) is True else str(value)
    # Half of a surrogate pair, as a tweet cut in the middle of an emoji has, stops a tokenizer.
    return text[:_MOST_CHARACTERS].encode(errors="replace").decode()

"""An encoder that passes one column through a backbone, computing each distinct value once."""

import copy
import hashlib
from abc import abstractmethod
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fairminmax._support.cache import cache_folder
from fairminmax._support.records import from_plain, to_plain
from fairminmax.encoders.backbones.feature_cache import FeatureCache
from fairminmax.encoders.backbones.source import BackboneSource, loading
from fairminmax.encoders.encoder import Encoder, Features
from fairminmax.errors import InputError
from fairminmax.groups.raw_columns import as_array
from fairminmax.groups.spellings import find_column

if TYPE_CHECKING:  # Torch loads only when a backbone has to run.
    import torch

    from fairminmax.encoders.backbones.backbone import Backbone

# Raise this when a change of preprocessing or pooling makes cached features stale.
_FEATURES_VERSION = 1


class BackboneEncoder(Encoder):
    """What `TextEncoder` and `ImageEncoder` share.

    A frozen backbone's weights are never pickled, copied or saved: `source` says where to get
    them, and they are loaded only when some features are not in the cache.

    Attributes:
        source: The backbone and its revision, once fitted.
        tuned_weights: The weights that fine-tuning changed; empty if the backbone is frozen.
    """

    stage: ClassVar[str]
    source: BackboneSource | None = None

    def __init__(
        self,
        column: Hashable,
        backbone: str | Path | None = None,
        *,
        device: "str | torch.device | None" = None,
        cache: bool = True,
    ) -> None:
        if not isinstance(backbone, str | Path | None):
            raise InputError(f"backbone must be a name or a folder; got {backbone!r:.60}.")
        self.column, self.device, self.cache = column, device, cache
        self.backbone = None if backbone is None else str(backbone)
        self._use(None, {})

    @abstractmethod
    def items(self, X: Any) -> list[Any]:
        """The column's values, in the form that the backbone's `prepare` takes."""

    @abstractmethod
    def content_hashes(self, items: Sequence[Any]) -> list[bytes]:
        """A hash of each item's content. This is where a missing or foreign file is refused."""

    @abstractmethod
    def _load_pretrained(self, source: BackboneSource) -> "Backbone": ...

    def pinned_source(self) -> BackboneSource:
        """`source`, or an error that says why this encoder has no backbone."""
        if self.source is None:
            raise InputError(f"This {type(self).__name__} has no backbone yet. Call fit first.")
        return self.source

    def new_backbone(self) -> "Backbone":
        """A copy of the network that is the caller's own to train."""
        import torch

        source = self.pinned_source()
        source.check_unchanged()
        # Building a network draws random numbers, and whether it happens depends on the cache.
        with loading(source.name), torch.random.fork_rng([]), torch.inference_mode(False):
            backbone = self._load_pretrained(source)
            if self.tuned_weights:
                tuned = {name: torch.tensor(value) for name, value in self.tuned_weights.items()}
                backbone.load_state_dict(backbone.state_dict() | tuned)
        return backbone.eval()

    def with_weights(self, weights: Mapping[str, Any]) -> Self:
        """A copy of this encoder whose backbone has these weights, which it saves with itself."""
        tuned = copy.copy(self)
        tuned.progress = self.progress
        tuned._use(self.source, weights)
        return tuned

    def transform(self, X: Any) -> Features:
        items = self.items(X)
        hashes = self.content_hashes(items)
        rows_of: dict[bytes, list[int]] = {}
        for row, content_hash in enumerate(hashes):
            rows_of.setdefault(content_hash, []).append(row)
        features = np.empty((0, 0), np.float32)

        def place(content_hash: bytes, vector: NDArray[np.float32]) -> None:
            nonlocal features
            if not len(features):
                features = np.empty((len(items), len(vector)), np.float32)
            features[rows_of.pop(content_hash)] = vector

        path = cache_folder() / "features" / f"{self.fingerprint()}.sqlite" if self.cache else None
        with closing(FeatureCache(path)) as cache:
            for known in cache.read(list(rows_of)):
                place(*known)
            missing = list(rows_of)
            for positions, vectors in self._compute([items[rows_of[key][0]] for key in missing]):
                computed = [missing[position] for position in positions]
                cache.write(computed, vectors)
                for new in zip(computed, vectors, strict=True):
                    place(*new)
        return features

    def fingerprint(self) -> str:
        """A short hash of all that decides the features, apart from the input."""
        source = self.pinned_source()
        # A folder's revision is a hash of its files, so where it lies does not matter.
        name = "" if source.origin == "folder" else source.name
        parts = (_FEATURES_VERSION, name, source.revision, self._weights_hash)
        return f"{self.kind}-{hashlib.sha256(repr(parts).encode()).hexdigest()[:20]}"

    def to_dict(self) -> dict[str, Any]:
        described = to_plain({"column": self.column, "backbone": self.source})
        return {**described, "weights": self.tuned_weights}

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> Self:
        source = from_plain(BackboneSource, saved["backbone"], "backbone")
        encoder = cls(saved["column"], source.name)
        encoder._use(source, saved["weights"])
        return encoder

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_loaded": None, "progress": None}

    def _use(self, source: BackboneSource | None, weights: Mapping[str, Any]) -> None:
        self.source = source
        self._loaded: Backbone | None = None
        self.tuned_weights = {
            name: np.array(as_array(value), order="C") for name, value in sorted(weights.items())
        }
        digest = hashlib.sha256()
        for value in self.tuned_weights.values():
            digest.update(value.tobytes())
        self._weights_hash = digest.hexdigest()

    def _values(self, X: Any) -> list[Any]:
        if not isinstance(X, pd.DataFrame):
            raise InputError(
                f"The {self.kind} column {self.column!r} is read from a pandas DataFrame; got a "
                f"{type(X).__name__}. Pass pandas.DataFrame({{{self.column!r}: values}})."
            )
        if not len(X):
            raise InputError(f"There are no rows to read {self.column!r} from. Give at least one.")
        return list(X[find_column(self.column, X)])

    def _compute(self, items: Sequence[Any]) -> Iterator[tuple[Sequence[int], NDArray[np.float32]]]:
        if not items:
            return
        import torch

        from fairminmax.encoders.backbones.backbone import fast_precision, usable_device

        report = self.progress or (lambda *_: None)
        device, done = usable_device(self.device), 0
        if self._loaded is None:
            self._loaded = self.new_backbone()
        backbone = self._loaded.to(device)
        report(self.stage, 0.0)
        for positions, inputs in backbone.batches(items, device):
            with torch.inference_mode(), fast_precision(device):
                vectors = backbone(**{name: part.to(device) for name, part in inputs.items()})
            yield positions, vectors.float().cpu().numpy()
            done += len(positions)
            report(self.stage, done / len(items))

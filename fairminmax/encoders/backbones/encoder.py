"""An encoder that passes one column through a backbone, computing each distinct value once."""

import copy
import hashlib
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fairminmax._support.cache import cache_folder
from fairminmax._support.records import from_plain, to_plain
from fairminmax._support.warning import Notes
from fairminmax.encoders.backbones.feature_cache import FeatureCache
from fairminmax.encoders.backbones.flaws import Flaw, note_flaws, unusual_flaws
from fairminmax.encoders.backbones.load_errors import loading
from fairminmax.encoders.backbones.source import BackboneSource
from fairminmax.encoders.backbones.tuned_weights import TunedNames, load_tuned
from fairminmax.encoders.encoder import Encoder, Features
from fairminmax.errors import InputError
from fairminmax.groups.raw_columns import as_array
from fairminmax.groups.spellings import find_column

if TYPE_CHECKING:  # Torch loads only when a backbone has to run.
    import torch

    from fairminmax.encoders.backbones.backbone import Backbone

# The positions of some items, and a vector for each.
Batches: TypeAlias = Iterator[tuple[Sequence[int], NDArray[np.float32]]]


class BackboneEncoder(Encoder):
    """What `TextEncoder` and `ImageEncoder` share.

    A frozen backbone's weights are never pickled, copied or saved: `source` says where to get
    them, and they are loaded only when some features are not in the cache.

    Attributes:
        source: The backbone and its revision, once fitted.
        tuned_weights: The weights that fine-tuning changed; empty if the backbone is frozen.
        usual_flaws: The share of the training rows that had each of the `flaws`.
    """

    stage: ClassVar[str]
    # The attributes that are stored, beside the backbone, and that decide the features too.
    settings: ClassVar[tuple[str, ...]]
    source: BackboneSource | None = None
    tuned_names: TunedNames | None = None
    usual_flaws: Mapping[str, float] | None = None

    def __init__(
        self,
        column: Any,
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
    def flaws(self, X: Any) -> list[Flaw]:
        """The ways in which rows reach the model incomplete."""

    @abstractmethod
    def _load_pretrained(self, source: BackboneSource) -> "Backbone": ...

    def note_flaws(self, X: Any, groups: Sequence[str], membership: Any, notes: Notes) -> None:
        """Count the flaws of the training rows by group, and remember how common they are."""
        flaws = self.flaws(X)
        self.usual_flaws = {flaw.key: float(flaw.rows.mean()) for flaw in flaws}
        note_flaws(flaws, groups, membership, notes)

    def drift(self, X: Any) -> list[str]:
        """A sentence for each flaw that these new rows have more often than the training rows."""
        return unusual_flaws(self.flaws(X), self.usual_flaws) if X.shape[0] else []

    def pinned_source(self) -> BackboneSource:
        """`source`, or an error that says why this encoder has no backbone."""
        if self.source is None:
            raise InputError(f"This {type(self).__name__} has no backbone yet. Call fit first.")
        return self.source

    def new_backbone(self) -> "Backbone":
        """A copy of the network that is the caller's own to train."""
        import torch

        source = self.pinned_source()
        # Building a network draws random numbers, and whether it happens depends on the cache.
        with loading(source.name), torch.random.fork_rng([]), torch.inference_mode(False):
            backbone = self._load_pretrained(source)
            if self.tuned_weights:
                load_tuned(backbone, self.tuned_weights, self.tuned_names)
        return backbone.eval()

    def with_weights(self, weights: Mapping[str, Any]) -> Self:
        """A copy of this encoder whose backbone has these weights, which it saves with itself."""
        tuned = copy.copy(self)
        tuned.progress = self.progress
        tuned._use(self.source, weights)
        tuned.tuned_names = TunedNames.of(self._backbone())
        return tuned

    def transform(self, X: Any) -> Features:
        return self._through_cache(self.items(X), self._compute)

    def _through_cache(
        self, items: Sequence[Any], compute: Callable[[Sequence[Any]], Batches], suffix: str = ""
    ) -> NDArray[np.float32]:
        """A vector for each item. `compute` is given the distinct ones that the cache lacks."""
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

        name = f"{self.fingerprint()}{suffix}.sqlite"
        with closing(
            FeatureCache(cache_folder() / "features" / name if self.cache else None)
        ) as cache:
            for known in cache.read(list(rows_of)):
                place(*known)
            missing = list(rows_of)
            new_items = [items[rows_of[key][0]] for key in missing]
            for positions, vectors in compute(new_items) if missing else ():
                computed = [missing[position] for position in positions]
                cache.write(computed, vectors)
                for new in zip(computed, vectors, strict=True):
                    place(*new)
        return features

    def fingerprint(self) -> str:
        """A short hash of all that decides the features, apart from the input."""
        source = self.pinned_source()
        parts: tuple[Any, ...] = (source.method, source.identity, self._weights_hash)
        if source.method == 1:  # Its cache and checkpoints are still found.
            name = "" if source.origin == "folder" else source.name
            parts = (1, name, source.revision, self._weights_hash)
        parts += tuple(self._settings().items())
        return f"{self.kind}-{hashlib.sha256(repr(parts).encode()).hexdigest()[:20]}"

    def to_dict(self) -> dict[str, Any]:
        described = {"column": self.column, "backbone": self.source, "names": self.tuned_names}
        described |= {"usual_flaws": self.usual_flaws, **self._settings()}
        return {**to_plain(described), "weights": self.tuned_weights}

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> Self:
        source = from_plain(BackboneSource, saved["backbone"], "backbone")
        encoder = cls(saved["column"], source.name)
        encoder._use(source, saved["weights"])
        encoder.tuned_names = from_plain(TunedNames | None, saved.get("names"), "names")
        vars(encoder).update({name: saved.get(name) for name in ("usual_flaws", *cls.settings)})
        return encoder

    def _settings(self) -> dict[str, Any]:
        return {n: value for n in self.settings if (value := getattr(self, n)) is not None}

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

    def _values(self, X: Any, column: Any) -> list[Any]:
        if not isinstance(X, pd.DataFrame):
            raise InputError(
                f"The {self.kind} column {column!r} is read from a pandas DataFrame; got a "
                f"{type(X).__name__}. Pass pandas.DataFrame({{{column!r}: values}})."
            )
        if not len(X):
            raise InputError(f"There are no rows to read {column!r} from. Give at least one.")
        return list(X[find_column(column, X)])

    def _backbone(self) -> "Backbone":
        if self._loaded is None:
            self._loaded = self.new_backbone()
        return self._loaded

    def _compute(self, items: Sequence[Any]) -> Batches:
        import torch

        from fairminmax.encoders.backbones.backbone import fast_precision
        from fairminmax.training.processes import usable_device

        report = self.progress or (lambda *_: None)
        device, done = usable_device(self.device), 0
        backbone = self._backbone().to(device)
        report(self.stage, 0.0)
        for positions, inputs in backbone.batches(items, device):
            with torch.inference_mode(), fast_precision(device):
                vectors = backbone(**{name: part.to(device) for name, part in inputs.items()})
            yield positions, vectors.float().cpu().numpy()
            done += len(positions)
            report(self.stage, done / len(items))


def backbone_encoders(encoders: Iterable[Encoder]) -> list[BackboneEncoder]:
    """The encoders of texts and images among these."""
    return [encoder for encoder in encoders if isinstance(encoder, BackboneEncoder)]

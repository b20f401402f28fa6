"""One family of models, with a member for each fold."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from fairminmax._support.arrays import Floats, Ids, take
from fairminmax.encoders.encoder import Features
from fairminmax.encoders.inputs import EncodedRows, InputEncoder
from fairminmax.encoders.table.column_note import ColumnNote
from fairminmax.models.cross_fitting.folds import NEW
from fairminmax.models.cross_fitting.logits import blended, to_probabilities


@dataclass(frozen=True)
class ModelRows:
    """The same rows in each form that a model may want. `raw` is kept for the user's own."""

    encoder: InputEncoder
    encoded: EncodedRows
    raw: Any = None

    def __len__(self) -> int:
        return len(self.encoded)

    def __getitem__(self, rows: Any) -> "ModelRows":
        return ModelRows(self.encoder, self.encoded[rows], take(self.raw, rows))

    @cached_property
    def features(self) -> Features:
        return self.encoder.features(self.encoded)


class FoldModels(ABC):
    """Model f never saw the rows of fold f."""

    kind: ClassVar[str]

    @property
    @abstractmethod
    def n_models(self) -> int: ...

    @abstractmethod
    def logits(self, rows: ModelRows, models: Sequence[int]) -> Floats:
        """The N x logits prediction of these models together."""

    def described(self, notes: Sequence[ColumnNote], X: Any) -> Sequence[ColumnNote]:
        """As `Predictor.described`."""
        return notes

    def portable(self) -> Self:
        """A copy without the user's own objects, as `Predictor.portable`."""
        return self

    def given(self, model: Any) -> Self:
        """The way back from `portable`."""
        return self


@dataclass(frozen=True)
class GroupModels:
    """The families that predict the stratum, none if there is one, and their logits' weights."""

    families: Sequence[FoldModels]
    blend: Floats

    def probabilities(self, rows: ModelRows, folds: Ids) -> Floats:
        """N x strata: P(stratum | x)."""
        if not self.families:
            return np.ones((len(rows), 1))
        return to_probabilities(blended(out_of_fold(self.families, rows, folds), self.blend))


def out_of_fold(families: Sequence[FoldModels], rows: ModelRows, folds: Ids) -> NDArray[Any]:
    """N x families x logits. Each row is predicted by its fold's model, and a new row by all."""
    places, parts = [], []
    for fold in np.unique(folds):
        members = np.flatnonzero(folds == fold)
        for start in range(0, len(members), rows.encoder.rows_at_once):
            places.append(members[start : start + rows.encoder.rows_at_once])
            some = rows[places[-1]]
            logits = [family.logits(some, _models_for(family, fold)) for family in families]
            parts.append(np.stack(logits, 1))
    return np.concatenate(parts)[np.argsort(np.concatenate(places))]


def _models_for(family: FoldModels, fold: int) -> Sequence[int]:
    return [fold] if NEW < fold < family.n_models else range(family.n_models)

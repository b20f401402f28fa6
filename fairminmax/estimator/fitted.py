"""All that a fit leaves behind, and how it answers for new rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fairminmax._support.arrays import Floats, Ids
from fairminmax.decision.decision import Decision
from fairminmax.decision.game import Evidence
from fairminmax.encoders.table.column_note import ColumnNote
from fairminmax.estimator.coding import Coders
from fairminmax.models.cross_fitting.fold_models import ModelRows
from fairminmax.models.kind import Predictor, Training

FORMAT_VERSION = 3
_PROBABILITIES_AT_ONCE = 2**22


@dataclass(frozen=True)
class Description:
    """What the fit found in X.

    Attributes:
        n_columns: How many columns it had; None for a plain column of texts.
        named: Whether they had names.
    """

    column_notes: tuple[ColumnNote, ...]
    n_columns: int | None
    named: bool
    notes: tuple[str, ...]


@dataclass(frozen=True)
class FittedModel:
    """Pickles and saved models hold its `to_state`, in the format `FORMAT_VERSION`.

    Attributes:
        held_out_rows: The rows that the decision was measured on, by their position in X.
        held_out_joint: Their P(stratum, class | x), from models that did not train on them.
        evidence: All that is known of them. These three are people's records, and are not saved.
    """

    coders: Coders
    predictor: Predictor
    decision: Decision
    training: Training
    description: Description
    held_out_rows: Ids | None = None
    held_out_joint: Floats | None = None
    evidence: Evidence | None = None

    def joints(self, X: Any) -> Iterator[tuple[ModelRows, Floats]]:
        """A bounded number of rows at a time, with their P(stratum, class | x)."""
        encoder, shape = self.predictor.encoder, self.decision.costs.shape
        rows = ModelRows(encoder, encoder.read(X), X)
        size = max(_PROBABILITIES_AT_ONCE // (shape[0] * shape[1]), 1)
        if not len(rows):
            yield rows, np.zeros((0, *shape))
        for start in range(0, len(rows), size):
            some = rows[start : start + size] if len(rows) > size else rows
            yield some, self.predictor.joint(some)

    def attributes(self) -> dict[str, Any]:
        """The estimator's fitted attributes."""
        decision, encoder, found = self.decision, self.predictor.encoder, self.description
        joint, weights = self.held_out_joint, decision.group_weights.tolist()
        attributes = {
            "classes_": self.coders.labels.classes,
            "tradeoff_": decision.tradeoff,
            "held_out_curve_": decision.curve,
            "group_weights_": dict(zip(self.coders.cell_keys, weights, strict=True)),
            "group_keys_": self.coders.cell_keys,
            "small_groups_": self.coders.small_groups,
            "column_notes_": found.column_notes,
            "notes_": found.notes,
            "schema_": encoder.table and encoder.table.schema,
            "n_encoded_features_": encoder.width,
            **{f"{name}_": value for name, value in vars(self.training).items()},
            "held_out_rows_": self.held_out_rows,
            "held_out_joint_probabilities_": joint,
            "held_out_probabilities_": None if joint is None else decision.probabilities(joint),
        }
        if found.n_columns is not None:
            attributes["n_features_in_"] = found.n_columns
        if found.named:
            names = [note.column for note in found.column_notes]
            attributes["feature_names_in_"] = np.array(names, dtype=object)
        return attributes

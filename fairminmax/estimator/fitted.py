"""All that a fit leaves behind, and how it answers for new rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fairminmax._support.arrays import Floats, Ids
from fairminmax.decision.decision import Decision, decided_probabilities
from fairminmax.decision.held_out import Evidence
from fairminmax.encoders.table.column_note import ColumnNote
from fairminmax.estimator.coding import Coders
from fairminmax.estimator.updates import Updates, correction_inputs
from fairminmax.groups.spellings import find_column
from fairminmax.models.calibration import Stratifier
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

    def as_in_fit(self, X: Any) -> Any:
        """The columns of the fit, in their order and by their names, for the user's classifier."""
        names = [note.column for note in self.column_notes]
        if not isinstance(X, pd.DataFrame):
            return pd.DataFrame(X, columns=names) if self.named else X
        if not self.named:
            return X.to_numpy()
        own = {str(column): column for column in X.columns}
        found = [own[name] if name in own else find_column(name, X.columns) for name in names]
        return X[found].set_axis([own.get(name, name) for name in names], axis=1)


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
    stratifier: Stratifier | None = None
    updates: Updates | None = None
    held_out_rows: Ids | None = None
    held_out_joint: Floats | None = None
    evidence: Evidence | None = None

    def joints(self, X: Any) -> Iterator[tuple[ModelRows, Floats]]:
        """A bounded number of rows at a time, with their P(stratum, class | x)."""
        encoder, shape = self.predictor.encoder, self.decision.rules.costs.shape[1:]
        rows = ModelRows(encoder, encoder.read(X), X)
        size = max(_PROBABILITIES_AT_ONCE // (shape[0] * shape[1]), 1)
        size = min(size, encoder.rows_at_once)
        if not len(rows):
            yield rows, np.zeros((0, *shape))
        for start in range(0, len(rows), size):
            some = rows[start : start + size] if len(rows) > size else rows
            yield some, self.predictor.joint(some)

    def probabilities(self, rows: ModelRows, joint: Floats) -> Floats:
        """N x classes, of which the largest is the answer."""
        decided = self.as_decided(rows, joint)
        if self.updates is None:
            return decided_probabilities(decided, self.decision.gains)
        return self.updates.stream.probabilities(decided, correction_inputs(rows, joint))

    def as_decided(self, rows: ModelRows, joint: Floats) -> Floats:
        """The probabilities that the decision's gains weigh."""
        if self.stratifier and self.decision.gains.ndim == 3:
            return self.stratifier.joint(rows, joint)
        return joint

    def updated_attributes(self) -> dict[str, Any]:
        """The attributes that `partial_fit` changes."""
        keys, weights = self.coders.cell_keys, self.decision.group_weights
        if self.updates and self.updates.stream.hedge:
            keys, weights = self.updates.cell_keys(self.coders), self.updates.stream.hedge.weights
        return {
            "group_weights_": dict(zip(keys, weights.tolist(), strict=True)),
            "group_keys_": keys,
            "alerts_": self.updates.alerts(self.coders) if self.updates else (),
            "n_unlabelled_": self.updates.skipped if self.updates else 0,
        }

    def held_out_probabilities(self) -> Floats | None:
        joint, gains = self.held_out_joint, self.decision.gains
        if self.evidence and self.stratifier and gains.ndim == 3:
            joint = self.evidence.stratified
        return None if joint is None else decided_probabilities(joint, gains)

    def attributes(self) -> dict[str, Any]:
        """The estimator's fitted attributes."""
        decision, encoder, found = self.decision, self.predictor.encoder, self.description
        attributes = {
            "classes_": self.coders.labels.classes,
            "tradeoff_": decision.tradeoff,
            "held_out_curve_": decision.curve,
            **self.updated_attributes(),
            "small_groups_": self.coders.small_groups,
            "column_notes_": found.column_notes,
            "notes_": (*found.notes, *self._positive_note(), *decision.notes, *decision.warnings),
            "requirements_": decision.results,
            "schema_": encoder.table and encoder.table.schema,
            "n_encoded_features_": encoder.width,
            **{f"{name}_": value for name, value in vars(self.training).items()},
            "held_out_rows_": self.held_out_rows,
            "held_out_joint_probabilities_": self.held_out_joint,
            "held_out_probabilities_": self.held_out_probabilities(),
        }
        if found.n_columns is not None:
            attributes["n_features_in_"] = found.n_columns
        if found.named:
            names = [note.column for note in found.column_notes]
            attributes["feature_names_in_"] = np.array(names, dtype=object)
        return attributes

    def _positive_note(self) -> list[str]:
        objective = self.decision.objective
        if objective.positive is None or not any(
            r.figure.needs_positive for r in objective.requirements
        ):
            return []
        name = self.coders.labels.names[objective.positive]
        return [
            f'The rates in the requirements are those of the class "{name}", the positive label.'
        ]

"""The arguments of `group_metrics`, boiled down to each different row and how often it occurs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fairminmax.errors import InputError
from fairminmax.evaluation.alike_rows import kinds_of_row
from fairminmax.evaluation.intervals import Floats
from fairminmax.groups.group_column import GroupColumn
from fairminmax.groups.raw_columns import (
    as_array,
    label_column,
    sensitive_frame,
    warn_of_reordered_indexes,
)
from fairminmax.groups.sample_weights import checked_sample_weight
from fairminmax.groups.spellings import column_key, is_numeric

Cuts: TypeAlias = Mapping[str, Sequence[float]]
# Each column goes by its role and its name.
Columns: TypeAlias = dict[tuple[str, Any], pd.Series]

TRUTH, ANSWER, GROUP, MEMBERSHIP, SUBJECT, TAG = [
    "truth",
    "answer",
    "group",
    "member",
    "subject",
    "tag",
]
_WEIGHED = ("weighed", None)


@dataclass(frozen=True)
class EachRow:
    """Each row's kind, and its weight unless all weigh the same."""

    kinds: NDArray[np.int32]
    weights: Floats | None


@dataclass(frozen=True)
class RowKinds:
    """M kinds of row, in the user's own values, which are read only once all batches are in.

    Attributes:
        columns: The first row of each kind.
        sums: 3 x M: the rows, and the sums of their weights and squared weights.
        scale: The unit of those weights, chosen so that no square overflows.
        named: Whether the sensitive columns came with names.
        cuts: Numbers in one range are of one kind.
        each_row: Needed only to go with probabilities.
    """

    columns: Columns
    sums: Floats
    scale: float
    named: bool
    cuts: Cuts
    each_row: EachRow | None

    @classmethod
    def of(
        cls,
        y_true: Any,
        predictions: Mapping[str, Any],
        groups: Any,
        *,
        n_groups: int | None = None,
        sample_weight: Any = None,
        subjects: Any = None,
        cuts: Cuts | None = None,
    ) -> Self:
        """`predictions` go by their arguments' names. With `n_groups`, `groups` are numbered."""
        truth = _complete_column(y_true, "y_true")
        columns: Columns = {(TRUTH, None): truth}
        for name, values in predictions.items():
            columns[ANSWER, name] = _complete_column(values, name, len(truth))
        weights = (
            None if sample_weight is None else checked_sample_weight(sample_weight, len(truth))
        )
        about, named = columns_about_rows(groups, n_groups, subjects, len(truth))
        warn_of_reordered_indexes(
            y_true=y_true,
            **predictions,
            groups=groups,
            sample_weight=sample_weight,
            subjects=subjects,
        )
        return cls.of_columns(columns | about, weights, named, cuts or {})

    @classmethod
    def of_columns(cls, columns: Columns, weights: Floats | None, named: bool, cuts: Cuts) -> Self:
        """From columns that are already checked."""
        scale, n_rows = 1.0, len(columns[TRUTH, None])
        weighed = np.ones(n_rows, dtype=bool) if weights is None else weights > 0
        columns, kinds = _first_of_each({**columns, _WEIGHED: pd.Series(weighed)}, cuts)
        sums = np.tile(np.bincount(kinds).astype(float), (3, 1))
        if weights is not None:
            scale = float(weights.max()) or 1.0
            weights = weights / scale
            sums[1:] = np.bincount(kinds, weights), np.bincount(kinds, weights**2)
        return cls(columns, sums, scale, named, cuts, EachRow(kinds, weights))

    @classmethod
    def total(cls, batches: Sequence[Self]) -> Self:
        """The rows of all the batches, in order."""
        first = batches[0]
        if any(set(b.columns) != set(first.columns) or b.cuts != first.cuts for b in batches):
            raise InputError(
                "These counts were made from different columns or cuts, so they cannot be added. "
                "Count every batch alike."
            )
        joined = {key: _joined([batch.columns[key] for batch in batches]) for key in first.columns}
        columns, kinds = _first_of_each(joined, first.cuts)
        scale = max(batch.scale for batch in batches)
        parts = np.hstack([b.sums * (b.scale / scale) ** np.arange(3)[:, None] for b in batches])
        sums = np.array([np.bincount(kinds, part) for part in parts])
        each_row = None
        if rows := [batch.each_row for batch in batches if batch.each_row]:
            renumbered = np.split(kinds, np.cumsum([batch.sums.shape[1] for batch in batches]))
            weights = [
                part.weights * (batch.scale / scale)
                for part, batch in zip(rows, batches, strict=True)
                if part.weights is not None
            ]
            each_row = EachRow(
                np.concatenate(
                    [new[old.kinds] for new, old in zip(renumbered, rows, strict=False)]
                ),
                np.concatenate(weights) if weights else None,
            )
        return replace(
            first, columns=columns, sums=np.asarray(sums, float), scale=scale, each_row=each_row
        )

    @property
    def truth(self) -> pd.Series:
        return self.columns[TRUTH, None]

    def in_role(self, role: str) -> dict[Any, pd.Series]:
        return {name: column for (its, name), column in self.columns.items() if its == role}


def columns_about_rows(
    groups: Any, n_groups: int | None, subjects: Any, n_rows: int
) -> tuple[Columns, bool]:
    """The columns of groups and subjects, and whether the groups' came with names."""
    columns: Columns
    if n_groups is None:
        frame, named = sensitive_frame(groups)
        _check_length("groups", len(frame), n_rows)
        columns = {(GROUP, name): column for name, column in frame.items()}
    else:
        columns, named = _numbered_groups(groups, n_rows, n_groups), False
    if subjects is not None:
        columns[SUBJECT, None] = label_column(subjects, "subjects")
        _check_length("subjects", len(columns[SUBJECT, None]), n_rows)
        if missing := int(columns[SUBJECT, None].isna().sum()):
            raise InputError(
                f"subjects is missing in {missing:,} of {n_rows:,} rows. Give each such row an id "
                "of its own."
            )
    return columns, named


def _first_of_each(columns: Columns, cuts: Cuts) -> tuple[Columns, NDArray[np.int32]]:
    points = {column_key(str(name)): at for name, at in cuts.items() if np.size(at)}

    def as_compared(role: str, name: Any, column: pd.Series) -> Any:
        if role == GROUP and column_key(name) in points and is_numeric(column):
            return GroupColumn.of_ranges(name, points[column_key(name)]).encode(column)
        return column

    kinds, first = kinds_of_row(as_compared(*key, column) for key, column in columns.items())
    kept = {key: column.iloc[first].reset_index(drop=True) for key, column in columns.items()}
    return kept, kinds.astype(np.int32)


def _joined(parts: list[pd.Series]) -> pd.Series:
    if all(part.dtype == parts[0].dtype for part in parts):
        return pd.concat(parts, ignore_index=True)
    return pd.concat([part.astype(object) for part in parts], ignore_index=True).infer_objects()


def _check_length(name: str, length: int, n_rows: int) -> None:
    if length != n_rows:
        raise InputError(f"{name} has {length} rows and y_true has {n_rows}. Pass the same rows.")


def _complete_column(values: Any, name: str, n_rows: int | None = None) -> pd.Series:
    column = label_column(values, name)
    _check_length(name, len(column), n_rows or len(column))
    if column.empty:
        raise InputError(f"{name} is empty. Metrics need at least one row.")
    if missing := int(column.isna().sum()):
        raise InputError(
            f"{name} is missing in {missing} of {len(column)} rows. Leave those rows out."
        )
    return column


def _numbered_groups(groups: Any, n_rows: int, n_groups: int) -> Columns:
    """From N ids, or from an N x K membership matrix, of which eight groups go in a byte."""
    table = as_array(groups)
    if table.ndim == 2 and (table.shape[1] != 1 or (n_groups == 1 and table.any())):
        if table.shape != (n_rows, n_groups) or not all_among(table, range(2)):
            raise InputError(
                f"With group_names, a table of groups is a membership matrix of true and false, of "
                f"shape {(n_rows, n_groups)}. To cross columns of values, leave group_names out."
            )
        packed = np.packbits(table.astype(bool), axis=1)
        return {(MEMBERSHIP, j): pd.Series(byte) for j, byte in enumerate(packed.T)}
    ids = label_column(table, "groups").to_numpy()
    _check_length("groups", len(ids), n_rows)
    if not all_among(ids, range(-1, n_groups)):
        raise InputError(
            f"With group_names, groups must be whole numbers from 0 to {n_groups - 1}, or -1 for "
            "an unknown group. For a column of other values, leave group_names out."
        )
    return {(GROUP, "id"): pd.Series(np.asarray(ids, dtype=np.int64))}


def all_among(values: NDArray[Any], allowed: Sequence[int]) -> bool:
    return set(pd.unique(values.ravel()).tolist()) <= set(allowed)

"""The one door for rows: `fit`, `tradeoff_curve` and the commands have theirs checked here."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.exceptions import DataConversionWarning
from sklearn.utils import check_array

from fairminmax._support.arrays import Floats, Ids, take
from fairminmax.errors import InputError
from fairminmax.estimator.records import are_records, records_frame
from fairminmax.groups.listed_cells import split_cells
from fairminmax.groups.missing_values import without_missing
from fairminmax.groups.raw_columns import (
    as_array,
    from_polars,
    groups_of_fold,
    label_column,
    sensitive_frame,
    warn_of_reordered_indexes,
)
from fairminmax.groups.sample_weights import checked_sample_weight


@dataclass(frozen=True)
class Rows:
    """The user's rows, checked and in one form, before anything is learned from them.

    Attributes:
        y: The labels in their own container, whose dtype the classes keep.
        sensitive: The sensitive columns, with the `missing` values blanked; None if not given.
        validation: Which rows only choose and decide.
    """

    X: Any
    y: Any
    sensitive: pd.DataFrame | None
    weights: Floats
    validation: NDArray[np.bool_]
    subjects: pd.Series | None

    @classmethod
    def read(
        cls,
        X: Any,
        y: Any,
        sensitive_features: Any = None,
        sample_weight: Any = None,
        validation: Any = None,
        subjects: Any = None,
        *,
        missing: Any,
        reads_raw: bool,
        least_rows: int = 2,
        group_separator: str | None = None,
    ) -> Self:
        X, y = checked_table(X, least_rows, reads_raw), _checked_target(y)
        sensitive_features = groups_of_fold(sensitive_features, X)
        warn_of_reordered_indexes(
            X=X,
            y=y,
            sensitive_features=sensitive_features,
            sample_weight=sample_weight,
            validation=validation,
            subjects=subjects,
        )
        frame = None
        if sensitive_features is not None:
            frame = split_cells(sensitive_frame(sensitive_features)[0], group_separator)
            frame = without_missing(frame, missing)
        subjects = None if subjects is None else label_column(subjects, "subjects")
        marks = _checked_validation(validation, X.shape[0])
        _check_lengths(X, y=y, sensitive_features=frame, subjects=subjects)
        weights = checked_sample_weight(sample_weight, X.shape[0], may_be_zero=not least_rows)
        return cls(X, y, frame, weights, marks, subjects)

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, rows: Ids) -> Self:
        if np.array_equal(rows, np.arange(len(self))):  # A large table is not copied.
            return self
        columns = vars(self) | {"y": self.labels}
        return replace(self, **{name: take(column, rows) for name, column in columns.items()})

    @property
    def labels(self) -> pd.Series:
        return label_column(self.y)

    def missing_in_features(self, missing: Any) -> Any:
        """The `missing` option, without its entries for sensitive columns alone."""
        if not isinstance(missing, Mapping) or self.sensitive is None:
            return missing
        features = getattr(self.X, "columns", ())
        return {
            k: v for k, v in missing.items() if k in features or k not in self.sensitive
        } or None


def checked_table(X: Any, least_rows: int, reads_raw: bool) -> Any:
    """A DataFrame as it is, dicts as one, a sparse matrix in rows, and all else as a 2-D array.

    A classifier of the user's may also read a plain column of texts or of dicts.
    """
    if are_records(X) and (isinstance(X, Mapping) or not reads_raw):
        return records_frame(X)
    X = from_polars(X)
    if hasattr(X, "detach"):  # A tensor.
        X = as_array(X)
    elif hasattr(X, "to_pandas"):  # An Arrow table.
        X = X.to_pandas()
    elif isinstance(X, list | tuple) and np.asarray(X[:1]).dtype.kind in "USO":
        X = np.asarray(X, dtype=object)  # Or NumPy would spell the numbers as text.
    is_column = isinstance(X, pd.Series | np.ndarray) and X.ndim == 1
    if isinstance(X, pd.DataFrame) or (is_column and reads_raw and X.dtype.kind in "USO"):
        return X
    if is_column and len(X) and isinstance(next(iter(X)), str):
        raise InputError(
            "X is a single list of values. If they are texts or the paths of images, fit with "
            "text='text' or image='image'. If they are one row or one column of a table, pass a "
            "DataFrame."
        )
    return check_array(
        X, accept_sparse="csr", dtype=None, ensure_all_finite=False, ensure_min_samples=least_rows
    )


def _checked_target(y: Any) -> Any:
    if y is None:
        raise InputError("MinMaxClassifier requires y to be passed, but the target y is None.")
    y = from_polars(y)
    if not isinstance(y, list | tuple | pd.Series | pd.DataFrame | pd.Categorical | pd.Index):
        y = np.asarray(y)
    if getattr(y, "ndim", 1) == 2 and y.shape[1] == 1:
        warnings.warn(
            "A column-vector y was passed when a 1d array was expected. Use y.ravel().",
            DataConversionWarning,
            stacklevel=5,
        )
    label_column(y)  # Refuses any other shape.
    return y


def _check_lengths(X: Any, **columns: Any) -> None:
    for name, given in columns.items():
        if given is not None and len(given) != X.shape[0]:
            raise InputError(
                f"X and {name} have inconsistent numbers of samples: {X.shape[0]:,} and "
                f"{len(given):,}. Give one row of each for every example."
            )


def _checked_validation(validation: Any, n_rows: int) -> NDArray[np.bool_]:
    if validation is None:
        return np.zeros(n_rows, dtype=bool)
    marks = as_array(validation)
    if marks.shape != (n_rows,) or not pd.Series(marks).isin([True, False]).all():
        raise InputError(
            f"validation must hold True or False for each of the {n_rows:,} rows, such as "
            'table["split"] == "validation".'
        )
    return marks.astype(bool)

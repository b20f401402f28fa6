"""Multi-hot labels: each row answers a yes-or-no question for each tag."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fairminmax.errors import InputError
from fairminmax.evaluation.row_kinds import (
    ANSWER,
    TAG,
    TRUTH,
    Columns,
    Cuts,
    RowKinds,
    all_among,
    columns_about_rows,
)
from fairminmax.groups.raw_columns import as_array, from_polars, warn_of_reordered_indexes
from fairminmax.groups.sample_weights import checked_sample_weight

_IGNORED = -100  # As in torch's losses.


def has_several_labels(y_true: Any) -> bool:
    """Whether `y_true` is a table of more than one column."""
    shape = getattr(y_true, "shape", None)
    if shape is None and isinstance(y_true, list | tuple) and y_true:
        shape = (len(y_true), *as_array(y_true[0]).shape)
    return shape is not None and len(shape) == 2 and shape[1] > 1


def kinds_of_tagged_rows(
    y_true: Any,
    predictions: Mapping[str, Any],
    groups: Any,
    tags: Any,
    *,
    n_groups: int | None = None,
    sample_weight: Any = None,
    subjects: Any = None,
    cuts: Cuts | None = None,
) -> RowKinds:
    """A kind for each row and tag. A label that is NaN or -100 is left out."""
    truth = _zeros_and_ones(y_true, "y_true")
    n_rows, n_tags = truth.shape
    tags = _tag_names(tags, y_true, n_tags)
    columns: Columns = {(TRUTH, None): pd.Series(truth.ravel(), name="label")}
    for name, values in predictions.items():
        if isinstance(values, pd.DataFrame) and set(values) == set(getattr(y_true, "columns", ())):
            values = values[list(y_true.columns)]
        answers = _zeros_and_ones(values, name)
        if answers.shape != truth.shape or np.isnan(answers[~np.isnan(truth)]).any():
            raise InputError(
                f"y_true has a column for each of {n_tags} tags, so {name} needs a 0 or 1 in each "
                f"place of shape {truth.shape}; it has shape {answers.shape}, or gaps. If each row "
                "has just one class, pass y_true.argmax(1)."
            )
        columns[ANSWER, name] = pd.Series(answers.ravel() == 1, dtype=np.int64)
    about, named = columns_about_rows(groups, n_groups, subjects, n_rows)
    warn_of_reordered_indexes(y_true=y_true, **predictions, groups=groups)
    rows, tag_ids = np.divmod(np.arange(truth.size), n_tags)
    columns |= {key: column.iloc[rows] for key, column in about.items()}
    columns[TAG, None] = pd.Series(pd.Categorical.from_codes(tag_ids, pd.Index(tags)))
    columns[TAG, "row"] = pd.Series(rows)
    weights = checked_sample_weight(sample_weight, n_rows)[rows]
    return RowKinds.of_columns(columns, weights, named, cuts or {})


def _zeros_and_ones(values: Any, name: str) -> NDArray[np.float64]:
    array = as_array(values.toarray() if hasattr(values, "toarray") else values)
    try:
        table = np.where(pd.isna(array), _IGNORED, array).astype(float)
    except (TypeError, ValueError):
        table = None
    if table is None or (table.ndim == 2 and not all_among(table, (0, 1, _IGNORED))):
        raise InputError(
            f"{name} should be a 1d array with one value a row or, with several labels a row, a "
            f"table of 0 and 1; it has shape {array.shape} and other values. Turn scores into "
            "labels with a threshold or argmax."
        )
    return np.where(table == _IGNORED, np.nan, table)


def _tag_names(tags: Any, y_true: Any, n_tags: int) -> list[Any]:
    if tags is None:
        tags = getattr(from_polars(y_true), "columns", range(n_tags))
    names = tags.tolist() if hasattr(tags, "tolist") else list(tags)
    if not len(names) == len(set(names)) == n_tags:
        raise InputError(
            f"y_true has a column for each of {n_tags} tags. Give classes a name for each, all "
            "different, or leave it out."
        )
    return names

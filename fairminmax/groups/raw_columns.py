"""Labels and sensitive features as pandas columns, whichever container held them.

Rows are always matched by position, never by a pandas index, except by `groups_of_fold`.
"""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.types import is_list_like

from fairminmax._support.warning import warn
from fairminmax.errors import InputError
from fairminmax.groups.listed_cells import holds_lists

ONE_LABEL = (
    "A row has one class: choose one label for each row, or make a yes/no column for each label "
    "and train a model on each."
)


def from_polars(values: Any) -> Any:
    """A Polars DataFrame or Series as its pandas equal, names included; anything else as it is.

    It imports neither Polars nor PyArrow.
    """
    if type(values).__module__.partition(".")[0] != "polars":
        return values
    if hasattr(values, "get_columns"):
        return pd.DataFrame({column.name: from_polars(column) for column in values.get_columns()})
    if not hasattr(values, "to_numpy"):
        raise InputError(
            f"A Polars {type(values).__name__} holds no rows yet. Pass a DataFrame or a Series, "
            "such as the result of collect()."
        )
    column = pd.Series(values.to_numpy(), name=values.name or None)
    if zone := getattr(values.dtype, "time_zone", None):
        return column.dt.tz_localize("UTC").dt.tz_convert(zone)
    is_category = str(values.dtype).startswith(("Categorical", "Enum"))
    return column.astype("category") if is_category else column


def as_array(values: Any) -> NDArray[Any]:
    """A NumPy array of a tensor, a Series or a list, with no number or NaN turned into text."""
    if hasattr(values, "detach"):
        values = values.detach().cpu()
        is_numpy_type = not values.is_floating_point() or values.element_size() > 2
        return np.asarray(values if is_numpy_type else values.float())
    if hasattr(values, "__array__"):
        return np.asarray(values)
    try:
        array = np.asarray(values)
    except ValueError:  # The rows differ in length.
        return np.asarray(values, dtype=object)
    return np.asarray(values, dtype=object) if array.dtype.kind in "US" else array


def label_column(labels: Any, name: str = "y") -> pd.Series:
    """`labels` as one column. An error calls the argument `name`."""
    column = _one_column(from_polars(labels), name)
    if holds_lists(column):
        title = name if column.name is None else f"The column {column.name!r}"
        raise InputError(f"{title} holds lists, where each row needs one value. {ONE_LABEL}")
    return column


def _one_column(values: Any, name: str) -> pd.Series:
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        return values.iloc[:, 0]
    if isinstance(values, pd.Series | pd.Categorical | pd.Index):
        return pd.Series(values)
    array = as_array(values)
    if array.ndim == 0 or array.shape[1:] not in ((), (1,)):
        remedy = f" {ONE_LABEL}" if name == "y" and array.ndim == 2 else ""
        raise InputError(
            f"{name} should be a 1d array with one value a row, but has shape {array.shape}."
            + remedy
        )
    return pd.Series(array.reshape(-1))


def sensitive_frame(sensitive_features: Any) -> tuple[pd.DataFrame, bool]:
    """The sensitive columns as a DataFrame, and whether they all came with names.

    >>> people = pd.MultiIndex.from_tuples([("F", 30), ("M", 40)], names=["sex", "age"])
    >>> frame, named = sensitive_frame(people)
    >>> list(frame.columns), named
    (['sex', 'age'], True)
    """
    columns, named = sensitive_columns(sensitive_features)
    by_position = {name: column.reset_index(drop=True) for name, column in columns.items()}
    return pd.DataFrame(by_position).infer_objects(), named


def sensitive_columns(sensitive_features: Any) -> tuple[dict[str, pd.Series], bool]:
    """`sensitive_frame` without the frame, which takes longer to build than a few rows to read."""
    pairs = _named_columns(from_polars(sensitive_features))
    unnamed = ["group"] if len(pairs) == 1 else [f"group{j + 1}" for j in range(len(pairs))]
    columns = {
        default if name is None else str(name): _series(values)
        for (name, values), default in zip(pairs, unnamed, strict=True)
    }
    if len(columns) < len(pairs):
        raise InputError("Two sensitive columns have the same name. Give each column once.")
    if len({len(column) for column in columns.values()}) > 1:
        lengths = {name: len(column) for name, column in columns.items()}
        raise InputError(
            f"The sensitive columns differ in length: {lengths}. Give the same rows in each."
        )
    return columns, all(name is not None for name, _ in pairs)


def groups_of_fold(sensitive_features: Any, rows: Any) -> Any:
    """The groups of `rows`, which are X or y, where cross-validation has left the groups whole.

    scikit-learn takes a dict or a list of columns for a setting, and does not split it into folds.
    """
    if not (isinstance(sensitive_features, Mapping) or _is_list_of_series(sensitive_features)):
        return sensitive_features
    columns = [column for _, column in _named_columns(sensitive_features)]
    n_rows = rows.shape[0] if hasattr(rows, "shape") else len(rows)
    if not columns or not all(is_list_like(c) and len(c) > n_rows for c in columns):
        return sensitive_features
    problem = (
        "sensitive_features has more rows than the data (inconsistent numbers of samples), as in "
        "cross-validation, which does not split a dict or a list of columns"
    )
    remedy = "Give the groups as one DataFrame, with a row for each example."
    index = rows.index if isinstance(rows, pd.Series | pd.DataFrame) else None
    if index is None or not all(_is_indexed_by(column, index) for column in columns):
        raise InputError(f"{problem}. {remedy}")
    warn(f"{problem}, so the rows are matched by their pandas index. {remedy}")
    if isinstance(sensitive_features, Mapping):
        return {name: column.loc[index] for name, column in sensitive_features.items()}
    return [column.loc[index] for column in columns]


def _is_indexed_by(column: Any, index: pd.Index) -> bool:
    if not isinstance(column, pd.Series):
        return False
    return bool(column.index.is_unique and index.isin(column.index).all())


def warn_of_reordered_indexes(**arguments: Any) -> None:
    """Warn if two pandas arguments hold the same index labels in another order.

    pandas would match such rows by label, so matching them by position is probably a mistake.
    """
    indexes = {
        title: values.index
        for name, argument in arguments.items()
        for title, values in _parts(name, argument)
        if isinstance(values, pd.Series | pd.DataFrame)
    }
    for (first, one), (second, other) in combinations(indexes.items(), 2):
        if len(one) != len(other) or one.equals(other) or one.nlevels != other.nlevels:
            continue
        if one.is_unique and other.is_unique and one.isin(other).all():
            warn(
                f"{first} and {second} have the same index labels in a different order, and rows "
                f"are matched by position. If the labels identify the rows, pass "
                f"{second}.loc[{first}.index]. If the order is right, pass "
                f"{second}.set_axis({first}.index)."
            )
            return


def _parts(name: str, argument: Any) -> list[tuple[str, Any]]:
    if isinstance(argument, Mapping):
        return [(f"{name}[{key!r}]", column) for key, column in argument.items()]
    if _is_list_of_series(argument):
        return [(f"{name}[{j}]", column) for j, column in enumerate(argument)]
    return [(name, argument)]


def _is_list_of_series(values: Any) -> bool:
    is_list = isinstance(values, list | tuple) and len(values) > 0
    return is_list and isinstance(from_polars(values[0]), pd.Series)


def _series(values: Any) -> pd.Series:
    if isinstance(values, pd.Series):
        return values
    return pd.Series(as_array(values) if hasattr(values, "detach") else from_polars(values))


def _named_columns(table: Any) -> list[tuple[Any, Any]]:
    if isinstance(table, pd.MultiIndex):
        return [(name, table.get_level_values(j)) for j, name in enumerate(table.names)]
    if isinstance(table, pd.Series | pd.Categorical | pd.Index):
        return [(getattr(table, "name", None), table)]
    if isinstance(table, pd.DataFrame | Mapping):
        return list(table.items())
    if _is_list_of_series(table):
        return [(getattr(from_polars(column), "name", None), column) for column in table]
    array = np.asarray(table, dtype=object) if isinstance(table, list | tuple) else as_array(table)
    if array.ndim not in (1, 2):
        raise InputError(
            "Sensitive values must be one column or a table of columns, with a row for each "
            f"example; got {type(table).__name__} of shape {array.shape}. Pass the values, such "
            "as table['sex'], and not a column's name."
        )
    return [(None, column) for column in (array.T if array.ndim == 2 else [array])]

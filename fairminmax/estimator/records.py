"""Rows as a web service has them: a dict, a list of dicts, or a dict of columns."""

from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from fairminmax.encoders.table.new_rows import FEW_ROWS
from fairminmax.errors import InputError

_COLUMN = list, tuple, np.ndarray, pd.Series, range


def are_records(X: Any) -> bool:
    is_list = isinstance(X, list | tuple) and len(X) > 0
    # One of SciPy's sparse formats is a dict.
    return isinstance(X[0] if is_list else X, Mapping) and not hasattr(X, "toarray")


def as_records(X: Any, columns: Collection[Any]) -> Any:
    """A frame's row, or a request with no rows, as a dict. Anything else stays as it is."""
    if isinstance(X, list | tuple) and not X:
        return {name: [] for name in columns}
    is_row = isinstance(X, pd.Series) and all(name in X.index for name in columns)
    return X.to_dict() if is_row else X


def records_frame(X: Any, known: Collection[Any] = (), *, typed: bool = True) -> pd.DataFrame:
    """The rows as a DataFrame. A nested dict gives columns such as "address.city", as in a file.

    Args:
        X: Rows of which `are_records` holds.
        known: The columns of training, whose cells may themselves be dicts.
        typed: Whether the columns need types. To find them takes longer than to predict a row.

    >>> records_frame({"age": 31, "home": {"city": "Lyon"}}).to_dict("records")
    [{'age': 31, 'home.city': 'Lyon'}]
    """
    if isinstance(X, Mapping):
        if X and all(isinstance(column, _COLUMN) for column in X.values()):
            if len({len(column) for column in X.values()}) > 1:
                raise InputError("The lists in X differ in length. Give every column every row.")
            return pd.DataFrame({k: pd.Series(v).reset_index(drop=True) for k, v in X.items()})
        X = [X]
    if not all(isinstance(row, Mapping) for row in X):
        raise InputError("Some rows of X are dicts and some are not. Give every row as a dict.")
    rows = [_flat(row, known) if dict in map(type, row.values()) else row for row in X]
    if typed or len(rows) > FEW_ROWS:
        return pd.DataFrame(rows if type(rows[0]) is dict else list(map(dict, rows)))
    names = tuple(dict.fromkeys(name for row in rows for name in row))
    cells = np.fromiter((row.get(name) for row in rows for name in names), dtype=object)
    return pd.DataFrame(cells.reshape(len(rows), len(names)), columns=_index(names), dtype=object)


@lru_cache(maxsize=8)
def _index(names: tuple[Any, ...]) -> pd.Index:
    return pd.Index(names, dtype=object, tupleize_cols=False)


def _flat(row: Mapping[Any, Any], known: Collection[Any], prefix: str = "") -> dict[Any, Any]:
    flat: dict[Any, Any] = {}
    for key, value in row.items():
        name = f"{prefix}{key}" if prefix else key
        is_nested = isinstance(value, dict) and name not in known
        flat.update(_flat(value, known, f"{name}.") if is_nested else {name: value})
    return flat

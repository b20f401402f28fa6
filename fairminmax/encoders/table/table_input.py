"""The checks of a table that is given as a DataFrame, an array or a list of rows."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fairminmax.encoders.table.cells.grid import check_width
from fairminmax.encoders.table.column_note import ColumnNote
from fairminmax.errors import InputError
from fairminmax.groups.spellings import find_column


def as_table(X: Any) -> Any:
    """`X` as a numeric array if it is one, and otherwise as a DataFrame. Neither is a copy."""
    if isinstance(X, pd.DataFrame):
        return X
    if hasattr(X, "toarray"):
        raise InputError("A sparse matrix is not supported. Make it dense with X.toarray().")
    try:
        array = np.asarray(X)
    except ValueError:
        raise InputError("The rows of X differ in length. Give every row every column.") from None
    if array.ndim != 2:
        raise InputError(
            f"Expected a 2D array or a DataFrame, got shape {array.shape}. Reshape your data: "
            "X.reshape(-1, 1) for a single column, X.reshape(1, -1) for a single row."
        )
    if array.dtype.kind in "US" and not isinstance(X, np.ndarray):
        array = np.asarray(X, dtype=object)
    return array if array.dtype.kind in "biuf" else pd.DataFrame(array)


def training_names(X: Any, table: Any) -> list[str]:
    """The columns' names, which are x0, x1 and so on unless `X` is a DataFrame."""
    rows, width = table.shape
    if not rows or not width:
        raise InputError(f"The table has {rows} rows and {width} columns: nothing to learn from.")
    check_width(width)
    named = isinstance(X, pd.DataFrame)
    names = [str(name) for name in X.columns] if named else [f"x{j}" for j in range(width)]
    name, uses = Counter(names).most_common(1)[0]
    if uses > 1:
        raise InputError(f"{uses} columns are called {name!r}. Give each a name of its own.")
    return names


def places_of(
    wanted: Sequence[str], names: Sequence[str], notes: Sequence[ColumnNote]
) -> list[int]:
    """Where among `names` each wanted column lies. `notes` has all the columns of training."""
    uses, place_of = Counter(names), {name: j for j, name in enumerate(names)}
    known, places = {note.column for note in notes}, []
    for name in wanted:
        try:
            found = name if uses[name] == 1 else find_column(name, names)
            if found != name and found in known:  # "T" cannot stand in for "t" as well.
                raise InputError(f"There is no column {name!r}.")
        except InputError as error:
            raise InputError(f"A column used in training is needed. {error}") from None
        places.append(place_of[found])
    return places

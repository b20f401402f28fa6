"""A DataFrame's columns, read as the cells of a file are."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fairminmax.encoders.table.cells.cell_reader import read_cells
from fairminmax.encoders.table.cells.column_cells import Findings
from fairminmax.encoders.table.cells.grid import Grid, text_cells
from fairminmax.encoders.table.cells.overrides import Overrides
from fairminmax.encoders.table.cells.reading import ColumnReading, Reading
from fairminmax.encoders.table.zones import zone_of
from fairminmax.groups.spellings import is_numeric


def read_columns(
    columns: dict[str, pd.Series],
    overrides: Overrides,
    like: Reading,
    attached: Reading | None = None,
) -> tuple[dict[str, pd.Series], dict[str, ColumnReading], Findings]:
    """The columns with their text read, how each was read, and what was found on the way.

    Args:
        columns: The columns, by name. They are not changed.
        overrides: The user's choices.
        like: The conventions to follow, for the columns that it knows.
        attached: How the columns have been read already, if they come from a file.
    """
    rows = len(next(iter(columns.values()), ()))
    grid = Grid([], [], range(rows), unit_of_rows="row")
    readings = {}
    for name, column in columns.items():
        known, earlier = like.of(name), attached and attached.of(name)
        has_missing = bool(overrides.missing_in(name) or (known and known.missing))
        cells = _cells(column, has_missing) if rows else None
        if cells is None:
            readings[name] = known or _typed(column)
            continue
        stored = getattr(column.dtype, "pyarrow_dtype", pa.null())
        if isinstance(column.dtype, pd.CategoricalDtype) or pa.types.is_dictionary(stored):
            grid.categories.add(len(grid.names))
        if column.dtype.kind == "M":
            grid.zones[len(grid.names)] = zone_of(column)
        # Python's own numbers have a decimal point, as do those that a file's reader rewrote.
        is_mixed = column.dtype == object and pd.api.types.infer_dtype(column) != "string"
        if is_mixed or (earlier and earlier.kind == "number"):
            grid.stored_numbers.add(len(grid.names))
        grid.names.append(name)
        grid.columns.append(cells)
    findings = Findings(may_ask=False)
    values, read = read_cells(grid, overrides, like, findings)
    changed = {
        name: pd.Series(new, copy=False)
        for name, old, new in zip(grid.names, grid.columns, values, strict=True)
        if new is not old
    }
    return columns | changed, readings | read, findings


def _typed(column: pd.Series) -> ColumnReading:
    if column.dtype.kind == "M":
        return ColumnReading("date", zone=zone_of(column))
    return ColumnReading("duration" if column.dtype.kind == "m" else "")


def _cells(column: pd.Series, has_missing: bool) -> Any:
    """The column as a grid holds it; None if its type leaves nothing to read."""
    kind = column.dtype.kind
    if kind in "cm" or (kind in "bM" and not has_missing):
        return None
    if is_numeric(column) and kind != "b":
        plain = isinstance(column.dtype, np.dtype)
        return column.to_numpy() if plain else column.to_numpy(np.float64, na_value=np.nan)
    return text_cells(column)

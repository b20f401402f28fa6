"""One drift check for a table that is predicted a chunk at a time."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from fairminmax.encoders.table.column_rules import sample_rows
from fairminmax.encoders.table.drift import unchecked
from fairminmax.encoders.table.schema import TableSchema


class DriftSample:
    """Gathers the rows that `schema.drift` would look at in a table of `rows` rows."""

    def __init__(self, schema: TableSchema | None, rows: int) -> None:
        sample = sample_rows(rows)
        self._wanted = np.arange(rows) if isinstance(sample, slice) else sample
        self._schema, self._parts, self._done = schema, list[pd.DataFrame](), 0

    @contextmanager
    def taking(self, frame: pd.DataFrame) -> Iterator[None]:
        """Take the next chunk. Within the block, predicting does not check for drift."""
        with unchecked():
            yield
        start, stop = self._wanted.searchsorted([self._done, self._done + len(frame)])
        if self._schema is not None and start < stop:
            used = self._schema.used_columns(frame)
            self._parts.append(used.iloc[self._wanted[start:stop] - self._done])
        self._done += len(frame)

    def changes(self) -> list[str]:
        """A sentence for each column that no longer looks as it did in training."""
        return self._schema.drift(pd.concat(self._parts)) if self._schema and self._parts else []

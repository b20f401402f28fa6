"""The flags of `fairminmax train` that choose the test rows."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fairminmax._support.text import listed
from fairminmax.cli.options import columns_named
from fairminmax.cli.sources import Source
from fairminmax.data.splits import Split, split_from_column
from fairminmax.encoders.table.dates import as_dates
from fairminmax.errors import InputError
from fairminmax.groups.spellings import is_numeric
from fairminmax.training.workflows.evaluation_plan import (
    EvaluationPlan,
    given_plan,
    random_plan,
    time_plan,
)
from fairminmax.training.workflows.labelled_table import NO_ROWS, LabelledTable


@dataclass(frozen=True)
class SplitFlags:
    """How the user asked for the rows to be split. Flags that contradict each other are refused."""

    by: str | None
    column: str | None
    time: str | None
    test_file: Path | None
    folds: int | None
    fit_on_validation: bool
    fine_tune: bool

    def __post_init__(self) -> None:
        ways = {
            "--split-column": self.column and not self.test_file,
            "--test": self.test_file,
            "--split-time": self.time,
            "--folds": (self.folds or 1) > 1,
        }
        if len(given := [flag for flag, value in ways.items() if value]) > 1:
            raise InputError(f"{' and '.join(given)} each choose the test rows. Give one of them.")
        if self.fine_tune and ways["--folds"]:
            raise InputError("A fine-tune is too slow to cross-validate. Leave out --folds.")
        if self.fit_on_validation and not self.column:
            raise InputError(
                "--fit-on-validation is for the validation rows of --split-column. Leave it out: "
                "all rows but the test rows are fitted on already."
            )

    def training_rows(self, source: Source) -> NDArray[np.int64]:
        """The rows of the source that are not marked as validation or test rows."""
        if self.column is None:
            return np.arange(len(source.table))
        return split_from_column(named_column(source.table, self.column)).train

    def plan(self, source: Source, table: LabelledTable, seed: int) -> EvaluationPlan:
        """The user's own split comes first, then a data set's official one, then a random one."""
        if self.column or self.test_file:
            return given_plan(table, *self._own_split(source, len(table.y)))
        if self.time:
            times = named_column(source.table, self.time)
            return time_plan(table, as_moments(times), str(times.name))
        n_folds = 1 if self.fine_tune else self.folds
        if source.split is None or self.by:
            return random_plan(table, n_folds, seed)
        if source.official_test and n_folds in (None, 1):
            about = "The test rows are the data set's official ones."
            return given_plan(table, _without_validation(source.split), about)
        return random_plan(table, n_folds, seed, source.split.test)

    def _own_split(self, source: Source, n_rows: int) -> tuple[Split, str]:
        """The rows after the source's own, up to `n_rows`, are those of the test file."""
        n_own, about = len(source.table), []
        split = Split(np.arange(n_own), NO_ROWS, NO_ROWS)
        if self.column:
            parts = named_column(source.table, self.column)
            split = split_from_column(parts)
            about.append(f'The rows are split as the column "{parts.name}" says.')
            if self.test_file and len(split.test):
                raise InputError(
                    f"{parts.name!r} marks test rows, and --test gives others. Use one of the two."
                )
            if not self.test_file and not len(split.test):
                split = Split(split.train, NO_ROWS, split.validation)
                about.append("It marks no test rows, so its validation rows serve as test rows.")
        if self.test_file:
            split = split._replace(test=np.arange(n_own, n_rows))
            about.append(f"The test rows are those of {self.test_file.name}.")
        if self.fit_on_validation and len(split.validation):
            split = _without_validation(split)
            about.append("The validation rows were fitted on too.")
        return split, " ".join(about)


def named_column(rows: pd.DataFrame, name: str) -> pd.Series:
    """The column that a flag names."""
    return rows[columns_named([name], rows)[0]]


def _without_validation(split: Split) -> Split:
    return Split(np.union1d(split.train, split.validation), NO_ROWS, split.test)


def as_moments(times: pd.Series) -> NDArray[Any]:
    if is_numeric(times):
        return np.asarray(times.to_numpy(float, na_value=np.nan))
    moments, others = as_dates(times, day_first=False)
    if others:
        raise InputError(
            f"--split-time needs dates or numbers, but {times.name!r} holds {listed(others, 3)}. "
            "Write them as 2024-01-31, or name another column."
        )
    return moments

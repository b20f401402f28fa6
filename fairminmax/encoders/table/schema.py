"""From a table of anything to a compact matrix of numbers and category codes."""

import shlex
from collections import Counter
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fairminmax.encoders.table.cells.column_cells import Findings
from fairminmax.encoders.table.cells.frame_reader import read_columns
from fairminmax.encoders.table.cells.overrides import Overrides
from fairminmax.encoders.table.cells.reading import ColumnReading, Reading
from fairminmax.encoders.table.column_advice import guesses_in, warnings_in
from fairminmax.encoders.table.column_kinds import (
    COLUMN_KINDS,
    Column,
    NumberColumn,
    fit_to_float32,
)
from fairminmax.encoders.table.column_note import ColumnNote
from fairminmax.encoders.table.column_rules import (
    decide,
    number_column,
    sample_rows,
)
from fairminmax.encoders.table.drift import Profile, changes, is_checked, profile_of
from fairminmax.encoders.table.table_input import as_table, training_names
from fairminmax.errors import InputError
from fairminmax.groups.spellings import find_column

MAX_CATEGORIES = 100_000
_CELLS_AT_ONCE = 2**18
_MOST_CHANGES = 10


class NoFeaturesError(InputError):
    """Every column of the table was left out."""


@dataclass(frozen=True)
class TableSchema:
    """What each column of a table is, learned from training rows.

    Attributes:
        columns: The encoders of the columns that are used.
        notes: For every input column, in order: its name, its kind and what was done with it.
        named: Whether the training table had column names. If not, columns go by position.
        reading: How the text of those columns was read. None in a schema of release 0.1.
        profiles: What each of them looked like. Empty in a schema of release 0.1.
        guesses: A sentence for each guess that was made about the table.
        warnings: Likewise for the guesses that may make a model mislead.

    >>> rows = pd.DataFrame({"age": [31, 45, None], "job": ["nurse", "Cook", "cook "], "x": 1})
    >>> schema = TableSchema.fit(rows)
    >>> schema.output_names, schema.category_counts, schema.notes[2].kind
    (['age', 'job'], [0, 2], 'constant')
    >>> schema.transform(pd.DataFrame({"Job": ["NURSE", "pilot"], "Age": [50, 20]})).tolist()
    [[50.0, 1.0], [20.0, -1.0]]
    """

    columns: tuple[Column, ...]
    notes: tuple[ColumnNote, ...]
    named: bool
    reading: Reading | None = None
    profiles: tuple[Profile, ...] = ()
    guesses: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @classmethod
    def fit(cls, X: Any, *, categorical: Any = (), numeric: Any = (), missing: Any = None) -> Self:
        """Decide what each column of `X` is.

        Args:
            X: A DataFrame or a 2-D array. In an array of numbers, nothing is guessed.
            categorical: The columns, by name or position, to use as categories.
            numeric: The columns to use as numbers; what is no number in them is missing.
            missing: Values that mean "no value": a list for every column, or a list for each
                column in a dict. A column's list replaces the guesses about it, and an empty
                list says that only blanks are missing.
        """
        table = as_table(X)
        names = training_names(X, table)
        overrides = Overrides.of(names, categorical, numeric, missing)
        is_array = isinstance(table, np.ndarray)
        frame = pd.DataFrame(table, copy=False) if is_array else table
        attached = Reading.attached_to(frame)
        like = _settled(overrides, attached, is_array)
        given = {name: frame.iloc[:, j] for j, name in enumerate(names)}
        values, readings, findings = read_columns(given, overrides, like, attached)

        sample = sample_rows(len(table))
        columns, notes = [], []
        for name in names:
            if is_array and name not in overrides.categorical:
                column, note = number_column(name, values[name].to_numpy()[sample])
            else:
                column, note = decide(
                    name, values[name], sample, overrides, readings[name].category
                )
            if column is not None:
                columns.append(column)
                note = replace(note, action="; ".join([note.action, *readings[name].described()]))
            notes.append(note)
        used = {column.name: readings[column.name] for column in columns}
        warnings = [reading.warning for reading in readings.values() if reading.warning]
        schema = cls(
            tuple(columns),
            tuple(notes),
            isinstance(X, pd.DataFrame),
            Reading(used, attached.encoding),
            tuple(profile_of(column, values[column.name].iloc[sample]) for column in columns),
            (*(note for note in findings.notes() if note not in warnings), *guesses_in(notes)),
            (*warnings, *warnings_in(notes)),
        )
        schema._check_size()
        return schema

    def _check_size(self) -> None:
        if not self.columns:
            found = ", ".join(f"{note.column} ({note.kind})" for note in self.notes[:10])
            name = next((note.column for note in self.notes if note.kind == "free text"), "COLUMN")
            raise NoFeaturesError(
                f"No column can serve as a feature: {found}. Add columns that vary, or name one "
                f"as categorical or numeric. For texts, give --text {shlex.quote(name)} (in "
                f"Python, text={name!r}); for the paths of images, --image or image=."
            )
        if sum(self.category_counts) > MAX_CATEGORIES:
            raise InputError(
                f"The text columns have {sum(self.category_counts):,} categories between them; "
                f"the limit is {MAX_CATEGORIES:,}. Drop some of those columns."
            )

    @property
    def input_names(self) -> list[str]:
        """The columns that `transform` needs."""
        return [column.name for column in self.columns]

    @property
    def output_names(self) -> list[str]:
        """The name of each output column."""
        return [name for column in self.columns for name, _ in column.outputs]

    @property
    def category_counts(self) -> list[int]:
        """For each output column, how many codes it has, or 0 for a number."""
        return [count for column in self.columns for _, count in column.outputs]

    def transform(self, X: Any) -> NDArray[np.float32]:
        """The N x C matrix: numbers, with NaN for missing; category codes, with -1 for unseen."""
        table = as_table(X)
        places = self._places(X, table.shape[1])
        matrix = np.empty((len(table), len(self.output_names)), dtype=np.float32)
        numbers = [column for column in self.columns if isinstance(column, NumberColumn)]
        has_codes = self.reading and any(each.missing for each in self.reading.columns.values())
        if isinstance(table, np.ndarray) and len(numbers) == table.shape[1] and not has_codes:
            offsets, scales = np.array([(column.offset, column.scale) for column in numbers]).T
            step = max(1, _CELLS_AT_ONCE // len(numbers))
            for start in range(0, len(table), step):
                rows = slice(start, start + step)
                matrix[rows] = fit_to_float32(table[rows], offsets, scales)
            return matrix
        values = self._read(table, places)[0]
        outputs = (each for column in self.columns for each in column.encode(values[column.name]))
        for j, output in enumerate(outputs):
            matrix[:, j] = output
        return matrix

    def drift(self, X: Any) -> list[str]:
        """A sentence for each column of `X` that no longer looks as it did in training."""
        table = as_table(X)
        places, sample = self._places(X, table.shape[1]), sample_rows(len(table))
        if not len(table) or not is_checked.get():
            return []
        some = table[sample] if isinstance(table, np.ndarray) else table.iloc[sample]
        values, findings = self._read(some, places)
        profiles = self.profiles or [None] * len(self.columns)
        found = list(findings.conflicts.values())
        for column, profile in zip(self.columns, profiles, strict=True):
            found += changes(column, profile, values[column.name])
        if len(found) > _MOST_CHANGES:
            found[_MOST_CHANGES:] = [
                f"Other columns show {len(found) - _MOST_CHANGES:,} more changes."
            ]
        return found

    def used_columns(self, frame: pd.DataFrame) -> pd.DataFrame:
        """`frame` without the columns that `transform` has no need of."""
        return frame.iloc[:, self._places(frame, frame.shape[1])] if self.named else frame

    def _read(self, table: Any, places: list[int]) -> tuple[dict[str, pd.Series], Findings]:
        """The columns that are used, under their training names, with their text read."""
        frame = table if isinstance(table, pd.DataFrame) else pd.DataFrame(table, copy=False)
        given = {name: frame.iloc[:, j] for name, j in zip(self.input_names, places, strict=True)}
        if self.reading is None:
            return given, Findings()
        attached = Reading.attached_to(frame)
        values, _, findings = read_columns(given, Overrides(), self.reading, attached)
        return values, findings

    def _places(self, X: Any, width: int) -> list[int]:
        """Where in `X` each column that is used lies."""
        if self.named and isinstance(X, pd.DataFrame):
            names = [str(name) for name in X.columns]
            uses, place_of = Counter(names), {name: j for j, name in enumerate(names)}
            known = {note.column for note in self.notes}
            places = []
            for name in self.input_names:
                try:
                    found = name if uses[name] == 1 else find_column(name, names)
                    if found != name and found in known:  # "T" cannot stand in for "t" as well.
                        raise InputError(f"There is no column {name!r}.")
                except InputError as error:
                    raise InputError(f"A column used in training is needed. {error}") from None
                places.append(place_of[found])
            return places
        if width != len(self.notes):
            raise InputError(
                f"X has {width} features, but training had {len(self.notes)}. Without column "
                "names, give the same columns in the same order."
            )
        return [j for j, note in enumerate(self.notes) if note.used]

    def to_dict(self) -> dict[str, Any]:
        """The schema as plain JSON values."""
        return {
            "columns": [
                {"kind": column.kind, **_recast(asdict(column), tuple, list)}
                for column in self.columns
            ],
            "notes": [asdict(note) for note in self.notes],
            "named": self.named,
            "reading": self.reading and self.reading.to_dict(),
            "profiles": [asdict(profile) for profile in self.profiles],
            "guesses": list(self.guesses),
            "warnings": list(self.warnings),
        }

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Self:
        """The schema that `to_dict` described."""
        fields = [_recast(column, list, tuple) for column in saved["columns"]]
        columns = tuple(COLUMN_KINDS[column.pop("kind")](**column) for column in fields)
        return cls(
            columns,
            tuple(ColumnNote(**note) for note in saved["notes"]),
            saved["named"],
            Reading.from_dict(saved["reading"]) if saved.get("reading") else None,
            tuple(Profile(**profile) for profile in saved.get("profiles", ())),
            tuple(saved.get("guesses", ())),
            tuple(saved.get("warnings", ())),
        )


def _recast(fields: dict[str, Any], old: type, new: type) -> dict[str, Any]:
    return {key: new(value) if isinstance(value, old) else value for key, value in fields.items()}


def _settled(overrides: Overrides, attached: Reading, is_array: bool) -> Reading:
    """The conventions that need no guess: those of the file that the columns were read from."""
    if is_array:
        return Reading(others=ColumnReading("number"))
    return Reading(
        {
            name: each
            for name, each in attached.columns.items()
            if not (each.kind == "text" and name in overrides.numeric)
        }
    )

"""From a table of anything to a compact matrix of numbers and category codes."""

import shlex
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fairminmax._support.warning import warn
from fairminmax.encoders.table.cells.frame_reader import read_columns
from fairminmax.encoders.table.cells.overrides import Overrides
from fairminmax.encoders.table.cells.reading import ColumnReading, Reading
from fairminmax.encoders.table.cells.units import other_unit, unit_key
from fairminmax.encoders.table.column_advice import guesses_in, warnings_in
from fairminmax.encoders.table.column_kinds import (
    COLUMN_KINDS,
    Column,
    Outputs,
)
from fairminmax.encoders.table.column_note import ColumnNote
from fairminmax.encoders.table.column_rules import (
    decide,
    number_column,
    sample_rows,
)
from fairminmax.encoders.table.drift import (
    ROWS_TO_SHOW_SPREAD,
    Profile,
    changes,
    is_checked,
    profile_of,
    usual_range,
)
from fairminmax.encoders.table.new_rows import NewRows
from fairminmax.encoders.table.table_input import as_table, places_of, training_names
from fairminmax.errors import InputError
from fairminmax.groups.spellings import column_key, value_text

MAX_CATEGORIES = 100_000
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

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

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
        values = self._new_rows.read(table, self._places(X, table.shape[1]))
        for sentence in values.warnings:
            warn(sentence)
        return self._outputs.of(values.numbers, len(table))

    def drift(self, X: Any) -> list[str]:
        """A sentence for each column of `X` that no longer looks as it did in training."""
        table = as_table(X)
        places, sample = self._places(X, table.shape[1]), sample_rows(len(table))
        if not len(table) or not is_checked.get():
            return []
        is_array = isinstance(table, np.ndarray)
        if not isinstance(sample, slice):
            table = table[sample] if is_array else table.iloc[sample]
        values = self._new_rows.read(table, places)
        looked_at = list(range(len(places)))
        if len(table) < ROWS_TO_SHOW_SPREAD:
            low, high = self._usual_ranges
            is_usual = (low <= values.numbers) & (values.numbers <= high)
            looked_at = np.flatnonzero(~is_usual.all(1)).tolist()
        found = [*values.conflicts, *(() if is_array else self._other_units(table))]
        cells = table if is_array else table.iat
        for k in looked_at:
            found += changes(
                self.columns[k],
                self.profiles[k] if self.profiles else None,
                np.asarray(values.numbers[k], dtype=np.float64),
                lambda row, j=places[k]: value_text(cells[row, j]),  # type: ignore[misc]
            )
        if len(found) > _MOST_CHANGES:
            found[_MOST_CHANGES:] = [
                f"Other columns show {len(found) - _MOST_CHANGES:,} more changes."
            ]
        return found

    def used_columns(self, frame: pd.DataFrame) -> pd.DataFrame:
        """`frame` without the columns that `transform` has no need of."""
        return frame.iloc[:, self._places(frame, frame.shape[1])] if self.named else frame

    @cached_property
    def _new_rows(self) -> NewRows:
        return NewRows(self.columns, self.reading)

    @cached_property
    def _outputs(self) -> Outputs:
        return Outputs(self.columns)

    @cached_property
    def _usual_ranges(self) -> NDArray[np.float64]:
        profiles = self.profiles or [None] * len(self.columns)
        return np.array(list(map(usual_range, self.columns, profiles)), np.float64).T[:, :, None]

    @cached_property
    def _places_by_names(self) -> dict[tuple[Any, ...], list[int]]:
        return {}

    def _other_units(self, frame: pd.DataFrame) -> list[str]:
        """Where a file's reader, which knew nothing of training, took off another unit."""
        if self.reading is None or not (units := Reading.units_in(frame)):
            return []
        return [
            other_unit(name, known.unit, unit)
            for name, known in self.reading.columns.items()
            if known.unit
            and unit_key(unit := units.get(column_key(name), known.unit)) != unit_key(known.unit)
        ]

    def _places(self, X: Any, width: int) -> list[int]:
        """Where in `X` each column that is used lies."""
        if self.named and isinstance(X, pd.DataFrame):
            names, remembered = tuple(map(str, X.columns.tolist())), self._places_by_names
            if (places := remembered.get(names)) is None:
                remembered.clear()
                places = remembered[names] = places_of(self.input_names, names, self.notes)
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

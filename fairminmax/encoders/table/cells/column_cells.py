"""One column while it is being read, and what the columns of a table find out together."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fairminmax.encoders.table.cells.grid import Grid
from fairminmax.encoders.table.cells.overrides import Overrides
from fairminmax.encoders.table.cells.reading import AS_WRITTEN, ColumnReading
from fairminmax.encoders.table.cells.respelling import tidy_all
from fairminmax.errors import InputError


class Undecided(InputError):
    """A column that cannot be read until an option, or another column, settles a convention."""


@dataclass
class Findings:
    """What the columns of one table have shown.

    Attributes:
        may_ask: Whether an ambiguous value stops the reading, to ask for an option. If not, the
            usual convention is taken, with a warning.
        all_seen: Whether every column has had a first look.
        marks: The decimal marks that are proved to be in use.
        day_orders: Likewise the orders of day and month.
        stray_words: For a word that stands among numbers, the columns in which it does.
        conflicts: Sentences on columns that are not written as they were in training.
    """

    may_ask: bool = True
    all_seen: bool = False
    marks: set[str] = field(default_factory=set)
    day_orders: set[bool] = field(default_factory=set)
    stray_words: defaultdict[str, set[str]] = field(default_factory=lambda: defaultdict(set))
    conflicts: dict[str, str] = field(default_factory=dict)
    _notes: dict[str, dict[str, str]] = field(default_factory=dict)

    def note(self, column: str, finding: str, advice: str = "") -> None:
        """Record a finding, in words that can follow "In column 'x',"."""
        self._notes.setdefault(finding, {})[column] = advice

    def forget(self, columns: list[str]) -> None:
        """Drop the notes on columns that do not matter."""
        for advice in self._notes.values():
            for column in columns:
                advice.pop(column, None)

    def notes(self) -> list[str]:
        """A sentence for each finding, however many columns share it, with the first's advice."""
        return [
            f"In column{'s' * (len(advice) > 1)} {quoted_list(list(advice))}, {finding} "
            f"{next(iter(advice.values()))}".strip()
            for finding, advice in self._notes.items()
            if advice
        ]


class ColumnCells:
    """A column of a grid, with the conventions that are settled so far.

    Attributes:
        guessing: Whether the column is new, so that its conventions are to be worked out.
        extended: Whether to apply the conventions that release 0.1 did not know.
        texts: After `find_texts`, the column's different texts, with "" for a missing value.
        codes: Each row's place in `texts`.
        counts: How many rows each cell stands for; None for one each.
    """

    texts: pa.Array
    codes: NDArray[Any]

    def __init__(
        self,
        grid: Grid,
        j: int,
        overrides: Overrides,
        known: ColumnReading | None,
        findings: Findings,
    ) -> None:
        self.grid, self.overrides, self.findings = grid, overrides, findings
        self.name, self.cells = grid.names[j], grid.columns[j]
        self.has_stored_numbers = j in grid.stored_numbers
        self.objects = grid.stored[j] if j in grid.binary or j in grid.lists else None
        self.stated_zone, self.ticks = grid.zones.get(j), grid.ticks.get(j)
        self.counts, self.lines = grid.tallies.get(j, (None, grid.lines))
        self.guessing, self.extended = known is None, known != ColumnReading()
        self.reading = known or ColumnReading(category=j in grid.categories)
        if self.guessing and j in grid.declared_values:
            self.settle(only_blanks=True)
        if self.name in overrides.categorical:
            self.settle(category=True)
        if self.name in overrides.numeric:
            self.settle(kind="number", category=False)
        if overrides.missing.get(self.name) == ():
            self.settle(only_blanks=True)
        self.add_missing(overrides.missing_in(self.name))
        is_list = j in grid.lists and self.guessing and not self.reading.category
        if is_list or self.name in overrides.as_written or self.reading.kind == AS_WRITTEN.kind:
            self.reading = AS_WRITTEN

    @property
    def guessing_missing(self) -> bool:
        """Whether to look for words and codes that mean "no value"."""
        return self.guessing and self.name not in self.overrides.missing

    @property
    def present(self) -> NDArray[np.bool_]:
        """Which of `texts` are values."""
        return np.asarray(pc.not_equal(self.texts, ""), dtype=bool)

    def settle(self, **conventions: Any) -> None:
        self.reading = replace(self.reading, **conventions)

    def add_missing(self, words: Iterable[str]) -> None:
        if new := [word for word in dict.fromkeys(words) if word not in self.reading.missing]:
            self.settle(missing=(*self.reading.missing, *new))

    def note(self, finding: str, advice: str = "") -> None:
        self.findings.note(self.name, finding, advice)

    def warn(self, finding: str, advice: str) -> None:
        """Note a guess, and keep it for the warnings of any model that uses the column.

        Where the conventions were settled earlier, the need to guess is itself a change.
        """
        sentence = f"In column {self.name!r}, {finding} {advice}"
        if self.guessing:
            self.note(finding, advice)
            self.settle(warning=sentence)
        else:
            self.findings.conflicts[self.name] = sentence

    def find_texts(self) -> None:
        encoded = self.cells.combine_chunks().dictionary_encode()
        self.codes, self.texts = np.asarray(encoded.indices), tidy_all(encoded.dictionary)
        if self.reading.missing:
            self.leave_out(self.reading.missing)

    def leave_out(self, words: Iterable[str]) -> None:
        self.texts = pc.if_else(among(self.texts, words), "", self.texts)

    def as_words(self, texts: list[str]) -> pd.Series:
        """The rows, given one text for each of `texts`."""
        words = pd.Series(texts)
        return words.where(words != "").take(self.codes).reset_index(drop=True)

    def place(self, which: NDArray[np.bool_]) -> str:
        """Where the first of the texts marked in `which` stands, in words."""
        row = int(which[self.codes].argmax())
        value = self.texts[int(self.codes[row])].as_py()[:40]
        line = f"{self.grid.unit_of_rows} {self.lines[row]}"
        return f"On {line}, {value!r} in column {self.name!r}"


def among(texts: pa.Array, words: Iterable[str]) -> NDArray[np.bool_]:
    """Which of `texts` are one of `words`, in any letter case."""
    lowered = pc.utf8_lower(pa.array(list(words), texts.type))
    return np.asarray(pc.is_in(pc.utf8_lower(texts), lowered), dtype=bool)


def quoted_list(names: list[str], most: int = 5) -> str:
    """The first few names in quotes, and how many more there are."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(repr(name[:40]) for name in names[:most]) + more

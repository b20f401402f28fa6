"""How a table's text was read, so that new rows can be read alike."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from functools import cached_property, lru_cache
from typing import Any, Self

import pandas as pd

from fairminmax.groups.spellings import column_key

_ATTRS_KEY = "fairminmax.reading"


@dataclass(frozen=True)
class ColumnReading:
    """The conventions of one column. The defaults are how release 0.1 read every column.

    Attributes:
        kind: "number", "date", "duration", "text" or "as written"; or "" to let the values decide.
        category: Whether the file or the user says that the values are categories.
        decimal: The decimal mark, if the values had one.
        unit: The currency or unit that stood beside the numbers.
        day_first: Whether 01/02/2024 starts with the day, if there were such dates.
        latest_year: The latest year that two digits can stand for.
        zone: The zone of the times, or "" if they had none. With None they are put in UTC.
        missing: The words and codes that mean "no value", beyond the usual words.
        na_is_value: Whether "NA" is a value, such as North America.
        only_blanks: Whether nothing but a blank is missing.
        warning: A sentence on a guess that may mislead.
    """

    kind: str = ""
    category: bool = False
    decimal: str | None = None
    unit: str | None = None
    day_first: bool | None = None
    latest_year: int | None = None
    missing: tuple[str, ...] = ()
    na_is_value: bool = False
    only_blanks: bool = False
    warning: str = ""
    zone: str | None = None

    def described(self) -> list[str]:
        """The conventions that changed a value's meaning, a phrase for each."""
        year, missing = self.latest_year, ", ".join(map(repr, self.missing[:3]))
        phrases = {
            f"the unit is {self.unit}": self.unit,
            f"read {'day' if self.day_first else 'month'} first": self.day_first is not None,
            f"two-digit years are {(year or 0) - 99} to {year}": year,
            f"{missing} {'counts' if len(self.missing) == 1 else 'count'} as missing": missing,
            "'NA' is a value": self.na_is_value,
        }
        return [phrase for phrase, holds in phrases.items() if holds]


@dataclass(frozen=True)
class Reading:
    """The conventions of a table.

    Attributes:
        columns: Those of each column, by name.
        encoding: The code page of the file, if it was neither UTF-8 nor marked.
        others: Those of any column that is not listed; None to work them out.
        needed: If given, the only columns that matter. The rest get no note and stop nothing.
    """

    columns: Mapping[str, ColumnReading] = field(default_factory=dict)
    encoding: str | None = None
    others: ColumnReading | None = None
    needed: tuple[str, ...] | None = None

    def of(self, name: str) -> ColumnReading | None:
        """The conventions of a column, forgiving the spelling of its name."""
        return self.columns.get(name) or self._by_key.get(column_key(name), self.others)

    def needs(self, name: str) -> bool:
        """Whether a column matters."""
        return self.needed is None or column_key(name) in map(column_key, self.needed)

    @cached_property
    def _by_key(self) -> dict[str, ColumnReading]:
        return {column_key(name): column for name, column in self.columns.items()}

    def to_dict(self) -> dict[str, Any]:
        """The reading as plain JSON values, without those that are defaults."""
        usual = {each.name: each.default for each in fields(ColumnReading)}
        columns = {
            name: {key: value for key, value in asdict(column).items() if value != usual[key]}
            for name, column in self.columns.items()
        }
        return {"columns": columns, "encoding": self.encoding}

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> Self:
        """The reading that `to_dict` described."""
        columns = {
            name: ColumnReading(**{**column, "missing": tuple(column.get("missing", ()))})
            for name, column in saved["columns"].items()
        }
        return cls(columns, saved["encoding"])

    def attach(self, frame: pd.DataFrame) -> None:
        """Leave the reading in `frame.attrs`, which slices of the frame inherit."""
        # As one string, because pandas copies attrs deeply whenever a column is taken.
        frame.attrs[_ATTRS_KEY] = json.dumps({**self.to_dict(), "types": _types(frame)})

    @staticmethod
    def units_in(frame: pd.DataFrame) -> dict[str, str]:
        """The units that were taken off the numbers of a frame that was read from a file."""
        return _units(frame.attrs[_ATTRS_KEY]) if _ATTRS_KEY in frame.attrs else {}

    @classmethod
    def attached_to(cls, frame: pd.DataFrame) -> Self:
        """What `attach` left, for those columns that still have the type that they had."""
        if _ATTRS_KEY not in frame.attrs:
            return cls()
        saved, now = json.loads(frame.attrs[_ATTRS_KEY]), _types(frame)
        columns = {n: c for n, c in saved["columns"].items() if now.get(n) == saved["types"][n]}
        return cls.from_dict({**saved, "columns": columns})


AS_WRITTEN = ColumnReading("as written")
RELEASE_0_1 = Reading(others=ColumnReading())


@lru_cache(maxsize=4)
def _units(attached: str) -> dict[str, str]:
    columns = json.loads(attached)["columns"]
    return {column_key(name): each["unit"] for name, each in columns.items() if "unit" in each}


def _types(frame: pd.DataFrame) -> dict[str, str]:
    return {
        str(name): "f" if dtype.kind in "iu" else dtype.kind for name, dtype in frame.dtypes.items()
    }

"""The options that several commands share, and the tables and groups that they describe."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from fairminmax.cli.output import tell
from fairminmax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from fairminmax.data.files.tables import Table

COLUMNS_FILE = "columns.json"
# What `update` adds to a run: its history, its curves, and the files as they were before it.
UPDATE_FILES = HISTORY_FILE, UPDATE_EVENTS, BEFORE_UPDATE = "updates.json", "updates", "previous"

_GUESSED = "Default: from the file."
_NOTES_SHOWN = 20

Groups = Annotated[
    list[str] | None,
    Option(
        "--group",
        metavar="COLUMN",
        help="A column that defines groups. Repeat it to cross several.",
    ),
]
Cuts = Annotated[
    list[str] | None,
    Option(
        "--cut",
        metavar="COLUMN=N,...",
        help="Cut a numeric group column, or the target, into ranges, such as age=25,60.",
    ),
]
Maps = Annotated[
    list[str] | None,
    Option(
        "--map",
        metavar="COLUMN:OLD=NEW",
        help="Replace a value, such as sex:F=Female or prediction:1=yes. Repeatable.",
    ),
]
Requirements = Annotated[
    list[str] | None,
    Option(
        "--require",
        metavar="'FIGURE <= X'",
        help="A bound, such as 'selection_rate <= 0.1' or 'demographic_parity_ratio >= 0.8'. "
        "Repeatable.",
    ),
]
PositiveLabel = Annotated[
    str | None,
    Option(
        metavar="LABEL", help="The class that rates refer to. Default: the last of two, sorted."
    ),
]
ByLabel = Annotated[bool, Option(help="Cross the groups with the label.")]
Overlap = Annotated[
    bool, Option("--overlap", help="Let each group column give groups of its own, uncrossed.")
]
GroupSeparator = Annotated[
    str | None,
    Option(
        metavar="TEXT", help="What parts several groups in one cell, as | does in women|Muslim."
    ),
]
Device = Annotated[
    str | None,
    Option(
        metavar="NAME", help="Where a backbone runs, such as cpu. Default: a GPU if there is one."
    ),
]
BackboneCopy = Annotated[
    list[Path] | None,
    Option("--backbone", metavar="FOLDER", help="A local copy of a backbone of the model."),
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace earlier output.")]
Json = Annotated[bool, Option("--json", help="Print JSON instead.")]
DataPath = Annotated[
    Path | None, Option(metavar="PATH", help="A local copy of the named data set, or its folder.")
]
Encoding = Annotated[str | None, Option(metavar="NAME", help=f"Such as cp1252. {_GUESSED}")]
Delimiter = Annotated[
    str | None, Option(metavar="CHAR", help=f"A character, tab or space. {_GUESSED}")
]
Decimal = Annotated[str | None, Option(metavar=".|,", help=f"The decimal mark. {_GUESSED}")]
Sheet = Annotated[str | None, Option(metavar="NAME", help="A workbook's sheet, by name or number.")]
HeaderRow = Annotated[
    int | None, Option(metavar="N", help=f"The line of column names; 0 for none. {_GUESSED}")
]
DateOrder = Annotated[str | None, Option(metavar="dmy|mdy", help=f"Day or month first. {_GUESSED}")]
LatestYear = Annotated[
    int | None,
    Option(metavar="YEAR", help=f"The latest year that two digits can stand for. {_GUESSED}"),
]
Categorical = Annotated[
    list[str] | None,
    Option(metavar="COLUMN", help="A column to use as categories, such as codes. Repeatable."),
]
Numeric = Annotated[
    list[str] | None,
    Option(
        metavar="COLUMN", help="A column to use as numbers; words in it are missing. Repeatable."
    ),
]
Missing = Annotated[
    list[str] | None,
    Option(
        metavar="[COLUMN=]VALUE",
        help="A value that means 'missing', everywhere or in one column, such as age=999. With "
        "COLUMN= alone, only blanks are missing there. Repeatable.",
    ),
]
BlankLabel = Annotated[
    str | None,
    Option(
        metavar="LABEL", help="The class of rows whose target is blank. Default: leave them out."
    ),
]


def missing_values(flags: Sequence[str] | None) -> dict[str, list[str]]:
    """The values of --missing, as `read_table` takes them. Commas part several, as in age=98,99."""
    values: dict[str, list[str]] = {}
    for flag in flags or ():
        name, _, words = flag.rpartition("=")
        values.setdefault(name or "*", []).extend(filter(None, map(str.strip, words.split(","))))
    return values


def read_file(path: Path, missing: Sequence[str] | None = None, **options: Any) -> "Table":
    """Read a table as `read_table` does, and tell what was guessed on the way."""
    from fairminmax.data.files.tables import read_table

    table = read_table(path, missing=missing_values(missing), **options)
    tell_notes(table.notes)
    return table


def tell_notes(notes: Sequence[str]) -> None:
    for note in notes[:_NOTES_SHOWN]:
        tell(f"Note: {note}")
    if len(notes) > _NOTES_SHOWN:
        tell(f"... and {len(notes) - _NOTES_SHOWN:,} more notes on reading the file.")


def columns_named(names: Sequence[str], columns: Any) -> list[str]:
    from fairminmax.groups.spellings import find_column

    return list(dict.fromkeys(find_column(name, columns) for name in names))


def with_names(frame: "pd.DataFrame", names: Iterable[str]) -> "pd.DataFrame":
    """The frame with its columns spelt as in `names`, where they differ only in spelling."""
    from fairminmax.groups.spellings import column_key

    exact = set(names)
    wanted = {column_key(name): name for name in exact if name not in frame}
    return frame.rename(columns=lambda n: n if n in exact else wanted.pop(column_key(n), n))


def with_images(frame: "pd.DataFrame", column: str | None, table: Path) -> "pd.DataFrame":
    """The frame with the paths in its image column taken from the folder of the `table` file."""
    if column is None:
        return frame
    from fairminmax.encoders.image.reading import stored_images

    images = stored_images(frame[column], table.expanduser().absolute().parent)
    return frame.assign(**{column: [str(i) if isinstance(i, Path) else i for i in images]})


def cut_points(cuts: Sequence[str] | None, columns: Any) -> dict[str, list[float]]:
    """The values of --cut: for each column, where to cut it."""
    points: dict[str, list[float]] = {}
    for cut in cuts or ():
        name, _, numbers = cut.rpartition("=")
        try:
            values = [float(number) for number in numbers.split(",")]
        except ValueError:
            values = [math.nan]
        if not name or not all(map(math.isfinite, values)):
            raise InputError(f"--cut takes a column and numbers, such as age=25,60; got {cut!r}.")
        points.setdefault(columns_named([name], columns)[0], []).extend(values)
    return points


def grouping(
    groups: Sequence[str] | None, cuts: Sequence[str] | None, columns: Any, target: str
) -> tuple[list[str], dict[str, list[float]]]:
    """The group columns, and where to cut them. Any cut column but the target is a group column."""
    points = {name: at for name, at in cut_points(cuts, columns).items() if name != target}
    names = columns_named([*(groups or ()), *points], columns)
    if not names:
        raise InputError("Name the column that defines the groups, with --group COLUMN.")
    if target in names:
        raise InputError(
            f"{target!r} cannot be both --target and --group. Groups are crossed with the target "
            "already; name another column."
        )
    return names, points

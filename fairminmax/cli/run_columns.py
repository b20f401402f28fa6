"""What a run remembers of its table, so that later files are read alike."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import pandas as pd

from fairminmax._support.files import read_together
from fairminmax._support.format_versions import check_format_version
from fairminmax._support.records import from_plain, to_plain
from fairminmax.cli import options
from fairminmax.cli.target import as_classes
from fairminmax.cli.value_maps import with_maps
from fairminmax.encoders.table.cells.reading import Reading
from fairminmax.errors import InputError
from fairminmax.groups.spellings import level_codes, level_key

FORMAT_VERSION = 1


@dataclass(frozen=True)
class RunColumns:
    """The roles of a table's columns, and what `train` did to their values.

    Attributes:
        target_cuts, blank_label: How the target was made into classes.
        stray_labels: Labels that were too rare to be classes, and count as no label.
        maps, separator: Those of --map and --group-separator.
        suffix: That of the training file.
        flags: The options of `read_table` that the user gave for the file as a whole.
        reading: Each column's conventions, from `Reading.to_dict`.
    """

    target: str
    groups: Sequence[str] = ()
    weight: str | None = None
    time: str | None = None
    subject: str | None = None
    text: Sequence[str] = ()
    image: str | None = None
    target_cuts: Sequence[float] = ()
    blank_label: str | None = None
    stray_labels: Sequence[str] = ()
    maps: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    separator: str | None = None
    suffix: str = ""
    flags: Mapping[str, Any] = field(default_factory=dict)
    reading: Mapping[str, Any] = field(default_factory=lambda: Reading().to_dict())

    @property
    def text_option(self) -> str | list[str] | None:
        """The estimator's `text`."""
        return list(self.text) if len(self.text) > 1 else next(iter(self.text), None)

    def save(self, folder: Path) -> None:
        content = {"format_version": FORMAT_VERSION, **to_plain(self)}
        (folder / options.COLUMNS_FILE).write_text(json.dumps(content, indent=1) + "\n", "ascii")

    @classmethod
    def load(cls, folder: Path) -> Self | None:
        """Those of a run; None for a model from `save_model` or from an earlier release."""
        path = folder.expanduser()
        path = (path.parent if path.is_file() else path) / options.COLUMNS_FILE
        try:
            content = json.loads(read_together(path.parent, [path.name])[0])
            check_format_version(path, content["format_version"], FORMAT_VERSION)
            columns: Self = from_plain(cls, content, path.name)
        except FileNotFoundError:
            return None
        except (json.JSONDecodeError, UnicodeError, LookupError, TypeError) as error:
            raise InputError(f"{path} is damaged ({error}). Restore it, or train again.") from None
        return columns

    def read_options(self, path: Path, **flags: Any) -> dict[str, Any]:
        """The options with which to read a later file. The `flags` that are not None prevail."""
        remembered = dict(self.flags)
        if path.suffix.lower() != self.suffix:  # Another format has no such layout.
            for name in ("encoding", "delimiter", "sheet", "header_row"):
                remembered.pop(name, None)
        given = {name: value for name, value in flags.items() if value is not None}
        return {"like": Reading.from_dict(self.reading), **remembered, **given}

    def applied(self, frame: pd.DataFrame, path: Path) -> pd.DataFrame:
        """Rows of the file `path`, with the names, values and classes of the training rows."""
        needed = [name for name in (self.target, *self.text, self.image) if name]
        others = [name for name in (self.weight, self.time, self.subject) if name]
        frame = options.with_names(
            frame, [*self.reading["columns"], *needed, *self.groups, *others]
        )
        try:
            options.columns_named(needed, frame)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        frame = with_maps(frame, self.maps, self.separator)
        labels = as_classes(frame[self.target], self.target_cuts, self.blank_label)
        if self.stray_labels:
            strays = dict.fromkeys(map(level_key, self.stray_labels), 0)
            labels = labels.mask(level_codes(labels, strays) == 0)
        return options.with_images(frame.assign(**{self.target: labels}), self.image, path)

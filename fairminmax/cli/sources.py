"""What `train` learns from: a named data set or a file."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from fairminmax.cli import options
from fairminmax.cli.output import tell
from fairminmax.cli.run_columns import RunColumns
from fairminmax.cli.target import as_classes, check_classes, quantity_warnings, without_strays
from fairminmax.cli.value_maps import parse_maps, unused_maps, with_maps
from fairminmax.data.catalogue.dataset_info import DATASETS, dataset_info
from fairminmax.data.catalogue.tabular_dataset import load_dataset
from fairminmax.data.files.table_size import check_fits_in_memory
from fairminmax.data.splits import Split
from fairminmax.encoders.table.cells.frame_reader import read_columns
from fairminmax.encoders.table.cells.overrides import EVERY_COLUMN, Overrides
from fairminmax.encoders.table.cells.reading import RELEASE_0_1
from fairminmax.errors import InputError
from fairminmax.groups.spellings import value_text

_OVERRIDES = "categorical", "numeric", "missing"


@dataclass(frozen=True)
class Source:
    """A table with its target made into classes.

    Attributes:
        caveats: What the reader should know of the data, and every note on how it was read.
        warnings: Sentences for the report's warnings.
        subjects: For a named data set whose rows share people, the person of each row.
        official_test: Whether the test rows of `split` are a published test set.
        columns: The roles of the columns. The text is as it was written, and the images' paths
            are absolute.
    """

    name: str
    table: pd.DataFrame
    columns: RunColumns
    default_groups: list[str] = field(default_factory=list)
    cuts: dict[str, list[float]] = field(default_factory=dict)
    split: Split | None = None
    credit: str = ""
    caveats: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    subjects: pd.Series | None = None
    official_test: bool = False
    _flags: Mapping[str, Any] = field(default_factory=dict)

    @property
    def target(self) -> str:
        return self.columns.target

    def overrides(self, columns: Iterable[str]) -> dict[str, Any]:
        """The estimator's `categorical`, `numeric` and `missing`, for the features `columns`."""
        chosen, kept = _overrides(self._flags, self.table), set(columns)
        kept -= {*self.columns.text, self.columns.image}
        missing = {n: list(v) for n, v in chosen.missing.items() if n in kept or n == EVERY_COLUMN}
        return {
            "categorical": sorted(chosen.categorical & kept) or None,
            "numeric": sorted(chosen.numeric & kept) or None,
            "missing": missing or None,
        }

    def read_alike(self, path: Path) -> pd.DataFrame:
        """Another file of the same columns, such as a test set, read as this table was."""
        columns = replace(self.columns, stray_labels=())  # A test counts them as mistakes.
        frame = options.read_file(path, **columns.read_options(path)).frame
        frame = columns.applied(options.with_names(frame, self.table.columns), path)
        frame.attrs = dict(self.table.attrs)  # pandas.concat keeps only attrs that are equal.
        return frame


def open_source(
    data: str,
    target: str | None,
    data_path: Path | None,
    seed: int,
    reading: dict[str, Any],
    *,
    cut: Sequence[str] | None = None,
    blank_label: str | None = None,
    text: Sequence[str] | None = None,
    image: str | None = None,
    maps: Sequence[str] | None = None,
    separator: str | None = None,
) -> Source:
    """The named data set or the file `data`. `reading` holds the flags of `options.read_file`."""
    path = Path(data).expanduser()
    is_name = data.replace("-", "_").isidentifier()
    if is_name and (not path.exists() or (data in DATASETS and (target is None or path.is_dir()))):
        own = {"blank_label": blank_label, "text": text, "image": image}
        return _named(data, target, data_path, seed, reading | own, cut, maps)
    if data_path is not None:
        raise InputError("--data-path is for a named data set. With a file, leave it out.")
    check_fits_in_memory(path)
    as_written = [name for name in (*(text or ()), image) if name is not None]
    table = options.read_file(path, as_written=as_written, **reading)
    frame = table.frame
    if target is None:
        shown = ", ".join(frame.columns[:20]) + ", ..." * (frame.shape[1] > 20)
        raise InputError(f"Name the column to predict, with --target COLUMN. There are: {shown}.")
    target = options.columns_named([target], frame)[0]
    text = options.columns_named(text or (), frame)
    image = image and options.columns_named([image], frame)[0]
    if target in (*text, image):
        raise InputError(f"{target!r} is the target, so it cannot be the text or the image too.")
    value_maps = parse_maps(maps, frame.columns)
    warnings = list(unused_maps(frame, value_maps, separator).values())
    frame = with_maps(frame, value_maps, separator)
    points = options.cut_points(cut, frame).get(target, [])
    labels = every_label = as_classes(frame[target], points, blank_label)
    notes: list[str] = []
    if not points and target not in _overrides(reading, frame).categorical:
        labels, notes = without_strays(labels)
        warnings += quantity_warnings(labels)
    check_classes(labels)
    for note in notes:
        tell(f"Note: {note}")
    frame[target] = labels
    columns = RunColumns(
        target,
        text=text,
        image=image,
        target_cuts=points,
        blank_label=blank_label,
        stray_labels=[value_text(each) for each in every_label[labels.isna()].dropna().unique()],
        maps=value_maps,
        separator=separator,
        suffix=path.suffix.lower(),
        flags={k: v for k, v in reading.items() if v is not None and k not in _OVERRIDES},
        reading=table.reading.to_dict(),
    )
    return Source(
        path.name,
        options.with_images(frame, image, path),
        columns,
        caveats=(*table.notes, *notes),
        warnings=tuple(warnings),
        _flags=reading,
    )


def _overrides(flags: Mapping[str, Any], table: pd.DataFrame) -> Overrides:
    missing = options.missing_values(flags.get("missing"))
    return Overrides.of(list(table), flags.get("categorical"), flags.get("numeric"), missing)


def _named(
    name: str,
    target: str | None,
    path: Path | None,
    seed: int,
    flags: dict[str, Any],
    cut: Sequence[str] | None,
    maps: Sequence[str] | None,
) -> Source:
    try:
        name = dataset_info(name).name
    except InputError as error:
        raise InputError(f"There is no file {name!r}. {error}") from None
    if given := [
        key for key, value in flags.items() if value is not None and key not in _OVERRIDES
    ]:
        flag = "--" + given[0].replace("_", "-")
        raise InputError(f"{flag} is for your own files. With {name}, leave it out.")
    dataset = load_dataset(name, path=path, seed=seed)
    table, label = dataset.table, str(dataset.label.name)
    if target is not None and options.columns_named([target], table) != [label]:
        raise InputError(
            f"The target of {name} is {label!r}. For another, train on the file that "
            f"`fairminmax datasets {name} --out {name}.csv` writes."
        )
    if label in options.cut_points(cut, table):
        raise InputError(f"The target {label!r} holds classes already. Leave its --cut out.")
    chosen = _overrides(flags, table)
    if chosen.missing:  # The groups and the label are to lose those values too.
        given_missing = Overrides(missing=chosen.missing)
        table = table.assign(**read_columns(dict(table.items()), given_missing, RELEASE_0_1)[0])
    value_maps = parse_maps(maps, table.columns)
    return Source(
        name,
        with_maps(table, value_maps),
        RunColumns(label, maps=value_maps),
        dataset.default_groups,
        dataset.cuts,
        dataset.split,
        f"{dataset.source}; {dataset.licence}",
        dataset.caveats,
        tuple(unused_maps(table, value_maps).values()),
        subjects=dataset.subjects,
        official_test=dataset.official_test,
        _flags={key: flags.get(key) for key in _OVERRIDES},
    )

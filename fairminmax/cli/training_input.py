"""The part that each column plays in `fairminmax train`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, Self

import numpy as np
import pandas as pd

from fairminmax._support.text import listed
from fairminmax.cli.options import columns_named, grouping
from fairminmax.cli.run_columns import RunColumns
from fairminmax.cli.sources import Source
from fairminmax.cli.split_flags import SplitFlags, named_column
from fairminmax.cli.value_maps import abbreviation_notes
from fairminmax.errors import InputError
from fairminmax.estimator.classifier import MinMaxClassifier
from fairminmax.groups.label_coder import unlabelled
from fairminmax.groups.listed_cells import members
from fairminmax.reporting.report_sections import ColumnNote, DataDescription
from fairminmax.training.workflows.labelled_table import LabelledTable


@dataclass(frozen=True)
class TrainingInput:
    """The source's rows, followed by those of any test file, parted into columns by role.

    Attributes:
        missing_group: What rows with no group value are, unless the user says.
        column_notes: A note on each column that a flag kept from the model.
        columns: What the run remembers, to read later files alike.
        warnings: On groups that may be one, and on features that --map changed.
    """

    features: pd.DataFrame
    labels: pd.Series
    sensitive_features: pd.DataFrame
    cuts: dict[str, list[float]]
    sample_weight: "pd.Series | None"
    subjects: "pd.Series | None"
    missing_group: Literal["group", "unknown"]
    column_notes: list[ColumnNote]
    description: DataDescription
    columns: RunColumns
    warnings: list[str]

    @classmethod
    def read(
        cls,
        source: Source,
        group: Sequence[str] | None,
        cut: Sequence[str] | None,
        drop: Sequence[str],
        groups_as_features: bool,
        weight: str | None,
        split: SplitFlags,
    ) -> Self:
        """Find the columns that the flags of these names speak of."""
        rows = source.table
        grouped_by, cuts = grouping(group or source.default_groups, cut, rows, source.target)
        roles = {
            "dropped": drop,
            "split": [split.column],
            "time": [split.time],
            "subject": [split.by],
            "weight": [weight],
            "group": [] if groups_as_features else grouped_by,
        }
        set_aside = _set_aside(source, roles)
        used = [name for name in rows.columns if name not in {source.target, *set_aside}]
        if not used:
            raise InputError("No column is left to learn from. Add some, or --groups-as-features.")
        if split.test_file:
            needed = [*used, source.target, *grouped_by]
            needed += columns_named([weight] if weight else [], rows)
            rows = _with_test_file(source, split.test_file, list(dict.fromkeys(needed)))
        subjects = None if source.subjects is None else pd.Series(source.subjects)
        if split.by:
            subjects = named_column(rows, split.by)
        if source.columns.image:
            from fairminmax.encoders.image.reading import stored_images

            stored_images(
                rows[source.columns.image]
            )  # A missing test image is named before training.
        training = source.table[grouped_by].iloc[split.training_rows(source)]
        none_known = all(unlabelled(members(values)[1]).all() for _, values in training.items())
        weighed, timed, owned = (
            name and columns_named([name], rows)[0] for name in (weight, split.time, split.by)
        )
        uncut = rows[[name for name in grouped_by if name not in cuts]]
        warnings = list(abbreviation_notes(uncut, source.columns.separator))
        if mapped := [repr(name) for name in source.columns.maps if name in used]:
            warnings.append(
                f"The model learned from {listed(mapped)} as changed by --map. The commands do the "
                "same to later files, but in Python you must replace those values yourself."
            )
        return cls(
            features=rows[used],
            labels=rows[source.target],
            sensitive_features=rows[grouped_by],
            cuts={name: at for name, at in (source.cuts | cuts).items() if name in grouped_by},
            sample_weight=checked_weights(named_column(rows, weight)) if weight else None,
            subjects=None if subjects is None else subjects.reindex(range(len(rows))),
            missing_group="unknown" if none_known and split.column else "group",
            column_notes=[ColumnNote(name, role, "left out") for name, role in set_aside.items()],
            description=DataDescription(
                source.name, source.target, grouped_by, credit=source.credit, caveats=source.caveats
            ),
            columns=replace(
                source.columns, groups=grouped_by, weight=weighed, time=timed, subject=owned
            ),
            warnings=warnings,
        )

    def labelled_table(self, estimator: MinMaxClassifier) -> LabelledTable:
        return LabelledTable(
            estimator,
            self.features,
            self.labels,
            self.sensitive_features,
            sample_weight=self.sample_weight,
            subjects=self.subjects,
        )


def _set_aside(source: Source, roles: dict[str, Sequence[str | None]]) -> dict[str, str]:
    found = {}
    for role, names in roles.items():
        for column in columns_named([name for name in names if name], source.table):
            if column in (source.target, *source.columns.text, source.columns.image):
                what = "the target" if column == source.target else "what the model reads"
                instead = "be dropped" if role == "dropped" else f"be the {role} column too"
                raise InputError(f"{column!r} is {what}, so it cannot {instead}.")
            found[column] = role
    return found


def _with_test_file(source: Source, path: Path, needed: Sequence[str]) -> pd.DataFrame:
    test = source.read_alike(path)
    if absent := [repr(name) for name in needed if name not in test]:
        raise InputError(
            f"The test file {path} lacks {listed(absent)}. Give it the columns of {source.name}, "
            "or leave out those that the model should not use, with --drop."
        )
    shared = [name for name in source.table.columns if name in test]
    rows = pd.concat([source.table, test[shared]], ignore_index=True)
    rows.attrs = source.table.attrs
    return rows


def checked_weights(column: pd.Series) -> pd.Series:
    numbers = pd.to_numeric(column, errors="coerce").astype(float)
    if (bad := ~(np.isfinite(numbers) & (numbers >= 0))).any():
        raise InputError(
            f"--weight needs a number of 0 or more in every row, but {bad.sum():,} rows of "
            f"{column.name!r} have another value, such as {str(column[bad].iloc[0])!r}. Correct "
            "them; a weight of 0 leaves a row out."
        )
    return numbers

"""Which columns `fairminmax audit` reads, and how. A guess is told, and a doubt is refused."""

import re
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fairminmax._support.text import listed
from fairminmax.cli import options, output
from fairminmax.cli.chunks import read_file_in_chunks
from fairminmax.cli.target import as_classes, check_classes
from fairminmax.cli.value_maps import abbreviation_notes, parse_maps, unused_maps, with_maps
from fairminmax.encoders.table.cells.reading import Reading
from fairminmax.errors import InputError
from fairminmax.evaluation.alike_rows import in_proportion
from fairminmax.evaluation.row_kinds import GROUP
from fairminmax.groups.spellings import column_key
from fairminmax.training.workflows.audited_rows import UNCUT_SCORES, AuditedColumns, AuditedRows

_DEFAULT = "prediction"
# What `predict` adds to a table. A search of it would show only that a model errs when unsure.
_OUTPUT = re.compile(r"prediction( \(\d+\))?|probability_.+")


@dataclass
class AuditedFile:
    """The flags that name columns, and what reading the file by them gave to say."""

    target: str
    prediction: str | None
    probability: str | None
    score: str | None
    threshold: float | None
    weight: str | None
    subject: str | None
    groups: Sequence[str]
    cuts: Sequence[str]
    maps: Sequence[str]
    find_groups: bool
    drop: Sequence[str]
    blank_label: str | None
    separator: str | None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def read(self, path: Path, **flags: Any) -> AuditedRows:
        """`flags` are the options of `read_table`."""
        named = self.target, self.prediction or _DEFAULT, self.probability or self.score
        cut = (each.rpartition("=")[0] for each in self.cuts)
        needed = *named, self.weight, self.subject, *self.groups, *cut
        like = Reading(needed=None if self.find_groups else tuple(filter(None, needed)))
        with read_file_in_chunks(path, "Auditing", like=like, **flags) as table:
            self.notes += table.notes
            names = list(table.names)
            columns = self._columns(names)
            self.warnings += _doubts(columns, names)
            chunks = (chunk.frame for chunk in table)
            rows = AuditedRows.read(self._prepared(chunks, columns), columns)
        _check_classes(rows.kinds.truth, rows.kinds.sums[0])
        uncut = {n: c for n, c in rows.kinds.in_role(GROUP).items() if n not in columns.cuts}
        self.warnings += abbreviation_notes(pd.DataFrame(uncut), self.separator)
        return rows

    def _columns(self, names: list[str]) -> AuditedColumns:
        target, prediction, scores, weight, subject = (
            name and options.columns_named([name], names)[0]
            for name in (
                *(self.target, self.prediction, self.probability or self.score),
                *(self.weight, self.subject),
            )
        )
        if not target:
            raise InputError("Name the column of true labels, with --target COLUMN.")
        if not (prediction or scores):
            prediction = _default_prediction(names)
            self.notes.append(f"The predictions are read from the column {prediction!r}.")
            output.tell(f"Note: {self.notes[-1]}")
        groups: list[str] = []
        cuts: dict[str, list[float]] = {}
        if (
            not self.find_groups
            or self.groups
            or set(options.cut_points(self.cuts, names)) - {target}
        ):
            groups, cuts = options.grouping(self.groups, self.cuts, names, target)
        dropped = options.columns_named(self.drop, names)
        unsearched = target, prediction, scores, weight, subject, *dropped
        searched = [
            name for name in names if name not in unsearched and not _OUTPUT.fullmatch(name)
        ]
        if self.find_groups and not searched:
            raise InputError(
                "--find-groups has no column to search. Give a table that also describes each row."
            )
        return AuditedColumns(
            target,
            prediction or None,
            scores or None,
            self.probability is not None,
            self.threshold,
            groups,
            cuts,
            weight or None,
            subject or None,
            searched if self.find_groups else None,
        )

    def _prepared(
        self, chunks: Iterator[pd.DataFrame], columns: AuditedColumns
    ) -> Iterator[pd.DataFrame]:
        """The chunks with their values mapped and the target made into classes."""
        unused = None
        for chunk in chunks:
            maps = parse_maps(self.maps, chunk.columns)
            found = unused_maps(chunk, maps, self.separator)
            unused = found if unused is None else {k: v for k, v in unused.items() if k in found}
            rows = with_maps(chunk, maps, self.separator)
            points = options.cut_points(self.cuts, rows).get(columns.target, [])
            if columns.scores == columns.target:
                rows[UNCUT_SCORES] = rows[columns.target]
            rows[columns.target] = as_classes(rows[columns.target], points, self.blank_label)
            yield rows
        self.warnings += (unused or {}).values()


def _check_classes(truth: pd.Series, counts: Any) -> None:
    try:
        check_classes(truth.iloc[in_proportion(counts)])
    except InputError:
        check_classes(truth.repeat(counts.astype(np.int64)))  # For the true counts in the message.


def _default_prediction(names: Sequence[str]) -> str:
    if _DEFAULT not in names:
        raise InputError(
            "Name the model's output, with --prediction, --probability or --score. The columns "
            f"are: {listed(names, 20)}."
        )
    if copies := _copies(_DEFAULT, names):
        raise InputError(
            f"The predictions may be in {_DEFAULT!r} or in {listed(list(map(repr, copies)))}, as "
            "after scoring a table twice. Name one, such as the last: --prediction "
            + shlex.quote(copies[-1])
        )
    return _DEFAULT


def _doubts(columns: AuditedColumns, names: Sequence[str]) -> Iterator[str]:
    """A sentence for each other column that the user may have meant."""
    if columns.target in (columns.prediction, columns.scores):
        yield f"{columns.target!r} is named both as the true labels and as the model's output."
    for name in filter(None, (columns.target, columns.prediction, columns.scores)):
        if copies := _copies(name, names):
            yield f"{name!r} was read, and not {listed(list(map(repr, copies)))}."
    if columns.prediction is None and _DEFAULT in set(names) - {columns.scores}:
        unused = f"The column {_DEFAULT!r} was not read: the answers were made from "
        advice = f" To audit it, add --prediction {_DEFAULT}" * columns.are_probabilities
        yield f"{unused}{columns.scores!r}.{advice}"


def _copies(name: str, names: Sequence[str]) -> list[str]:
    """The names that we, pandas and spreadsheets give to a second column called `name`."""
    pattern = re.compile(re.escape(column_key(name)) + r"(\(\d+\)|\.\d+)?")
    return [other for other in names if other != name and pattern.fullmatch(column_key(other))]

"""A table of labels and predictions, read a chunk at a time into counts."""

import shlex
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from fairminmax.errors import InputError
from fairminmax.evaluation.intervals import Floats
from fairminmax.evaluation.row_kinds import ANSWER, GROUP, SUBJECT, TRUTH, Columns, Cuts, RowKinds
from fairminmax.groups.label_coder import MAX_CLASSES, unlabelled
from fairminmax.groups.spellings import is_numeric

# Whether a row's score is high is 1 or 0, and NaN without a score.
PREDICTED, HIGH = (ANSWER, "predicted"), (ANSWER, "high")
_MOST_ROWS_SEARCHED = 100_000

# Where a chunk keeps the scores, if their own column has been cut into the classes.
UNCUT_SCORES = "\0scores"


@dataclass(frozen=True)
class AuditedColumns:
    """The part that each column plays in an audit.

    Attributes:
        threshold: The least score that is high. None if that is a probability over a half.
        searched: The columns in which to look for subgroups. None for no search.
    """

    target: str
    prediction: str | None
    scores: str | None
    are_probabilities: bool
    threshold: float | None
    groups: Sequence[str]
    cuts: Cuts
    weight: str | None = None
    subject: str | None = None
    searched: Sequence[str] | None = None


@dataclass(frozen=True)
class AuditedRows:
    """What is kept of the table: of each row, at most its score, its weight and its kind.

    Attributes:
        sample: The searched columns of some rows drawn at random, indexed by position.
    """

    columns: AuditedColumns
    kinds: RowKinds
    scores: Floats | None
    sample: pd.DataFrame | None

    @classmethod
    def read(cls, chunks: Iterable[pd.DataFrame], columns: AuditedColumns) -> Self:
        batches, scores, start = [], [], 0
        sample, rng = None, np.random.default_rng(0)
        draws = pd.Series(dtype=float)
        for chunk in (chunk for chunk in chunks if len(chunk)):
            if columns.scores is not None:
                given = chunk.get(UNCUT_SCORES, chunk[columns.scores])
                scores.append(_numbers(given.rename(columns.scores)))
            kinds = _counted(chunk, columns, scores[-1] if scores else None)
            is_needed = columns.scores is not None or columns.searched is not None
            batches.append(kinds if is_needed else replace(kinds, each_row=None))
            if columns.searched is not None:
                index = pd.RangeIndex(start, start := start + len(chunk))
                new = pd.Series(rng.random(len(chunk)), index)
                draws = (pd.concat([draws, new]) if len(draws) else new).nsmallest(
                    _MOST_ROWS_SEARCHED
                )
                rows = chunk[list(columns.searched)].set_axis(index)
                sample = rows if sample is None else pd.concat([sample, rows])
                sample = sample[sample.index.isin(draws.index)]
            if any(
                kinds.columns[key].nunique() > MAX_CLASSES for key in _LABELS & {*kinds.columns}
            ):
                break  # These are no classes, and the rows so far are enough to say so.
        if not batches:
            raise InputError("The table has no rows. Give a file with labels and predictions.")
        total = RowKinds.total(batches)
        return cls(columns, total, np.concatenate(scores) if scores else None, sample)


_LABELS = {(TRUTH, None), PREDICTED}


def _counted(chunk: pd.DataFrame, named: AuditedColumns, scores: Floats | None) -> RowKinds:
    columns: Columns = {(TRUTH, None): chunk[named.target]}
    columns |= {(GROUP, name): chunk[name] for name in named.groups}
    if named.prediction is not None:
        columns[PREDICTED] = chunk[named.prediction]
    if scores is not None:
        high = scores > 0.5 if named.threshold is None else scores >= named.threshold
        columns[HIGH] = pd.Series(np.where(np.isnan(scores), np.nan, high))
    is_used = ~np.any([unlabelled(c) for key, c in columns.items() if key[0] != GROUP], axis=0)
    if named.subject is not None:
        subjects = columns[SUBJECT, None] = chunk[named.subject]
        if subjects[is_used].isna().any():
            raise InputError(
                f"Some rows have no value in {named.subject!r}. Give each such row an id of its "
                "own, or leave --subject out."
            )
    weights = None if named.weight is None else _weights(chunk[named.weight], is_used)
    return RowKinds.of_columns(columns, weights, True, named.cuts)


def _numbers(scores: pd.Series) -> Floats:
    if is_numeric(scores) or scores.isna().all():
        return np.asarray(scores.to_numpy(float, na_value=np.nan))
    column = shlex.quote(str(scores.name))
    raise InputError(
        f"{scores.name!r} must hold numbers. If it holds predicted labels or bands, give "
        f"--prediction {column}. To leave out the rows that have no number, give --numeric {column}"
    )


def _weights(column: pd.Series, is_used: np.ndarray) -> Floats:
    used = column[is_used]
    if len(used) and not (is_numeric(used) and used.between(0, np.inf, inclusive="left").all()):
        raise InputError(
            f"The weights in {column.name!r} must be numbers, 0 or more, with none missing. "
            "Correct them, or leave --weight out."
        )
    weights = np.zeros(len(column))
    weights[is_used] = used.to_numpy(float)
    return weights

"""Which rows the saved model is fitted on, and which rows the report's figures come from."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fairminmax._support.arrays import take
from fairminmax._support.text import listed
from fairminmax.data.splits import Split, latest_rows, stratified_folds, stratified_split
from fairminmax.errors import InputError
from fairminmax.training.workflows.labelled_table import NO_ROWS, LabelledTable, Rows

_TEST_FRACTION = 0.2
_FOLDS = 5
# On fewer rows, a group's accuracy can be uncertain by more than 14 points either way.
_ENOUGH_TEST_ROWS = 50
# On a larger table, the further fits take minutes, so the user is asked to choose them.
_MOST_ROWS_CROSS_VALIDATED = 50_000
_LEAST_ROWS = 10
_HARMLESS_COPIES = 0.01  # This share of the test rows moves an accuracy by under a point.


@dataclass(frozen=True)
class EvaluationPlan:
    """The part that each labelled row plays in a run.

    Attributes:
        split: The saved model is fitted on `train`, and makes its choices on `validation` if that
            has rows. `test` is measured.
        description: A sentence on how the test rows were chosen.
        folds: For cross-validation, the fold of each test row. `train` and `test` are then the
            same rows, and each is predicted by a model that was fitted on the other folds.
        left_out: The labelled rows that play no part, by reason.
        warnings: What the reader should know of this split.
        by_time: Whether the test rows are the newest.
    """

    split: Split
    description: str
    folds: NDArray[np.int64] | None = None
    left_out: Mapping[str, int] = field(default_factory=dict)
    warnings: Sequence[str] = ()
    by_time: bool = False

    @property
    def n_folds(self) -> int | None:
        return None if self.folds is None else int(self.folds.max()) + 1


def random_split(table: LabelledTable, fractions: Sequence[float], seed: int | None) -> list[Rows]:
    """Split the labelled rows within each group and label."""
    rows = table.labelled
    # Strata of a row or two go wholly to training, so very fine ones leave nothing to test on.
    for strata in (table.strata(rows), table.class_ids[rows]):
        parts = stratified_split(strata, fractions, seed=seed, subjects=take(table.together, rows))
        if len(rows) >= _LEAST_ROWS and min(map(len, parts)) >= min(fractions) / 2 * len(rows):
            return [rows[part] for part in parts]
    raise _too_few(table)


def random_plan(
    table: LabelledTable, n_folds: int | None, seed: int, test: Rows | None = None
) -> EvaluationPlan:
    """Cross-validate, or with `n_folds=1` test on `test` or else on a random fifth of the rows.

    With `n_folds=None`, cross-validate if one fifth would leave a group with few test rows.
    """
    rows, advice = table.labelled, []
    if n_folds is None:
        too_few = table.smallest_group() * _TEST_FRACTION < _ENOUGH_TEST_ROWS
        n_folds = _FOLDS if too_few and len(rows) <= _MOST_ROWS_CROSS_VALIDATED else 1
        if too_few and n_folds == 1:
            advice.append(
                f"Some groups have fewer than {_ENOUGH_TEST_ROWS} test rows. --folds {_FOLDS} "
                f"tests every row, and takes about {_FOLDS} times as long."
            )
    together = ""
    if table.together is not None:
        whose = "Copies of a row" if table.subjects is None else "Each subject's rows"
        together = f" {whose} were kept together."
    if n_folds == 1:
        if test is None:
            test = random_split(table, (1 - _TEST_FRACTION, _TEST_FRACTION), seed)[1]
        elif table.together is not None:
            test = test[~np.isin(table.together[test], table.together[np.setdiff1d(rows, test)])]
        split = Split(np.setdiff1d(rows, test), NO_ROWS, np.intersect1d(rows, test))
        about = "The test rows are a random fifth of each group and label."
        return EvaluationPlan(split, about + together, warnings=advice)

    if len(rows) < _LEAST_ROWS:
        raise _too_few(table)
    subjects = take(table.together, rows)
    folds = stratified_folds(table.strata(rows), n_folds, seed=seed, subjects=subjects)
    if any(len(np.unique(table.class_ids[rows[folds != fold]])) < 2 for fold in range(n_folds)):
        raise _too_few(table)
    about = (
        f"Cross-validated in {n_folds} folds: each row was tested once, by models fitted on the "
        "other folds. The saved model was fitted on all rows."
    )
    return EvaluationPlan(Split(rows, NO_ROWS, rows), about + together, folds)


def given_plan(
    table: LabelledTable, split: Split, description: str, *, reason_left_out: str = "in no split"
) -> EvaluationPlan:
    """Follow a split of the user's own. Rows without a label drop out of it."""
    split = Split(*(np.intersect1d(part, table.labelled) for part in split))
    for part, rows in (("training", split.train), ("test", split.test)):
        if not len(rows):
            raise InputError(f"The split leaves no {part} rows that have a label. Give it some.")
    trained, tested = (np.unique(table.class_ids[rows]) for rows in (split.train, split.test))
    if not len(np.intersect1d(trained, tested)):
        names = [listed([table.classes.names[k] for k in ids]) for ids in (trained, tested)]
        raise InputError(
            f"The training rows have the labels {names[0]}, but the test rows have {names[1]}. "
            "Spell them alike, or split so that both have every class."
        )
    left_out = {reason_left_out: len(table.labelled) - sum(map(len, split))}
    return EvaluationPlan(split, description, None, left_out, list(_flaws(table, split)))


def time_plan(table: LabelledTable, times: NDArray[Any], column: str) -> EvaluationPlan:
    """Test on the latest fifth of the rows. A row with no time may be from either side."""
    rows = table.labelled[~pd.isna(times[table.labelled])]
    latest = latest_rows(times[rows], _TEST_FRACTION, take(table.together, rows))
    tested = "the latest" if table.subjects is None else "those of the subjects who appear last"
    split = Split(rows[~latest], NO_ROWS, rows[latest][times[rows[latest]].argsort(kind="stable")])
    about = f'The test rows are {tested}, by "{column}".'
    return replace(given_plan(table, split, about, reason_left_out="no time"), by_time=True)


def _flaws(table: LabelledTable, split: Split) -> Iterator[str]:
    if len(unseen := np.setdiff1d(table.class_ids[split.test], table.class_ids[split.train])):
        yield (
            "No training row has these labels of test rows, so no model can predict them: "
            f"{listed([table.classes.names[k] for k in unseen])}."
        )
    if table.together is not None:
        fitted = table.together[np.concatenate([split.train, split.validation])]
        shared = int(np.isin(table.together[split.test], fitted).sum())
        some = f"{shared:,} of the {len(split.test):,} test rows"
        if shared and table.subjects is not None:
            yield (
                f"{some} are of subjects who also have training or validation rows, so the figures "
                "may be too good for new subjects."
            )
        elif shared > _HARMLESS_COPIES * len(split.test):
            yield (
                f"{some} are copies of training or validation rows, so the figures may be too good "
                "for new rows. Remove the copies, or let the rows be split at random."
            )
    if not table.has_group(split.test).any():
        yield (
            "No test row has a known group, so the test figures cannot compare the groups. The "
            "validation figures do, but the model was chosen on those rows."
        )


def _too_few(table: LabelledTable) -> InputError:
    subjects = " subjects," if table.subjects is not None else ","
    return InputError(
        f"{len(table.labelled):,} labelled rows in {len(table.classes.classes):,} classes are too "
        f"few to split into training and test rows. Give at least {_LEAST_ROWS}{subjects} and "
        "several of each class; sound figures need hundreds."
    )

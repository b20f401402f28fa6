"""The report on a table of any model's predictions."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fairminmax._support.text import listed
from fairminmax.decision.requirement import Requirement, check_positive
from fairminmax.errors import InputError
from fairminmax.evaluation.alike_rows import in_proportion
from fairminmax.evaluation.evaluated_rows import EvaluatedRows
from fairminmax.evaluation.listed_names import as_written
from fairminmax.evaluation.measuring import measure
from fairminmax.evaluation.row_kinds import (
    ANSWER,
    GROUP,
    SUBJECT,
    TRUTH,
    RowKinds,
    columns_about_rows,
)
from fairminmax.evaluation.subgroups.finding import SubgroupSearch, find_subgroups
from fairminmax.groups.counting import MinCount, membership_matrix
from fairminmax.groups.group_coder import GroupCoder
from fairminmax.groups.group_column import level_title
from fairminmax.groups.label_coder import LabelCoder, unlabelled
from fairminmax.groups.listed_cells import split_cells
from fairminmax.reporting.report import Report
from fairminmax.reporting.report_sections import DataDescription, RequirementResult
from fairminmax.training.workflows.audited_answers import Answers
from fairminmax.training.workflows.audited_rows import AuditedRows

_EVERYONE = "all rows"


def audit_rows(
    name: str,
    rows: AuditedRows,
    *,
    positive_label: str | None,
    requirements: Sequence[Requirement],
    overlap: bool,
    separator: str | None,
    by_label: bool,
    min_count: MinCount,
) -> Report:
    """Measure predicted labels, scores, or both."""
    kinds, counts, columns = rows.kinds, rows.kinds.sums[0], rows.columns
    classes = LabelCoder.fit(kinds.truth.iloc[in_proportion(counts)])
    labelled = ~unlabelled(kinds.truth)
    used = labelled & ~np.any([unlabelled(each) for each in kinds.in_role(ANSWER).values()], axis=0)
    if not used.any():
        raise InputError("No row has both a label and a prediction. Check the columns' names.")
    answers = Answers(rows, used, classes, positive_label)
    check_positive(requirements, answers.positive)

    names: Any = [_EVERYONE]
    group_ids, warnings = np.zeros(len(counts), dtype=np.int64), []
    if columns.groups:
        frame = split_cells(pd.DataFrame(kinds.in_role(GROUP)), separator)
        coder = _group_coder(frame[labelled], counts[labelled], overlap, columns.cuts)
        names, group_ids = coder.keys_by_name, coder.transform(frame)
        warnings = [*coder.missing_notes(), *coder.joined_notes("give --group-separator {0}")]
        warnings += _unanswered(coder.names, group_ids, counts * labelled, used)
    evaluated = _evaluated(kinds, answers, group_ids, names)
    if (scores := answers.positive_scores()) is not None:
        if answers.are_probabilities:
            evaluated = evaluated.with_probabilities(scores, answers.positive)
        else:
            evaluated = evaluated.with_scores(scores, are_probabilities=False)
    positive = None if answers.positive is None else evaluated.tally.classes[answers.positive]
    metrics = measure(
        evaluated.tally, positive_label=positive, by_label=by_label, min_count=min_count
    )

    notes = answers.notes
    notes += [f"The rows are weighted by {columns.weight!r}."] * (columns.weight is not None)
    if requirements and positive_label is None and metrics.positive_label is not None:
        notes.append(f"Rates refer to {metrics.positive_label!r}; --positive-label names another.")
    left_out = {"no label": ~labelled, "no prediction": labelled & ~used}
    about = DataDescription(
        name,
        classes.name,
        columns.groups,
        {"audited": round(counts @ used)},
        {reason: round(counts @ which) for reason, which in left_out.items()},
        caveats=notes,
    )
    return Report(
        data=about,
        test=metrics,
        requirements=[RequirementResult.from_metrics(each, metrics) for each in requirements],
        subgroups=None if rows.sample is None else _subgroups(rows.sample, evaluated, by_label),
        extra_warnings=[*answers.warnings, *answers.reversed_scores(metrics), *warnings],
    )


def _group_coder(frame: pd.DataFrame, counts: Any, overlap: bool, cuts: Any) -> GroupCoder:
    """The coder of kinds of row, of which each stands for `counts` rows."""
    sample = frame.iloc[in_proportion(counts)].reset_index(drop=True)
    coder = GroupCoder.fit(sample, overlap=overlap, cuts=cuts)
    missing = {}
    for column in (column for column in coder.columns if column.name in coder.missing_counts):
        found = column.levels_in(frame[column.name])
        each = counts if found.rows is None else counts[found.rows]
        missing[column.name] = round(each @ (found.levels == column.missing_level))
    return replace(coder, missing_counts=missing)


def _evaluated(kinds: RowKinds, answers: Answers, group_ids: Any, names: Any) -> EvaluatedRows:
    """Kinds that are not used get a weight of 0, and any class as a stand-in."""
    classes, used = answers.classes, answers.used
    truth = classes.inverse_transform(classes.transform(kinds.truth).clip(0)).astype(object)
    given = truth.copy()
    given[used] = answers.labels
    columns, _ = columns_about_rows(group_ids, len(names), None, len(used))
    columns |= {key: column for key, column in kinds.columns.items() if key[0] == SUBJECT}
    columns[TRUTH, None] = pd.Series(truth, name=classes.name)
    columns[ANSWER, "y_pred"] = pd.Series(given)
    sums = np.vstack([kinds.sums[0], kinds.sums[1:] * used])
    known = list(dict.fromkeys([*classes.classes.tolist(), *pd.unique(given).tolist()]))
    return EvaluatedRows.of(replace(kinds, columns=columns, sums=sums, cuts={}), known, names)


def _unanswered(
    names: Sequence[str], group_ids: Any, counts: Any, used: NDArray[np.bool_]
) -> Iterator[str]:
    """A model that gives one group no answer would otherwise look none the worse for it."""
    membership = membership_matrix(group_ids, len(names))
    missing, sizes = membership @ (counts * ~used), membership @ counts
    order = [k for k in np.argsort(-missing / np.maximum(sizes, 1), kind="stable") if missing[k]]
    if order:
        shares = listed([f"{names[k]} ({missing[k]:,.0f} of {sizes[k]:,.0f})" for k in order])
        yield f"Rows with no prediction are left out of every figure. By group, they are: {shares}."


def _subgroups(sample: pd.DataFrame, evaluated: EvaluatedRows, by_label: bool) -> SubgroupSearch:
    tally, (rows, kinds, weights) = evaluated.tally, evaluated.kept_rows(sample.index.to_numpy())
    titles = np.array([level_title(tally.label_name, as_written(c)) for c in tally.classes], object)
    subjects = tally.everyone.subjects
    return find_subgroups(
        sample.loc[rows],
        (tally.truth != tally.predictions[0])[kinds],
        pd.Series(titles[tally.truth[kinds]]) if by_label else None,
        weights,
        None if subjects is None else subjects[kinds],
    )

"""One call of `partial_fit`: later rows are coded as the fit's were, and given to the stream."""

from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from fairminmax._support.arrays import Floats, Ids
from fairminmax._support.text import listed
from fairminmax._support.warning import warn
from fairminmax.decision.decision import Decision, decided_probabilities
from fairminmax.decision.stream import LEARNING_ROWS, ROUND_ROWS, Batch, Stream
from fairminmax.errors import InputError
from fairminmax.estimator.fitted import FittedModel
from fairminmax.estimator.options import GroupOptions
from fairminmax.estimator.rows import Rows
from fairminmax.estimator.updates import Updates, correction_inputs
from fairminmax.groups.counting import membership_matrix
from fairminmax.groups.group_coder import GroupCoder
from fairminmax.groups.label_coder import LabelCoder, unlabelled
from fairminmax.groups.raw_columns import label_column
from fairminmax.groups.spellings import find_column

_MOST_NEW_GROUPS = 1000
_NO_PROMISE = (
    "This model was stored by an earlier release, which kept no shares and no held-out errors. It "
    f"learns both from the first {LEARNING_ROWS:,} labelled rows; until then it neither changes "
    "nor raises alerts."
)
_ONE_ANSWER = (
    "The labelled rows are nearly all ones to which the model gives the same answer, as when a "
    "lender sees outcomes only for those it approved. Mistakes among the others are then never "
    "seen, so the figures, the alerts and the updates all mislead. Label a random sample "
    "of all rows."
)


def updated(
    fitted: FittedModel, rows: Rows, options: GroupOptions, given: Any = None
) -> FittedModel:
    """A copy that has learned from `rows`. `given` are the answers that were given at the time."""
    labels, decision = fitted.coders.labels, fitted.decision
    class_ids = _class_ids(labels, rows.labels, "y")
    answers = np.full(len(rows), -1)
    if given is not None:
        answers = _class_ids(labels, label_column(given, "answers"), "answers")
    if len(answers) != len(rows):
        raise InputError(f"Give one of answers for each of the {len(rows):,} rows.")
    updates = deepcopy(fitted.updates) or started(fitted, options.by_label, options.min_group_size)
    updates.skipped += int(np.count_nonzero(class_ids < 0))
    kept = np.flatnonzero((class_ids >= 0) & (rows.weights > 0))
    rows, class_ids, answers = rows[kept], class_ids[kept], answers[kept]
    start, frozen = 0, np.zeros(len(labels.classes))
    if len(rows):
        members = _members(updates, rows, fitted, options)
        for some, joint in fitted.joints(rows.X):
            part, inputs = slice(start, start := start + len(some)), correction_inputs(some, joint)
            joint = fitted.as_decided(some, joint)
            own = decided_probabilities(joint, decision.gains).argmax(1)
            frozen += np.bincount(
                np.where(answers[part] < 0, own, answers[part]), None, len(frozen)
            )
            batch = Batch(
                joint, inputs, class_ids[part], rows.weights[part], members[part], answers[part]
            )
            updates.stream.learn(batch, decision)
    updates.frozen_answers += frozen
    if fitted.updates is None and decision.cells is None:
        warn(_NO_PROMISE)
    if any(_is_one_answer(counts, decision) for counts in (frozen, updates.frozen_answers)):
        warn(_ONE_ANSWER)
    return replace(fitted, updates=updates)


def started(fitted: FittedModel, by_label: bool, least_rows: int) -> Updates:
    """The state before the first row."""
    coders, decision = fitted.coders, fitted.decision
    n_strata, n_classes = decision.rules.costs.shape[1:]
    coder, cell_of = coders.groups, coders.cell_of
    groups = (
        {"all": "all rows"} if coder is None else dict(zip(coder.keys, coder.names, strict=True))
    )
    if cell_of is None:
        groups, cell_of = {}, np.zeros((0, n_classes), dtype=np.int64)
    n_inputs = fitted.predictor.encoder.width + 1 + n_strata + n_classes
    stream = Stream.start(decision, cell_of, n_inputs, by_label, least_rows)
    return Updates(stream, groups, coder, 0, np.zeros(n_classes))


def stream_notes(fitted: FittedModel) -> list[str]:
    """What a reader of the stream's figures should know."""
    updates, notes = fitted.updates, []
    assert updates is not None
    if promises := updates.promises(fitted.coders):
        worst = min(promises, key=lambda promise: promise.accuracy)
        notes.append(
            f"The worst group, {worst.group}, was promised {worst.accuracy:.1%}. The smallest fall "
            f"from that which an alert can see is {100 * worst.smallest_fall:.1f} points."
        )
    if updates.skipped:
        notes.append(f"{updates.skipped:,} rows had no label, and were skipped.")
    notes += [_NO_PROMISE] * (fitted.decision.cells is None)
    return notes + [_ONE_ANSWER] * _is_one_answer(updates.frozen_answers, fitted.decision)


def _is_one_answer(counts: Floats, decision: Decision) -> bool:
    """Whether other answers are far rarer among the labelled rows than they were when held out."""
    usual, cells, errors = 0.2, decision.cells, decision.errors
    if cells and errors is not None:
        right = np.tensordot(1 - errors, cells.shares.sum(1), 1) / cells.shares.sum()
        usual = right.sum() - right[counts.argmax()]
    others = counts.sum() - counts.max()
    return bool(usual * counts.sum() >= 15 and others < min(0.1, usual / 4) * counts.sum())


def _class_ids(labels: LabelCoder, column: pd.Series, title: str) -> Ids:
    class_ids = labels.transform(column)
    if (class_ids < 0).any() and (new := (class_ids < 0) & ~unlabelled(column)).any():
        raise InputError(
            f"{title} has the class {column[new].tolist()[0]!r}, and the model knows only "
            f"{listed(labels.names)}. Correct those rows or leave them out. To add a class, fit "
            "the model again. It has not been changed."
        )
    return class_ids


def _members(updates: Updates, rows: Rows, fitted: FittedModel, options: GroupOptions) -> Any:
    """The sparse N x (1 + groups) matrix of ones. Groups that are new join `updates`."""
    frame, coders, n_rows = rows.sensitive, fitted.coders, len(rows)
    if coders.cell_of is not None and coders.groups is None and frame is not None:
        raise InputError(
            "This model was fitted without sensitive_features, so its groups are the classes. "
            "Leave them out, or fit it again with them."
        )
    if frame is not None:
        names, found = _groups_in(frame, updates, options)
    elif updates.coder is None and len(coders.cell_keys) <= len(coders.labels.classes):
        names, found = {"all": "all rows"}, sparse.csr_array(np.ones((1, n_rows)))
    else:
        names, found = {}, sparse.csr_array((0, n_rows))

    # New groups are numbered as they appear, so that the cuts between batches play no part.
    keys, before = list(names), len(updates.groups)
    new = [g for g, key in enumerate(keys) if key not in updates.groups and found[[g]].nnz]
    room = len(updates.coder.levels if updates.coder else ()) + _MOST_NEW_GROUPS - before
    for group in sorted(new, key=lambda g: found.indices[found.indptr[g]])[:room]:
        updates.groups[keys[group]] = names[keys[group]]
    if before and len(new) > 1 and n_rows >= ROUND_ROWS and found[new].nnz == found.nnz:
        warn(
            f"None of these rows is in a group that the model knows, such as "
            f"{listed([*updates.groups.values()][:before], 3)}, so their groups count as new: "
            f"{listed([names[keys[group]] for group in new], 3)}. If the column is only coded "
            "differently, go back to the model before this update, and code it as in the fit."
        )
    if len(updates.groups) > before:
        updates.stream.add_groups(len(updates.groups) - before)
    place = {key: number for number, key in enumerate(updates.groups, 1)}
    groups = np.repeat(np.array([place.get(key, 0) for key in keys], int), np.diff(found.indptr))
    pairs = (
        np.append(np.arange(n_rows), found.indices[groups > 0]),
        np.append(np.zeros(n_rows, int), groups[groups > 0]),
    )
    return sparse.csr_array((np.ones(len(pairs[0])), pairs), (n_rows, len(place) + 1))


def _groups_in(
    frame: pd.DataFrame, updates: Updates, options: GroupOptions
) -> tuple[dict[str, str], Any]:
    """The name of each group by its key, and the sparse groups x N matrix of ones."""
    coder, cuts = updates.coder, options.cuts
    if coder is not None:
        if not _has_names(frame) or frame.shape[1] == len(coder.columns) == 1:
            frame = (
                frame.set_axis(coder.column_names, axis=1)
                if frame.shape[1] == len(coder.columns)
                else frame
            )
        ids = coder.transform(frame)
        if ids.ndim == 1 and ids.min() >= 0:
            return dict(zip(coder.keys, coder.names, strict=True)), membership_matrix(
                ids, len(coder.levels)
            )
        frame = frame[[find_column(name, frame.columns) for name in coder.column_names]]
        frame = frame.set_axis(coder.column_names, axis=1)
        cuts = {column.name: column.cuts for column in coder.columns if column.cuts}
    overlap = options.overlap if coder is None else coder.overlap
    # Missing values form groups here, or a batch in which no group is known would be refused.
    own = GroupCoder.fit(frame, overlap=overlap, cuts=cuts, limited=False)
    found = membership_matrix(own.transform(frame), len(own.levels))
    names = dict(zip(own.keys, own.names, strict=True))
    updates.coder = coder or replace(own, missing_group=options.missing_group)
    if options.missing_group == "group":
        return names, found
    known = [g for g, key in enumerate(names) if "?" not in key.split("|")]
    return {own.keys[g]: own.names[g] for g in known}, found[known]


def _has_names(frame: pd.DataFrame) -> bool:
    return list(frame.columns) != [f"group{place + 1}" for place in range(frame.shape[1])]

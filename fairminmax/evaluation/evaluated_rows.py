"""From kinds of row in the user's values to a tally, with the same coders that training uses."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fairminmax._support.text import listed
from fairminmax._support.warning import warn
from fairminmax.errors import InputError
from fairminmax.evaluation.alike_rows import Ids, in_proportion
from fairminmax.evaluation.group_means import GroupMeans
from fairminmax.evaluation.intervals import Floats, ratio
from fairminmax.evaluation.listed_names import listed_groups
from fairminmax.evaluation.ranking import Ranking
from fairminmax.evaluation.row_kinds import ANSWER, GROUP, MEMBERSHIP, SUBJECT, TAG, RowKinds
from fairminmax.evaluation.several_labels import has_several_labels, kinds_of_tagged_rows
from fairminmax.evaluation.tally import GroupNames, NamedGroups, Tally
from fairminmax.groups.counting import membership_matrix
from fairminmax.groups.group_coder import GroupCoder, MissingGroup
from fairminmax.groups.label_coder import LabelCoder, unlabelled
from fairminmax.groups.raw_columns import as_array

_SMALLEST_PROBABILITY = float(np.finfo(float).eps)


@dataclass(frozen=True)
class EvaluatedRows:
    """The tally of the rows that have a label and a weight above 0, and the way back to each row.

    Attributes:
        kept: Which of the given kinds the tally has.
    """

    tally: Tally
    given: RowKinds
    kept: NDArray[np.bool_]

    @classmethod
    def read(
        cls,
        y_true: Any,
        predictions: Mapping[str, Any],
        groups: Any,
        *,
        classes: Any = None,
        group_names: GroupNames | None = None,
        overlap: bool = False,
        missing_group: MissingGroup = "group",
        **about_rows: Any,
    ) -> Self:
        """`predictions` go by their arguments' names. `about_rows` is as for `RowKinds.of`."""
        about_rows["n_groups"] = None if group_names is None else len(group_names)
        if has_several_labels(y_true):
            kinds = kinds_of_tagged_rows(y_true, predictions, groups, classes, **about_rows)
            classes = [0, 1]
        else:
            kinds = RowKinds.of(y_true, predictions, groups, **about_rows)
        return cls.of(kinds, classes, group_names, overlap, missing_group)

    @classmethod
    def of(
        cls,
        kinds: RowKinds,
        classes: Any = None,
        group_names: GroupNames | None = None,
        overlap: bool = False,
        missing_group: MissingGroup = "group",
    ) -> Self:
        truth, answers = kinds.truth, kinds.in_role(ANSWER)
        labels = LabelCoder.of_predictions(truth, answers, classes)
        class_ids = _class_ids(labels, truth, "y_true", excused=unlabelled(truth))
        predicted = [_class_ids(labels, column, name) for name, column in answers.items()]
        kept = (class_ids >= 0) & (kinds.sums[1] > 0)
        if not kept.any():
            raise InputError("No row has both a label and a weight above 0. Check y_true.")
        subjects = kinds.columns.get((SUBJECT, None))
        subject_ids = None if subjects is None else pd.factorize(subjects[kept])[0]
        membership, names = _groups(kinds, kept, group_names, overlap, missing_group)
        rows, weights, squares = kinds.sums[:, kept]
        means = GroupMeans(membership, rows, weights, squares, subject_ids)
        tally = Tally(
            labels.classes.tolist(),
            labels.name,
            class_ids[kept],
            [ids[kept] for ids in predicted],
            means.as_one_group(),
            NamedGroups.called(names, means),
            n_subjects=None if subject_ids is None else int(subject_ids.max()) + 1,
        )
        if (TAG, None) in kinds.columns:
            entry = kinds.columns[TAG, None].cat
            row_ids = kinds.columns[TAG, "row"].to_numpy()[kept]
            tally = tally.of_tags(entry.categories.tolist(), entry.codes.to_numpy()[kept], row_ids)
        notes = labels.spelling_notes()
        if (no_label := class_ids < 0).any() and tally.tag_ids is None:
            notes.append(
                f"Rows with no true label, such as {truth[no_label].iloc[0]!r}, are left out: "
                f"{kinds.sums[0, no_label].sum():,.0f} of {kinds.sums[0].sum():,.0f}. If that is a "
                "class, list it in classes."
            )
        return cls(replace(tally, notes=notes), kinds, kept)

    def with_probabilities(self, probabilities: Any, positive: int | None) -> Self:
        """These give the log loss and, with a positive class, the AUROC and the calibration."""
        tally, (rows, kinds, weights) = self.tally, self.kept_rows()
        table = _checked_probabilities(probabilities, self.given, len(tally.classes), rows)
        if table.ndim == 1:
            scores = table
            of_truth = np.where((tally.truth == positive)[kinds], table, 1 - table)
        else:
            scores = table[:, positive or 0]
            of_truth = table[np.arange(len(table)), tally.truth[kinds]]
        losses = np.log(np.maximum(of_truth, _SMALLEST_PROBABILITY, out=of_truth), out=of_truth)
        losses *= -1
        weighted = losses if weights is None else weights * losses
        totals = tally.everyone.weights
        mean, square = (ratio(np.bincount(kinds, x), totals) for x in (weighted, weighted * losses))
        ranking = None if positive is None else Ranking(scores, weights, kinds, True)
        return replace(self, tally=replace(tally, losses=(mean, square), ranking=ranking))

    def with_scores(self, scores: Floats, are_probabilities: bool) -> Self:
        """Take the AUROC, and the calibration of probabilities, from a score for each row."""
        rows, kinds, weights = self.kept_rows()
        ranking = Ranking(scores[rows], weights, kinds, are_probabilities)
        return replace(self, tally=replace(self.tally, ranking=ranking))

    def kept_rows(self, among: Ids | None = None) -> tuple[Any, NDArray[np.int32], Floats | None]:
        """Which rows are in the tally, their kinds there, and their weights."""
        each = self.given.each_row
        assert each is not None
        if among is None and self.kept.all():
            return slice(None), each.kinds, each.weights
        rows = self.kept[each.kinds] if among is None else among[self.kept[each.kinds[among]]]
        places = self.kept.cumsum(dtype=np.int32) - 1
        return rows, places[each.kinds[rows]], None if each.weights is None else each.weights[rows]


def positive_class(classes: list[Any], positive_label: Any) -> int | None:
    """The place of the class that rates refer to: by default the last of two."""
    if positive_label is None:
        return 1 if len(classes) == 2 else None
    if positive_label not in classes:
        raise InputError(
            f"positive_label {positive_label!r} is not a label. Name one of "
            f"{listed([repr(label) for label in classes])}, or list it in classes."
        )
    return classes.index(positive_label)


def _groups(
    kinds: RowKinds,
    kept: NDArray[np.bool_],
    group_names: GroupNames | None,
    overlap: bool,
    missing_group: MissingGroup,
) -> tuple[Any, GroupNames]:
    """The membership matrix of the kept kinds, and the groups' names."""
    if group_names is None:
        frame = pd.DataFrame(kinds.in_role(GROUP))[kept]
        sample = frame.iloc[in_proportion(kinds.sums[0, kept])].reset_index(drop=True)
        given = sample if kinds.named else [column.rename(None) for _, column in sample.items()]
        coder = GroupCoder.fit(
            given, limited=False, cuts=kinds.cuts, overlap=overlap, missing_group=missing_group
        )
        for note in coder.joined_notes("give each cell as a list, as .str.split({0}) does"):
            warn(note)
        order, names = listed_groups(coder, sample, kinds.named)
        group_names = dict(zip(names, np.array(coder.keys, dtype=object)[order], strict=True))
        membership = membership_matrix(coder.transform(frame), len(names))[order]
    elif kinds.cuts or overlap:
        raise InputError("cuts and overlap apply to columns of values. Leave group_names out.")
    elif packed := list(kinds.in_role(MEMBERSHIP).values()):
        table = np.unpackbits(np.column_stack(packed)[kept], axis=1, count=len(group_names))
        membership = membership_matrix(table, len(group_names))
    else:
        membership = membership_matrix(
            kinds.columns[GROUP, "id"].to_numpy()[kept], len(group_names)
        )
    if not membership.nnz:
        raise InputError("No row is in any group. Check the ids or the membership matrix.")
    return membership, group_names


def _class_ids(labels: LabelCoder, column: pd.Series, name: str, excused: Any = np.False_) -> Ids:
    ids = labels.transform(column)
    if (strangers := (ids < 0) & ~excused).any():
        stranger = column[strangers].iloc[:1].tolist()[0]
        raise InputError(f"{name} holds {stranger!r}, which is not in classes. Add it there.")
    return ids


def _checked_probabilities(probabilities: Any, given: RowKinds, classes: int, kept: Any) -> Floats:
    """For the `kept` rows: one for each class, or that of the positive class alone."""
    try:
        table = as_array(probabilities).astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"probabilities must be numbers from 0 to 1: {error}.") from error
    rows, what = round(given.sums[0].sum()), "classes. Give a column for each class"
    if tagged := (TAG, None) in given.columns:
        classes = len(given.columns[TAG, None].cat.categories)
        rows, what = rows // classes, "tags. Give a column for each tag"
    is_one_column = classes == 2 and table.shape in ((rows,), (rows, 1)) and not tagged
    if table.shape != (rows, classes) and not is_one_column:
        raise InputError(
            f"probabilities has shape {table.shape}, but there are {rows} rows and {classes} "
            f"{what}, and their order as classes."
        )
    table = (table.ravel() if tagged or is_one_column else table)[kept]
    sums_to_one = table.ndim == 1 or np.abs(table @ np.ones(classes) - 1).max() <= 0.02
    if not (table.min() >= 0 and table.max() <= 1 and sums_to_one):
        raise InputError(
            "probabilities must lie from 0 to 1, with none missing, and sum to 1 in each row. "
            "Put logits through softmax or sigmoid first."
        )
    return np.asarray(table)

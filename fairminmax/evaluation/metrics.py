"""Accuracy, loss and error rates for each group, from any model's predictions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from fairminmax.evaluation.evaluated_rows import EvaluatedRows, positive_class
from fairminmax.evaluation.group_results import GroupMetrics
from fairminmax.evaluation.measuring import measure
from fairminmax.evaluation.row_kinds import Cuts, RowKinds
from fairminmax.groups.counting import MinCount
from fairminmax.groups.group_coder import MissingGroup


def group_metrics(
    y_true: Any,
    y_pred: Any,
    groups: Any,
    *,
    probabilities: Any = None,
    classes: Any = None,
    group_names: Sequence[Any] | Mapping[str, str] | None = None,
    positive_label: Any = None,
    by_label: bool = False,
    label_name: str | None = None,
    min_count: MinCount = 1,
    sample_weight: Any = None,
    cuts: Mapping[str, Sequence[float]] | None = None,
    overlap: bool = False,
    missing_group: MissingGroup = "group",
    subjects: Any = None,
) -> GroupMetrics:
    """Measure how well any model's predictions serve each group.

    Groups are read as `MinMaxClassifier.fit` reads them: "M", "m" and "M " are one group, and
    None, "" and "?" are missing values. Rows are matched by position.

    Args:
        y_true: The true labels, of any type, as a list, an array, a Series or a tensor. An N x T
            table of 0 and 1 means several labels a row: each tag is then a yes-or-no question,
            `classes` names the tags, and `by_label` crosses group, tag and label.
        y_pred: The predicted labels.
        groups: A column of any values, or several columns (a DataFrame, a MultiIndex, a dict or
            an array), whose combinations are the groups. See also `group_names`.
        probabilities: N x C, in the order of `classes`, or for two classes the N probabilities
            of the positive one. They give the log loss, the AUROC and the calibration.
        classes: Every label. By default the sorted labels that occur.
        group_names: With these, `groups` holds integer ids (-1 for an unknown group), or an
            N x K membership matrix for groups that overlap. A group without rows is then listed,
            as undefined. A dict from name to key also sets each group's `key`.
        positive_label: The class that the rates refer to; of two classes, the last by default.
            With more classes and none named, the rates are undefined, and the gaps between
            groups are the widest that any one class has against the rest.
        by_label: Cross the groups with the true label, so that the worst group is the worst
            true-positive or true-negative rate. The differences stay those of the plain groups.
        label_name: The label's name in crossed groups; by default `y_true.name`, or "label".
        min_count: Groups with fewer rows are listed, but left out of the worst group, the mean
            over groups and the differences (unless all are that small). "auto" is the rule of
            the scorer and the command: 10 rows, or 5% of the rows of some class.
        sample_weight: A weight for each row, such as a survey weight. Every figure becomes a
            weighted one, and intervals use the effective sample size. A weight of 0 drops a row.
        cuts: Where to cut numeric columns: `{"age": [25]}` gives up to 25, and over 25.
        overlap: Make groups from each column alone, so that a row is in several.
        missing_group: Rows with a missing value form a "group", or their group is "unknown" and
            they count only in the overall figures.
        subjects: Whose row each is, such as a patient's id. Intervals then allow for a subject's
            rows being alike.

    Returns:
        The overall figures and every group's, with 95% intervals.

    Examples:
        >>> metrics = group_metrics([1, 0, 1, 0], [1, 0, 0, 0], ["a", "a", "b", "b"])
        >>> metrics.worst_group, metrics.worst_group_accuracy, metrics["a"].true_positive_rate
        ('b', 0.5, 1.0)
    """
    rows = EvaluatedRows.read(
        y_true,
        {"y_pred": y_pred},
        groups,
        classes=classes,
        group_names=group_names,
        sample_weight=sample_weight,
        subjects=subjects,
        cuts=cuts,
        overlap=overlap,
        missing_group=missing_group,
    )
    positive = positive_class(rows.tally.classes, positive_label)
    if probabilities is not None:
        rows = rows.with_probabilities(probabilities, positive)
    tally = replace(rows.tally, label_name=label_name or rows.tally.label_name)
    return measure(tally, positive_label=positive_label, by_label=by_label, min_count=min_count)


@dataclass(frozen=True, repr=False, eq=False)
class GroupCounts:
    """How often each group and class got each answer. The counts of batches add up with `+`.

    Its size depends on the groups and classes, not on the rows. It can be pickled.

    Examples:
        >>> monday = GroupCounts.of([1, 0], [1, 0], ["a", "a"])
        >>> tuesday = GroupCounts.of([1, 0], [0, 0], ["b", "A"])
        >>> metrics = (monday + tuesday).metrics()
        >>> metrics.accuracy, metrics["a"].count, metrics.worst_group
        (0.75, 3, 'b')
    """

    _kinds: RowKinds

    @classmethod
    def of(
        cls,
        y_true: Any,
        y_pred: Any,
        groups: Any,
        *,
        sample_weight: Any = None,
        cuts: Cuts | None = None,
    ) -> Self:
        """Count one batch, which need not hold every group or class. See `group_metrics`."""
        answers = {"y_pred": y_pred}
        kinds = RowKinds.of(y_true, answers, groups, sample_weight=sample_weight, cuts=cuts)
        return cls(replace(kinds, each_row=None))

    def __add__(self, other: Any) -> Self:
        if isinstance(other, GroupCounts):
            return type(self)(RowKinds.total([self._kinds, other._kinds]))
        return self if isinstance(other, int) and other == 0 else NotImplemented  # For `sum`.

    __radd__ = __add__

    def metrics(
        self,
        *,
        classes: Any = None,
        positive_label: Any = None,
        by_label: bool = False,
        min_count: MinCount = 1,
        overlap: bool = False,
        missing_group: MissingGroup = "group",
    ) -> GroupMetrics:
        """What `group_metrics` gives for all the rows at once."""
        tally = EvaluatedRows.of(self._kinds, classes, None, overlap, missing_group).tally
        return measure(tally, positive_label=positive_label, by_label=by_label, min_count=min_count)

"""The result objects of `group_metrics`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import pandas as pd

from fairminmax._support.arguments import one_of
from fairminmax._support.records import to_plain
from fairminmax._support.text import listed, printable
from fairminmax.evaluation.intervals import Interval
from fairminmax.groups.spellings import level_key

MEASURES = ("accuracy", "loss", "true_positive_rate", "false_positive_rate", "selection_rate")
_GROUPS_IN_REPR = 20


@dataclass(frozen=True)
class GroupResult:
    """One group's figures, each with its 95% interval. Whatever is undefined is None.

    Attributes:
        name: The group in words.
        count: Its rows.
        accuracy: The share of its rows that are predicted correctly.
        loss: Its mean log loss, if probabilities were given.
        true_positive_rate: The share of its positive rows that are predicted positive.
        false_positive_rate: The share of its other rows that are predicted positive.
        selection_rate: The share of all its rows that are predicted positive.
        key: What the group shares with the same group in `MinMaxClassifier.group_keys_`, such as
            "f|0". None in a report that was saved without keys.
        effective_count: The number of unweighted rows that would be as informative as its
            weighted rows. Without weights it equals `count`; with subjects, it counts them.
        precision: The share of its rows predicted positive that are positive.
        base_rate: The share of its rows that are positive.
        auroc: The chance that one of its positive rows gets a higher probability than another row.
        mean_probability: The mean probability of the positive class, to set against `base_rate`.
        calibration_error: The mean distance between that probability and the share of positive
            rows, in ten ranges of equal width. It and the three before are None in a group that
            is crossed with the label.

    Examples:
        >>> from fairminmax import group_metrics
        >>> women = group_metrics([1, 0, 1], [1, 1, 1], ["F", "F", "M"])["F"]
        >>> women.key, women.count, women.accuracy
        ('f', 2, 0.5)
    """

    name: str
    count: int
    accuracy: float | None
    accuracy_interval: Interval | None
    loss: float | None
    loss_interval: Interval | None
    true_positive_rate: float | None
    true_positive_rate_interval: Interval | None
    false_positive_rate: float | None
    false_positive_rate_interval: Interval | None
    selection_rate: float | None
    selection_rate_interval: Interval | None
    key: str | None = None
    effective_count: float | None = None
    precision: float | None = None
    precision_interval: Interval | None = None
    base_rate: float | None = None
    auroc: float | None = None
    auroc_interval: Interval | None = None
    mean_probability: float | None = None
    calibration_error: float | None = None


@dataclass(frozen=True, repr=False)
class GroupMetrics:
    """How one model's predictions serve each group. `group_metrics` makes one.

    `metrics[name]` and `metrics[key]` give a group's `GroupResult`.

    Attributes:
        count: The number of rows.
        accuracy: The accuracy over all rows.
        accuracy_interval: Its 95% interval.
        loss: The mean log loss over all rows, if probabilities were given.
        mean_group_accuracy: The mean of the groups' accuracies, each group counting once.
        worst_group: The name of the group of lowest accuracy.
        worst_group_accuracy: That accuracy.
        worst_group_accuracy_interval: A 95% interval for the lowest true accuracy of any group
            that counts. It allows for not knowing which group that is. None in a report that
            was saved without one.
        worst_group_loss: The highest loss of a group, which may be another group.
        demographic_parity_difference: The widest gap between groups' selection rates.
        equalized_odds_difference: The widest gap between true- or false-positive rates.
        classes: Every label, as text.
        positive_label: The one that the rates refer to.
        predicted_classes: The labels that the model predicted for some row.
        min_count: Groups with this many rows all count in the figures above.
        passed_over: The name of every group that has rows, but too few to count.
        not_compared: Likewise before crossing with the label, for the gaps between groups.
        groups: Every group's figures.
        uncrossed_groups: With `by_label`, the groups before they were crossed with the label.
        warnings: What may make the figures mislead, in plain sentences.
        selection_rate: The share of all rows that are predicted positive.
        precision: The share of those that are positive.
        recall: The share of positive rows that are predicted positive.
        false_positive_rate: The share of the other rows that are predicted positive.
        worst_group_recall: The lowest recall of a group, before crossing with the label.
        worst_group_precision: The lowest precision of such a group.
        demographic_parity_ratio: The lowest selection rate of a group over the highest.
        equal_opportunity_difference: The widest gap between groups' recalls.
        auroc: The chance that a positive row gets a higher probability than another row.
        calibration_error: As in `GroupResult`, over all rows.
        intervals: The 95% interval of the AUROC and of each figure that can be required, by name.
        subjects: How many subjects the rows belong to, if they were named.

    Examples:
        >>> from fairminmax import group_metrics
        >>> metrics = group_metrics([1, 0, 1], [1, 0, 0], ["a", "a", "b"], min_count=2)
        >>> metrics.worst_group, metrics.passed_over, metrics["b"].accuracy
        ('a', ('b',), 0.0)
    """

    count: int
    accuracy: float
    accuracy_interval: Interval
    loss: float | None
    mean_group_accuracy: float
    worst_group: str
    worst_group_accuracy: float
    worst_group_loss: float | None
    demographic_parity_difference: float | None
    equalized_odds_difference: float | None
    classes: tuple[str, ...]
    positive_label: str | None
    predicted_classes: tuple[str, ...]
    min_count: int
    groups: tuple[GroupResult, ...]
    uncrossed_groups: tuple[GroupResult, ...]
    warnings: tuple[str, ...]
    worst_group_accuracy_interval: Interval | None = None
    passed_over: tuple[str, ...] = ()
    selection_rate: float | None = None
    precision: float | None = None
    recall: float | None = None
    false_positive_rate: float | None = None
    worst_group_recall: float | None = None
    worst_group_precision: float | None = None
    demographic_parity_ratio: float | None = None
    equal_opportunity_difference: float | None = None
    auroc: float | None = None
    calibration_error: float | None = None
    intervals: Mapping[str, Interval] = field(default_factory=dict, hash=False)
    subjects: int | None = None
    not_compared: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.worst_group_accuracy_interval is None:  # An older report, with `min_count` alone.
            small = tuple(group.name for group in self.groups if 0 < group.count < self.min_count)
            object.__setattr__(self, "passed_over", small)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"intervals": {}} | state)
        self.__post_init__()

    @property
    def group_names(self) -> tuple[str, ...]:
        """The names of `groups`, in order."""
        return tuple(group.name for group in self.groups)

    def __getitem__(self, name: str) -> GroupResult:
        groups = (*self.groups, *self.uncrossed_groups)
        for group in groups:
            if group.name == name:
                return group
        for group in groups:
            if isinstance(name, str) and group.key and group.key in (name, level_key(name)):
                return group
        raise KeyError(f"No group is named {name!r}. There are: {listed(self.group_names)}")

    def to_dict(self) -> dict[str, Any]:
        """Every attribute as strict JSON, in which undefined is null."""
        return dict(to_plain(self))

    def to_frame(self, index: Literal["name", "key"] = "name") -> pd.DataFrame:
        """A row for each group: `count`, and each measure with `_low` and `_high`, or NaN.

        Args:
            index: Label the rows by the groups' names, or by their keys, to join other tables.
        """
        by_name = one_of("index", index, ("name", "key")) == "name"
        labels = [group.name if by_name else group.key for group in self.groups]
        columns: dict[str, list[float | None]] = {}
        for measure in MEASURES:
            ends = [getattr(group, f"{measure}_interval") or (None, None) for group in self.groups]
            columns[measure] = [getattr(group, measure) for group in self.groups]
            columns[f"{measure}_low"] = [low for low, _ in ends]
            columns[f"{measure}_high"] = [high for _, high in ends]
        frame = pd.DataFrame(columns, index=pd.Index(labels), dtype=float)
        frame.index.name = "group" if by_name else "key"
        frame.insert(0, "count", [group.count for group in self.groups])
        return frame

    def __repr__(self) -> str:
        shown = [group for group in self.groups if group.count]
        hidden = max(len(shown) - _GROUPS_IN_REPR, 0)
        if hidden:
            shown.sort(key=lambda group: group.accuracy or 0)
            del shown[_GROUPS_IN_REPR:]
        width = max(len("group"), *(len(printable(group.name)) for group in shown))
        lines = [
            f"GroupMetrics: accuracy {self.accuracy:.1%} over {self.count:,} rows, "
            f"worst group {self.worst_group_accuracy:.1%} ({self.worst_group})",
            f"{'group':<{width}}       rows  accuracy  95% interval",
        ]
        for group in shown:
            figures = f"{group.accuracy:8.1%}  {_span(group.accuracy_interval)}"
            lines.append(f"{printable(group.name):<{width}}  {group.count:9,}  {figures}")
        if hidden:
            lines.append(f"... and {hidden:,} more that do no worse; to_frame() lists them all")
        lines.append(
            f"worst-group accuracy, 95% interval: {_span(self.worst_group_accuracy_interval)}"
        )
        for name in ("demographic_parity_difference", "equalized_odds_difference"):
            if (value := getattr(self, name)) is not None:
                lines.append(f"{name.replace('_', ' ')}: {value:.3f}")
        lines += [f"warning: {warning}" for warning in self.warnings]
        return "\n".join(map(printable, lines))


def _span(interval: Interval | None) -> str:
    return "unknown" if interval is None else f"{interval[0]:.1%} to {interval[1]:.1%}"

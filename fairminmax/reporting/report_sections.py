"""The parts of a `Report` other than its metrics."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from fairminmax._support.records import to_plain
from fairminmax.decision.requirement import Requirement
from fairminmax.encoders.table.column_note import ColumnNote
from fairminmax.errors import InputError
from fairminmax.evaluation.group_results import GroupMetrics
from fairminmax.evaluation.intervals import Interval

# Pickles of released reports look for ColumnNote here.
__all__ = ["ColumnNote", "DataDescription", "HedgeWeights", "Scores", "TradeoffPoint"]

_MOST_STEPS = 200


@dataclass(frozen=True)
class DataDescription:
    """Where the rows came from.

    Attributes:
        name: The data set or file.
        target: The column that is predicted.
        group_columns: The columns that define the groups.
        rows: Rows in each split, such as `{"training": 700, "validation": 100, "test": 200}`.
        left_out: Rows not used, by reason, such as `{"no label": 3}`.
        credit: Source and licence.
        caveats: What a reader should know of the data, a sentence each.
        split: A sentence on how the test rows were chosen.
        folds: The number of cross-validation folds, if every row was tested once. The training
            rows and the test rows are then the same rows.
        saved_model: A sentence on which rows the saved model has seen.
        unseen_rows: How many labelled rows it has not.

    >>> DataDescription("loans.csv", "repaid", ["sex"], {"training": 800, "test": 200}).rows["test"]
    200
    """

    name: str
    target: str
    group_columns: Sequence[str]
    rows: Mapping[str, int] = field(default_factory=dict)
    left_out: Mapping[str, int] = field(default_factory=dict)
    credit: str = ""
    caveats: Sequence[str] = ()
    split: str = ""
    folds: int | None = None
    saved_model: str = ""
    unseen_rows: int | None = None


@dataclass(frozen=True)
class HedgeWeights:
    """The weight that Hedge gave each group in training: the share of the loss that it made up.

    Lists, arrays and tensors are all accepted.

    Attributes:
        names: The K groups, named as in the metrics. A group too small for a weight is left out.
        final: The K weights to list beside the groups.
        steps: The steps at which weights were recorded; at most 200, evenly spread, are kept.
        history: K weights for each of those steps.

    >>> HedgeWeights(["a", "b"], [0.25, 0.75], [0, 10], [[0.5, 0.5], [0.25, 0.75]]).by_name()
    {'a': 0.25, 'b': 0.75}
    """

    names: Sequence[str]
    final: Sequence[float]
    steps: Sequence[int] = ()
    history: Sequence[Sequence[float]] = ()

    def __post_init__(self) -> None:
        count = len(self.steps)
        widths = {len(self.final), *map(len, self.history)}
        if len(self.history) != count or widths != {len(self.names)}:
            raise InputError(
                f"Give {len(self.names)} weights, one for each name, in final and in each of "
                f"{count} rows of history, one for each step."
            )
        kept = np.linspace(0, count - 1, min(count, _MOST_STEPS)).round().astype(int).tolist()
        tidy = {
            "names": tuple(map(str, self.names)),
            "final": tuple(to_plain(self.final)),
            "steps": tuple(int(self.steps[index]) for index in kept),
            "history": tuple(tuple(to_plain(self.history[index])) for index in kept),
        }
        for name, value in tidy.items():
            object.__setattr__(self, name, value)

    def by_name(self) -> dict[str, float]:
        """Each group's final weight."""
        return dict(zip(self.names, self.final, strict=True))


@dataclass(frozen=True)
class Scores:
    """One model on one split, over all rows and in its worst group."""

    accuracy: float
    worst_group_accuracy: float
    loss: float | None = None
    worst_group_loss: float | None = None


@dataclass(frozen=True)
class TradeoffPoint:
    """One model of the trade-off curve, from the plain mean (0) to full min-max (1).

    Choose a point by `validation`, so that `test` stays an honest estimate.

    Attributes:
        tradeoff: The model's trade-off.
        validation: Its `accuracy`, `worst_group_accuracy`, `loss` and `worst_group_loss` on the
            validation rows.
        test: The same four figures on the test rows.

    >>> from fairminmax.evaluation import group_metrics
    >>> metrics = group_metrics([1, 0, 1, 0], [1, 0, 0, 0], ["a", "a", "b", "b"])
    >>> TradeoffPoint.from_metrics(0.5, metrics, metrics).test.worst_group_accuracy
    0.5
    """

    tradeoff: float
    validation: Scores
    test: Scores

    @classmethod
    def from_metrics(cls, tradeoff: float, validation: GroupMetrics, test: GroupMetrics) -> Self:
        """The point of a model trained at `tradeoff`, from its `group_metrics` on both splits."""
        scores = (
            Scores(each.accuracy, each.worst_group_accuracy, each.loss, each.worst_group_loss)
            for each in (validation, test)
        )
        return cls(float(tradeoff), *scores)


@dataclass(frozen=True)
class BoundPoint:
    """The held-out figures of the model that is made with another bound."""

    bound: float
    accuracy: float
    worst_group_accuracy: float


@dataclass(frozen=True)
class RequirementResult:
    """One requirement, on the test rows or the audited rows.

    Attributes:
        requirement: Such as "selection_rate <= 0.1".
        value: Its figure on those rows; None if that is undefined.
        interval: The figure's 95% interval.
        met: Whether `value` is within the bound.
        held_out_value: The figure on the rows on which the model was made to meet it.
        accuracy_price: The accuracy that it costs on those rows.
        worst_group_price: Likewise in the worst group.
        curve: What other bounds would give there, with the other requirements as they are.
    """

    requirement: str
    value: float | None
    interval: Interval | None
    met: bool
    held_out_value: float | None = None
    accuracy_price: float | None = None
    worst_group_price: float | None = None
    curve: Sequence[BoundPoint] = ()

    @classmethod
    def from_metrics(cls, requirement: Requirement, metrics: GroupMetrics) -> Self:
        value = getattr(metrics, requirement.name)
        interval = metrics.intervals.get(requirement.name)
        return cls(str(requirement), value, interval, requirement.is_met(value))


@dataclass(frozen=True)
class Cost:
    """What it costs to give `answer` where the label is `truth`."""

    truth: str
    answer: str
    cost: float

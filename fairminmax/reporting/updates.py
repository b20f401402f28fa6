"""A run's life after deployment: what each later file showed, and the groups over time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

from fairminmax.evaluation.group_results import GroupMetrics
from fairminmax.evaluation.intervals import Interval
from fairminmax.reporting.report_sections import RequirementResult

_MOST_STRETCHES = 200


@dataclass(frozen=True)
class Stretch:
    """Some rows of the stream in a row.

    Attributes:
        end: How many labelled rows the stream had seen after them.
        rows, right: By group, its rows among them and those that were answered rightly.
        weights: By group, Hedge's weight after them.
    """

    end: int
    rows: Mapping[str, int]
    right: Mapping[str, int]
    weights: Mapping[str, float]

    def accuracy(self, group: str) -> float | None:
        return self.right[group] / self.rows[group] if self.rows.get(group) else None

    def __add__(self, later: Self) -> Self:
        rows = {name: self.rows.get(name, 0) + n for name, n in later.rows.items()}
        right = {name: self.right.get(name, 0) + n for name, n in later.right.items()}
        return replace(later, rows=rows, right=right)


@dataclass(frozen=True)
class GroupUpdate:
    """One group's result on a file, beside what the held-out rows promised."""

    name: str
    rows: int
    accuracy: float | None
    interval: Interval | None
    promised: float
    smallest_fall: float
    weight: float


@dataclass(frozen=True)
class FileUpdate:
    """What one file showed. `digest` tells its rows from those of any other."""

    name: str
    digest: str
    rows: int
    unlabelled: int
    accuracy: float | None
    groups: Sequence[GroupUpdate]


@dataclass(frozen=True)
class UpdateHistory:
    """All files so far. `metrics`, `requirements` and `alerts` are those of the whole stream."""

    files: Sequence[FileUpdate] = ()
    stretches: Sequence[Stretch] = ()
    metrics: GroupMetrics | None = None
    requirements: Sequence[RequirementResult] = ()
    alerts: Sequence[str] = ()

    def followed_by(self, later: Self) -> Self:
        stretches = [*self.stretches, *later.stretches]
        while len(stretches) > _MOST_STRETCHES:  # The two shortest neighbours become one.
            ends = [0, *(each.end for each in stretches)]
            at = min(range(len(stretches) - 1), key=lambda place: ends[place + 2] - ends[place])
            stretches[at : at + 2] = [stretches[at] + stretches[at + 1]]
        return replace(later, files=[*self.files, *later.files], stretches=stretches)

    def groups_to_draw(self, most: int) -> list[str]:
        """Those that Hedge has weighed most, in their own order, so that each keeps its colour."""
        names = list(self.stretches[-1].weights) if self.stretches else []
        total = {name: sum(each.weights.get(name, 0) for each in self.stretches) for name in names}
        heaviest = sorted(names, key=lambda name: -total[name])[:most]
        return [name for name in names if name in heaviest]

    def verdict(self) -> str:
        if self.alerts:
            return "Something has fallen below what was promised, so a refit on recent rows is due."
        return "No alert: nothing has fallen by more than chance and the promise's own error allow."


def if_updated(frozen: GroupMetrics, updated: GroupMetrics) -> str:
    return (
        "Updated with each test row's label after answering it, as `fairminmax update` does, the "
        f"model would have had {updated.worst_group_accuracy:.1%} in the worst group and "
        f"{updated.accuracy:.1%} overall, against {frozen.worst_group_accuracy:.1%} and "
        f"{frozen.accuracy:.1%} when left as it is."
    )

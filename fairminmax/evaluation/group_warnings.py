"""What may make the groups' figures mislead, in plain sentences."""

from collections.abc import Iterator, Sequence

from fairminmax._support.text import listed
from fairminmax.evaluation.group_results import GroupResult

SMALL_GROUP = 30


def single_class_warning(model: str, label: str) -> str:
    """The sentence for a model that gives every row the same label."""
    return f"{model} predicts a single class, {label}, for every row: it tells no rows apart."


def passed_over_warning(passed_over: Sequence[GroupResult], worst: GroupResult) -> str:
    """The sentence for groups that are too small to count, and on how badly they may fare."""
    sentence = f"Small groups that are listed but cannot count as the worst: {_sized(passed_over)}."
    lowest = min([worst, *passed_over], key=lambda group: group.accuracy or 0)
    if lowest is worst:
        return sentence
    return f"{sentence} The lowest accuracy among them is {lowest.accuracy:.1%} ({lowest.name})."


def _sized(groups: Sequence[GroupResult]) -> str:
    def size(group: GroupResult) -> str:
        rows = f"{group.count:,} row{'s' * (group.count != 1)}"
        effective = round(group.effective_count or 0)
        return rows if effective == group.count else f"{rows}, effectively {effective:,}"

    return listed([f"{g.name} ({size(g)})" for g in sorted(groups, key=lambda g: g.count)])


def group_warnings(
    groups: Sequence[GroupResult],
    passed_over: Sequence[GroupResult],
    worst: GroupResult,
    predicted: tuple[str, ...],
) -> Iterator[str]:
    if len(predicted) == 1:
        yield single_class_warning("The model", predicted[0])
    uncounted = {group.name for group in passed_over}
    small = [group for group in groups if 0 < round(group.effective_count or 0) < SMALL_GROUP]
    if small := [group for group in small if group.name not in uncounted]:
        yield (
            f"Small groups, of under {SMALL_GROUP} rows, have uncertain figures and may look worst "
            f"by chance: {_sized(small)}. Read their intervals, or merge them."
        )
    if passed_over:
        yield passed_over_warning(passed_over, worst)
    if empty := [group.name for group in groups if not group.count]:
        yield f"Groups with no rows, whose figures are undefined: {listed(empty)}."

"""The summary and the warnings that follow from a report's figures."""

from collections.abc import Iterator, Sequence

from fairminmax._support.dominance import dominance_warning
from fairminmax._support.text import listed
from fairminmax.decision.requirement import Requirement
from fairminmax.evaluation.comparison import Comparison
from fairminmax.evaluation.group_results import GroupMetrics
from fairminmax.evaluation.group_warnings import single_class_warning
from fairminmax.evaluation.subgroups.finding import SubgroupSearch
from fairminmax.reporting.report_sections import HedgeWeights, RequirementResult

_MOVED = "an ordinary model with its threshold moved"
_DOMINANCE_REMEDY = "lower the trade-off so that the mean over all rows counts too."
_LEAST_OVERFITTING = 0.05


def finding(
    ours: GroupMetrics,
    ordinary: GroupMetrics | None,
    moved: GroupMetrics | None,
    comparison: Comparison | None,
) -> Iterator[str]:
    """The finding in one sentence, then its details. `comparison` is with the last baseline."""
    if ordinary is None:
        yield (
            f'The model serves "{ours.worst_group}" worst, at {ours.worst_group_accuracy:.1%} '
            f"accuracy against {ours.accuracy:.1%} over all {ours.count:,} rows."
        )
    elif moved is None:
        yield _against_ordinary(ours, ordinary, comparison)
    else:
        yield _against_threshold(ours, moved, comparison)
        yield (
            f'Its worst group is "{ours.worst_group}". The ordinary model as it stands has '
            f"{ordinary.worst_group_accuracy:.1%} in its worst group, "
            f'"{ordinary.worst_group}", and {ordinary.accuracy:.1%} overall.'
        )


def _against_threshold(ours: GroupMetrics, moved: GroupMetrics, found: Comparison | None) -> str:
    gain = round(100 * (ours.worst_group_accuracy - moved.worst_group_accuracy), 1)
    figures = f"{ours.worst_group_accuracy:.1%} against {moved.worst_group_accuracy:.1%}"
    verdict = found.verdict if found else None
    if gain > 0:
        finding = f"adds {gain:.1f} points of worst-group accuracy over {_MOVED}"
        figures += ", a gain that may be chance" * (verdict == "unclear")
    elif verdict == "worse":
        finding = f"serves the worst group {-gain:.1f} points worse than {_MOVED}"
    else:
        finding = f"adds nothing to the worst-group accuracy of {_MOVED}"
    return f"The min-max model {finding} ({figures}), while {_overall_change(moved, ours)}."


def _against_ordinary(ours: GroupMetrics, ordinary: GroupMetrics, found: Comparison | None) -> str:
    now = ours[ordinary.worst_group].accuracy
    outcome = f"the min-max model gives that group {now:.1%}"
    if now != ours.worst_group_accuracy:
        outcome += f' (its own worst, "{ours.worst_group}", gets {ours.worst_group_accuracy:.1%})'
    if ours.worst_group_accuracy < ordinary.worst_group_accuracy:
        outcome += ", so the worst case got worse"
    elif ours.worst_group_accuracy == ordinary.worst_group_accuracy:
        outcome += ", so the worst case did not improve"
    elif found and found.verdict != "better":
        outcome += ", a gain in the worst case that may be chance"
    return (
        f'The ordinary model serves "{ordinary.worst_group}" worst, at '
        f"{ordinary.worst_group_accuracy:.1%} accuracy; {outcome}, while "
        f"{_overall_change(ordinary, ours)}."
    )


def _overall_change(baseline: GroupMetrics, ours: GroupMetrics) -> str:
    before, after = f"{baseline.accuracy:.1%}", f"{ours.accuracy:.1%}"
    if before == after:
        return f"overall accuracy stays at {after}"
    direction = "falls" if ours.accuracy < baseline.accuracy else "rises"
    return f"overall accuracy {direction} from {before} to {after}"


def requirements_met(results: Sequence[RequirementResult], held_out: bool) -> Iterator[str]:
    where = " on the test rows" * held_out
    if missed := [each.requirement for each in results if not each.met]:
        yield f"Not met{where}: {listed(missed)}."
    elif results:
        yield f"{'Every' if len(results) > 1 else 'The'} requirement is met{where}."


def unequal_footing(
    results: Sequence[RequirementResult], moved: GroupMetrics | None
) -> Iterator[str]:
    """The finding would mislead if the baseline won by breaking a rule that it cannot keep."""
    requirements = [Requirement.parse(each.requirement) for each in results]
    gaps = [each for each in requirements if each.figure.over != "overall"]
    if moved and (missed := [str(r) for r in gaps if not r.is_met(getattr(moved, r.name))]):
        yield f"The moved threshold is not held to {listed(missed)}, and misses it."


def subgroups_found(search: SubgroupSearch) -> str:
    if not search.found:
        return (
            f"A search of {_counted(len(search.columns), 'column')} found no subgroup that is "
            "served worse than chance can explain."
        )
    first = search.found[0]
    return (
        f"A search found {_counted(len(search.found), 'subgroup')} that the model serves worse; "
        f'the clearest is "{first.rule}", at {first.accuracy:.1%} accuracy against '
        f"{first.accuracy_elsewhere:.1%} elsewhere."
    )


def groups_left_out(
    test: GroupMetrics, others: Sequence[GroupMetrics | None], held_out: bool
) -> Iterator[str]:
    """The groups with too few rows in `test`, and those that have rows only in the `others`."""
    passed_over = set(test.passed_over)
    if small := [group for group in test.groups if group.name in passed_over]:
        small.sort(key=lambda group: group.accuracy or 0)
        named = [
            f'"{group.name}" ({group.accuracy:.0%} of {_counted(group.count, "row")})'
            for group in small
        ]
        yield (
            f"This leaves out {_counted(len(small), 'group')} with fewer than {test.min_count} "
            f"{'test ' * held_out}rows: {listed(named)}."
        )
    seen = {
        group.name for metrics in filter(None, others) for group in metrics.groups if group.count
    }
    if untested := [f'"{g.name}"' for g in test.groups if not g.count and g.name in seen]:
        yield f"There are no test rows for {_counted(len(untested), 'group')}: {listed(untested)}."


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def metrics_warnings(
    ours: GroupMetrics, ordinary: GroupMetrics | None, moved: GroupMetrics | None
) -> Iterator[str]:
    """The metrics' own warnings, with a model that gives one answer called by its name."""
    said_by_name = set()
    for model, metrics in (
        ("The ordinary model", ordinary),
        ("The model with the moved threshold", moved),
        ("The min-max model", ordinary and ours),
    ):
        if metrics and len(metrics.predicted_classes) == 1:
            label = metrics.predicted_classes[0]
            said_by_name.add(single_class_warning("The model", label))
            yield single_class_warning(model, label)
    for warning in ours.warnings:
        # The summary names the groups that lack only test rows. Those with no rows take no line.
        if warning not in said_by_name and not warning.startswith("Groups with no rows"):
            yield warning


def weights_warning(weights: HedgeWeights) -> str | None:
    return dominance_warning(weights.names, [*weights.history, weights.final], _DOMINANCE_REMEDY)


def overfitting_warning(training: GroupMetrics, validation: GroupMetrics) -> str | None:
    """A sentence if the worst group is served much better on the rows that were fitted."""
    if training.worst_group_accuracy - validation.worst_group_accuracy < _LEAST_OVERFITTING:
        return None
    worst = validation[validation.worst_group]
    cause = (
        f'With only {worst.count:,} validation rows in "{worst.name}" that may be chance; more '
        "rows would tell."
        if worst.accuracy_interval and training.worst_group_accuracy <= worst.accuracy_interval[1]
        else "The model may have memorised its training rows: try a larger ridge, a simpler "
        "model, or fewer and larger groups."
    )
    return (
        f"Worst-group accuracy is {training.worst_group_accuracy:.1%} on training rows but "
        f"{validation.worst_group_accuracy:.1%} on validation rows. {cause}"
    )

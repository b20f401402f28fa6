"""From a tally of rows to every figure of `GroupMetrics`."""

import math
from typing import Any

import numpy as np

from fairminmax.decision import figures
from fairminmax.evaluation.evaluated_rows import positive_class
from fairminmax.evaluation.figure_estimates import estimate_figures, rates_of
from fairminmax.evaluation.group_means import GroupMeans
from fairminmax.evaluation.group_results import GroupMetrics, GroupResult
from fairminmax.evaluation.group_warnings import group_warnings
from fairminmax.evaluation.intervals import Floats, ratio, wilson_interval
from fairminmax.evaluation.listed_names import as_written
from fairminmax.evaluation.ranking import auroc_sizes
from fairminmax.evaluation.tally import NamedGroups, Tally
from fairminmax.groups.counting import MinCount, rows_needed

_RATES = {
    "true_positive_rate": figures.RECALL,
    "false_positive_rate": figures.FALSE_POSITIVE_RATE,
    "selection_rate": figures.SELECTION_RATE,
    "precision": figures.PRECISION,
}
# A value for each group, under the name of an attribute of `GroupResult`.
_Columns = dict[str, list[Any]]


def measure(
    tally: Tally, *, positive_label: Any = None, by_label: bool = False, min_count: MinCount = 1
) -> GroupMetrics:
    """The first model's figures. The options are those of `group_metrics`."""
    labels, positive = tally.classes, positive_class(tally.classes, positive_label)
    plain, cells = _results(tally.groups, tally, positive, ranked=True), tally.cells(by_label)
    results = _results(cells, tally, positive, ranked=False) if by_label else plain
    counted = tally.counted(cells.means, min_count)
    judged = cells.means.only(counted)
    compared = tally.counted(tally.compared.means, min_count)
    values, intervals = estimate_figures(tally, positive, judged, compared)
    too_small = np.flatnonzero(~compared & (tally.compared.means.counts() > 0))
    accuracies = judged.of(tally.truth == tally.predictions[0])
    worst = results[np.flatnonzero(counted)[accuracies.argmin()]]
    [overall] = _results(NamedGroups([""], [""], tally.everyone), tally, positive, ranked=True)
    if overall.auroc_interval:
        intervals["auroc"] = overall.auroc_interval
    predicted = tuple(as_written(labels[k]) for k in np.unique(tally.predictions[0]))
    passed_over = [results[k] for k in np.flatnonzero(~counted) if results[k].count]
    warnings = [*group_warnings(results, passed_over, worst, predicted), *tally.notes]
    grouped = tally.groups.means.rows @ (tally.groups.means.membership.sum(axis=0) > 0)
    if ungrouped := overall.count - round(grouped):
        warnings.append(
            f"Rows that are in no group count only in the overall figures: {ungrouped:,} of "
            f"{overall.count:,}."
        )
    needed = rows_needed(min_count)
    # The very same sums as in the groups' own figures, down to the rounding.
    headline: dict[str, Any] = {
        **values,
        "accuracy": overall.accuracy,
        "worst_group_accuracy": worst.accuracy,
    }
    return GroupMetrics(
        **headline,
        count=overall.count,
        accuracy_interval=intervals["accuracy"],
        loss=overall.loss,
        mean_group_accuracy=float(accuracies.mean()),
        worst_group=worst.name,
        worst_group_loss=None if tally.losses is None else float(judged.of(tally.losses[0]).max()),
        classes=tuple(map(as_written, labels)),
        positive_label=None if positive is None else as_written(labels[positive]),
        predicted_classes=predicted,
        min_count=needed if passed_over or judged.counts().max() >= needed else 1,
        groups=results,
        uncrossed_groups=plain if by_label else (),
        warnings=tuple(warnings),
        worst_group_accuracy_interval=intervals["worst_group_accuracy"],
        passed_over=tuple(group.name for group in passed_over),
        not_compared=tuple(tally.compared.names[k] for k in too_small),
        intervals=intervals,
        auroc=overall.auroc,
        calibration_error=overall.calibration_error,
        subjects=tally.n_subjects,
    )


def _results(
    groups: NamedGroups, tally: Tally, positive: int | None, ranked: bool
) -> tuple[GroupResult, ...]:
    means = groups.means
    outcomes = figures.outcomes_of(tally.truth, tally.predictions[0], positive)
    columns: _Columns = {
        "name": groups.names,
        "key": groups.keys,
        "count": means.counts().tolist(),
        "effective_count": means.effective_counts.tolist(),
    }
    for name, rate in {"accuracy": figures.ACCURACY, **_RATES}.items():
        if positive is not None or name == "accuracy":
            rates, sizes = rates_of(means, outcomes, rate)
            columns |= _estimates(name, rates, *wilson_interval(rates, sizes))
    if tally.losses is not None:
        low, high = means.interval(*tally.losses)
        columns |= _estimates("loss", means.of(tally.losses[0]), np.maximum(low, 0), high)
    if ranked and positive is not None:
        columns |= _ranking_columns(means, tally, positive)
    undefined: dict[str, Any] = {
        f"{name}{part}": None for name in ("loss", *_RATES) for part in ("", "_interval")
    }
    return tuple(
        GroupResult(**undefined | dict(zip(columns, row, strict=True)))
        for row in zip(*columns.values(), strict=True)
    )


def _ranking_columns(means: GroupMeans, tally: Tally, positive: int) -> _Columns:
    actual = tally.truth == positive
    columns = {"base_rate": _defined(means.of(actual))}
    if tally.ranking is None:
        return columns
    areas = tally.ranking.auroc(means.membership, actual)
    sizes = auroc_sizes(areas, *(means.among(part).effective_counts for part in (actual, ~actual)))
    columns |= _estimates("auroc", areas, *wilson_interval(areas, sizes))
    if tally.ranking.are_probabilities:
        expected, found = tally.ranking.calibration(means.membership, actual)
        for name, sums in (("mean_probability", expected), ("calibration_error", expected - found)):
            columns[name] = _defined(ratio(np.abs(sums).sum(axis=1), means.total_weights))
    return columns


def _defined(values: Floats) -> list[Any]:
    return [None if math.isnan(value) else value for value in values.tolist()]


def _estimates(name: str, values: Floats, lows: Floats, highs: Floats) -> _Columns:
    ends = zip(lows.tolist(), highs.tolist(), strict=True)
    return {
        name: _defined(values),
        f"{name}_interval": [None if math.isnan(low) else (low, high) for low, high in ends],
    }

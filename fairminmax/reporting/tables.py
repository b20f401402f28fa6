"""A report's figures as tables of text, which the terminal and the page both lay out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from fairminmax.evaluation.group_results import GroupMetrics, GroupResult
from fairminmax.evaluation.intervals import Interval
from fairminmax.evaluation.subgroups.finding import SubgroupSearch
from fairminmax.reporting.report import Report
from fairminmax.reporting.sentences import points
from fairminmax.reporting.updates import FileUpdate, UpdateHistory

UNDEFINED = "n/a"
ORDINARY, MOVED_THRESHOLD = "Ordinary", "Moved threshold"


class Cell(NamedTuple):
    text: str
    interval: str = ""
    worst: bool = False


@dataclass(frozen=True)
class Table:
    """The first column names the row; the others hold figures."""

    headers: list[str]
    rows: list[list[Cell]]

    @property
    def columns_with_intervals(self) -> set[int]:
        return {place for row in self.rows for place, cell in enumerate(row) if cell.interval}


def worst_first(models: Sequence[GroupMetrics]) -> list[int]:
    """The groups' places, by their lowest accuracy under any model. Empty groups are left out."""

    passed_over = set(models[0].passed_over)

    def lowest(place: int) -> tuple[bool, float]:
        groups = [model.groups[place] for model in models]
        return groups[0].name in passed_over, min(g.accuracy or 0 for g in groups)

    order = sorted(
        (place for place, group in enumerate(models[0].groups) if group.count), key=lowest
    )
    # Each model's own worst group leads, so that no shortened list can lose it.
    leaders = {model.worst_group for model in models}
    return sorted(order, key=lambda place: models[0].groups[place].name not in leaders)


def models(report: Report) -> dict[str, GroupMetrics]:
    """Each model's test metrics, by title. The model that the report is about comes last."""
    titled = {
        ORDINARY: report.ordinary_test,
        MOVED_THRESHOLD: report.threshold_test,
        "Min-max" if report.ordinary_test else "Model": report.test,
    }
    return {title: metrics for title, metrics in titled.items() if metrics}


def baselines(report: Report) -> dict[str, tuple[GroupMetrics | None, GroupMetrics]]:
    """Each baseline's validation and test metrics, by title."""
    titled = {
        ORDINARY: (report.ordinary_validation, report.ordinary_test),
        MOVED_THRESHOLD: (report.threshold_validation, report.threshold_test),
    }
    return {title: (validation, test) for title, (validation, test) in titled.items() if test}


def accuracy_table(report: Report, *, baseline_intervals: bool = True) -> Table:
    shown = models(report)
    headers = ["Group", "Rows", *(shown if report.ordinary_test else ["Accuracy"])]
    weights = report.weights.by_name() if report.weights else {}
    with_loss = not report.ordinary_test and report.test.loss is not None
    rows = []
    for place in worst_first(list(shown.values())):
        group = report.test.groups[place]
        row = [Cell(group.name), Cell(f"{group.count:,}")]
        for model in shown.values():
            cell = _rate(model.groups[place], "accuracy")
            if not baseline_intervals and model is not report.test:
                cell = Cell(cell.text)
            row.append(cell._replace(worst=group.name == model.worst_group))
        if with_loss:
            row.append(number(group.loss, group.loss_interval))
        if weights:
            row.append(_percent(weights.get(group.name)))
        rows.append(row)
    return Table(headers + ["Log loss"] * with_loss + ["Hedge weight"] * bool(weights), rows)


def overall_table(report: Report, *, baseline_intervals: bool = True) -> Table:
    shown = models(report)
    rows = []
    for title, name, spell in (
        ("Worst-group accuracy", "worst_group_accuracy", _percent),
        ("Overall accuracy", "accuracy", _percent),
        ("Mean of group accuracies", "mean_group_accuracy", _percent),
        ("Demographic-parity difference", "demographic_parity_difference", _difference),
        ("Equalized-odds difference", "equalized_odds_difference", _difference),
    ):
        values = [getattr(model, name) for model in shown.values()]
        if None not in values:
            change = [Cell(f"{points(values[-1] - values[-2])} pt")] if len(values) > 1 else []
            cells = [
                spell(value)._replace(interval=_ends(getattr(model, f"{name}_interval", None)))
                if baseline_intervals or model is report.test
                else spell(value)
                for value, model in zip(values, shown.values(), strict=True)
            ]
            rows.append([Cell(title), *cells, *change])
    if costs := list(report.mean_costs.values()):
        change = [Cell(f"{costs[-1] - costs[-2]:+z.3f}")] if len(costs) > 1 else []
        rows.insert(2, [Cell("Mean cost of a row"), *(number(c, None) for c in costs), *change])
    return Table(["", *shown] + ["Change"] * (len(shown) > 1), rows)


def rates_table(metrics: GroupMetrics) -> Table | None:
    """Error rates of the groups as they were before any crossing with the label."""
    if metrics.positive_label is None:
        return None
    measures = ("true_positive_rate", "false_positive_rate", "selection_rate")
    groups = [group for group in metrics.uncrossed_groups if group.count]
    groups = groups or [metrics.groups[place] for place in worst_first([metrics])]
    return Table(
        ["Group", "True-positive rate", "False-positive rate", "Selection rate"],
        [[Cell(group.name), *(_rate(group, measure) for measure in measures)] for group in groups],
    )


def ranking_table(metrics: GroupMetrics) -> Table | None:
    """AUROC and, of probabilities, calibration: for the groups before crossing with the label."""
    if metrics.auroc is None:
        return None
    measures = {
        "Base rate": "base_rate",
        "Mean probability": "mean_probability",
        "Calibration error": "calibration_error",
    }
    if metrics.calibration_error is None:
        measures = {"Base rate": "base_rate"}
    groups = [group for group in metrics.uncrossed_groups or metrics.groups if group.count]
    rows = [
        [Cell(group.name), number(group.auroc, group.auroc_interval)]
        + [_percent(getattr(group, measure)) for measure in measures.values()]
        for group in sorted(groups, key=lambda group: (group.auroc is None, group.auroc))
    ]
    return Table(["Group", "AUROC", *measures], rows)


def subgroups_table(search: SubgroupSearch) -> Table:
    rows = [
        [
            *(Cell(each.rule), Cell(f"{each.count:,}"), _percent(each.share)),
            _percent(each.accuracy)._replace(interval=_ends(each.accuracy_interval)),
            _percent(each.accuracy_elsewhere),
        ]
        for each in search.found
    ]
    return Table(["Subgroup", "Rows", "Share", "Accuracy", "Elsewhere"], rows)


def tradeoff_table(report: Report) -> Table:
    headers = ["Validation overall", "Validation worst group", "Test overall", "Test worst group"]
    rows = [
        [Cell(f"{point.tradeoff:.3g}" + " (chosen)" * (point.tradeoff == report.tradeoff))]
        + [
            _percent(value)
            for scores in (point.validation, point.test)
            for value in (scores.accuracy, scores.worst_group_accuracy)
        ]
        for point in sorted(report.tradeoff_curve, key=lambda point: point.tradeoff)
    ]
    return Table(["Trade-off", *headers], rows)


def update_table(update: FileUpdate) -> Table:
    """The groups on one later file, those furthest below their promise first."""
    groups = sorted(
        update.groups, key=lambda g: 1 if g.accuracy is None else g.accuracy - g.promised
    )
    rows = [
        [
            Cell(group.name),
            Cell(f"{group.rows:,}"),
            Cell(_percent(group.accuracy).text, _ends(group.interval)),
            _percent(group.promised),
            _difference(group.smallest_fall),
            _percent(group.weight),
        ]
        for group in groups
    ]
    headers = ["Group", "Rows", "Accuracy", "Promised", "Fall for an alert", "Hedge weight"]
    return Table(headers, rows)


def stream_requirements_table(history: UpdateHistory) -> Table:
    rows = [
        [
            Cell(each.requirement),
            number(each.value, each.interval),
            Cell("yes" if each.met else "no"),
        ]
        for each in history.requirements
    ]
    return Table(["Requirement", "Since the fit", "Met"], rows)


def _percent(value: float | None) -> Cell:
    return Cell(UNDEFINED if value is None else f"{value:.1%}")


def _difference(value: float | None) -> Cell:
    return Cell(UNDEFINED if value is None else f"{100 * value:.1f} pt")


def number(value: float | None, interval: Interval | None) -> Cell:
    ends = f"({interval[0]:.3f}-{interval[1]:.3f})" if interval else ""
    return Cell(UNDEFINED if value is None else f"{value:.3f}", ends)


def _rate(group: GroupResult, measure: str) -> Cell:
    interval = getattr(group, f"{measure}_interval")
    return Cell(_percent(getattr(group, measure)).text, _ends(interval))


def _ends(interval: Interval | None) -> str:
    ends = "(" + "-".join(f"{100 * end:.1f}" for end in interval) + ")" if interval else ""
    return ends.replace("100.0", "100")

"""What a report says of requirements and costs."""

from collections.abc import Iterator

from fairminmax._support.text import listed
from fairminmax.decision.requirement import Requirement
from fairminmax.reporting.report import Report
from fairminmax.reporting.report_sections import RequirementResult
from fairminmax.reporting.tables import UNDEFINED, Cell, Table, models, number


def table(report: Report) -> Table:
    """Each requirement's figure in the units of its bound and, after training, its price."""
    rows = []
    for each in report.requirements:
        row = [Cell(each.requirement), number(each.value, each.interval)]
        row.append(Cell(_verdict(each)))
        if report.ordinary_test:
            prices = each.accuracy_price, each.worst_group_price
            row.append(number(each.held_out_value, None))
            row += [Cell(UNDEFINED if p is None else f"{100 * p:z.1f} pt") for p in prices]
        rows.append(row)
    if not report.ordinary_test:
        return Table(["Requirement", "Value", "Met"], rows)
    headers = ["Requirement", "Test rows", "Met", "Held-out rows", "Price overall", "Price, worst"]
    return Table(headers, rows)


def _verdict(result: RequirementResult) -> str:
    is_met = Requirement.parse(result.requirement).is_met
    is_close = result.interval and is_met(result.interval[0]) != is_met(result.interval[1])
    return ("yes" if result.met else "no") + "?" * bool(is_close)


def notes(report: Report) -> Iterator[str]:
    """How to read the table, and what it does not show."""
    results, test = report.requirements, report.test
    figures = [Requirement.parse(each.requirement).figure for each in results]
    if any(_verdict(each).endswith("?") for each in results):
        yield (
            "A question mark means that the 95% interval holds the bound, so more rows could give "
            "the other answer."
        )
    if any(each.value is None for each in results):
        yield (
            "A figure that is n/a cannot be measured, for want of two groups or of the rows that "
            "it is a share of, and counts as not met."
        )
    if test.positive_label is not None and any(each.needs_positive for each in figures):
        yield f'Rates refer to "{test.positive_label}".'
    small = test.not_compared * any(each.over == "groups" for each in figures)
    small += test.passed_over * any(each.over == "cells" for each in figures)
    if small:
        yield f"These groups are too small to count: {listed([*dict.fromkeys(small)], 10)}."
    if report.ordinary_test:
        yield from _training_notes(report)
    yield "These are measurements on this data. They do not show compliance with any law."


def _training_notes(report: Report) -> Iterator[str]:
    yield (
        "A requirement's price is the accuracy that it costs on held-out rows, overall and in the "
        "worst group, while the others stay in force."
    )
    if report.confidence is None:
        yield (
            "The model was made to meet the requirements on held-out rows. On new rows a figure "
            "varies, and a gap between groups is usually wider; --confidence 0.95 leaves a margin."
        )
    else:
        yield (
            f"The model leaves a margin, so that the requirements hold on the population in about "
            f"{report.confidence:.0%} of fits. A gap between groups is still usually wider on a "
            "sample of new rows than on the held-out rows."
        )
    requirements = [Requirement.parse(each.requirement) for each in report.requirements]
    gaps = any(each.figure.over != "overall" for each in requirements)
    yield (
        "The ordinary model is the most accurate one that is held to the same requirements. The "
        "moved threshold is held to "
        + ("those over all rows, since one threshold cannot close a gap." if gaps else "them too.")
    )
    for title, metrics in list(models(report).items())[:-1]:
        missed = [
            f"{each} ({number(getattr(metrics, each.name), None).text})"
            for each in requirements
            if not each.is_met(getattr(metrics, each.name))
        ]
        if missed:
            yield f"On the test rows, the {title.lower()} model misses {listed(missed)}."


def costs_sentence(report: Report) -> str:
    """What the mistakes were said to cost."""
    said = [f'answering "{c.answer}" for "{c.truth}" costs {c.cost:g}' for c in report.costs]
    return (
        f"All the models were given the same costs: {listed(said, 10)}. Any other mistake costs 1."
    )

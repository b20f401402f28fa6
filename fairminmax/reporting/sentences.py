"""The sentences that the terminal and the page both set beside a report's tables."""

import math
from collections.abc import Iterator

from fairminmax._support.text import listed
from fairminmax.evaluation.comparison import Comparison
from fairminmax.evaluation.solver.logistic_problem import Certificate
from fairminmax.evaluation.subgroups.finding import SubgroupSearch
from fairminmax.reporting.report import Report


def points(change: float) -> str:
    """A difference of two fractions, in percentage points."""
    return f"{100 * change:+z.1f}"


def about_rows(report: Report) -> Iterator[str]:
    """How the rows were split, and what the intervals count."""
    yield from filter(None, (report.data.split, report.data.saved_model))
    if (subjects := report.test.subjects) is not None and subjects < report.test.count:
        yield (
            f"The intervals allow for the {report.test.count:,} rows coming from {subjects:,} "
            "subjects or originals, whose own rows may be alike."
        )


def search_method(search: SubgroupSearch) -> str:
    """What was searched, and what a finding or the lack of one means."""
    return (
        f"Rules of one or two columns were sought in {search.searched_rows:,} rows, and are "
        f"measured on {search.measured_rows:,} others. A model with even errors shows a subgroup "
        "in under 5% of audits, and a small or mild one may be missed. The columns searched: "
        f"{listed(search.columns, 12) or 'none has values that many rows share'}."
    )


def comparisons(report: Report) -> Iterator[str]:
    """For each baseline, whether the min-max model differs from it by more than chance."""
    for baseline, comparison in (
        ("the moved threshold", report.threshold_comparison),
        ("the ordinary model", report.comparison),
    ):
        if comparison:
            yield _noise(comparison, baseline)


def _noise(comparison: Comparison, baseline: str) -> str:
    def change(estimate: float, interval: tuple[float, float]) -> str:
        return f"{points(estimate)} points (95% interval {' to '.join(map(points, interval))})"

    verdict = {
        "better": "the gain is larger than the noise",
        "worse": "the min-max model does worse, by more than the noise",
        "unclear": "the difference is within the noise",
    }[comparison.verdict]
    return (
        f"Against {baseline}, {verdict}: worst-group accuracy changes by "
        f"{change(comparison.worst_group_gain, comparison.worst_group_gain_interval)}, and overall "
        f"accuracy by {change(comparison.accuracy_change, comparison.accuracy_change_interval)}."
    )


def certificate(found: Certificate, report: Report) -> str:
    """What the certificate proves, and what it does not."""
    certified = report.certificate_tradeoff
    tradeoff = report.tradeoff if certified is None else certified
    loss = "worst-group training loss"
    if tradeoff < 1:
        loss = f"blended training loss ({tradeoff:g} x worst group + {1 - tradeoff:g} x mean)"
    # Each bound is rounded in the direction that keeps its claim true.
    floor, gap = math.floor(found.lower_bound * 1e4) / 1e4, math.ceil(found.gap * 1e4) / 1e4
    parts = [
        f"No model of this kind has a {loss} below {floor:.4f}. This model's is "
        f"{found.model_loss:.4f}, at most {gap:.4f} above the best possible. Both figures are log "
        "losses on the training rows plus the ridge term, a penalty on large coefficients.",
        report.certificate_scope or "They say nothing about accuracy on new rows.",
    ]
    # The default model's head follows the loss alone; its decision follows the errors.
    settings = report.settings
    if settings.get("signal") == "error" and settings.get("model") != "auto" and tradeoff > 0:
        parts.append("Training may have given up some loss on purpose, to even out error rates.")
    return " ".join(filter(None, parts))

"""All that a run or an audit found, and its form as `report.json`."""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, get_type_hints

from fairminmax._support.files import atomic_file
from fairminmax._support.format_versions import check_format_version
from fairminmax._support.records import from_plain, to_plain
from fairminmax._support.text import listed
from fairminmax._version import __version__
from fairminmax.errors import InputError
from fairminmax.evaluation.comparison import Comparison
from fairminmax.evaluation.group_results import GroupMetrics
from fairminmax.evaluation.solver.logistic_problem import Certificate
from fairminmax.evaluation.subgroups.finding import SubgroupSearch
from fairminmax.reporting import findings
from fairminmax.reporting.report_sections import (
    ColumnNote,
    Cost,
    DataDescription,
    HedgeWeights,
    RequirementResult,
    TradeoffPoint,
)
from fairminmax.reporting.updates import UpdateHistory, if_updated

FORMAT_VERSION = 1


@dataclass(frozen=True, kw_only=True, repr=False)
class Report:
    """What `print_report`, `write_html` and `write_json` present.

    An audit needs `data` and `test` alone. With `ordinary_test` it is a training report, which
    sets the models side by side. Whatever else is left out is not shown.

    Attributes:
        data: Where the rows came from.
        test: The min-max model's metrics on the test rows, or the audited model's.
        ordinary_test: The ordinary (mean-loss) model's, on the same rows and groups.
        threshold_test: The ordinary model's after its decision threshold (with more classes, an
            offset for each) was moved to suit the worst group. It needs `ordinary_test`.
        training: The min-max model's on the rows that it was fitted on.
        validation: The min-max model's on the held-out rows that its choices were made on.
        ordinary_validation: The ordinary model's on held-out rows, for the trade-off picture.
        threshold_validation: The same with the threshold moved.
        comparison: `compare_predictions` of the ordinary and the min-max model on the test rows.
        threshold_comparison: The same for the moved threshold and the min-max model.
        weights: The Hedge weights.
        certificate: The min-max model's, from `LogisticProblem.certify`.
        certificate_scope: A sentence on what the certificate covers and which groups it leaves out.
        certificate_tradeoff: The trade-off of the loss that was certified, if not `tradeoff`.
        tradeoff: The model's place between the plain mean (0) and full min-max (1).
        tradeoff_curve: Models from the plain mean to full min-max.
        tradeoff_note: A sentence on how to get the model of another point of the curve.
        requirements: Each requirement's figure on the test rows, and its price.
        confidence: The chance with which they were to hold on the population.
        costs: The mistakes that do not cost 1.
        mean_costs: With costs, that of a test row for the "ordinary", "moved threshold" and
            "min-max" model.
        subgroups: What the search for badly served subgroups found.
        updated_test: With a split by time, the min-max model's on the test rows if it had been
            updated along them.
        updates: What `fairminmax update` has found since.
        columns: What was done to each column.
        settings: The run's options. What JSON cannot hold is kept as text.
        extra_warnings: Sentences to show beside the warnings that follow from the figures.
        package_version: The release of fairminmax that made the report.

    >>> from fairminmax.evaluation import group_metrics
    >>> metrics = group_metrics([1, 0, 1, 0], [1, 0, 0, 0], ["a", "a", "b", "b"])
    >>> Report(data=DataDescription("loans.csv", "repaid", ["region"]), test=metrics).summary
    'The model serves "b" worst, at 50.0% accuracy against 75.0% over all 4 rows.'
    """

    data: DataDescription
    test: GroupMetrics
    ordinary_test: GroupMetrics | None = None
    threshold_test: GroupMetrics | None = None
    training: GroupMetrics | None = None
    validation: GroupMetrics | None = None
    ordinary_validation: GroupMetrics | None = None
    threshold_validation: GroupMetrics | None = None
    comparison: Comparison | None = None
    threshold_comparison: Comparison | None = None
    weights: HedgeWeights | None = None
    certificate: Certificate | None = None
    certificate_scope: str = ""
    certificate_tradeoff: float | None = None
    tradeoff: float = 1.0
    tradeoff_curve: Sequence[TradeoffPoint] = ()
    tradeoff_note: str = ""
    requirements: Sequence[RequirementResult] = ()
    confidence: float | None = None
    costs: Sequence[Cost] = ()
    mean_costs: Mapping[str, float] = field(default_factory=dict)
    subgroups: SubgroupSearch | None = None
    updated_test: GroupMetrics | None = None
    updates: UpdateHistory | None = None
    columns: Sequence[ColumnNote] = ()
    settings: Mapping[str, Any] = field(default_factory=dict)
    extra_warnings: Sequence[str] = ()
    package_version: str = __version__

    def __post_init__(self) -> None:
        # A report that could not be read back is refused now, and one that is read back is equal.
        for name, kind in get_type_hints(Report).items():
            object.__setattr__(self, name, from_plain(kind, to_plain(getattr(self, name)), name))
        names = self.test.group_names
        for name in ("ordinary_test", "threshold_test"):
            if (baseline := getattr(self, name)) and _sizes(baseline) != _sizes(self.test):
                raise InputError(f"Measure test and {name} on the same rows and groups.")
        if self.threshold_test and not self.ordinary_test:
            raise InputError("threshold_test is shown beside ordinary_test. Give both.")
        if self.weights and not set(self.weights.names) & set(names):
            raise InputError(
                f"The weights' groups ({listed(self.weights.names)}) are not those of the metrics "
                f"({listed(names)}). Name them alike."
            )

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"mean_costs": {}} | state)  # Earlier releases' pickles lack it.

    @property
    def summary(self) -> str:
        """The finding: what the worst group gains, at what cost, and which groups are left out."""
        return " ".join(summary_sentences(self))

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings that follow from the figures, then `extra_warnings`."""
        found: list[str | None] = [
            *findings.metrics_warnings(self.test, self.ordinary_test, self.threshold_test),
            findings.weights_warning(self.weights) if self.weights else None,
        ]
        # The default model's trees always fit their own rows better, and it decides on other rows.
        if self.training and self.validation and self.settings.get("model") != "auto":
            found.append(findings.overfitting_warning(self.training, self.validation))
        return tuple(dict.fromkeys([*filter(None, found), *self.extra_warnings]))

    def to_dict(self) -> dict[str, Any]:
        """The content of `report.json`."""
        return {
            "format_version": FORMAT_VERSION,
            "kind": "train" if self.ordinary_test else "audit",
            "summary": self.summary,
            "warnings": list(self.warnings),
            **to_plain(self),
        }

    def __repr__(self) -> str:
        return f"<Report: {self.summary!r}>"


def summary_sentences(report: Report) -> list[str]:
    """The finding in one sentence, its details, and then the groups that it does not cover."""
    test, ordinary, moved = report.test, report.ordinary_test, report.threshold_test
    comparison = report.threshold_comparison if moved else report.comparison
    found = [*findings.finding(test, ordinary, moved, comparison)]
    if report.subgroups:  # With no groups named, it is the finding.
        at = len(found) if report.data.group_columns else 0
        found.insert(at, findings.subgroups_found(report.subgroups))
    return [
        *found,
        *findings.requirements_met(report.requirements, bool(ordinary)),
        *findings.unequal_footing(report.requirements, moved),
        *([if_updated(test, report.updated_test)] if report.updated_test else []),
        *findings.groups_left_out(test, [report.training, report.validation], bool(ordinary)),
    ]


def _sizes(metrics: GroupMetrics) -> list[tuple[str, int]]:
    return [(group.name, group.count) for group in metrics.groups]


def write_json(report: Report, path: str | os.PathLike[str]) -> None:
    """Write a report as strict JSON, whole or not at all.

    Args:
        report: What a run or an audit found.
        path: The file to write. Its folder is made if need be.

    >>> import tempfile
    >>> from fairminmax.evaluation import group_metrics
    >>> metrics = group_metrics([1, 0, 1, 0], [1, 0, 0, 0], ["a", "a", "b", "b"])
    >>> report = Report(data=DataDescription("loans.csv", "repaid", ["region"]), test=metrics)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_json(report, f"{folder}/report.json")
    ...     json.loads(Path(folder, "report.json").read_text())["test"]["accuracy"]
    0.75
    """
    with atomic_file(path) as scratch:
        scratch.write_text(json.dumps(report.to_dict(), indent=1, allow_nan=False) + "\n", "ascii")


def read_report(path: str | os.PathLike[str]) -> Report:
    """Read a `report.json` of this or any earlier release.

    Args:
        path: The file, or the folder that holds it.

    >>> import tempfile
    >>> from fairminmax.evaluation import group_metrics
    >>> metrics = group_metrics([1, 0, 1, 0], [1, 0, 0, 0], ["a", "a", "b", "b"])
    >>> report = Report(data=DataDescription("loans.csv", "repaid", ["region"]), test=metrics)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_json(report, f"{folder}/report.json")
    ...     read_report(folder).test.worst_group
    'b'
    """
    path = Path(path)
    if path.is_dir():
        path /= "report.json"
    remedy = "Give the report.json that `fairminmax train` or `fairminmax audit` wrote."
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"Cannot read {path} as JSON: {error}. {remedy}") from error
    version = content.get("format_version") if isinstance(content, dict) else None
    if type(version) is not int or version < 1:
        raise InputError(f"{path} is not a report: it has no valid format_version. {remedy}")
    check_format_version(path, version, FORMAT_VERSION)
    try:
        report: Report = from_plain(Report, content, "report")
    except InputError as error:
        raise InputError(f"{path} is damaged: {str(error).rstrip('.')}. {remedy}") from error
    return report

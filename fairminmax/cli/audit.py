"""`fairminmax audit`."""

import math
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from fairminmax._support.files import staged_folder
from fairminmax.cli import options, output
from fairminmax.errors import InputError


def audit(
    file: Annotated[Path, Argument(metavar="FILE", help="A table of labels and predictions.")],
    target: Annotated[str, Option(metavar="COLUMN", help="The true labels.")],
    prediction: Annotated[
        str | None,
        Option(
            metavar="COLUMN",
            help="The predicted labels. Default: probability over 0.5, or the column 'prediction'.",
        ),
    ] = None,
    probability: Annotated[
        str | None,
        Option(
            metavar="COLUMN",
            help="The positive class's probability or, if called probability_CLASS, that class's.",
        ),
    ] = None,
    score: Annotated[
        str | None,
        Option(metavar="COLUMN", help="Any score that is higher for the positive class."),
    ] = None,
    threshold: Annotated[
        float | None,
        Option(metavar="X", help="The least score, or probability, that predicts its class."),
    ] = None,
    weight: Annotated[
        str | None, Option(metavar="COLUMN", help="Each row's weight, such as a survey weight.")
    ] = None,
    subject: Annotated[
        str | None,
        Option(metavar="COLUMN", help="Whose row each is, so that intervals count subjects."),
    ] = None,
    positive_label: options.PositiveLabel = None,
    require: options.Requirements = None,
    find_groups: Annotated[
        bool,
        Option("--find-groups", help="Search the other columns for the worst-served subgroups."),
    ] = False,
    drop: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="A column not to search. Repeatable.")
    ] = None,
    group: options.Groups = None,
    cut: options.Cuts = None,
    maps: options.Maps = None,
    by_label: options.ByLabel = True,
    overlap: options.Overlap = False,
    group_separator: options.GroupSeparator = None,
    min_count: Annotated[
        int | None,
        Option(
            min=1,
            metavar="N",
            help="Rows that a group needs to count as the worst. Default: 10, or 5% of a class.",
        ),
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="A folder for report.html and report.json.")
    ] = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
    encoding: options.Encoding = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    header_row: options.HeaderRow = None,
    date_order: options.DateOrder = None,
    latest_year: options.LatestYear = None,
    categorical: options.Categorical = None,
    numeric: options.Numeric = None,
    missing: options.Missing = None,
    blank_label: options.BlankLabel = None,
) -> None:
    """Measure how well any model's predictions serve each group.

    The exit status is 3 if a requirement is not met.

    \b
    Examples:
      fairminmax audit scored.csv --target repaid --prediction approved --group sex --out audit
      fairminmax audit scored.csv --target repaid --probability chance --group age --cut age=25
      fairminmax audit scored.csv --target repaid --score points --threshold 600 --group sex
      fairminmax audit scored.csv --target repaid --group sex --require 'worst_group_recall >= 0.7'
      fairminmax audit scored.csv --target repaid --find-groups
    """
    _check_outputs(prediction, probability, score, threshold)
    if drop and not find_groups:
        raise InputError("--drop keeps a column from the search. Give --find-groups too.")
    if out is not None and (out.expanduser() / "model.json").exists():
        raise InputError(f"{out} holds a training run and its report. Choose another folder.")
    staging = out and staged_folder(out, output.REPORT_FILES, overwrite, output.HOW_TO_OVERWRITE)
    with staging or nullcontext() as scratch, output.collected_warnings() as warned:
        from fairminmax.cli.audited_file import AuditedFile
        from fairminmax.decision.requirement import parse_requirements
        from fairminmax.training.workflows.audit import audit_rows

        requirements = parse_requirements(require)
        audited = AuditedFile(
            target, prediction, probability, score, threshold, weight, subject,
            group or (), cut or (), maps or (), find_groups, drop or (), blank_label,
            group_separator,
        )  # fmt: skip
        rows = audited.read(
            file,
            encoding=encoding,
            delimiter=delimiter,
            decimal=decimal,
            sheet=sheet,
            header_row=header_row,
            date_order=date_order,
            latest_year=latest_year,
            categorical=categorical,
            numeric=numeric,
            missing=missing,
        )
        report = audit_rows(
            file.name,
            rows,
            positive_label=positive_label,
            requirements=requirements,
            overlap=overlap,
            separator=group_separator,
            by_label=by_label,
            min_count=min_count or "auto",
        )
        for note in report.data.caveats:
            output.tell(f"Note: {note}")
        report = replace(
            report,
            data=replace(report.data, caveats=[*audited.notes, *report.data.caveats]),
            extra_warnings=[*audited.warnings, *report.extra_warnings, *warned],
        )
        if scratch is not None:
            output.write_report(report, scratch)
    output.show_report(report, as_json)
    if out is None:
        output.tell("Pass --out DIR to write report.html and report.json.")
    else:
        output.say(f"Report: {out / 'report.html'}", aside=as_json)
    if missed := [each.requirement for each in report.requirements if not each.met]:
        output.tell(f"Not met: {'; '.join(missed)}.")
        raise Exit(3)


def _check_outputs(
    prediction: str | None, probability: str | None, score: str | None, threshold: float | None
) -> None:
    if score and (probability or prediction):
        raise InputError(
            "--score takes the place of --prediction and --probability. Give it alone."
        )
    if threshold is not None and (prediction or not (score or probability)):
        raise InputError(
            "--threshold makes predictions from --score or --probability. Give one of those, and "
            "no --prediction."
        )
    if threshold is not None and not math.isfinite(threshold):
        raise InputError(f"--threshold must be a finite number; got {threshold}.")

"""`fairminmax audit`."""

import math
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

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
    positive_label: Annotated[
        str | None, Option(metavar="LABEL", help="Default: the last of two classes, sorted.")
    ] = None,
    group: options.Groups = None,
    cut: options.Cuts = None,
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
    numeric: options.Numeric = None,
    missing: options.Missing = None,
    blank_label: options.BlankLabel = None,
) -> None:
    """Measure how well any model's predictions serve each group.

    \b
    Examples:
      fairminmax audit scored.csv --target repaid --prediction approved --group sex --out audit
      fairminmax audit scored.csv --target repaid --probability chance --group age --cut age=25
      fairminmax audit scored.csv --target repaid --score points --threshold 600 --group sex
    """
    _check_outputs(prediction, probability, score, threshold)
    if unnamed := not (prediction or probability or score):
        prediction = "prediction"
    if out is not None and (out.expanduser() / "model.json").exists():
        raise InputError(f"{out} holds a training run and its report. Choose another folder.")
    staging = out and staged_folder(out, output.REPORT_FILES, overwrite, output.HOW_TO_OVERWRITE)
    with staging or nullcontext() as scratch, output.collected_warnings() as warned:
        from fairminmax.cli.target import as_classes, check_classes
        from fairminmax.encoders.table.cells.reading import Reading

        named = target, prediction, probability or score, weight
        grouped = *(group or ()), *(each.rpartition("=")[0] for each in cut or ())
        table = options.read_file(
            file,
            encoding=encoding,
            delimiter=delimiter,
            decimal=decimal,
            sheet=sheet,
            header_row=header_row,
            date_order=date_order,
            numeric=numeric,
            missing=missing,
            like=Reading(needed=tuple(filter(None, (*named, *grouped)))),
        )
        frame = table.frame
        if unnamed and prediction not in frame:
            raise InputError(
                "Name the model's output, with --prediction, --probability or --score."
            )
        truth, predicted, scores, weights = (
            None if name is None else frame[options.columns_named([name], frame)[0]]
            for name in named
        )
        assert truth is not None
        truth = as_classes(truth, options.cut_points(cut, frame).get(truth.name, []), blank_label)
        check_classes(truth)
        groups, cuts = options.grouping(group, cut, frame, truth.name)
        from fairminmax.groups.listed_cells import split_cells
        from fairminmax.training.workflows.audit import audit_table

        report = audit_table(
            file.name,
            truth,
            predicted,
            scores,
            split_cells(frame[groups], group_separator),
            are_probabilities=probability is not None,
            threshold=threshold,
            sample_weight=weights,
            positive_label=positive_label,
            cuts=cuts,
            overlap=overlap,
            by_label=by_label,
            min_count=min_count or "auto",
        )
        for note in report.data.caveats:
            output.tell(f"Note: {note}")
        report = replace(
            report,
            data=replace(report.data, caveats=[*table.notes, *report.data.caveats]),
            extra_warnings=[*report.extra_warnings, *warned],
        )
        if scratch is not None:
            output.write_report(report, scratch)
    output.show_report(report, as_json)
    if out is None:
        output.tell("Pass --out DIR to write report.html and report.json.")
    else:
        output.say(f"Report: {out / 'report.html'}", aside=as_json)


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

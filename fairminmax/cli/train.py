"""`fairminmax train`."""

import os
import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from fairminmax._support.files import staged_folder
from fairminmax.cli import options, output
from fairminmax.errors import InputError

_EVENTS = "tensorboard"
_MODEL_FILES = "model.json", "model.safetensors", "bundled-backbone"
_RUN_FILES = (
    *_MODEL_FILES,
    options.COLUMNS_FILE,
    *options.UPDATE_FILES,
    _EVENTS,
    *output.REPORT_FILES,
)
# It lies outside the staged files, which an interrupted run removes.
_CHECKPOINT = "fine-tuning-checkpoint"


class _Model(StrEnum):
    auto = "auto"
    linear = "linear"
    mlp = "mlp"


class _Signal(StrEnum):
    error = "error"
    loss = "loss"


class _MissingGroup(StrEnum):
    group = "group"
    unknown = "unknown"


def _column(meaning: str) -> Any:
    return Option(metavar="COLUMN", help=meaning)


def train(
    data: Annotated[str, Argument(metavar="DATA", help="A data set's name, or a table's file.")],
    out: Annotated[
        Path | None, Option(metavar="DIR", help="The run's folder. Default: runs/ and DATA's name.")
    ] = None,
    target: Annotated[str | None, _column("The column to predict.")] = None,
    group: options.Groups = None,
    cut: options.Cuts = None,
    maps: options.Maps = None,
    by_label: options.ByLabel = True,
    overlap: options.Overlap = False,
    group_separator: options.GroupSeparator = None,
    min_group_size: Annotated[
        int, Option(min=1, metavar="N", help="Training rows that a group needs for its own weight.")
    ] = 20,
    missing_group: Annotated[
        _MissingGroup | None,
        Option(
            help="Rows with no group value form a group, or are of unknown group and only teach "
            "the label. Default: group, unless no training row has one."
        ),
    ] = None,
    weight: Annotated[str | None, _column("Each row's weight, such as a survey's.")] = None,
    drop: Annotated[list[str] | None, _column("A column not to use. Repeatable.")] = None,
    groups_as_features: Annotated[
        bool, Option("--groups-as-features", help="Let the model see the group columns too.")
    ] = False,
    text: Annotated[
        list[str] | None, _column("A column of free text to learn from. Repeatable.")
    ] = None,
    image: Annotated[str | None, _column("A column of image paths, relative to the table.")] = None,
    backbone: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="The pretrained network for --text or --image: a Hugging Face, timm or "
            "torchvision name, a folder, or ngrams. For both, give text=NAME and image=NAME.",
        ),
    ] = None,
    ngrams: Annotated[
        bool, Option(help="Learn from --text's n-grams too, beside the backbone's features.")
    ] = True,
    max_tokens: Annotated[
        int | None,
        Option(min=1, metavar="N", help="Tokens of --text to read. Default: the backbone's limit."),
    ] = None,
    device: options.Device = None,
    bundle: Annotated[
        bool, Option("--bundle", help="Store the backbone with the model, for use with no network.")
    ] = False,
    fine_tune: Annotated[
        bool, Option("--fine-tune", help="Train the backbone too. It resumes if interrupted.")
    ] = False,
    split_by: Annotated[str | None, _column("Keep rows with the same id together.")] = None,
    split_time: Annotated[str | None, _column("Test on the latest fifth of the rows.")] = None,
    split_column: Annotated[str | None, _column("Your own split: train/val/test or 0/1/2.")] = None,
    test: Annotated[Path | None, Option(metavar="FILE", help="Test on this table.")] = None,
    fit_on_validation: Annotated[
        bool, Option("--fit-on-validation", help="Fit on --split-column's validation rows too.")
    ] = False,
    folds: Annotated[
        int | None,
        Option(
            min=1,
            metavar="N",
            help="Cross-validate in N folds; 1 tests on a fifth of the rows. Default: 5 if a "
            "group would otherwise have few test rows, else 1.",
        ),
    ] = None,
    model: Annotated[
        _Model, Option(help="auto blends boosted trees and a linear model.")
    ] = _Model.auto,
    tradeoff: Annotated[
        str,
        Option(
            metavar="X",
            help="From 0, the plain mean, to 1, the worst group alone. auto takes the most "
            "accurate model whose worst group is within about a point of the best.",
        ),
    ] = "auto",
    tradeoff_curve: Annotated[
        bool,
        Option("--tradeoff-curve", help="Train a linear model or MLP anew for each point of it."),
    ] = False,
    require: options.Requirements = None,
    confidence: Annotated[
        float | None,
        Option(metavar="X", help="The chance, such as 0.95, that --require holds on new people."),
    ] = None,
    cost: Annotated[
        list[str] | None,
        Option(
            metavar="TRUE:ANSWER=X",
            help="The cost of a mistake, such as yes:no=5 for a missed yes. Others cost 1. "
            "Repeatable.",
        ),
    ] = None,
    positive_label: options.PositiveLabel = None,
    refit: Annotated[
        bool, Option("--refit", help="After the test, fit the model to save on all rows.")
    ] = False,
    signal: Annotated[
        _Signal, Option(help="Whether the groups' weights finally follow error rates or losses.")
    ] = _Signal.error,
    ridge: Annotated[
        float | None,
        Option(min=0, metavar="X", help="The penalty on large coefficients. Default: chosen."),
    ] = None,
    max_steps: Annotated[
        int | None, Option(min=1, metavar="N", help="Default: from the number of rows.")
    ] = None,
    seed: Annotated[
        int, Option(min=0, max=2**32 - 1, metavar="N", help="Seeds the split and training.")
    ] = 0,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
    data_path: options.DataPath = None,
    encoding: options.Encoding = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    header_row: options.HeaderRow = None,
    date_order: options.DateOrder = None,
    categorical: options.Categorical = None,
    numeric: options.Numeric = None,
    missing: options.Missing = None,
    latest_year: options.LatestYear = None,
    blank_label: options.BlankLabel = None,
) -> None:
    """Train a min-max model, and compare it with an ordinary one and a moved threshold.

    DIR gets the min-max model, report.html, report.json and TensorBoard events.

    \b
    Examples:
      fairminmax train adult --out runs/adult
      fairminmax train loans.xlsx --target repaid --group age --cut age=25 --out runs/loans
      fairminmax train visits.csv --target readmitted --group race --split-by patient
      fairminmax train tweets.csv --target label --group language --text text --split-column split
    """
    out = (out or Path("runs", Path(data).name.split(".")[0] or "table")).expanduser()
    chosen_tradeoff = _tradeoff(tradeoff)
    for_backbones = {"--fine-tune": fine_tune, "--backbone": backbone, "--bundle": bundle}
    for_backbones["--device"] = device not in (None, "cpu")
    if not (text or image) and (flag := next(filter(for_backbones.get, for_backbones), None)):
        raise InputError(f"{flag} is for text or images. Name their column with --text or --image.")
    again = {"--tradeoff-curve": tradeoff_curve and model != _Model.auto, "--refit": refit}
    for flag in (flag for flag, is_given in again.items() if is_given and fine_tune):
        if os.environ.get("WORLD_SIZE", "1") != "1":
            raise InputError(
                f"{flag} fine-tunes again, which several processes cannot share. Leave it out, or "
                "run on one process."
            )
    # Under torchrun, the other processes only share in the fine-tuning.
    is_first = output.is_first_process()
    if not is_first and not fine_tune:
        return
    staging = staged_folder(out, _RUN_FILES, overwrite, output.HOW_TO_OVERWRITE)
    with (
        staging if is_first else output.silenced() as scratch,
        output.collected_warnings() as warned,
    ):
        from fairminmax._support.progress import progress_bars
        from fairminmax.cli.aim_flags import AimFlags
        from fairminmax.cli.sources import open_source
        from fairminmax.cli.split_flags import SplitFlags
        from fairminmax.cli.training_input import TrainingInput
        from fairminmax.training import MinMaxClassifier, save_model
        from fairminmax.training.workflows.table_run import train_and_report

        aims = AimFlags(require, confidence, cost, positive_label)
        split_flags = SplitFlags(
            split_by, split_column, split_time, test, folds, fit_on_validation, fine_tune
        )
        reading = {
            "encoding": encoding,
            "delimiter": delimiter,
            "decimal": decimal,
            "sheet": sheet,
            "date_order": date_order,
            "header_row": header_row,
            "categorical": categorical,
            "numeric": numeric,
            "missing": missing,
            "latest_year": latest_year,
        }
        source = open_source(
            data, target, data_path, seed, reading,
            cut=cut, blank_label=blank_label, text=text, image=image, maps=maps,
            separator=group_separator,
        )  # fmt: skip
        given = TrainingInput.read(
            source, group, cut, drop or (), groups_as_features, weight, split_flags
        )
        estimator = MinMaxClassifier(
            model.value,
            by_label=by_label,
            overlap=overlap,
            group_separator=group_separator,
            cuts=given.cuts,
            min_group_size=min_group_size,
            missing_group=missing_group.value if missing_group else given.missing_group,
            text=source.columns.text_option,
            image=source.columns.image,
            backbone=_backbone(backbone or ()),
            ngrams=ngrams,
            max_tokens=max_tokens,
            device=device,
            fine_tune=fine_tune,
            checkpoint_dir=out / _CHECKPOINT if fine_tune else None,
            tradeoff=chosen_tradeoff,
            signal=signal.value,
            ridge=ridge,
            max_steps=max_steps,
            certify=model != _Model.mlp and ridge != 0,
            log_dir=scratch and (out / _CHECKPOINT if fine_tune else scratch) / _EVENTS,
            random_state=seed,
            verbose=False,
            **aims.options(given.labels),
            **source.overrides(given.features.columns),
        )
        table = given.labelled_table(estimator)
        plan = split_flags.plan(source, table, seed)
        if scratch is None:
            table.fit(estimator, plan.split.train, plan.split.validation)
            return
        with progress_bars() as progress:
            fitted, report = train_and_report(
                estimator,
                table,
                plan,
                given.description,
                retrain_curve=tradeoff_curve,
                refit=refit,
                progress=progress,
            )
        warned[:0] = *source.warnings, *given.warnings
        caveats = [note for note in report.data.caveats if note not in warned]
        report = replace(
            report,
            data=replace(report.data, caveats=caveats),
            columns=[*report.columns, *given.column_notes],
            extra_warnings=[*report.extra_warnings, *warned],
        )
        save_model(fitted, scratch, bundle=bundle)
        given.columns.save(scratch)
        output.write_report(report, scratch)
        if fine_tune and (out / _CHECKPOINT / _EVENTS).exists():
            shutil.copytree(out / _CHECKPOINT / _EVENTS, scratch / _EVENTS)
    if fine_tune:
        shutil.rmtree(out / _CHECKPOINT, ignore_errors=True)

    output.show_report(report, as_json)
    for line in (
        f"Report:    {out / 'report.html'}",
        f"Predict:   {output.command('fairminmax')} predict {output.quoted(out)} FILE",
        f"Dashboard: {output.command('tensorboard')} --logdir {output.quoted(out)}",
        "           then open http://localhost:6006/#custom_scalars",
    ):
        output.say(line, aside=as_json)


def _backbone(flags: Sequence[str]) -> Any:
    pairs = [flag.partition("=") for flag in flags]
    if pairs and all(kind in ("text", "image") and name for kind, _, name in pairs):
        return {kind: name for kind, _, name in pairs}
    return flags[-1] if flags else None


def _tradeoff(given: str) -> Any:
    if given == "auto":
        return given
    with suppress(ValueError):
        if 0 <= float(given) <= 1:
            return float(given)
    raise InputError(f"--tradeoff takes auto or a number from 0 to 1; got {given!r}.")

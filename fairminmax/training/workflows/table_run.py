"""A whole run on a table: the min-max model, its baselines, and the report on all three."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from fairminmax.encoders.backbones.columns import named_columns
from fairminmax.encoders.table.leaks import group_leaks
from fairminmax.encoders.table.schema import NoFeaturesError
from fairminmax.errors import InputError
from fairminmax.estimator.classifier import MinMaxClassifier
from fairminmax.evaluation.group_results import GroupMetrics
from fairminmax.models import kind_of
from fairminmax.reporting.report import Report
from fairminmax.reporting.report_sections import DataDescription, HedgeWeights, TradeoffPoint
from fairminmax.training.workflows.compared_models import (
    MIN_MAX,
    MOVED_THRESHOLD,
    ORDINARY,
    TRADEOFFS,
    ComparedModels,
    Role,
    repeated_warnings_ignored,
    without_outputs,
)
from fairminmax.training.workflows.evaluation_plan import EvaluationPlan
from fairminmax.training.workflows.labelled_table import (
    NO_ROWS,
    LabelledTable,
    Predictions,
    Progress,
    Rows,
)
from fairminmax.training.workflows.requirement_results import (
    mean_cost,
    requirement_results,
    stated_costs,
)

_SHARED_BACKBONE = (
    "The baselines use the backbone that was fine-tuned for the worst group, so they show what "
    "the last step adds, and not what ordinary fine-tuning would give."
)
_NOTHING_HELD_OUT = (
    "There are too few rows to hold some out from this model, so its validation figures are those "
    "of its training rows. --model auto holds out every row in turn."
)


def train_and_report(
    estimator: MinMaxClassifier,
    table: LabelledTable,
    plan: EvaluationPlan,
    description: DataDescription,
    *,
    retrain_curve: bool,
    refit: bool = False,
    progress: Progress,
) -> tuple[MinMaxClassifier, Report]:
    """Fit the model to save, measure it and its baselines as `plan` says, and report on them.

    With `refit`, the model to save is fitted anew on all rows once the test is done.
    """
    split = plan.split
    models = ComparedModels.fit(
        estimator,
        table,
        split.train,
        split.validation,
        retrain_curve=retrain_curve,
        progress=progress,
    )
    model = models.min_max
    if plan.folds is None:
        tested = models.predict(split.test)
    else:
        tested = _cross_validate(estimator, table, plan, retrain_curve, progress)
    test = {role: table.metrics(found) for role, found in tested.items()}
    validation = {role: table.metrics(found) for role, found in models.held_out().items()}
    with repeated_warnings_ignored():
        training = table.metrics(table.predict(model, split.train))

    saved, unseen = model, len(table.labelled) - len(models.rows)
    if refit and plan.folds is None:
        with repeated_warnings_ignored():
            saved = table.fit(
                without_outputs(estimator),
                table.labelled,
                progress=lambda stage, done: progress(f"Refitting: {stage}", done),
            )
    compared = (ORDINARY, MOVED_THRESHOLD, MIN_MAX) if model.costs else ()
    is_default = estimator.model == "auto"
    return saved, Report(
        data=replace(
            description,
            rows=dict(zip(("training", "validation", "test"), map(len, split), strict=True)),
            left_out={"no label": len(table.y) - len(table.labelled), **plan.left_out},
            caveats=[*description.caveats, *model.notes_],
            split=plan.description,
            folds=plan.n_folds,
            saved_model=_saved_model(plan, unseen, len(table.labelled), refit),
            unseen_rows=0 if refit else unseen,
        ),
        test=test[MIN_MAX],
        ordinary_test=test[ORDINARY],
        threshold_test=test[MOVED_THRESHOLD],
        training=training if table.has_group(split.train).any() else None,
        validation=validation[MIN_MAX],
        ordinary_validation=validation[ORDINARY],
        threshold_validation=validation[MOVED_THRESHOLD],
        comparison=table.compare(tested[ORDINARY], tested[MIN_MAX]),
        threshold_comparison=table.compare(tested[MOVED_THRESHOLD], tested[MIN_MAX]),
        weights=_weights(model, test[MIN_MAX]),
        certificate=model.certificate_,
        certificate_scope=model.certificate_scope_ if model.certificate_ else "",
        certificate_tradeoff=1.0 if is_default or model.tradeoff == "auto" else model.tradeoff_,
        tradeoff=model.tradeoff_,
        tradeoff_curve=_curve(model.tradeoff_, validation, test),
        tradeoff_note=_tradeoff_note(model, retrain_curve),
        requirements=list(requirement_results(models, test[MIN_MAX])),
        confidence=model.confidence,
        costs=list(stated_costs(table, model)),
        mean_costs={role: mean_cost(table, model, tested[role]) for role in compared},
        updated_test=table.replayed(model, split.test) if plan.by_time else None,
        columns=model.column_notes_,
        settings=_settings(model),
        extra_warnings=[
            *_revealing_columns(estimator, table, models.rows),
            *model._fitted.decision.notes,
            *plan.warnings,
            *table.group_coder.missing_notes(),
            *[_SHARED_BACKBONE] * (is_default and estimator.fine_tune),
            *[_NOTHING_HELD_OUT] * (not is_default and not model.history_.accuracy),
        ],
    )


def _saved_model(plan: EvaluationPlan, unseen: int, labelled: int, refit: bool) -> str:
    if plan.folds is not None:
        return ""
    if refit:
        return (
            f"After the test, the saved model was fitted anew on all {labelled:,} labelled rows. "
            "The figures are those of the model that had not seen the test rows."
        )
    return (
        f"The saved model has not seen {unseen:,} of the {labelled:,} labelled rows"
        f"{', the newest among them' * plan.by_time}. With --refit, it is fitted on all after the "
        "test."
    )


def _tradeoff_note(model: MinMaxClassifier, retrain_curve: bool) -> str:
    """A point has to be the model that the user gets by asking for it, so say how to ask."""
    is_network = kind_of(model.model).trains_for_tradeoff
    if not is_network or (retrain_curve and (model.tradeoff != "auto" or model.tradeoff_ == 1)):
        return "To get another point's model, run again with its --tradeoff."
    if retrain_curve:
        return (
            "To get another point's model, run again with its --tradeoff. The chosen point is the "
            "model trained at 1, with its decision shifted."
        )
    return (
        "These points are this model with its decision shifted, as with_tradeoff gives them in "
        "Python. --tradeoff trains another model, whose figures may differ widely; "
        "--tradeoff-curve shows those."
    )


def _cross_validate(
    estimator: MinMaxClassifier,
    table: LabelledTable,
    plan: EvaluationPlan,
    retrain_curve: bool,
    progress: Progress,
) -> dict[Role, Predictions]:
    """Each fold's models make all their choices, the trade-off too, without that fold's rows."""
    rows, n_folds, by_fold = plan.split.test, plan.n_folds or 0, []
    progress("Cross-validating", 0)
    for fold in range(n_folds):
        training, test = rows[plan.folds != fold], rows[plan.folds == fold]
        with repeated_warnings_ignored():
            try:
                models = ComparedModels.fit(
                    without_outputs(estimator),
                    table,
                    training,
                    NO_ROWS,
                    retrain_curve=retrain_curve,
                )
            except InputError as error:
                raise InputError(
                    f"The model fits on all rows, but not without fold {fold + 1} of {n_folds}. "
                    f"{error} With more --folds, each fit has more rows."
                ) from error
            by_fold.append(models.predict(test))
        progress("Cross-validating", (fold + 1) / n_folds)
    return {role: Predictions.pooled([found[role] for found in by_fold]) for role in by_fold[0]}


def _curve(
    chosen: float, validation: dict[Role, GroupMetrics], test: dict[Role, GroupMetrics]
) -> list[TradeoffPoint]:
    roles: dict[float, Role] = {**{t: t for t in TRADEOFFS}, chosen: MIN_MAX}
    return [
        TradeoffPoint.from_metrics(tradeoff, validation[role], test[role])
        for tradeoff, role in sorted(roles.items())
        if role in validation
    ]


def _weights(model: MinMaxClassifier, test: GroupMetrics) -> HedgeWeights | None:
    if not set(model.group_weights_) & set(test.group_names):
        return None
    names, final = zip(*model.group_weights_.items(), strict=True)
    return HedgeWeights(names, final, model.history_.steps, model.history_.weights)


def _settings(model: MinMaxClassifier) -> dict[str, Any]:
    always = "model", "tradeoff", "signal", "by_label", "overlap", "min_group_size", "batch_size"
    if_given = "text", "image", "backbone", "fine_tune", "categorical", "numeric", "missing"
    aims = "require", "confidence", "positive_label"
    options, history = model.get_params(deep=False), model.history_
    return {
        **{name: options[name] for name in (*always, "missing_group")},
        **{name: options[name] for name in (*if_given, *aims) if options[name]},
        **({"ngrams": model.ngrams} if model.text is not None else {}),
        "tradeoff": model.tradeoff_,
        "tradeoff_chosen_by": "held-out rows" if model.tradeoff == "auto" else "the user",
        "seed": model.random_state,
        "ridge": float(f"{model.ridge_:.3g}"),
        "features": model.n_encoded_features_,
        "steps": history.steps[-1],
        "step_kept": history.steps[history.best_epoch],
    }


def _revealing_columns(
    estimator: MinMaxClassifier, table: LabelledTable, rows: Rows
) -> Iterator[str]:
    """Warn of the columns that all but give the label or the group away."""
    if (known := table.has_group(rows)).any():
        rows = rows[known]
    media = named_columns(estimator.text, estimator.image)
    if (columns := table.X.iloc[rows].drop(columns=media)).empty:
        return
    with suppress(NoFeaturesError):  # Beside a text or an image, all the others may be ids.
        yield from group_leaks(
            columns,
            table.sensitive_features.iloc[rows],
            estimator.cuts,
            categorical=estimator.categorical,
            numeric=estimator.numeric,
            missing=estimator.missing,
        )

"""What a run's requirements and costs come to, for its report."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from fairminmax.decision.requirement import Requirement, parse_requirements
from fairminmax.errors import InputError
from fairminmax.estimator.classifier import MinMaxClassifier
from fairminmax.evaluation.group_results import GroupMetrics
from fairminmax.reporting.report_sections import BoundPoint, Cost, RequirementResult
from fairminmax.training.workflows.compared_models import (
    ComparedModels,
    repeated_warnings_ignored,
)
from fairminmax.training.workflows.labelled_table import LabelledTable, Predictions

_OTHER_BOUNDS = 4


def requirement_results(models: ComparedModels, test: GroupMetrics) -> Iterator[RequirementResult]:
    """Prices and other bounds are measured on held-out rows, so that choosing spares the test."""
    requirements = parse_requirements(models.min_max.require)
    for requirement, held_out in zip(requirements, models.min_max.requirements_, strict=True):
        others = [str(each) for each in requirements if each != requirement]
        with repeated_warnings_ignored():
            curve = sorted(_curve(models, requirement, others), key=lambda point: point.bound)
        yield replace(
            RequirementResult.from_metrics(requirement, test),
            held_out_value=held_out.value,
            accuracy_price=held_out.accuracy_price,
            worst_group_price=held_out.worst_group_price,
            curve=curve,
        )


def _curve(
    models: ComparedModels, requirement: Requirement, others: Sequence[str]
) -> Iterator[BoundPoint]:
    def measured(model: MinMaxClassifier) -> GroupMetrics:
        return models.table.metrics(models.held_out_by(model))

    def point(bound: float, model: MinMaxClassifier) -> BoundPoint:
        metrics = measured(model)
        return BoundPoint(bound, metrics.accuracy, metrics.worst_group_accuracy)

    yield point(requirement.bound, models.min_max)
    with suppress(InputError):
        free = getattr(measured(models.min_max.with_requirements(others)), requirement.name)
        for bound in other_bounds(requirement, requirement.bound if free is None else free):
            bounded = str(replace(requirement, bound=bound))
            yield point(bound, models.min_max.with_requirements([*others, bounded]))


def other_bounds(requirement: Requirement, free: float) -> list[float]:
    """From loose to strict: from the figure that comes freely, to well past the bound.

    >>> other_bounds(Requirement.parse("selection_rate <= 0.1"), 0.2)
    [0.2, 0.15, 0.05]
    """
    strict, loose = sorted([requirement.bound, free], reverse=requirement.sign < 0)
    strictest = (strict + (requirement.sign < 0)) / 2
    bounds = np.linspace(loose, strictest, _OTHER_BOUNDS).round(3).tolist()
    return [bound for bound in dict.fromkeys(bounds) if bound != requirement.bound]


def stated_costs(table: LabelledTable, model: MinMaxClassifier) -> Iterator[Cost]:
    for pair, cost in (model.costs or {}).items():
        truth, answer = (table.classes.names[k] for k in table.classes.transform(list(pair)))
        yield Cost(truth, answer, float(cost))


def mean_cost(table: LabelledTable, model: MinMaxClassifier, predictions: Predictions) -> float:
    costs = 1 - np.eye(len(table.classes.classes))
    for pair, cost in (model.costs or {}).items():
        costs[tuple(table.classes.transform(list(pair)))] = cost
    rows, weights = predictions.rows, table.sample_weight
    each = costs[table.class_ids[rows], predictions.probabilities.argmax(1)]
    return float(np.average(each, weights=None if weights is None else weights[rows]))

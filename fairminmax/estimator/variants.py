"""The same fitted model with another decision."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Any

from fairminmax.decision.decide import decide
from fairminmax.decision.held_out import Evidence
from fairminmax.decision.meeting import meet
from fairminmax.decision.objective import Objective
from fairminmax.errors import InputError
from fairminmax.estimator.fitted import FittedModel
from fairminmax.estimator.updating import started


def at_tradeoff(fitted: FittedModel, tradeoff: float) -> FittedModel:
    objective = fitted.decision.objective
    if objective.is_plain:
        return plain_at(fitted, tradeoff)
    # A mixture of two rules that meet a requirement need not meet it.
    return _decided_anew(fitted, replace(objective, tradeoff=tradeoff))


def plain_at(fitted: FittedModel, tradeoff: float) -> FittedModel:
    """With no costs and no requirements. Of any updates, all but the counts and alerts is kept."""
    other = replace(fitted, decision=fitted.decision.at(tradeoff), updates=None)
    if fitted.updates is None:
        return other
    old = fitted.updates.stream
    updates = started(other, old.by_label, old.least_rows)
    updates.stream.correction = deepcopy(old.correction)
    if old.hedge and old.hedge.tradeoff and old.gains.ndim == 2:
        moved = (old.gains + 1e-12) / (fitted.decision.gains + 1e-12)
        updates.stream.gains *= moved ** (tradeoff / old.hedge.tradeoff)
    return replace(other, updates=updates)


def with_aims(fitted: FittedModel, aims: Mapping[str, Any]) -> FittedModel:
    return _decided_anew(fitted, Objective.of(fitted.coders.labels, **aims))


def with_one_threshold(fitted: FittedModel) -> FittedModel:
    decision, objective = fitted.decision, fitted.decision.objective
    fitted = replace(fitted, updates=None)
    budgets = tuple(each for each in objective.requirements if each.figure.over == "overall")
    tradeoff = 1.0 if objective.costs is None else decision.tradeoff
    objective = replace(objective, requirements=budgets, tradeoff=tradeoff)
    if objective.is_plain:
        moved = replace(decision.moved(), results=(), limits=(), notes=(), warnings=())
        return replace(
            fitted,
            decision=replace(
                moved, objective=replace(objective, tradeoff=decision.objective.tradeoff)
            ),
        )
    plain = replace(decision.at(0), objective=objective)
    return replace(fitted, decision=meet(_evidence(fitted), plain, one_threshold=True))


def _decided_anew(fitted: FittedModel, objective: Objective) -> FittedModel:
    return replace(fitted, decision=decide(_evidence(fitted), objective, fitted.decision))


def _evidence(fitted: FittedModel) -> Evidence:
    if fitted.updates is not None:
        raise InputError(
            "After partial_fit, the held-out rows no longer describe this model. Set requirements "
            "and their tradeoff before the first update, or fit it again on recent rows."
        )
    if fitted.evidence is None:
        raise InputError(
            "Costs and requirements are met on the held-out rows, which this model does not have. "
            "Save it with save_model(model, folder, keep_held_out=True), or fit it again with "
            "require and tradeoff as you want them."
        )
    return fitted.evidence

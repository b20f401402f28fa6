"""A decision that has costs or requirements: its trade-off, its prices, and what went wrong."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fairminmax._support.arrays import Ids
from fairminmax._support.text import listed
from fairminmax.decision.confidence import confident_solution, halves
from fairminmax.decision.decision import (
    CurvePoint,
    Decision,
    OwnRule,
    RequirementResult,
    decided_probabilities,
)
from fairminmax.decision.figures import ACCURACY
from fairminmax.decision.game import automatic_tradeoff
from fairminmax.decision.held_out import Evidence
from fairminmax.decision.ledger import Ledger
from fairminmax.decision.multipliers import sketch, solve
from fairminmax.decision.requirement import Requirement
from fairminmax.errors import InputError

_CURVE = (0.0, 0.35, 0.7, 0.85, 1.0)
_CURVE_ROWS = 6000
# The chance that the population's figure is worse than `Decision.limits` say.
_LIMIT_ALPHA = 0.01


def meet(evidence: Evidence, plain: Decision, one_threshold: bool = False) -> Decision:
    """`plain` within the costs and requirements of its objective, perhaps by one threshold."""
    objective, rows = plain.objective, evidence.held_out
    requirements, tradeoff = objective.requirements, objective.tradeoff
    joint = rows.joint if evidence.stratified is None else evidence.stratified
    joint = joint.sum(1, keepdims=True) if one_threshold else joint
    ledger = Ledger(
        replace(rows, joint=joint), len(evidence.group_names), objective, evidence.least_rows
    )
    uncounted = _uncounted_groups(ledger, requirements, evidence.group_names)
    is_confident = bool(objective.confidence and requirements)
    choosing, testing = halves(ledger, evidence.seed) if is_confident else (ledger, ledger)
    curve, chosen = _curve(choosing, requirements, objective.costs is not None)
    tradeoff = chosen if tradeoff is None else tradeoff

    plain_answers: Ids = decided_probabilities(rows.joint, plain.gains).argmax(1)
    may_stay = objective.costs is None and not is_confident and not one_threshold
    may_stay &= objective.tradeoff in (None, plain.tradeoff)

    def answers_under(some: Sequence[Requirement]) -> Ids:
        if may_stay and _all_met(ledger, some, plain_answers):
            return plain_answers
        return np.asarray(ledger.scores(solve(ledger, some, tradeoff).gains).argmax(1))

    if may_stay and _all_met(ledger, requirements, plain_answers):
        decision, answers = replace(plain, curve=curve), plain_answers
    else:
        found = solve(choosing, requirements, tradeoff)
        if found.excess and tradeoff:  # At the edge of what can be had, nothing is left to trade.
            found = solve(choosing, requirements, 0)
        if found.excess and (not is_confident or solve(ledger, requirements, 0).excess):
            raise InputError(_out_of_reach(ledger, requirements))
        if objective.confidence and is_confident:
            found = confident_solution(choosing, testing, objective, tradeoff, found)
        answers = ledger.scores(found.gains).argmax(1)
        weights = found.cell_weights if tradeoff else plain.rules.at(0)[1]
        own = OwnRule(found.gains, weights, rows.error_rates(answers)[1])
        decision = replace(plain, tradeoff=tradeoff, curve=curve, own=own)

    counts, results = ledger.counts(answers), []
    for each in requirements:
        without = answers_under([other for other in requirements if other != each])
        prices = np.subtract(_accuracies(ledger, without), _accuracies(ledger, answers))
        value = round(float(ledger.sets.value(each, counts)), 12)
        results.append(RequirementResult(str(each), value, each.is_met(value), *prices.tolist()))
    effective = partial(ledger.effective_rows, answers)
    limits = [ledger.sets.limit(each, counts, effective, _LIMIT_ALPHA) for each in requirements]
    lifts_at_a_cost = objective.costs is not None and tradeoff
    return replace(
        decision,
        results=tuple(results),
        limits=tuple(limits),
        notes=_added_cost(ledger, requirements, answers) if lifts_at_a_cost else (),
        warnings=(*uncounted, *_one_answer(ledger, requirements, answers, plain_answers)),
    )


def _added_cost(
    ledger: Ledger, requirements: Sequence[Requirement], answers: Ids
) -> tuple[str, ...]:
    cheapest = ledger.scores(solve(ledger, requirements, 0).gains).argmax(1)
    dearer = round(ledger.mean_cost(answers) / (ledger.mean_cost(cheapest) or 1), 2)
    if dearer <= 1:
        return ()
    return (
        f"Lifting the worst group, whose mistakes all count alike, makes the mean cost "
        f"{dearer:.2f} times the least on held-out rows. A tradeoff of 0 gives the least.",
    )


def _all_met(ledger: Ledger, requirements: Sequence[Requirement], answers: Ids) -> bool:
    counts = ledger.counts(answers)
    return all(each.is_met(float(ledger.sets.value(each, counts))) for each in requirements)


def _accuracies(ledger: Ledger, answers: Ids) -> tuple[float, float]:
    """Overall, and in the worst cell."""
    rates = ACCURACY.of(ledger.counts(answers))
    return float(rates[0]), float(np.nanmin(rates[ledger.sets.places("cells")]))


def _curve(
    ledger: Ledger, requirements: Sequence[Requirement], by_cost: bool
) -> tuple[tuple[CurvePoint, ...], float]:
    """A quick solution at a few trade-offs, and the one of them that "auto" takes."""
    some, points, merits = ledger.of_rows(ledger.rows.thinned(_CURVE_ROWS, 0)), [], []
    for tradeoff in _CURVE:
        gains = sketch(some, requirements, tradeoff).gains
        chances = decided_probabilities(ledger.rows.joint, gains)
        answers = chances.argmax(1)
        counts = ledger.counts(answers)
        loss, worst_loss = ledger.rows.losses_of(chances)
        worst = 1 - float(ledger.cell_errors(answers, counts).max())
        points.append(CurvePoint(tradeoff, float(ACCURACY.of(counts[0])), worst, loss, worst_loss))
        merits.append(points[-1]._replace(accuracy=1 - ledger.mean_cost(answers)))
    return tuple(points), automatic_tradeoff(len(ledger.costs), merits if by_cost else points)


def _uncounted_groups(
    ledger: Ledger, requirements: Sequence[Requirement], names: Sequence[str]
) -> list[str]:
    """A warning for each requirement that passes over a group. One that has too few is refused."""
    notes, sets = [], ledger.sets
    for each in (each for each in requirements if each.figure.over == "groups"):
        if not names:
            raise InputError(f"'{each}' compares groups. Give the groups, as sensitive_features.")
        counted = [sets.counted("groups", rate) for rate in each.figure.rates]
        if max(map(len, counted)) < (1 if each.figure.summary == "least" else 2):
            raise InputError(
                f"'{each}' needs groups to compare, and too few have {sets.least} held-out rows "
                "for that rate. Give more rows, merge groups, or lower min_group_size."
            )
        small = sorted(
            {int(g) for some in counted for g in np.setdiff1d(sets.places("groups"), some)}
        )
        if small:
            notes.append(
                f"In '{each}', some groups were too small to count, in one rate or all: "
                f"{listed([names[g - 1] for g in small])}. A rate needs {2 * sets.least} held-out "
                "rows, twice min_group_size. Until it has them, it may be far out of bounds."
            )
    return notes


def _out_of_reach(ledger: Ledger, requirements: Sequence[Requirement]) -> str:
    """Names the fewest requirements that clash, and how far each would have to give way."""
    clash = list(requirements)
    for each in requirements:
        rest = [other for other in clash if other != each]
        clash = rest if rest and solve(ledger, rest, 0).excess else clash
    options = []
    for each in clash:
        rest = [other for other in clash if other != each]
        # Bisect in thousandths, between the bound and one that anything meets.
        failed, met = round(1000 * each.bound), 1000 * (each.sign > 0)
        while abs(failed - met) > 1:
            middle = (failed + met) // 2
            broken = solve(ledger, [*rest, replace(each, bound=middle / 1000)], 0, False).excess
            failed, met = (middle, met) if broken else (failed, middle)
        options.append(f"'{replace(each, bound=met / 1000)}'")
    named = " and ".join(f"'{each}'" for each in clash)
    return (
        f"{named} cannot be met{' together' * (len(clash) > 1)} on the held-out rows. The nearest "
        f"that can be had is {' or '.join(options)}. Loosen the bound, or give better features."
    )


def _one_answer(
    ledger: Ledger, requirements: Sequence[Requirement], answers: Ids, plain_answers: Ids
) -> tuple[str, ...]:
    """A warning if nearly everyone gets the same answer, unless a budget asks for just that."""

    def other_answers(answers: Ids) -> float:
        return 1 - float(np.bincount(answers, ledger.weights).max())

    share = other_answers(answers)
    asked = [min(r.bound, 1 - r.bound) for r in requirements if r.name == "selection_rate"]
    usual = max(other_answers(plain_answers), other_answers(ledger.rows.class_ids))
    if share >= min(0.05, usual / 5, *(bound / 2 for bound in asked if bound)):
        return ()
    cause = " and ".join(f"'{each}'" for each in requirements) or "the costs"
    return (
        f"To meet {cause}, the model gives {1 - share:.1%} of the held-out rows the same answer, "
        "so it hardly tells people apart. Loosen that, or give better features.",
    )

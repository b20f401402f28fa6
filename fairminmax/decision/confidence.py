"""Requirements that hold on the population, by Learn then Test (Angelopoulos et al. 2021).

One part of the held-out rows gives rules from strict to loose. The other tests them in that order
and stops at the first failure, so that many tests spend no more chance of error than one.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from fairminmax.decision.ledger import Ledger
from fairminmax.decision.multipliers import Solution, sketch
from fairminmax.decision.objective import Objective
from fairminmax.decision.requirement import Requirement
from fairminmax.errors import InputError

_CHOOSING_SHARE = 0.4
# How far each rule's bounds are tightened, in widths of the test's confidence limit.
_TIGHTENINGS = (4.0, 3.0, 2.3, 1.8, 1.4, 1.1, 0.8, 0.5, 0.2)


def halves(ledger: Ledger, seed: int) -> tuple[Ledger, Ledger]:
    """The rows that choose and the rows that test. A subject is in one of them."""
    subjects = np.unique(ledger.rows.subjects, return_inverse=True)[1]
    ranks = np.random.default_rng(seed).permutation(subjects.max() + 1)
    chooses = ranks[subjects] < _CHOOSING_SHARE * len(ranks)
    if chooses.all():
        raise InputError("One subject is too few for a confidence. Give hundreds, or leave it out.")
    return ledger.of_rows(ledger.rows[chooses]), ledger.of_rows(ledger.rows[~chooses])


def confident_solution(
    choosing: Ledger, testing: Ledger, objective: Objective, tradeoff: float, loose: Solution
) -> Solution:
    """The loosest rule that passes. `loose` just meets the requirements on the choosing rows."""
    assert objective.confidence is not None
    alpha, requirements = 1 - objective.confidence, objective.requirements

    def limits(ledger: Ledger, rule: Solution, factor: float = 1) -> list[tuple[float, float]]:
        """Each requirement's figure, and its limit if there were `factor` times the rows."""
        answers = ledger.scores(rule.gains).argmax(1)
        counts, rows = ledger.counts(answers), partial(ledger.effective_rows, answers)
        return [
            (
                float(ledger.sets.value(each, counts)),
                ledger.sets.limit(each, counts, lambda rate: factor * rows(rate), alpha),
            )
            for each in requirements
        ]

    factor = len(testing.weights) / len(choosing.weights)
    widths = [np.nan_to_num(abs(a - b), nan=1) for a, b in limits(choosing, loose, factor)]
    passed = None
    for times in _TIGHTENINGS:
        strict = [_tightened(each, times * w) for each, w in zip(requirements, widths, strict=True)]
        rule = sketch(choosing, strict, tradeoff)
        # A rule that the choosing rows already expect to fail would only end the sequence.
        expected = zip(requirements, limits(choosing, rule, factor), strict=True)
        if passed is None and not all(each.is_met(limit) for each, (_, limit) in expected):
            continue
        found = zip(requirements, limits(testing, rule), strict=True)
        if not all(each.is_met(limit) for each, (_, limit) in found):
            break
        passed = rule
    if passed is None:
        raise InputError(
            _too_few_rows(objective, widths, len(choosing.weights), len(testing.weights))
        )
    return passed


def _tightened(requirement: Requirement, by: float) -> Requirement:
    """At most nine tenths of the way to the end of its scale, which only one answer meets."""
    return replace(
        requirement, bound=requirement.bound - requirement.sign * min(by, 0.9 * _room(requirement))
    )


def _room(requirement: Requirement) -> float:
    return requirement.bound if requirement.sign > 0 else 1 - requirement.bound


def _too_few_rows(objective: Objective, widths: list[float], *sizes: int) -> str:
    """A limit's width falls with the root of the rows, and should be a third of the room."""
    pairs = zip(objective.requirements, widths, strict=True)
    times, hardest = max(((3 * w / max(_room(r), 1e-3)) ** 2, str(r)) for r, w in pairs)
    needed = float(f"{sum(sizes) * max(times, 2):.2g}")
    return (
        f"{sum(sizes):,} held-out rows are too few to show '{hardest}' with a confidence of "
        f"{objective.confidence:g}. About {needed:,.0f} rows like these are needed. Give more "
        "rows, loosen the bound, raise min_group_size so that the smallest groups do not count, or "
        "leave confidence out."
    )

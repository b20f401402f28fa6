"""The one place that builds a decision."""

from dataclasses import replace

import numpy as np

from fairminmax.decision.decision import Cells, Decision, decided_probabilities
from fairminmax.decision.game import automatic_tradeoff, curve_of, leaning, moved_threshold, play
from fairminmax.decision.held_out import Evidence
from fairminmax.decision.meeting import meet
from fairminmax.decision.objective import Objective


def decide(evidence: Evidence, objective: Objective, earlier: Decision | None = None) -> Decision:
    """The decision for `objective`. An `earlier` one on the same evidence saves playing again."""
    measured = evidence.affordable(evidence.held_out)
    support = measured if evidence.support is None else evidence.affordable(evidence.support)
    if earlier is not None:
        threshold, rules = earlier.threshold_costs, earlier.rules
    elif evidence.trained is None:
        threshold = moved_threshold(support)
        rules = play(support, evidence.shares, threshold, objective.signal)
        for simpler in (threshold, evidence.own_costs) if objective.signal == "error" else ():
            if simpler is not None:
                rules = leaning(rules, simpler, support, evidence.shares)
    else:
        threshold, rules = moved_threshold(measured), evidence.trained

    is_same = earlier is not None and earlier.objective.is_plain
    curve = earlier.curve if earlier and is_same else curve_of(rules, measured)
    tradeoff, reach = objective.tradeoff, float(rules.tradeoffs[-1])
    if tradeoff is None and evidence.trained is None:
        tradeoff = automatic_tradeoff(len(threshold), curve)
        # The curve leans on what the probabilities expect. If the rows themselves show no gain, as
        # where some cell is beyond any model, no accuracy is given up.
        rows = replace(measured, composition=None)
        worst = rows.errors(np.stack([rules.at(0)[0], rules.at(tradeoff)[0]]))[1].max(1)
        tradeoff *= bool(worst[1] < worst[0])
    elif tradeoff is None and support is not measured:
        # Validation rows are few, so a point has to hold on the training rows too.
        tradeoff = automatic_tradeoff(len(threshold), curve, curve_of(rules, support))
    elif tradeoff is None:
        tradeoff = reach
    plain = Decision(rules, min(tradeoff, reach), curve, threshold, objective=objective)
    plain = replace(plain, cells=earlier.cells if earlier else _cells(evidence, plain))
    if objective.is_plain:
        rules.at(tradeoff)  # Refuses one that is out of reach.
        return plain
    return meet(evidence, plain)


def _cells(evidence: Evidence, decision: Decision) -> Cells:
    rows = evidence.held_out.thinned(50_000, evidence.seed)
    tradeoffs = np.union1d([point.tradeoff for point in decision.curve], [decision.tradeoff])
    gains = [decision.rules.at(t)[0] for t in tradeoffs] + [decision.moved().gains]
    found = [rows.error_rates(decided_probabilities(rows.joint, each).argmax(1)) for each in gains]
    errors = np.array([rates for _, rates in found])
    return Cells(
        evidence.cell_shares, evidence.shares, found[0][0], tradeoffs, errors[:-1], errors[-1]
    )

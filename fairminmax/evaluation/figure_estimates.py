"""The figures that can be required, measured on a tally, with their 95% intervals."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fairminmax.decision.figures import FIGURES, OUTCOMES, Counts, Figure, Rate, outcomes_of
from fairminmax.evaluation.alike_rows import Ids
from fairminmax.evaluation.group_means import GroupMeans
from fairminmax.evaluation.intervals import (
    Floats,
    Interval,
    gap_interval,
    minimum_interval,
    ratio_interval,
    wilson_interval,
)
from fairminmax.evaluation.tally import Tally


def rates_of(means: GroupMeans, outcomes: Ids, rate: Rate) -> tuple[Floats, Floats]:
    """The rate in each group, and how many independent rows it rests on."""
    event, among = (np.array([each in some for each in OUTCOMES])[outcomes] for some in rate)
    return (means if among.all() else means.among(among)).rates(event)


def estimate_figures(
    tally: Tally, positive: int | None, cells: GroupMeans, counted: NDArray[np.bool_]
) -> tuple[dict[str, float | None], dict[str, Interval]]:
    """Each figure's value, and the intervals that are defined.

    Args:
        tally: The rows.
        positive: The positive class. Without one, a gap is the widest that any class has.
        cells: The groups among which the worst accuracy is sought.
        counted: Which of `tally.compared` count. Groups are set against each other tag by tag.
    """
    outcomes = outcomes_of(tally.truth, tally.predictions[0], positive)
    means = {
        "overall": tally.everyone,
        "groups": tally.compared.means.only(counted),
        "cells": cells,
    }
    tags = np.flatnonzero(counted) % (len(counted) // len(tally.groups.names))
    by_outcome = sparse.csr_array(
        (tally.everyone.weights, outcomes, np.arange(len(outcomes) + 1)),
        (len(outcomes), len(OUTCOMES)),
    )
    overall, groups, worst = ((each.membership @ by_outcome).toarray() for each in means.values())
    if positive is None:
        compared = [_each_class_against_the_rest(tally, means["groups"])]
    else:
        compared = [groups[tags == tag] for tag in np.unique(tags)]
    needed = {(figure.over, rate) for figure in FIGURES.values() for rate in figure.rates}
    rates = {(over, rate): rates_of(means[over], outcomes, rate) for over, rate in needed}

    values: dict[str, float | None] = dict.fromkeys(FIGURES)
    intervals = {}
    for name, figure in FIGURES.items():
        lacks_positive = figure.needs_positive and positive is None
        if lacks_positive and figure.summary == "least":
            continue
        found = np.hstack([figure.of(Counts(overall, part, worst)) for part in compared])
        value = float((np.fmax if figure.summary == "difference" else np.fmin).reduce(found))
        if not math.isnan(value):
            values[name] = value
            if not lacks_positive:
                low, high = _interval(figure, [rates[figure.over, r] for r in figure.rates], tags)
                intervals[name] = min(low, value), max(high, value)
    return values, intervals


def _interval(figure: Figure, estimates: list[tuple[Floats, Floats]], tags: Ids) -> Interval:
    if figure.summary == "least":
        rates, sizes = np.hstack(estimates)
        rates, sizes = rates[sizes > 0], sizes[sizes > 0]
        low, high = (wilson_interval if figure.over == "overall" else minimum_interval)(
            rates, sizes
        )
        return low.item(), high.item()
    gaps = [
        (rates[chosen], sizes[chosen])
        for rates, sizes in estimates
        for tag in np.unique(tags)
        if (chosen := (tags == tag) & (sizes > 0)).sum() > 1
    ]
    if figure.summary == "difference":
        low, high = np.max([gap_interval(*gap, len(gaps)) for gap in gaps], axis=0)
    else:
        low, high = np.min([ratio_interval(*gap, len(gaps)) for gap in gaps], axis=0)
    return float(low), float(high)


def _each_class_against_the_rest(tally: Tally, means: GroupMeans) -> Floats:
    """C x G x outcomes. All that is neither of the class nor given it counts as a rejection."""
    pairs, truth, answers = means.membership.tocoo(), tally.truth, tally.predictions[0]
    shape = len(tally.classes), pairs.shape[0]

    def by_class(class_ids: Ids, weights: Floats) -> Floats:
        cells = class_ids[pairs.col] * shape[1] + pairs.row
        return np.bincount(cells, weights[pairs.col], math.prod(shape)).reshape(shape)

    def hits_misses_and_false_alarms(weights: Floats) -> list[Floats]:
        right, wrong = weights * (truth == answers), weights * (truth != answers)
        return [by_class(truth, right), by_class(truth, wrong), by_class(answers, wrong)]

    weighed = hits_misses_and_false_alarms(means.weights)
    # Counted in rows, because a difference of weighted sums may round to just above 0.
    has_others = sum(hits_misses_and_false_alarms(means.rows)) < means.counts()
    others = np.maximum(means.total_weights - sum(weighed), 0) * has_others
    return np.stack([*weighed, others, np.zeros(shape)], axis=-1)

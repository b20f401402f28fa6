"""Search on three fifths of the rows, and report only what the others bear out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fairminmax.evaluation.alike_rows import Ids
from fairminmax.evaluation.group_means import GroupMeans
from fairminmax.evaluation.intervals import Floats, Interval, exact_interval, wilson_interval
from fairminmax.evaluation.subgroups.conditions import conditions_on
from fairminmax.evaluation.subgroups.search import Mistakes, Rule, RuleSearch
from fairminmax.groups.counting import membership_matrix

# The chance of a false finding that each rule may take, the best first. They sum to under 5%.
_TAILS = 0.02, 0.01, 0.005, 0.005, 0.005
_MOST_CLASSES_ALONE = 5


@dataclass(frozen=True)
class Subgroup:
    """Rows that a model serves worse than the others, measured where the search did not look.

    Attributes:
        rule: The conditions, in words.
        count: The measured rows that meet them.
        share: Their share of all measured rows, by weight.
        accuracy: The accuracy in those rows.
        accuracy_interval: Its 95% interval.
        accuracy_elsewhere: That in all other rows, at the same mix of classes if groups are
            crossed with the label.
    """

    rule: str
    count: int
    share: float
    accuracy: float
    accuracy_interval: Interval
    accuracy_elsewhere: float


@dataclass(frozen=True)
class SubgroupSearch:
    """What `find_subgroups` looked at, and what it found, the clearest first."""

    columns: Sequence[str]
    searched_rows: int
    measured_rows: int
    found: Sequence[Subgroup]


def find_subgroups(
    columns: pd.DataFrame,
    wrong: NDArray[np.bool_],
    labels: pd.Series | None = None,
    weights: Floats | None = None,
    subjects: Ids | None = None,
) -> SubgroupSearch:
    """Search rules of one or two columns for rows in which the answers are more often `wrong`.

    Args:
        columns: Where to search.
        wrong: Whether each row's answer is a mistake.
        labels: Each row's class in words. A row is then set against others of its class, and a
            rule may name a class.
        weights: Each row's weight, above 0.
        subjects: Each row's subject, numbered from 0. A subject's rows stay on one side.

    >>> table = pd.DataFrame({"town": ["a", "b", "c"] * 200})
    >>> [each.rule for each in find_subgroups(table, table["town"].to_numpy() == "b").found]
    ['town=b']
    """
    rows = np.arange(len(wrong))
    class_ids, classes = (np.zeros_like(rows), []) if labels is None else pd.factorize(labels)
    every = Mistakes(rows, class_ids, np.ones(len(rows)) if weights is None else weights, wrong)
    owners = rows if subjects is None else subjects
    is_searched = (np.random.default_rng(0).permutation(owners.max() + 1) % 5 < 3)[owners]
    searched, measured = every[is_searched], every[~is_searched]
    conditions = [each for _, c in columns.items() for each in conditions_on(c, searched.rows)]
    alone = range(len(classes) if 1 < len(classes) <= _MOST_CLASSES_ALONE else 0)
    search = RuleSearch(conditions, searched, [None, *alone])

    found, left = [], measured
    for rule, tail in zip(iter(search.next_rule, None), _TAILS, strict=False):
        # Rows of an earlier finding are set aside, or any rule that overlaps it would pass.
        if _is_borne_out(rule, left, subjects, tail):
            words = [each.text for each in rule.conditions]
            words += [] if rule.class_id is None else [classes[rule.class_id]]
            found.append(_described(", ".join(words), rule.met(measured), measured, subjects))
            left = left[~rule.met(left)]
            search.set_aside(rule)
    used = list(dict.fromkeys(each.column for each in conditions))
    return SubgroupSearch(used, len(searched.rows), len(measured.rows), found)


def _error_rate(part: Mistakes, subjects: Ids | None) -> tuple[Floats, Floats]:
    """The rate, and how many independent rows it rests on."""
    everyone = membership_matrix(np.zeros_like(part.rows), 1)
    owners = None if subjects is None else subjects[part.rows]
    return GroupMeans.of_rows(everyone, part.weights, owners).rates(part.wrong)


def _is_borne_out(rule: Rule, part: Mistakes, subjects: Ids | None, tail: float) -> bool:
    if not (met := rule.met(part)).any():
        return False
    inside = part[met]
    expected = np.average(part.error_rates()[inside.class_ids], weights=inside.weights)
    return bool(exact_interval(*_error_rate(inside, subjects), tail)[0] > expected)


def _described(rule: str, met: NDArray[np.bool_], part: Mistakes, subjects: Ids | None) -> Subgroup:
    inside, overall = part[met], part.error_rates()
    elsewhere = part[~met].error_rates(len(overall))
    elsewhere = np.where(np.isnan(elsewhere), overall, elsewhere)  # A class may lie wholly inside.
    error, size = _error_rate(inside, subjects)
    low, high = wilson_interval(1 - error, size)
    return Subgroup(
        rule,
        len(inside.rows),
        float(inside.weights.sum() / part.weights.sum()),
        1 - error.item(),
        (low.item(), high.item()),
        1 - float(np.average(elsewhere[inside.class_ids], weights=inside.weights)),
    )

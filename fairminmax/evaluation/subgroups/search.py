"""Rules whose rows have more mistakes than their classes lead one to expect."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import rel_entr

from fairminmax.evaluation.alike_rows import Ids
from fairminmax.evaluation.intervals import Floats, ratio
from fairminmax.evaluation.subgroups.conditions import LEAST_ROWS, Condition

# Only the most telling conditions are paired, each with every other.
_ANCHORS = 100
_BLOCK = 200
_KEPT_ALONE = 20
# In units of log likelihood, what each further freedom has to earn: a second column, a second
# end to a range, and naming a class. Chance alone gives the best of many choices about this much.
_COLUMN_PRICE, _RANGE_PRICE, _CLASS_PRICE = 3.5, 1.0, 2.0


class Rule(NamedTuple):
    """Conditions on one or two columns and, unless `class_id` is None, a true class."""

    conditions: tuple[Condition, ...]
    class_id: int | None

    @property
    def price(self) -> float:
        ranges = sum(each.is_two_sided for each in self.conditions)
        price = _COLUMN_PRICE * (len(self.conditions) - 1) + _RANGE_PRICE * ranges
        return price + _CLASS_PRICE * (self.class_id is not None)

    def met(self, part: "Mistakes") -> NDArray[np.bool_]:
        met = [each.met(part.rows) for each in self.conditions]
        return np.asarray(np.all([*met, part.of_class(self.class_id)], axis=0))


@dataclass(frozen=True)
class Mistakes:
    """Some rows of a table: their positions, classes, weights and whether each answer is wrong."""

    rows: Ids
    class_ids: Ids
    weights: Floats
    wrong: NDArray[np.bool_]

    def __getitem__(self, chosen: Any) -> "Mistakes":
        return Mistakes(*(column[chosen] for column in vars(self).values()))

    def of_class(self, class_id: int | None) -> NDArray[np.bool_]:
        return np.full(len(self.rows), True) if class_id is None else self.class_ids == class_id

    def error_rates(self, n_classes: int = 0) -> Floats:
        sums = (self.weights * self.wrong, self.weights)
        return ratio(*(np.bincount(self.class_ids, each, n_classes) for each in sums))

    def sums(self) -> NDArray[np.float32]:
        """3 x N, to be summed over a rule's rows: the weight, the mistakes and those expected."""
        each = np.ones(len(self.rows)), self.wrong, self.error_rates()[self.class_ids]
        return np.asarray(
            np.array(each, dtype=float) * self.weights / self.weights.mean(), dtype=np.float32
        )


class RuleSearch:
    """Gives the best rule, then the best that is unlike it, and so on."""

    def __init__(
        self, conditions: Sequence[Condition], part: Mistakes, class_ids: Sequence[int | None]
    ) -> None:
        self._conditions, self._part, self._class_ids = conditions, part, class_ids
        coarse = [each for each in conditions if each.is_coarse]
        self._shortlist = [rule for k in class_ids for rule in _shortlist(coarse, part, k)]
        self._given: list[Rule] = []

    def next_rule(self) -> Rule | None:
        part = self._part
        while self._shortlist and len(part.rows) >= 2 * LEAST_ROWS:
            first, score = _best(self._shortlist, part)
            if score + first.price <= 0:
                break
            rule = self._refined(first, score)
            self._shortlist.remove(first)
            met = rule.met(part)
            self._shortlist = [r for r in self._shortlist if not _are_alike(r.met(part), met)]
            if not any(_are_alike(each.met(part), met) for each in self._given):
                self._given.append(rule)
                return rule
        return None

    def _refined(self, rule: Rule, score: float) -> Rule:
        """Move a cut, close a range or drop a condition, while that pays."""
        near = _neighbours(rule, self._conditions, self._class_ids)
        better, higher = _best([rule, *near], self._part)
        return self._refined(better, higher) if higher > score + 1e-3 else rule

    def set_aside(self, rule: Rule) -> None:
        """Search on without the rows of this rule."""
        self._part = self._part[~rule.met(self._part)]


def _are_alike(one: NDArray[np.bool_], other: NDArray[np.bool_]) -> bool:
    return bool(2 * np.count_nonzero(one & other) >= np.count_nonzero(one | other))


def _shortlist(conditions: Sequence[Condition], part: Mistakes, class_id: int | None) -> list[Rule]:
    part = part[part.of_class(class_id)]
    if not conditions or len(part.rows) < 2 * LEAST_ROWS:
        return []
    sums, total = part.sums(), len(part.rows)

    def summed(values: NDArray[np.float32]) -> Floats:
        blocks = (conditions[at : at + _BLOCK] for at in range(0, len(conditions), _BLOCK))
        masks = (np.array([each.met(part.rows) for each in block], np.float32) for block in blocks)
        return np.hstack([values @ mask.T for mask in masks])

    alone = _scores(summed(sums), total)
    anchors = [conditions[k] for k in np.argsort(-alone, kind="stable")[:_ANCHORS]]
    within = sums[:, None] * np.array([each.met(part.rows) for each in anchors])
    paired = _scores(summed(within.reshape(-1, total)).reshape(3, len(anchors), -1), total)
    # The best partner of each anchor, so that one strong subgroup does not fill the list.
    partners = [conditions[k] for k in paired.argmax(axis=1)]
    pairs = [
        pair for pair in zip(anchors, partners, strict=True) if pair[0].column != pair[1].column
    ]
    return [Rule(each, class_id) for each in (*zip(anchors[:_KEPT_ALONE]), *pairs)]


def _best(rules: Sequence[Rule], part: Mistakes) -> tuple[Rule, float]:
    sums = part.sums()
    totals = {k: sums[0] @ part.of_class(k) for k in {rule.class_id for rule in rules}}
    found = np.array([sums @ rule.met(part) for rule in rules]).T
    scores = _scores(found, np.array([totals[rule.class_id] for rule in rules]))
    scores -= [rule.price for rule in rules]
    return rules[int(scores.argmax())], float(scores.max())


def _scores(sums: Any, total: Any) -> Floats:
    """The log likelihood ratio of more mistakes inside than outside; 0 if there are fewer."""
    rows, wrong, expected = np.asarray(sums, dtype=float)
    surprise = rel_entr(wrong, expected) + rel_entr((rows - wrong).clip(0), rows - expected)
    is_scored = (wrong > expected) & (rows >= LEAST_ROWS) & (total - rows >= LEAST_ROWS)
    return np.where(is_scored & np.isfinite(surprise), ratio(surprise, 1 - ratio(rows, total)), 0)


def _neighbours(
    rule: Rule, conditions: Sequence[Condition], class_ids: Sequence[int | None]
) -> Iterator[Rule]:
    own = rule.conditions
    for k, condition in enumerate(own):
        others = [(each,) for each in conditions if each.column == condition.column]
        for other in [*others, ()] if len(own) > 1 else others:
            yield Rule(own[:k] + other + own[k + 1 :], rule.class_id)
    yield from (Rule(own, k) for k in class_ids)

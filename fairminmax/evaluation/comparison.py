"""Whether one model serves the worst group better than another by more than chance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from fairminmax.evaluation.evaluated_rows import EvaluatedRows
from fairminmax.evaluation.group_means import GroupMeans
from fairminmax.evaluation.intervals import TAIL, Floats, Interval, exact_interval
from fairminmax.groups.counting import MinCount
from fairminmax.groups.group_coder import MissingGroup

# Comparing with fewer of the baseline's groups can only widen the interval, and bounds the work.
_BASELINE_GROUPS = 100


@dataclass(frozen=True)
class Comparison:
    """A model minus its baseline, in fractions. `compare_predictions` makes one.

    Attributes:
        worst_group_gain: The change in worst-group accuracy, each model with its own worst group.
        worst_group_gain_interval: Its 95% interval.
        accuracy_change: The change in accuracy over all rows.
        accuracy_change_interval: Its 95% interval.
        verdict: "better" or "worse" if the gain's interval leaves out 0, otherwise "unclear".
        resamples: 0. It is more only in an older report, whose intervals came from a bootstrap.

    Examples:
        >>> compare_predictions([1, 0], [1, 1], [1, 0], ["a", "b"]).verdict  # Too few rows.
        'unclear'
    """

    worst_group_gain: float
    worst_group_gain_interval: Interval
    accuracy_change: float
    accuracy_change_interval: Interval
    verdict: Literal["better", "worse", "unclear"]
    resamples: int = 0


def compare_predictions(
    y_true: Any,
    baseline_pred: Any,
    y_pred: Any,
    groups: Any,
    *,
    classes: Any = None,
    group_names: Sequence[Any] | Mapping[str, str] | None = None,
    by_label: bool = False,
    min_count: MinCount = 1,
    resamples: int = 2000,
    seed: int = 0,
    sample_weight: Any = None,
    cuts: Mapping[str, Sequence[float]] | None = None,
    overlap: bool = False,
    missing_group: MissingGroup = "group",
    subjects: Any = None,
) -> Comparison:
    """Compare two models' predictions on the same rows.

    The intervals hold whichever group is truly the worst for either model, and also when groups
    tie. They cover the luck of which rows were tested, not that of training.

    Args:
        y_true: The true labels.
        baseline_pred: The predictions of the model to beat.
        y_pred: The predictions of the other model.
        groups: The sensitive columns, or ids, as for `group_metrics`.
        classes: Every label. By default the labels that occur.
        group_names: With these, `groups` holds integer ids or a membership matrix.
        by_label: Cross the groups with the true label.
        min_count: The rows that a group needs to count as the worst, or "auto".
        resamples: Has no effect, since the intervals need no random draws.
        seed: Has no effect either.
        sample_weight: A weight for each row. Intervals then use the effective sample size.
        cuts: Where to cut numeric columns into ranges.
        overlap: Make groups from each column alone, so that a row is in several.
        missing_group: Whether rows with a missing value form a "group", or are "unknown".
        subjects: Whose row each is. Intervals then allow for a subject's rows being alike.

    Returns:
        The gain in the worst group, the change in overall accuracy, and a verdict.

    Examples:
        >>> truth, group = [1, 0] * 100, ["a"] * 100 + ["b"] * 100
        >>> result = compare_predictions(truth, truth[:100] + [0] * 100, truth, group)
        >>> result.worst_group_gain, result.verdict
        (0.5, 'better')
    """
    tally = EvaluatedRows.read(
        y_true,
        {"baseline_pred": baseline_pred, "y_pred": y_pred},
        groups,
        classes=classes,
        group_names=group_names,
        sample_weight=sample_weight,
        cuts=cuts,
        overlap=overlap,
        missing_group=missing_group,
        subjects=subjects,
    ).tally
    before, after = (predicted == tally.truth for predicted in tally.predictions)
    means = tally.cells(by_label).means
    gain, (low, high) = worst_group_gain(means.only(tally.counted(means, min_count)), before, after)
    change, change_interval = worst_group_gain(tally.everyone, before, after)
    return Comparison(
        worst_group_gain=gain,
        worst_group_gain_interval=(low, high),
        accuracy_change=change,
        accuracy_change_interval=change_interval,
        verdict="better" if low > 0 else "worse" if high < 0 else "unclear",
    )


def worst_group_gain(
    means: GroupMeans, before: NDArray[np.bool_], after: NDArray[np.bool_]
) -> tuple[float, Interval]:
    """The gain and its interval, from whether each model got each row right."""
    old, new = _Accuracies.of(means, before), _Accuracies.of(means, after)
    covariance = new.influences @ old.influences.T
    interval = _least_gain(old, new, covariance), -_least_gain(new, old, covariance.T)
    return float(new.rates.min() - old.rates.min()), interval


@dataclass(frozen=True)
class _Accuracies:
    """One model's accuracy in each of K groups, with bounds that share the tail among the K."""

    rates: Floats
    low: Floats
    high: Floats
    influences: Any
    variances: Floats
    cautious_variances: Floats

    @classmethod
    def of(cls, means: GroupMeans, correct: NDArray[np.bool_]) -> Self:
        rates, sizes = means.rates(correct)
        influences, tail = means.influences(correct), TAIL / len(sizes)
        variances = influences.power(2).sum(axis=1)
        # Two models that agree on every row seen may still differ on unseen ones. Imagined rows on
        # which they differ weaken a positive correlation, so an interval never shrinks to a point.
        cautious = variances + ndtri(tail) ** 2 / (2 * sizes**2)
        return cls(rates, *exact_interval(rates, sizes, tail), influences, variances, cautious)


def _least_gain(old: _Accuracies, new: _Accuracies, covariance: Any) -> float:
    """A lower bound on `min_k new_k - min_j old_j`, which is `min_k max_j (new_k - old_j)`.

    Each difference gets a bound from those of its two rates, by the method of variance estimates
    recovery (MOVER). The result is too high only if one of the K bounds of the truly worst k is.
    """
    j = np.argsort(old.high, kind="stable")[:_BASELINE_GROUPS]
    covariance = covariance[:, j].toarray()
    measured = np.outer(new.variances, old.variances[j])
    cautious = np.outer(new.cautious_variances, old.cautious_variances[j])
    correlation = covariance / np.sqrt(np.where(covariance < 0, measured, cautious))

    down, up = (new.rates - new.low)[:, None], (old.high - old.rates)[j]
    margin = np.sqrt(down**2 + up**2 - 2 * correlation * down * up)
    return float((new.rates[:, None] - old.rates[j] - margin).max(axis=1).min())

"""The one rule for when a single group has taken over training."""

from collections.abc import Sequence

_NEARLY_ALL = 0.95
_REMEDY = (
    "give the optimizer `offsets` with each group's best attainable loss, or lower the "
    "`tradeoff` so that the mean over all rows counts too."
)


def dominance_warning(
    group_names: Sequence[str], weight_history: Sequence[Sequence[float]], remedy: str = _REMEDY
) -> str | None:
    """A warning if one group ends with nearly all the weight and has led for a while, else None.

    Weights that swing between groups can end at a peak, so the group must also have held more
    than half of the weight throughout the last quarter of the history.

    Args:
        group_names: the K names.
        weight_history: the K weights at each of several times, the latest last.
        remedy: the advice that ends the warning.

    Examples:
        >>> dominance_warning(["a", "b"], [[0.5, 0.5], [0.02, 0.98]])[:51]
        'One group, "b", holds nearly all the weight (98.0%)'
    """
    if len(group_names) < 2 or not len(weight_history):
        return None
    weight, leader = max((weight, index) for index, weight in enumerate(weight_history[-1]))
    last_quarter = weight_history[len(weight_history) * 3 // 4 :]
    if weight < _NEARLY_ALL or any(weights[leader] <= 0.5 for weights in last_quarter):
        return None
    return (
        f'One group, "{group_names[leader]}", holds nearly all the weight ({weight:.1%}), so the '
        "other groups are hardly being trained. If its labels are noisy or it is simply harder, "
        + remedy
    )

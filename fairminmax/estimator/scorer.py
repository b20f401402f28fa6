"""Worst-group accuracy as a scikit-learn scorer."""

import traceback
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn, Self, get_args

from sklearn import config_context
from sklearn.metrics import make_scorer

from fairminmax._support.arguments import one_of
from fairminmax._support.warning import warn
from fairminmax.errors import InputError
from fairminmax.evaluation.group_warnings import passed_over_warning
from fairminmax.evaluation.metrics import group_metrics
from fairminmax.groups.counting import MinCount, rows_needed
from fairminmax.groups.group_coder import GroupCoder, MissingGroup
from fairminmax.groups.raw_columns import groups_of_fold, warn_of_reordered_indexes

_NO_GROUPS = (
    "The scorer got no groups. Call sklearn.set_config(enable_metadata_routing=True), then "
    "search.fit(X, y, sensitive_features=groups), or "
    'cross_validate(..., params={"sensitive_features": groups}).'
)


def worst_group_scorer(
    *,
    by_label: bool = True,
    overlap: bool = False,
    cuts: Mapping[str, Sequence[float]] | None = None,
    min_count: MinCount = "auto",
    missing_group: MissingGroup = "group",
) -> Any:
    """Make a scorer that gives any classifier's accuracy in its worst group.

    With metadata routing enabled, scikit-learn hands it each fold's `sensitive_features`, and
    `sample_weight` if you pass one. A search that hands it no groups stops with an error.

    Args:
        by_label: Cross the groups with the true label.
        overlap: Make groups from each column alone, so that a row is in several.
        cuts: Where to cut numeric columns: `{"age": [25]}` gives up to 25, and over 25.
        min_count: The rows that a group needs in a fold to count as the worst. With "auto" it
            needs 10 rows, or 5% of the rows of some class, and a warning names any smaller group
            that would have lowered the score. With 1, every group counts.
        missing_group: Rows with a missing value form a "group", or their group is "unknown" and
            they are not scored.

    Returns:
        A scorer for the `scoring` argument of a search or of `cross_validate`.

    Examples:
        >>> from sklearn.dummy import DummyClassifier
        >>> X, y, sex = [[0]] * 4, [1, 1, 1, 0], ["F", "F", "M", "M"]
        >>> scorer = worst_group_scorer(by_label=False)
        >>> with config_context(enable_metadata_routing=True):
        ...     scorer(DummyClassifier().fit(X, y), X, y, sensitive_features=sex)
        0.5
    """
    # Checked here, because a search turns an error in a fold into a NaN score.
    rows_needed(min_count)
    one_of("missing_group", missing_group, get_args(MissingGroup))
    scorer = make_scorer(
        _worst_group_accuracy,
        by_label=by_label,
        overlap=overlap,
        cuts=cuts,
        min_count=min_count,
        missing_group=missing_group,
    )
    with config_context(enable_metadata_routing=True):
        return scorer.set_score_request(sensitive_features=True, sample_weight=True)


def _worst_group_accuracy(
    y_true: Any,
    y_pred: Any,
    *,
    sensitive_features: Any = None,
    sample_weight: Any = None,
    by_label: bool,
    overlap: bool,
    cuts: Mapping[str, Sequence[float]] | None,
    min_count: MinCount,
    missing_group: MissingGroup = "group",
) -> "float | _NoScore":
    if sensitive_features is None:
        if _is_scoring_a_fold():
            return _NoScore()
        raise InputError(_NO_GROUPS)
    sensitive_features = groups_of_fold(sensitive_features, y_true)
    warn_of_reordered_indexes(y=y_true, sensitive_features=sensitive_features)
    coder = GroupCoder.fit(
        sensitive_features, overlap=overlap, cuts=cuts, missing_group=missing_group
    )
    for note in coder.joined_notes("give each cell as a list, as .str.split({0}) does"):
        warn(note)
    metrics = group_metrics(
        y_true,
        y_pred,
        coder.transform(sensitive_features),
        group_names=coder.names,
        by_label=by_label,
        min_count=min_count,
        sample_weight=sample_weight,
    )
    if min_count == "auto":
        names, score = set(metrics.passed_over), metrics.worst_group_accuracy
        if worse := [g for g in metrics.groups if g.name in names and (g.accuracy or 0) < score]:
            sentence = passed_over_warning(worse, metrics[metrics.worst_group])
            warn(f"{sentence} To count every group, use worst_group_scorer(min_count=1).")
    return metrics.worst_group_accuracy


class _NoScore:
    """Raises the error once scikit-learn can no longer turn it into a NaN score.

    scikit-learn catches whatever a scorer raises, and a search then picks its first candidate. It
    does not catch its own complaint that a score is no number, for which it formats the score.
    """

    def __rmul__(self, sign: int) -> Self:
        return self

    def __str__(self) -> NoReturn:
        raise InputError(_NO_GROUPS)


def _is_scoring_a_fold() -> bool:
    return any(
        frame.f_globals.get("__name__", "").startswith("sklearn.model_selection.")
        and frame.f_code.co_name == "_score"
        for frame, _ in traceback.walk_stack(None)
    )

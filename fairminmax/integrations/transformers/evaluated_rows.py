"""The rows of one evaluation, and the figures of their groups."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor
from transformers import EvalPrediction

from fairminmax._support.warning import warn
from fairminmax.groups.counting import counted_groups
from fairminmax.integrations.group_scores import MOST_LOGGED, crossed, group_scores, memberships
from fairminmax.integrations.transformers.collator import unlisted
from fairminmax.optim._torch.names import GroupReader


class Row(NamedTuple):
    """Plain values, so that the processes can exchange them whatever went wrong on any."""

    groups: list[int] | None
    """None if the row's group is not listed."""
    sums: list[float] | None
    """As `tasks.row_sums` gives them, or None if the row was not scored."""
    class_id: int
    weight: float
    problem: str | None


def rows_of(
    group: Tensor, weight: Tensor | None, sums: Tensor | None, classes: Any, problem: str | None
) -> list[Row]:
    group, count = group.cpu(), len(group)
    if group.ndim == 1:
        groups = [[k] if k >= 0 else [] for k in group.tolist()]
    else:
        groups = [(row > 0).nonzero().flatten().tolist() for row in group]
    columns = (
        [None if bad else ids for ids, bad in zip(groups, unlisted(group).tolist(), strict=True)],
        [None] * count if sums is None else sums.tolist(),
        [0] * count if classes is None else classes.tolist(),
        [1.0] * count if weight is None else weight.tolist(),
        [problem] * count,
    )
    return [Row(*values) for values in zip(*columns, strict=True)]


@dataclass
class EvaluatedRows:
    """All processes' rows, in the order of the predictions."""

    rows: list[Row] = field(default_factory=list)
    users_scores: dict[str, float] = field(default_factory=dict)

    def membership(self, n_groups: int) -> Any:
        return memberships([row.groups or [] for row in self.rows], n_groups)

    @property
    def labelled(self) -> bool:
        return any(row.sums is not None or row.problem for row in self.rows)

    def scores(self, cells: GroupReader) -> dict[str, float]:
        """The loss and accuracy of the groups, crossed with the label if `cells` are."""
        if problem := next((row.problem for row in self.rows if row.problem), None):
            warn(f"The groups' losses and accuracies are missing from this evaluation. {problem}")
            return {}
        sums = np.array([row.sums or [0.0] * 4 for row in self.rows])
        sums *= np.array([row.weight for row in self.rows])[:, None]
        class_ids = np.array([row.class_id for row in self.rows])
        membership = self.membership(len(cells.groups))
        if cells.classes is not None:
            membership = crossed(membership, class_ids, len(cells.classes))
        return group_scores(sums, membership, class_ids, cells.group_names)

    def by_group(
        self, compute_metrics: Callable[[Any], Any], names: Sequence[str]
    ) -> Callable[[Any], Any]:
        """`compute_metrics`, which first fills `users_scores` from each group's rows."""

        def wrapped(prediction: EvalPrediction) -> Any:
            try:
                self.users_scores = self._users_scores(compute_metrics, prediction, names)
            except Exception as error:
                warn(
                    f"compute_metrics is not given for each group, as it failed on the rows of one "
                    f"with {error!r}. Pass metrics_by_group=False if it needs all the rows."
                )
            # Last, so that any file that it writes is about all the rows.
            return compute_metrics(prediction)

        return wrapped

    def _users_scores(
        self, compute_metrics: Callable[[Any], Any], prediction: Any, names: Sequence[str]
    ) -> dict[str, float]:
        if not self.rows:
            return {}
        membership = self.membership(len(names))
        counted = counted_groups(membership, np.zeros(len(self.rows), int))
        parts = {key: getattr(prediction, key) for key in ("predictions", "label_ids")}
        parts |= {key: getattr(prediction, key, None) for key in ("inputs", "losses")}
        scores, of_counted = {}, dict[str, list[float]]()
        for k, name in enumerate(names):
            if not len(rows := np.sort(membership[[k]].indices)):
                continue
            taken = {key: _taken(part, rows, len(self.rows)) for key, part in parts.items()}
            for metric, value in compute_metrics(EvalPrediction(**taken)).items():
                value = value.item() if getattr(value, "ndim", None) == 0 else value
                if not isinstance(value, Real):
                    continue
                if len(names) <= MOST_LOGGED:
                    scores[f"group_{metric}/{name}"] = float(value)
                if counted[k]:
                    of_counted.setdefault(metric, []).append(float(value))
        for metric, values in of_counted.items():
            scores[f"lowest_group_{metric}"] = float(np.min(values))
            scores[f"highest_group_{metric}"] = float(np.max(values))
        return {name: value for name, value in scores.items() if not np.isnan(value)}


def _taken(part: Any, rows: Any, n_rows: int) -> Any:
    if part is None:
        return None
    if isinstance(part, tuple):
        return tuple(_taken(each, rows, n_rows) for each in part)
    if isinstance(part, dict):
        return {key: _taken(each, rows, n_rows) for key, each in part.items()}
    if not isinstance(part, np.ndarray) or not part.ndim or len(part) < n_rows:
        raise ValueError("the predictions are not an array with an entry for each row")
    return part[rows]

"""What `partial_fit` has learned since the fit, in the user's own names."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse

from fairminmax._support.arrays import Floats
from fairminmax.decision.alerts import Alert
from fairminmax.decision.decision import Decision
from fairminmax.decision.stream import Stream
from fairminmax.estimator.coding import Coders
from fairminmax.groups.group_coder import GroupCoder
from fairminmax.groups.group_column import key_part, level_title
from fairminmax.groups.spellings import level_key
from fairminmax.models.cross_fitting.fold_models import ModelRows

if TYPE_CHECKING:
    from fairminmax.evaluation.group_results import GroupMetrics


class Promise(NamedTuple):
    """A group's accuracy on held-out rows, and the least fall from it that can raise an alert."""

    group: str
    accuracy: float
    smallest_fall: float


@dataclass
class Updates:
    """A stream, and the names of its groups.

    Attributes:
        groups: The name of each by its key: the fit's first, then later ones as they appeared.
        coder: How the sensitive columns are read; None until some have been seen.
        skipped: The rows that had no label.
        frozen_answers: How often the fitted decision gives each answer on the labelled rows.
    """

    stream: Stream
    groups: dict[str, str]
    coder: GroupCoder | None
    skipped: int
    frozen_answers: Floats

    def cell_keys(self, coders: Coders) -> dict[str, str]:
        """As `Coders.cell_keys`, for the stream's cells."""
        found, labels = {} if coders.cell_of is None else dict(coders.cell_keys), coders.labels
        groups = list(self.groups.items())
        for group, class_id in self.stream.later_cells:
            key, name = groups[group - 1]
            if class_id >= 0:
                name += f", {level_title(labels.name, labels.names[class_id])}"
                key += f"|{key_part(level_key(labels.classes[class_id]))}"
            found[name + " (new)" * (name in found)] = key
        return found

    def seen(self, coders: Coders) -> tuple[int, int, dict[str, tuple[int, int]]]:
        """The rows and the right answers so far: in all, and by cell. Weights play no part."""
        counts, cell_of = self.stream.tally.counts[0], self.stream.cell_of
        rows, right = counts.sum(2), counts.diagonal(0, 1, 2)
        by_cell = {
            name: (int(rows[cell_of == cell].sum()), int(right[cell_of == cell].sum()))
            for cell, name in enumerate(self.cell_keys(coders))
        }
        return int(rows[0].sum()), int(right[0].sum()), by_cell

    def promises(self, coders: Coders) -> tuple[Promise, ...]:
        pairs = zip(self.cell_keys(coders), self.stream.watches, strict=True)
        return tuple(
            Promise(name, 1 - watch.promised, watch.smallest_fall) for name, watch in pairs
        )

    def alerts(self, coders: Coders) -> tuple[Alert, ...]:
        pairs = zip(self.cell_keys(coders), self.stream.watches, strict=True)
        raised = [alert for name, watch in pairs if (alert := watch.alert(name))]
        return tuple(sorted(raised + self.stream.tally.broken, key=lambda alert: alert.row))

    def metrics(self, coders: Coders, decision: Decision) -> "GroupMetrics | None":
        """Of the stream's rows; None if there are none."""
        from fairminmax.evaluation.measuring import measure
        from fairminmax.evaluation.tally import Tally

        counts = self.stream.tally.counts
        if not counts[0, 0].any():
            return None
        labels, positive = coders.labels, decision.objective.positive
        tally = Tally.of_counts(
            counts[:, 1:],
            counts[:, 0],
            group_names={name: key for key, name in self.groups.items()},
            classes=labels.classes,
            label_name=labels.name,
        )
        return measure(
            tally,
            positive_label=None if positive is None else labels.classes.tolist()[positive],
            by_label=self.stream.by_label,
            min_count="auto",
        )


def correction_inputs(rows: ModelRows, joint: Floats) -> Any:
    """The encoded features, a constant, and what the model makes of the row's group and class."""
    of_classes = np.log(joint.sum(1) + 1e-6)
    own = [np.ones((len(joint), 1)), joint.sum(2), (of_classes - of_classes.mean(1)[:, None]) / 2]
    if sparse.issparse(rows.features):
        return sparse.hstack([rows.features, sparse.csr_array(np.hstack(own))], format="csr")
    return np.hstack([rows.features, *own])

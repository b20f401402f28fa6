"""A stream's history as TensorBoard events, with a run and thus a colour for each group."""

import time
from pathlib import Path

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.plugins.custom_scalar import layout_pb2

from fairminmax.reporting.tensorboard import summaries
from fairminmax.reporting.tensorboard.events import EventFile
from fairminmax.reporting.tensorboard.group_runs import MOST_GROUPS, GroupRuns
from fairminmax.reporting.updates import UpdateHistory

_CURVES = {"updates/accuracy": "Accuracy", "updates/weight": "Hedge weight"}


def write_update_curves(history: UpdateHistory, folder: Path) -> None:
    """The whole history, into a new `folder`. A step is a labelled row."""
    names = history.groups_to_draw(MOST_GROUPS)
    runs, layout = GroupRuns(str(folder), names), layout_pb2.Layout()
    category = layout.category.add(title="After deployment")
    for tag, measure in _CURVES.items():
        for chart in range(runs.charts):
            title = f"{measure} of each group, by labelled rows{', continued' * chart}"
            category.chart.add(title=title).multiline.tag.append(
                f"^{summaries.coloured_tag(tag, chart)}$"
            )
    EventFile(folder).write(
        Event(wall_time=time.time(), summary={"value": [summaries.of_layout(layout)]})
    )
    for stretch in history.stretches if names else ():
        columns = [[stretch.accuracy(name), stretch.weights.get(name)] for name in names]
        for tag, values in zip(_CURVES, np.array(columns, dtype=float).T, strict=True):
            runs.write(stretch.end, names, np.isfinite(values), {tag: values})

"""The dashboard's layout, histograms and settings, as TensorBoard's summaries."""

import html
import os
import re
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from tensorboard.compat.proto.summary_pb2 import HistogramProto, Summary
from tensorboard.plugins.custom_scalar import layout_pb2, metadata
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.plugins.text.summary_v2 import text_pb
from tensorboard.util.tensor_util import make_tensor_proto

from fairminmax._support.text import distinct_names, printable

_BUCKETS = 20
_BY_RUN = "All groups, coloured by run"
# The charts take whatever follows a "(" for the run's name, and then draw nothing more.
_LOOK_ALIKES = str.maketrans("()", "\u2768\u2769")


def tag_names(names: Iterable[str]) -> list[str]:
    """The groups' names as they can stand in a tag."""
    return [name.translate(_LOOK_ALIKES) for name in distinct_names(map(printable, names))]


def scalars(values: Mapping[str, float]) -> list[Any]:
    return [Summary.Value(tag=tag, simple_value=value) for tag, value in values.items()]


def coloured_tag(tag: str, chart: int) -> str:
    """The tag, within a group's own run, of its curve `tag` on the first or second chart."""
    return f"by_group/{tag.removeprefix('group_')}" + (f"_{chart + 1}" if chart else "")


def layout(*, regret: bool, bound: bool, few: int | None, coloured_charts: int) -> Any:
    """Charts pick their tags by pattern, so that runs with other groups share them.

    `few` is the number of groups drawn at each point, if not all of them. `coloured_charts` is the
    number of charts over which the groups' own runs are spread: 0 if there are none.
    """
    worst, heaviest = (f", {kind} {few} at a time" if few else "" for kind in ("worst", "top"))
    one_colour = {
        "group_loss": f"Loss by group{worst}",
        "group_weight": f"Hedge weight by group{heaviest or ' (sums to 1)'}",
        "group_accuracy": f"Accuracy by group{worst or ' (0 to 1)'}",
        "group_cumulative_loss": f"Cumulative loss by group{worst}",
    }

    def by_group(tag: str, measure: str) -> dict[str, list[str]]:
        if not coloured_charts:
            return {one_colour[tag]: [f"{tag}/"]}
        titles = [f"{measure} of each group", f"{measure} of each group, continued"]
        return {titles[k]: [f"{coloured_tag(tag, k)}$"] for k in range(coloured_charts)}

    sections = {
        "Groups": {
            **by_group("group_loss", "Loss"),
            **by_group("group_weight", "Hedge weight"),
            "Effective number of groups": ["hedge/effective_groups$"],
        },
        "Validation": {
            **by_group("group_accuracy", "Accuracy"),
            "Accuracy: worst group and overall": ["validation/(worst_group_)?accuracy$"],
            "Loss: worst group and overall": ["validation/(worst_group_)?loss$"],
        },
        "Min-max regret": {},
        "Cost": {
            **by_group("group_cumulative_loss", "Cumulative loss"),
            "Min-max cost (largest cumulative loss)": ["hedge/cost$"],
            "Hedge's own regret, R1": ["hedge/R1$"],
        },
    }
    if coloured_charts:
        sections[_BY_RUN] = {title: [f"{tag}/"] for tag, title in one_colour.items()}
    if regret:
        sections["Min-max regret"] = {
            "Min-max regret": ["regret/min_max$"],
            "Regret / sqrt(t)": ["regret_over_sqrt_t/min_max$"],
            "Its parts: R1 Hedge, R2 descent, R3 chance": ["hedge/R1$", "regret/R[23]"],
        }
    if bound:
        # The bound is often a hundred times the regret, and would flatten it on a shared chart.
        sections["Min-max regret"] |= {
            "Regret and its bound": ["regret/(min_max|bound)$"],
            "Regret and its bound, / sqrt(t)": ["regret_over_sqrt_t/"],
        }
    arranged = layout_pb2.Layout()
    for title, charts in sections.items():
        if not charts:
            continue
        category = arranged.category.add(title=title, closed=title in ("Cost", _BY_RUN))
        for name, patterns in charts.items():
            category.chart.add(title=name).multiline.tag.extend(f"^{each}" for each in patterns)
    return of_layout(arranged)


def of_layout(arranged: Any) -> Any:
    return Summary.Value(
        tag=metadata.CONFIG_SUMMARY_TAG,
        metadata=metadata.create_summary_metadata(),
        tensor=make_tensor_proto(arranged.SerializeToString()),
    )


def histogram(tag: str, values: ArrayLike) -> Any:
    numbers = np.asarray(values, dtype=float)
    low, high = numbers.min(), numbers.max()
    # np.histogram refuses values that differ by rounding alone, as even weights do.
    edges = np.linspace(low, high, _BUCKETS + 1)[1:]
    counts = np.bincount(np.searchsorted(edges, numbers), minlength=_BUCKETS)
    buckets = HistogramProto(
        min=low,
        max=high,
        num=len(numbers),
        sum=numbers.sum(),
        sum_squares=numbers @ numbers,
        bucket_limit=edges.tolist(),
        bucket=counts.tolist(),
    )
    return Summary.Value(tag=tag, histo=buckets)


def settings(given: Mapping[str, Any], folder: str) -> list[Any]:
    """A table for the Text tab, and a row of the HParams tab, in which runs are compared."""
    plain = {printable(str(name)): _number_or_text(value) for name, value in given.items()}
    rows = [f"| {_literal(name)} | {_literal(str(value))} |" for name, value in plain.items()]
    table = "\n".join(["| Setting | Value |", "|---|---|", *rows])
    # HParams merges the rows of one id, and different runs' folders often end alike.
    row = f"{printable(Path(folder).name)} #{zlib.crc32(os.fsencode(folder)):08x}"
    return [*text_pb("settings", table).value, *hparams_pb(plain, trial_id=row).value]


def _number_or_text(value: Any) -> float | str:
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    return value if type(value) in (bool, int, float) else printable(str(value))


def _literal(text: str) -> str:
    """Text that Markdown shows as it is."""
    return re.sub(r"[\\`*_\[\]|!]", lambda found: f"&#{ord(found[0])};", html.escape(text))

"""Figures for the report and for notebooks. None of them touches pyplot's state."""

import io
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, Literal

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from fairminmax.decision.requirement import Requirement
from fairminmax.errors import InputError
from fairminmax.evaluation.group_results import GroupMetrics
from fairminmax.reporting.report_sections import HedgeWeights, RequirementResult, TradeoffPoint
from fairminmax.reporting.tables import worst_first
from fairminmax.reporting.updates import UpdateHistory
from fairminmax.reporting.wrapping import short_name

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "osD^vPX"
_GREY = "#B8B8B8"
_WIDTH = 8.0
_WIDE_FONTS = ("Noto Sans CJK JP", "Arial Unicode MS", "Microsoft YaHei", "Malgun Gothic")


class _Picture(Figure):
    """A figure that a notebook shows even though pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def plot_group_accuracy(
    models: GroupMetrics | Mapping[str, GroupMetrics], *, max_groups: int = 40
) -> Figure:
    """Draw each group's accuracy with its 95% interval, the worst group first.

    Args:
        models: One model's `group_metrics`, or several models' by name, on the same groups.
        max_groups: The most groups to draw. Groups without rows are never drawn.

    >>> from fairminmax.evaluation import group_metrics
    >>> metrics = group_metrics([1, 0, 1, 0], [1, 0, 0, 0], ["a", "a", "b", "b"])
    >>> figure = plot_group_accuracy({"Ordinary": metrics})  # then figure.savefig("groups.png")
    """
    named = {"": models} if isinstance(models, GroupMetrics) else dict(models)
    if len({metrics.group_names for metrics in named.values()}) != 1 or max_groups < 1:
        raise InputError("Give at least one model and one group, and the same groups for each.")
    first = next(iter(named.values()))
    order = worst_first(list(named.values()))
    n_groups, order = len(order), order[:max_groups]
    labels = [f"{short_name(first.groups[k].name)}  (n = {first.groups[k].count:,})" for k in order]
    lines = max(len(label.splitlines()) for label in labels)
    row_height = (0.2 if len(order) < 12 else 0.08) + max(0.09 * len(named), 0.15 * lines, 0.18)
    figure = _Picture((_WIDTH, 1.2 + row_height * len(order)), layout="constrained")
    axes = _tidy(figure.subplots(), grid="x")
    handles, styles = [], _styles(len(named))
    for index, (metrics, (colour, marker)) in enumerate(zip(named.values(), styles, strict=True)):
        groups = [metrics.groups[place] for place in order]
        rows = np.arange(len(order)) + (index - (len(named) - 1) / 2) * 0.7 / len(named)
        ends = np.array([group.accuracy_interval or (np.nan, np.nan) for group in groups])
        axes.hlines(rows, ends[:, 0], ends[:, 1], color=colour, linewidth=1.5)
        values = np.array([group.accuracy for group in groups], dtype=float)
        handles += axes.plot(values, rows, marker, color=colour, markersize=5, clip_on=False)
    for row in range(0, len(order), 2):
        axes.axhspan(row - 0.5, row + 0.5, color="#F3F3F3", linewidth=0, zorder=0)
    axes.set_yticks(range(len(order)), labels, **_literal())
    axes.tick_params(axis="y", length=0)
    axes.tick_params(axis="x", labeltop=len(order) > 20)
    axes.set_ylim(len(order) - 0.5, -0.5)
    axes.set_xlim(max(axes.get_xlim()[0], 0), min(axes.get_xlim()[1], 1))
    _percent_ticks(axes.xaxis)
    some = f" (the worst {len(order)} of {n_groups:,} groups)"
    axes.set_xlabel("Accuracy, with 95% interval" + some * (len(order) < n_groups))
    if any(named):
        _legend(figure, handles, list(named), loc="outside upper right", ncols=min(len(named), 3))
    return figure


def plot_weights(weights: HedgeWeights) -> Figure:
    """Draw the Hedge weights over training. The seven heaviest groups are named; others are grey.

    Args:
        weights: The groups' weights, with their `steps` and `history`.

    >>> figure = plot_weights(HedgeWeights("ab", [0.3, 0.7], [0, 9], [[0.5, 0.5], [0.3, 0.7]]))
    """
    if not weights.steps:
        raise InputError("These weights have no history to plot. Give their steps and history.")
    history, steps = np.array(weights.history), np.array(weights.steps)
    order = np.argsort(-(history.mean(0) + weights.final), kind="stable")
    named, others = order[: len(_COLOURS)], order[len(_COLOURS) :]
    legend_lines = sum(
        len(short_name(weights.names[k]).splitlines()) for k in order[: len(_COLOURS) + 1]
    )
    figure = _Picture((_WIDTH, max(3.4, 0.8 + 0.16 * legend_lines)), layout="constrained")
    axes = _tidy(figure.subplots(), grid="y")
    marker = "o" if len(steps) == 1 else ""
    handles: list[Any] = [
        axes.plot(steps, history[:, k], color=colour, linewidth=1.6, marker=marker, zorder=3)[0]
        for k, colour in zip(named, _COLOURS, strict=False)
    ]
    labels = [weights.names[k] for k in named]
    if len(others):
        lines = [np.column_stack([steps, history[:, k]]) for k in others]
        handles.append(axes.add_collection(LineCollection(lines, colors=_GREY, linewidths=0.7)))
        labels.append(f"{len(others):,} others" if len(others) > 1 else weights.names[others[0]])
    axes.set(xlabel="Training step", ylabel="Share of the weight", ylim=(0, 1.05 * history.max()))
    axes.margins(x=0)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    _percent_ticks(axes.yaxis)
    _legend(figure, handles, labels, loc="outside right upper")
    return figure


def plot_tradeoff(
    points: Sequence[TradeoffPoint],
    *,
    measure: Literal["accuracy", "loss"] = "accuracy",
    chosen: float | None = None,
    baselines: Mapping[str, tuple[GroupMetrics | None, GroupMetrics]] | None = None,
) -> Figure:
    """Draw worst-group against overall accuracy along the trade-off curve.

    One panel shows the validation rows, on which a point is chosen, and one the test rows.

    Args:
        points: The curve's models.
        measure: "accuracy", or "loss" for the log loss.
        chosen: The trade-off of the point to ring.
        baselines: Other models to mark, by name: the `group_metrics` of each on the validation
            rows (or None) and on the test rows.

    >>> from fairminmax.evaluation import group_metrics
    >>> metrics = group_metrics([1, 0, 1, 0], [1, 0, 0, 0], ["a", "a", "b", "b"])
    >>> figure = plot_tradeoff([TradeoffPoint.from_metrics(1, metrics, metrics)], chosen=1)
    >>> [axes.get_title() for axes in figure.axes]
    ['Validation: choose here', 'Test']
    """
    if measure not in ("accuracy", "loss") or not points:
        raise InputError('Give at least one point, and "accuracy" or "loss" as the measure.')
    points, baselines = sorted(points, key=lambda point: point.tradeoff), baselines or {}

    def place(scores: Any) -> tuple[float, float]:
        if getattr(scores, measure) is None:
            raise InputError("These points have no loss. Measure them with probabilities.")
        return getattr(scores, measure), getattr(scores, f"worst_group_{measure}")

    height = max(3.4, 0.5 + 0.22 * (len(points) + len(baselines) + 1))
    figure = _Picture((_WIDTH, height), layout="constrained")
    panels = figure.subplots(1, 2, sharex=True, sharey=True, gridspec_kw={"wspace": 0.08})
    shades = matplotlib.colormaps["Blues"](np.linspace(0.35, 1, len(points)))
    ends = {0.0: " (plain mean)", 1.0: " (min-max)"}
    handles = {}
    titles = {"validation": "Validation: choose here", "test": "Test"}
    for panel, (axes, (split, title)) in enumerate(zip(panels, titles.items(), strict=True)):
        curve = [place(getattr(point, split)) for point in points]
        _tidy(axes, grid="both").plot(*zip(*curve, strict=True), color=_GREY)
        for point, at, shade in zip(points, curve, shades, strict=True):
            label = f"Trade-off {point.tradeoff:.3g}{ends.get(point.tradeoff, '')}"
            (handles[label],) = axes.plot(*at, "o", color=shade, markersize=6, zorder=3)
        for point, at in zip(points, curve, strict=True):
            if point.tradeoff == chosen:
                (handles[f"Chosen: {chosen:.3g}"],) = axes.plot(*at, "ko", mfc="none", ms=14)
        for name, (colour, marker) in zip(baselines, _styles(len(baselines) + 1), strict=False):
            if metrics := baselines[name][panel]:
                style = {"color": colour, "mfc": "none", "mew": 2, "ms": 9}
                (handles[name],) = axes.plot(*place(metrics), marker, **style)
        axes.set_title(title, fontsize="medium")
        axes.set_xlabel(f"Overall {measure}")
        axes.margins(0.1)
        if measure == "accuracy":
            _percent_ticks(axes.xaxis, 4)
            _percent_ticks(axes.yaxis)
    panels[0].set_ylabel(f"Worst-group {measure}")
    _legend(figure, list(handles.values()), list(handles), loc="outside right upper")
    return figure


def plot_bounds(result: RequirementResult) -> Figure:
    """Draw the held-out accuracy, overall and in the worst group, against a requirement's bound."""
    requirement, bounds = Requirement.parse(result.requirement), [p.bound for p in result.curve]
    figure = _Picture((_WIDTH, 3), layout="constrained")
    axes = _tidy(figure.subplots(), grid="y")
    lines = {"Overall": "accuracy", "Worst group": "worst_group_accuracy"}
    handles = [
        axes.plot(bounds, [getattr(p, name) for p in result.curve], color=colour, marker=marker)[0]
        for name, colour, marker in zip(lines.values(), _COLOURS, _MARKERS, strict=False)
    ]
    handles.append(axes.axvline(requirement.bound, color="black", linestyle=":"))
    axes.set_xlabel(f"The bound in {requirement.name} {requirement.direction} ...")
    axes.set_ylabel("Held-out accuracy")
    _percent_ticks(axes.yaxis)
    _legend(
        figure, handles, [*lines, f"Required: {requirement.bound:g}"], loc="outside right upper"
    )
    return figure


def plot_updates(history: UpdateHistory) -> Figure:
    """Draw the accuracy and Hedge's weight of the heaviest groups along the stream."""
    figure = _Picture((_WIDTH, 4.6), layout="constrained")
    above, below = (_tidy(axes, grid="y") for axes in figure.subplots(2, sharex=True))
    names, ends = history.groups_to_draw(len(_COLOURS)), [each.end for each in history.stretches]
    handles = []
    for name, colour in zip(names, _COLOURS, strict=False):
        accuracies = np.array([each.accuracy(name) for each in history.stretches], dtype=float)
        weights = [each.weights.get(name, np.nan) for each in history.stretches]
        handles += above.plot(ends, accuracies, color=colour, marker=".")
        below.plot(ends, weights, color=colour, marker=".")
    above.set_ylabel("Accuracy")
    below.set(xlabel="Labelled rows since the fit", ylabel="Hedge weight", ylim=(0, None))
    below.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    for axes in above, below:
        _percent_ticks(axes.yaxis, 5)
    _legend(figure, handles, names, loc="outside right upper")
    return figure


def _styles(n_models: int) -> list[tuple[str, str]]:
    """Colours and markers. The last model is the one of interest, and always has the first."""
    # Each round of the colours starts at the next marker, so 49 models differ.
    rounds = (divmod(model, len(_COLOURS)) for model in range(n_models))
    styles = [(_COLOURS[k], _MARKERS[(k + turn) % len(_MARKERS)]) for turn, k in rounds]
    return styles[1:] + styles[:1]


def _tidy(axes: Axes, grid: Literal["x", "y", "both"]) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis=grid, color="#E2E2E2")
    axes.set_axisbelow(True)
    return axes


def _percent_ticks(axis: Any, most: int = 7) -> None:
    axis.set_major_locator(MaxNLocator(most, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(lambda value, _: f"{round(100 * value, 6):zg}%")


def _legend(figure: Figure, handles: list[Any], labels: list[str], **options: Any) -> None:
    # Texts are set afterwards because matplotlib drops a label that starts with an underscore.
    legend = figure.legend(handles, ["."] * len(handles), frameon=False, **options)
    texts: list[Text] = legend.get_texts()
    for text, label in zip(texts, labels, strict=True):
        text.set(text=short_name(label), **_literal())


def _literal() -> dict[str, Any]:
    """Text properties under which a name is drawn as it is, dollar signs and all."""
    families = [*matplotlib.rcParams["font.family"], *_installed_wide_fonts()]
    return {"parse_math": False, "usetex": False, "fontfamily": families, "fontsize": 9}


@cache
def _installed_wide_fonts() -> list[str]:
    installed = set(fontManager.get_font_names())
    return [name for name in _WIDE_FONTS if name in installed]

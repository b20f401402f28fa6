"""The figures draw the right numbers, with labels that can be read."""

from itertools import combinations

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from fairminmax import group_metrics
from fairminmax.errors import InputError
from fairminmax.reporting import (
    HedgeWeights,
    TradeoffPoint,
    plot_group_accuracy,
    plot_tradeoff,
    plot_weights,
)
from tests.reporting.examples import LONG_NAMES, metrics_with, train_report


def test_accuracies_are_drawn_worst_first_beside_their_names():
    old, new = metrics_with(90, 50, 70), metrics_with(80, 75, 85)
    (axes,) = plot_group_accuracy({"Old": old, "New": new}).axes
    assert [label.get_text()[0] for label in axes.get_yticklabels()] == ["b", "c", "a"]
    assert [list(line.get_xdata()) for line in axes.lines] == [[0.5, 0.7, 0.9], [0.75, 0.85, 0.8]]
    assert tuple(axes.collections[0].get_segments()[0][:, 0]) == old["b"].accuracy_interval


def test_an_empty_group_takes_no_line():
    metrics = group_metrics([1, 0], [1, 1], [1, 1], group_names=["none", "some"])
    (axes,) = plot_group_accuracy(metrics).axes
    assert [label.get_text() for label in axes.get_yticklabels()] == ["some  (n = 2)"]
    assert axes.get_xlabel() == "Accuracy, with 95% interval"


def test_the_heaviest_groups_are_named_in_different_colours():
    share = np.arange(1, 11) / 55
    figure = plot_weights(HedgeWeights([f"_{k}" for k in range(10)], share, [0, 5], [share] * 2))
    legend = [text.get_text() for text in figure.legends[0].get_texts()]
    assert legend == [*(f"_{k}" for k in range(9, 2, -1)), "3 others"]
    assert [line.get_ydata()[0] for line in figure.axes[0].lines] == list(share[:2:-1])
    assert len({line.get_color() for line in figure.axes[0].lines}) == 7


def test_the_tradeoff_is_drawn_in_order_for_each_split():
    points = [
        TradeoffPoint.from_metrics(1, metrics_with(76, 74), metrics_with(72, 70)),
        TradeoffPoint.from_metrics(0, metrics_with(96, 60), metrics_with(90, 58)),
    ]
    validation, test = (axes.lines[0].get_xydata().tolist() for axes in plot_tradeoff(points).axes)
    assert (validation, test) == ([[0.78, 0.6], [0.75, 0.74]], [[0.74, 0.58], [0.71, 0.7]])
    assert plot_tradeoff(points, measure="loss").axes[0].get_ylabel() == "Worst-group loss"


def test_the_chosen_point_and_the_baselines_are_marked_on_the_curve():
    points = [
        TradeoffPoint.from_metrics(0.5, metrics_with(76, 74), metrics_with(72, 70)),
        TradeoffPoint.from_metrics(0, metrics_with(96, 60), metrics_with(90, 58)),
    ]
    baselines = {"Old": (None, metrics_with(98, 40)), "Moved": [metrics_with(80, 60)] * 2}
    figure = plot_tradeoff(points, chosen=0.5, baselines=baselines)
    validation, test = (
        [line.get_xydata()[0].tolist() for line in axes.lines[3:]] for axes in figure.axes
    )
    assert validation == [[0.75, 0.74], [0.7, 0.6]]
    assert test == [[0.71, 0.7], [0.69, 0.4], [0.7, 0.6]]
    assert {"Chosen: 0.5", "Old", "Moved"} < {text.get_text() for text in figure.legends[0].texts}


@pytest.mark.parametrize("names", [("North", "South"), LONG_NAMES, ("x" * 300, "y " * 150)])
def test_labels_neither_overlap_nor_leave_the_figure(names):
    report = train_report(names)
    accuracy = plot_group_accuracy({"Ordinary": report.ordinary_test, "Min-max": report.test})
    for figure in (accuracy, plot_weights(report.weights)):
        FigureCanvasAgg(figure).draw()
        labels = figure.legends[0].get_texts()
        if figure is accuracy:
            labels += figure.axes[0].get_yticklabels()
        boxes = [label.get_window_extent() for label in labels]
        assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
        assert all(figure.bbox.count_contains(box.corners()) == 4 for box in boxes)
        assert figure.axes[0].get_position().width > 1 / 3


def test_a_notebook_can_show_a_figure():
    assert plot_group_accuracy(metrics_with(9))._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("plot", "given", "message"),
    [
        (plot_group_accuracy, {"a": metrics_with(9), "b": metrics_with(9, 9)}, "same groups"),
        (plot_weights, HedgeWeights("a", [1]), "no history"),
        (plot_tradeoff, [], "at least one point"),
    ],
)
def test_what_cannot_be_drawn_is_refused(plot, given, message):
    with pytest.raises(InputError, match=message):
        plot(given)


def test_wide_letters_take_no_more_room_and_no_two_models_share_a_mark():
    metrics = group_metrics([1, 0], [1, 1], ["語" * 45, "b"])
    figure = plot_group_accuracy({f"model {k}": metrics for k in range(9)})
    (axes,) = figure.axes
    lines = axes.get_yticklabels()[1].get_text().splitlines()
    assert [line.count("語") for line in lines] == [21, 21, 3]
    assert len({(line.get_color(), line.get_marker()) for line in axes.lines}) == 9

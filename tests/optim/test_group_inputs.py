"""Groups by name, unknown groups, and groups crossed with the label."""

import math
import re

import numpy as np
import pandas as pd
import pytest
import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader

from benchmarks.reference_problems import problems_on
from fairminmax.errors import InputError
from tests.optim.loops.processes import ROOT
from tests.optim.support import (
    assert_near,
    assert_same_run,
    batches,
    hedge_alone,
    pair,
    play,
    row_losses,
    train,
)

LOSSES = [1.0, 2.0, 3.0, 6.0]
IDS, NAMES = np.array([1, 0, 1, 0]), ["F", "M", "F", "M"]


def losses_by_name(groups, group):
    optimizer, x = hedge_alone(groups)
    play(optimizer, x, LOSSES, group)
    return dict(zip(optimizer.group_names, optimizer.statistics().losses.tolist(), strict=True))


@pytest.mark.parametrize(
    "group",
    [
        NAMES,
        tuple(NAMES),
        np.array(NAMES),
        pd.Series(NAMES, index=[9, 8, 7, 6]),
        pd.Series(NAMES, dtype="category"),
        pd.DataFrame({"sex": NAMES}),
        pd.Series(IDS, index=range(10, 14)),
        pd.Series(IDS, dtype="Int64"),
        (1 - IDS)[::-1],
        pd.get_dummies(NAMES),
        pd.get_dummies(pd.DataFrame({"sex": NAMES}), dtype=float),
        np.eye(2)[IDS],
    ],
)
def test_every_natural_form_reaches_the_right_name(group):
    assert losses_by_name(["M", "F"], group) == {"F": 2, "M": 4}


@pytest.mark.parametrize("form", [torch.tensor, np.array, list])
@pytest.mark.parametrize(("first", "second"), [(1, 0), (0, 5), (2020, 1990), (-1, 1)])
def test_integer_names_are_matched_by_value(form, first, second):
    found = losses_by_name(np.array([first, second]), form([first, second, first, second]))
    assert found == {str(first): 2, str(second): 4}


def test_positions_still_work_beside_integer_names_that_cannot_be_positions():
    assert losses_by_name([2020, 1990], torch.tensor(IDS)) == {"1990": 2, "2020": 4}
    with pytest.raises(InputError, match="matched by value"):
        losses_by_name([2020, 1990], torch.tensor(IDS) + 1990)


def test_ids_stay_positions_beside_integer_names_that_only_partly_overlap_them():
    assert losses_by_name([1, 2], torch.tensor(IDS)) == losses_by_name(["1", "2"], IDS)
    with pytest.raises(InputError, match="names as strings"):
        losses_by_name([1, 2], torch.tensor(IDS) + 1)


def test_the_name_minus_one_never_passes_for_an_unknown_group():
    assert losses_by_name([-1, 0], torch.tensor(IDS)) == losses_by_name(["-1", "0"], IDS)
    with pytest.raises(InputError, match="names as strings"):
        losses_by_name([-1, 0], torch.tensor(IDS) - 1)


@pytest.mark.parametrize(
    "group",
    [
        torch.tensor([0, 1, 0, -1]),
        ["F", "M", "F", None],
        pd.Series(["F", "M", "F", math.nan]),
        pd.Series([0, 1, 0, pd.NA], dtype="Int64"),
        np.array([0, 1, 0, math.nan]),
        torch.tensor([[1, 0], [0, 1], [1, 0], [0, 0]]),
    ],
)
def test_a_row_of_unknown_group_counts_in_the_mean_alone(group):
    optimizer, x = hedge_alone(["F", "M"], tradeoff=0.75)
    play(optimizer, x, LOSSES, group)
    assert optimizer.statistics().losses.tolist() == [2, 2]
    last_row_only = torch.tensor([0, 0, 0, 1.0])
    assert_near(optimizer.weighted_loss(last_row_only, group), 0.25 / 4)


@pytest.mark.parametrize("form", ["ids", "names", "membership", "float column"])
def test_classes_cross_the_groups_with_the_label(form):
    data = batches(10)
    model, optimizer = pair(groups=["a", "b", "c"], classes=["no", "yes"])
    for x, y, group in data:
        given, label = {
            "ids": (group, y),
            "names": (np.array(["a", "b", "c"])[group], np.array(["no", "yes"])[y]),
            "membership": (torch.eye(3, dtype=torch.bool)[group], y),
            "float column": (group, y.float()[:, None]),
        }[form]
        optimizer.zero_grad()
        optimizer.weighted_loss(row_losses(model, x, y), given, label=label).backward()
        optimizer.step()
    by_hand = [(x, y, 2 * group + y) for x, y, group in data]
    assert_same_run((model, optimizer), train(*pair(groups=6), by_hand), 1e-9)
    assert optimizer.group_names[1:3] == ("a, label=yes", "b, label=no")
    assert optimizer.group_ids(["c", None], label=["no", "yes"]).tolist() == [4, -1]


@pytest.mark.parametrize(
    ("classes", "group", "label", "message"),
    [
        (2, [0, 1], None, "pass label=y"),
        (None, [0, 1], [0, 1], "built with `classes`"),
        (2, [0, 1], [0, 2], r"label holds an id outside 0\.\.1"),
        (2, [0, 1], [-1, 1], r"label holds an id outside 0\.\.1"),
        (2, [0, 2], [0, 1], r"group holds an id outside 0\.\.1"),
        (2, [0, -2], [0, 1], r"group holds an id outside 0\.\.1"),
        (2, [0, 1], torch.tensor([0.2, 0.9]), "not probabilities"),
        (2, [0, 1], torch.eye(2), "argmax"),
        (None, pd.DataFrame({"a": ["x", "y"], "b": ["x", "y"]}), None, "one name for each row"),
    ],
)
def test_a_bad_group_or_label_is_refused(classes, group, label, message):
    with pytest.raises(InputError, match=message):
        hedge_alone(2, classes=classes)[0].weighted_loss(torch.ones(2), group, label=label)


@pytest.mark.parametrize("page", ["README.md", "docs/training-loop.md"])
def test_the_documented_loop_serves_adults_worst_cell_when_it_is_given_the_sex(page):
    diff = re.search(r"```diff\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)[1]
    problem = problems_on("adult")[0]
    x, y = torch.tensor(problem.features, dtype=torch.float32), torch.tensor(problem.labels)
    cell, trained = torch.tensor(problem.groups), 26_000
    sex = np.array(["Female", "Male"])[cell // 2]
    loader = [
        (x[rows], y[rows], sex[rows].tolist())
        for rows in DataLoader(range(trained), 128, shuffle=True)
    ]

    def accuracies(left_out):
        model = torch.nn.Linear(x.shape[1], 2)
        code = "\n".join(line[1:] for line in diff.splitlines() if not line.startswith(left_out))
        names = {"torch": torch, "F": F, "model": model, "epochs": 2}
        exec(code, names := names | {"loader": loader[:-30], "validation": loader[-30:]})
        right = (names["model"](x).argmax(1) == y)[trained:].float()
        return min(right[cell[trained:] == k].mean() for k in range(4)), right.mean()

    (worst, overall), (plain_worst, _) = accuracies("-"), accuracies("+")
    assert worst > 0.75 > 0.6 > plain_worst
    assert overall > 0.78

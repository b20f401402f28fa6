"""Several labels a row."""

import pytest
import torch
import torch.nn.functional as F

from fairminmax.errors import InputError
from tests.optim.support import GROUPS, assert_same_run, batches, hedge_alone, pair


@pytest.mark.parametrize("form", ["ids", "membership", "masked", "signal"])
def test_tags_equal_rows_that_are_flattened_by_hand(form):
    tagged, by_hand = pair(tags=["rude", "spam"]), pair(groups=GROUPS * 4)
    for x, _, group in batches(8):
        y, known = (x[:, :2] > 0.5).double(), x[:, 2:] > -1
        y = y * known
        cells = (4 * group[:, None] + torch.tensor([0, 2]) + y.long()).flatten()
        for model, optimizer in tagged, by_hand:
            losses = F.binary_cross_entropy_with_logits(model(x), y, reduction="none")
            options = {"masked": {"weight": known}, "signal": {"signal": y}}.get(form, {})
            optimizer.zero_grad()
            if optimizer.tags:
                given = torch.eye(GROUPS)[group] if form == "membership" else group
                label = y.masked_fill(~known, torch.nan) if form == "masked" else y
                optimizer.weighted_loss(losses, given, label=label, **options).backward()
            else:
                options = {name: value.flatten() for name, value in options.items()}
                optimizer.weighted_loss(losses.flatten(), cells, **options).backward()
            optimizer.step()
    assert_same_run(tagged, by_hand, 1e-9)
    assert tagged[1].group_names[:3] == ("0, rude=0", "0, rude=1", "0, spam=0")


@pytest.mark.parametrize(
    ("options", "losses", "label", "message"),
    [
        ({"classes": 3}, torch.ones(2, 3), torch.ones(2, 3), "multi-label.*`tags`"),
        ({}, torch.ones(2, 3), torch.ones(2, 3), "`tags` for multi-label"),
        ({"tags": 3}, torch.ones(2), torch.ones(2, 3), "N rows x 3 tags"),
        ({"tags": 3}, torch.ones(2, 3), [0, 1], "multi-hot matrix"),
        ({"tags": 3}, torch.ones(2, 3), torch.full((2, 3), 0.9), "only 0 and 1"),
        ({"tags": 3}, torch.ones(2, 3), None, "pass label=y"),
        ({"tags": 3, "classes": 2}, None, None, "not both"),
    ],
)
def test_what_does_not_fit_is_refused(options, losses, label, message):
    with pytest.raises(InputError, match=message):
        hedge_alone(2, **options)[0].weighted_loss(losses, [0, 1], label=label)

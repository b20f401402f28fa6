import pytest
import torch
from torch import nn

from fairminmax import fit_decision, group_metrics
from fairminmax.errors import FairMinMaxWarning, InputError
from fairminmax.training import DecisionLayer


def outputs(count, seed, classes=2):
    """A network's logits that are too sure of themselves, labels, groups, and telling features."""
    draw = torch.Generator().manual_seed(seed)
    group = (torch.rand(count, generator=draw) < 0.3).long()
    true = 1.5 * torch.randn(count, classes, generator=draw)
    true[:, 1] -= 1.5 + 1.5 * group
    y = torch.multinomial(true.softmax(1), 1, generator=draw)[:, 0]
    return 3 * true, y, group, 2 * group[:, None] + torch.randn(count, 2, generator=draw)


def measured(answers, y, group):
    return group_metrics(y, answers.argmax(1), group, by_label=True)


@pytest.mark.parametrize("classes", [2, 3])
def test_it_lifts_the_worst_cell_whatever_offsets_training_left(classes):
    (z, y, group, _), (new, *truth, _) = outputs(5000, 0, classes), outputs(20_000, 1, classes)
    ours = fit_decision(z, y, group)(new)
    assert (
        measured(ours, *truth).worst_group_accuracy
        > measured(new, *truth).worst_group_accuracy + 0.1
    )
    offset = 4 * torch.eye(classes)[1]
    shifted = fit_decision(z + offset, y, group, tradeoff=0)(new + offset)
    assert measured(shifted, *truth).accuracy == pytest.approx(
        measured(new, *truth).accuracy, abs=0.003
    )


def test_features_let_it_meet_parity_and_the_layer_gives_what_was_promised():
    z, y, group, features = outputs(6000, 0)
    require = ["demographic_parity_difference <= 0.02", "selection_rate <= 0.2"]
    layer = fit_decision(z, y, group, require=require, tradeoff=0, features=features)
    found = measured(layer(z, features), y, group)
    assert found.demographic_parity_difference < 0.03
    assert found.selection_rate == pytest.approx(layer.requirements[1].value, abs=0.005)
    assert found.accuracy > measured(z, y, group).accuracy - 0.03
    with pytest.raises(InputError, match="what fit_decision was given"):
        layer(z)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_it_is_an_ordinary_module():
    z, y, group, _ = outputs(1000, 0)
    names = ["a" if each else "b" for each in group]
    decision = fit_decision(z[:, 1] - z[:, 0], y, names, costs={(1, 0): 3})
    model, restored = (
        nn.Sequential(nn.Identity(), decision),
        nn.Sequential(nn.Identity(), DecisionLayer()),
    )
    restored.load_state_dict(model.state_dict())
    batch = {"input": {0: torch.export.Dim("rows")}}
    exported = torch.export.export(model, (z[:8],), dynamic_shapes=batch).module()
    for other in restored, exported, torch.compile(model, backend="aot_eager", fullgraph=True):
        torch.testing.assert_close(other(z), model(z))
    assert model.to(torch.float64)(z).dtype == torch.float64


def test_training_rows_bring_a_warning_and_bad_input_an_error():
    z, y, group, _ = outputs(500, 0)
    with pytest.warns(FairMinMaxWarning, match="training rows"):
        fit_decision(z, z.argmax(1), group)
    for arguments, message in [
        ((z / 0, y), "NaN"),
        ((z, y + 1), "class id"),
        ((z, y[1:]), "y has 499 rows, and logits 500"),
        ((z, y, group[1:]), "group has 499 rows"),
        ((z, 0 * y), "fewer than two classes"),
    ]:
        with pytest.raises(InputError, match=message):
            fit_decision(*arguments)
    known = fit_decision(
        z, y.masked_fill(z[:, 0] > 8, -100), torch.stack([group == 0, z[:, 0] > 0], 1)
    )
    assert known(z).shape == z.shape

"""The choice of epoch and of the decision, and validation rows that are out of order."""

import math

import pytest
import torch
from torch import nn

from fairminmax import BestEpoch, HedgeOGDOptimizer, fit_decision
from fairminmax.errors import FairMinMaxWarning, InputError
from fairminmax.training import evaluate_model, train_model
from tests.training.test_loop import assert_same, loaders, network, rows

X, Y, GROUP = rows(200, 10)[:]


def test_the_least_mean_of_the_groups_losses_is_kept_and_training_goes_on_as_it_was():
    model = nn.Sequential(nn.Linear(1, 1, bias=False), nn.Dropout().eval())
    # At a weight of w, thirty rows lose softplus(-w), and the other group's ten softplus(w / 4).
    group = (torch.arange(40) >= 30).long()
    validation = [((1 - 1.25 * group)[:, None], torch.ones(40), group)]
    best = BestEpoch(model, torch.optim.SGD(model.parameters()), validation)
    with pytest.raises(InputError, match="update"):
        best.restore()
    for weight in 0.0, 1.8, 3.0, 0.5:
        nn.init.constant_(model[0].weight, weight)
        best.update()
    assert (model.training, model[1].training) == (True, False)
    assert best.restore()[0].weight.item() == pytest.approx(1.8)


def test_train_model_gives_the_decision_of_the_kept_model():
    (model, optimizer), options = network(classes=2), {"tradeoff": 0.9}
    history = train_model(
        model, optimizer, loaders().train, [(X, Y, GROUP)], epochs=3, decide=options
    )
    with torch.no_grad():
        logits = model(X)
        expected = fit_decision(logits, Y, GROUP, **options)(logits)
        torch.testing.assert_close(history.decision(logits), expected)


def spoiled(tensor, value):
    return torch.cat([torch.full_like(tensor[:1], value), tensor[1:]])


@pytest.mark.parametrize(
    ("batch", "message"),
    [
        ((spoiled(X, math.nan), Y, GROUP), "NaN"),
        ((X, spoiled(Y, 7), GROUP), "from 0 to 1"),
        ((X, Y + 0.5, GROUP), "from 0 to 1"),
        ((X, Y[1:], GROUP), "one label"),
        ((X, Y, [None] * 200), "No row has a group"),
        ((X, Y, GROUP, -torch.ones(200)), "weight"),
    ],
)
def test_validation_that_cannot_be_measured_warns_once_and_the_last_epoch_is_kept(batch, message):
    with pytest.warns(FairMinMaxWarning, match=f"no figure.*{message}") as caught:
        history = train_model(*network(classes=2), loaders().train, [batch], epochs=3, patience=1)
    assert (len(caught), history.best_epoch) == (1, 2)
    assert all(map(math.isnan, history.worst_group_accuracy))


def test_an_epoch_without_a_figure_does_not_replace_one_that_has_it():
    (model, optimizer), validation = network(), [(X, Y, GROUP)]
    best = BestEpoch(model, optimizer, validation)
    best.update()
    validation[0] = spoiled(X, math.inf), Y, GROUP
    with pytest.warns(FairMinMaxWarning):
        assert best.update() is None
    assert best.history.best_epoch == 0


@pytest.mark.parametrize("other", ["new", 9])
def test_a_new_group_counts_only_overall_and_an_ignored_label_not_at_all(other):
    model = nn.Linear(3, 2)
    batch = X, spoiled(Y, -100), [*GROUP[:-1].tolist(), other]
    best = BestEpoch(model, HedgeOGDOptimizer(model, ["many", "few"]), [batch])
    with pytest.warns(FairMinMaxWarning, match="only in the overall figures"):
        metrics = best.update()
    known = evaluate_model(model, [(X[1:-1], Y[1:-1], GROUP[1:-1])], ["many", "few"])
    assert metrics.count == 199
    assert_same(metrics.worst_group_loss, known.worst_group_loss)

"""A run that is going wrong says so."""

import pytest
import torch
from torch.optim import lr_scheduler

from fairminmax._support.dominance import dominance_warning
from fairminmax.errors import FairMinMaxWarning
from tests.optim.support import batches, flat, hedge_alone, loss_of, network, pair, play, train


def test_skipped_steps_are_counted_and_reported_again_at_ten_times_as_many():
    model, optimizer = pair()
    model[0].bias.register_hook(lambda gradient: gradient * torch.nan)
    with pytest.warns(FairMinMaxWarning, match="skipped.*NaN") as caught:
        train(model, optimizer, batches(100))
    assert [str(each.message).split(" steps")[0] for each in caught] == [
        "10 of the first 10",
        "100 of the first 100",
    ]
    assert torch.equal(flat(model), flat(network()))


@pytest.mark.parametrize("options", [{}, {"block_size": 2}, {"feedback": "two-point"}])
def test_a_skipped_loss_is_reported_whatever_the_gradient(options):
    optimizer, x = hedge_alone(2, **options)

    def run():
        for step in range(10):
            losses = torch.tensor([1.0, torch.inf if step in (3, 4) else 2.0])
            if "feedback" in options:
                optimizer.step(lambda losses=losses: optimizer.weighted_loss(losses))
            else:
                play(optimizer, x, losses)

    with pytest.warns(FairMinMaxWarning, match="2 of the first 10 steps"):
        run()


def test_a_schedule_that_takes_the_multiplier_for_a_learning_rate_is_told_at_once():
    model, optimizer = pair()
    scheduler = lr_scheduler.OneCycleLR(optimizer, 0.01, total_steps=500)
    with pytest.warns(FairMinMaxWarning, match="at most 0.01.*multiplier.*max_lr=1.*base="):
        train(model, optimizer, batches(1), scheduler=scheduler)


def test_a_learning_rate_written_by_hand_is_told_later():
    model, optimizer = pair()
    optimizer.param_groups[0]["lr"] = 3e-4
    train(model, optimizer, batches(99))
    loss_of(model, optimizer, batches(1)[0]).backward()
    with pytest.warns(FairMinMaxWarning, match="at most 0.0003"):
        optimizer.step()


@pytest.mark.parametrize(
    ("options", "schedule"),
    [
        ({}, lambda o: lr_scheduler.LambdaLR(o, lambda step: (step + 1) / 1e4)),
        ({}, lambda o: lr_scheduler.OneCycleLR(o, 1.0, total_steps=500)),
        ({"lr": 0.1}, lambda o: lr_scheduler.OneCycleLR(o, 0.01, total_steps=500)),
    ],
)
def test_a_warm_up_or_a_true_learning_rate_passes(options, schedule, recwarn):
    model, optimizer = pair(**options)
    train(model, optimizer, batches(10), scheduler=schedule(optimizer))
    assert not recwarn


@pytest.mark.parametrize(
    ("weights_of_b", "warns"),
    [
        ([0.1] * 6 + [0.6, 0.96], True),
        ([0.99] * 6 + [0.4, 0.99], False),
        ([0.99] * 7 + [0.9], False),
        ([], False),
    ],
)
def test_dominance_needs_nearly_all_the_weight_and_a_lasting_lead(weights_of_b, warns):
    message = dominance_warning(["a", "b"], [[1 - w, w] for w in weights_of_b], "do this.")
    assert (message is not None) == warns
    assert not warns or ('"b"' in message and message.endswith("harder, do this."))

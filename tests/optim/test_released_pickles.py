"""Optimizers that release 0.2 pickled open and train on. They can never be regenerated."""

import json
import pickle
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F

FOLDER = Path(__file__).parents[1] / "fixtures" / "release_0_2"
EXPECTED = json.loads((FOLDER / "optimizer_expected.json").read_text())
BATCHES = torch.load(FOLDER.with_name("release_0_1") / "batches.pt", weights_only=True)


def opened(kind):
    return pickle.loads((FOLDER / f"optimizer_{kind}.pickle").read_bytes())


def outcome(model, optimizer):
    with optimizer.averaged():
        average = model[2].weight.flatten().tolist()
    losses = optimizer.statistics().cumulative_losses.tolist()
    return [optimizer.steps, *optimizer.weights.tolist(), *losses, *average]


@pytest.mark.parametrize("kind", EXPECTED)
def test_a_pickled_optimizer_takes_the_steps_that_the_release_took(kind):
    model, optimizer = opened(kind)
    assert outcome(model, optimizer) == pytest.approx(EXPECTED[kind]["opened"], abs=1e-6)
    for x, y, group in (BATCHES * 2)[:12]:
        label = y if optimizer.classes else None
        weight = 1 + x[:, 0].abs() if kind == "weighted" else None

        def loss(x=x, y=y, group=group, label=label, weight=weight):
            losses = F.cross_entropy(model(x), y, reduction="none")
            return optimizer.weighted_loss(losses, group, label=label, weight=weight)

        optimizer.zero_grad()
        if kind != "bandit":
            loss().backward()
        optimizer.step(loss if kind == "bandit" else None)
    assert outcome(model, optimizer) == pytest.approx(EXPECTED[kind]["trained_on"], abs=1e-4)
    optimizer.load_state_dict(optimizer.state_dict())


def test_pickled_statistics_open():
    assert opened("statistics").rounds == 12

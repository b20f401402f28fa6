"""The baseline, against the plain statement of its algorithm."""

import pytest
import torch

from benchmarks.group_dro import GroupDRO
from fairminmax.errors import InputError
from tests.optim.support import (
    GROUPS,
    adam,
    assert_near,
    assert_same_run,
    batches,
    flat,
    network,
    pair,
    row_losses,
    through_a_file,
    train,
)


@pytest.mark.parametrize("adjustments", [None, [0.0, 0.1, 0.3]])
def test_it_takes_the_steps_of_the_published_algorithm(adjustments):
    data, offsets = batches(30, rows=6), adjustments and [-each for each in adjustments]
    assert any(len(group.unique()) < GROUPS for *_, group in data)
    model, optimizer = train(
        *pair(adam, hedge_rule="group-dro", hedge_lr=0.5, offsets=offsets), data
    )
    twin, plain = network(), GroupDRO(GROUPS, 0.5, adjustments and torch.tensor(adjustments))
    plain.weights, descent = plain.weights.double(), adam(twin.parameters())
    for x, y, group in data:
        descent.zero_grad()
        plain.loss(row_losses(twin, x, y), group).backward()
        descent.step()
    assert_near(flat(model), flat(twin), 1e-6)
    assert_near(optimizer.weights, plain.weights, 1e-6)


def test_it_resumes():
    data, options = batches(6), {"hedge_rule": "group-dro"}
    first, second = train(*pair(**options), data[:3]), pair(seed=1, **options)
    for source, target in zip(first, second, strict=True):
        target.load_state_dict(through_a_file(source.state_dict()))
    assert_same_run(train(*second, data[3:]), train(*pair(**options), data))


@pytest.mark.parametrize("option", [{"tradeoff": 0.5}, {"hedge_scale": 1}, {"shares": [0.3] * 3}])
def test_hedges_own_options_are_refused(option):
    with pytest.raises(InputError, match="no effect on Group DRO"):
        pair(hedge_rule="group-dro", **option)

import math

import pytest
import torch
from torch import nn

from fairminmax import Ball, Box, HedgeOGDOptimizer, PaperStepSizes, Simplex
from fairminmax.errors import FairMinMaxWarning, InputError
from tests.optim.support import (
    assert_near,
    assert_same_run,
    batches,
    flat,
    loss_of,
    pair,
    train,
)
from tests.optim.test_feasible_sets import assert_inside

both = pytest.mark.parametrize("feedback", ["two-point", "one-point"])
SLOPES = torch.tensor([[1.0, -2.0, 0.5], [3.0, 1.0, 0.0]], dtype=torch.float64)


class Linear:
    """Two linear losses of three parameters, with a record of where they were probed."""

    def __init__(self, level=5.0, **options):
        self.x = nn.Parameter(torch.zeros(3, dtype=torch.float64))
        self.optimizer = HedgeOGDOptimizer([self.x], 2, **options)
        self.level, self.probes = level, []

    def closure(self):
        self.probes.append(self.x.clone())
        return self.optimizer.weighted_loss(SLOPES @ self.x + self.level)

    def step(self):
        return self.optimizer.step(self.closure)


def test_a_two_point_step_with_the_papers_sizes():
    game = Linear(feedback="two-point", step_sizes=PaperStepSizes(2, 4, 8, rounds=100))
    assert_near(game.step(), 5)
    u = game.probes[0] / 0.1
    assert_near(u.norm(), 1)
    assert_near(game.probes[1], -0.1 * u)
    assert_near(game.x, -2 / (4 * math.sqrt(3)) * 3 * (SLOPES.mean(0) @ u) * u)
    assert_near(game.optimizer.statistics().losses, [5, 5])


def test_a_one_point_step_with_the_papers_sizes():
    game = Linear(feedback="one-point", step_sizes=PaperStepSizes(2, 4, 8, rounds=16))
    game.step()
    (probe,) = game.probes
    losses, u = SLOPES @ probe + 5, probe / 0.5
    assert_near(u.norm(), 1)
    assert_near(game.x, -2 / (4 * math.sqrt(3)) * 3 / 0.5 * losses.mean() * u)
    assert_near(game.optimizer.weights, torch.softmax(math.sqrt(math.log(2)) / 8 * losses, 0))


@both
def test_the_estimate_is_unbiased_even_for_a_large_loss(feedback):
    game = Linear(1000.0, feedback=feedback, lr=0, hedge_lr=0, probe_radius=0.1)
    total = 0
    for _ in range(900):
        game.step()
        total = total + game.x.grad
    assert_near(total / 900, SLOPES.mean(0), 0.2)


@both
@pytest.mark.parametrize("feasible_set", [Ball(0.5), Box(0, 1), Simplex()], ids=repr)
def test_probes_are_feasible_and_keep_their_full_radius(feedback, feasible_set):
    game = Linear(feedback=feedback, feasible_set=feasible_set, lr=1.0, probe_radius=0.1)
    game.step()
    for _ in range(30):
        centre = game.x.detach().clone()
        game.step()
        assert_near((game.probes[-1] - centre).norm(), 0.1, 1e-9)
    for probe in game.probes:
        assert_inside(feasible_set, probe, 1e-12)


def test_both_probes_see_one_dropout_mask_and_batchnorm_moves_once():
    model = nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, 2))
    masks = []
    model[2].register_forward_hook(lambda _, __, output: masks.append(output == 0))
    optimizer = HedgeOGDOptimizer(model, 3, feedback="two-point")
    train(model, optimizer, batches(2, dtype=torch.float32), bandit=True)
    assert torch.equal(masks[0], masks[1])
    assert torch.equal(masks[2], masks[3])
    assert not torch.equal(masks[1], masks[2])
    assert model[1].num_batches_tracked == 2


@both
def test_directions_come_from_the_seed_and_not_the_global_random_state(feedback):
    def run(seed):
        model = pair()[0]
        optimizer = HedgeOGDOptimizer(model, 3, feedback=feedback, seed=seed)
        return flat(train(model, optimizer, batches(4), bandit=True)[0])

    state = torch.get_rng_state()
    first = run(1)
    assert torch.equal(torch.get_rng_state(), state)
    torch.manual_seed(5)
    assert torch.equal(run(1), first)
    assert not torch.equal(run(2), first)


@both
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
def test_at_a_step_size_of_0_the_parameters_come_back_bit_for_bit(feedback, dtype):
    model, optimizer = pair(dtype=dtype, feedback=feedback, lr=0)
    before = flat(model)
    train(model, optimizer, batches(5, dtype=dtype), bandit=True)
    assert torch.equal(flat(model), before)
    assert optimizer.statistics().rounds == 5


@pytest.mark.parametrize(
    ("feedback", "probe"), [("two-point", 1), ("two-point", 2), ("one-point", 1)]
)
@pytest.mark.parametrize("fault", [math.nan, math.inf, "raise"])
def test_a_failed_probe_leaves_everything_intact(feedback, probe, fault):
    def run():
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(4, 2), nn.BatchNorm1d(2)).double()
        return train(model, HedgeOGDOptimizer(model, 3, feedback=feedback), batches(3), bandit=True)

    (model, optimizer), untouched, calls = run(), run(), []

    def closure():
        calls.append(loss_of(model, optimizer, batches(1)[0]))
        if len(calls) == probe and fault == "raise":
            raise ZeroDivisionError
        return calls[-1] * (fault if len(calls) == probe else 1)

    if fault == "raise":
        with pytest.raises(ZeroDivisionError):
            optimizer.step(closure)
    else:
        assert not optimizer.step(closure).isfinite()
    assert_same_run((model, optimizer), untouched)
    assert all(map(torch.equal, model.buffers(), untouched[0].buffers()))


@both
def test_nothing_needs_autograd(feedback):
    model = pair()[0].requires_grad_(False)
    with torch.no_grad():
        run = train(model, HedgeOGDOptimizer(model, 3, feedback=feedback), batches(5), bandit=True)
    assert_same_run(run, train(*pair(feedback=feedback), batches(5), bandit=True))


def test_very_many_parameters_bring_a_warning():
    with pytest.warns(FairMinMaxWarning, match="20,100 parameters will converge slowly") as caught:
        HedgeOGDOptimizer(nn.Linear(200, 100), 2, feedback="two-point")
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("closure", "message"),
    [
        (lambda game: None, r"needs optimizer.step\(closure\)"),
        (lambda game: lambda: game.closure().backward(), "must not call backward"),
        (lambda game: lambda: None, "must return optimizer.weighted_loss"),
        (lambda game: lambda: SLOPES @ game.x, "a single number"),
    ],
)
def test_a_wrong_closure_is_refused(closure, message):
    game = Linear(feedback="two-point")
    with pytest.raises(InputError, match=message):
        game.optimizer.step(closure(game))
    assert not game.x.any()


@pytest.mark.parametrize("seed", [3, 5])
def test_probes_that_flip_no_row_are_widened(seed):
    torch.manual_seed(seed)
    x, group = torch.rand(256, 8), torch.randint(2, (256,))
    model = nn.Linear(8, 1)
    nn.init.constant_(model.bias, 4.0)
    optimizer = HedgeOGDOptimizer(model, 2, feedback="two-point")

    def errors():
        return ((model(x)[:, 0] > 0) != (x[:, 0] > 0.5)).float()

    assert errors().mean() > 0.4
    for _ in range(400):
        optimizer.step(lambda: optimizer.weighted_loss(errors(), group))
    assert errors().mean() < 0.25


@both
def test_probes_that_stay_flat_are_reported_once_even_across_a_checkpoint(feedback):
    def run(state):
        x = nn.Parameter(torch.zeros(2))
        optimizer = HedgeOGDOptimizer([x], 2, feedback=feedback, probe_radius=0.1)
        if state:
            optimizer.load_state_dict(state)
        for _ in range(110):
            optimizer.step(lambda: optimizer.weighted_loss(torch.ones(2)))
        return optimizer.state_dict()

    state = run(None)
    with pytest.warns(FairMinMaxWarning, match="stuck.*probe_radius") as caught:
        run(state)
    assert len(caught) == 1

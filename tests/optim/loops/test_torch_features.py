"""Schedulers, parameter groups, hooks, closures and bases."""

import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler

from fairminmax import HedgeOGDOptimizer
from tests.optim.support import (
    GROUPS,
    PAST_POOLING,
    adam,
    assert_near,
    assert_same_run,
    batches,
    flat,
    loss_of,
    network,
    pair,
    row_losses,
    through_a_file,
    train,
)

SCHEDULERS = {
    "step": lambda o: lr_scheduler.StepLR(o, 3, 0.5),
    "cosine": lambda o: lr_scheduler.CosineAnnealingLR(o, 12),
    "one-cycle": lambda o: lr_scheduler.OneCycleLR(o, 0.5, total_steps=13, cycle_momentum=False),
    "plateau": lambda o: lr_scheduler.ReduceLROnPlateau(o, patience=2),
    "warm-up from 0": lambda o: lr_scheduler.LambdaLR(o, lambda step: step / 10),
}
BASES = {
    "sgd": lambda p: torch.optim.SGD(p, lr=0.1, momentum=0.9, nesterov=True),
    "adam": adam,
    "adamw": lambda p: torch.optim.AdamW(p, lr=0.01, foreach=True),
    "fused adamw": lambda p: torch.optim.AdamW(p, lr=0.01, fused=True),
    "tensor lr": lambda p: torch.optim.Adam(p, lr=torch.tensor(0.01)),
}


def advance(scheduler):
    scheduler.step(*[1.0] * isinstance(scheduler, lr_scheduler.ReduceLROnPlateau))


@pytest.mark.parametrize("name", SCHEDULERS)
@pytest.mark.parametrize(
    "options", [{"lr": 0.1}, {"base": lambda p: torch.optim.SGD(p, lr=0.1)}], ids=["ogd", "sgd"]
)
def test_the_actual_change_follows_the_schedule_before_and_after_loading(name, options):
    model, optimizer = pair(**options)
    bare = torch.optim.SGD([torch.zeros(1)], lr=0.1)
    scheduler, reference = SCHEDULERS[name](optimizer), SCHEDULERS[name](bare)
    for step, batch in enumerate(batches(12)):
        if step == 5:
            optimizer.load_state_dict(through_a_file(optimizer.state_dict()))
        before = flat(model)
        train(model, optimizer, [batch])
        gradient = torch.cat([p.grad.flatten() for p in model.parameters()])
        assert_near(before - flat(model), bare.param_groups[0]["lr"] * gradient)
        bare.step()
        advance(scheduler)
        advance(reference)
    assert optimizer.statistics().rounds == 12


def test_a_scheduler_multiplies_the_self_tuned_step():
    model, optimizer = pair()
    lr_scheduler.ConstantLR(optimizer, 0.25)
    start, (plain, _) = flat(model), train(*pair(), batches(1))
    assert_near(flat(train(model, optimizer, batches(1))[0]) - start, (flat(plain) - start) / 4)


@pytest.mark.parametrize("name", BASES)
def test_a_base_moves_as_it_would_alone_on_the_weighted_loss(name):
    (model, optimizer), twin = pair(BASES[name]), network()
    bare, hedge = (
        BASES[name](twin.parameters()),
        HedgeOGDOptimizer(twin, GROUPS, lr=0, hedge_scale=0.25),
    )
    schedulers = [lr_scheduler.OneCycleLR(o, 0.05, total_steps=11) for o in (optimizer, bare)]
    for batch in batches(10):
        train(model, optimizer, [batch], scheduler=schedulers[0])
        train(twin, hedge, [batch])
        bare.step()
        schedulers[1].step()
    assert torch.equal(flat(model), flat(twin))
    assert torch.equal(optimizer.weights, hedge.weights)
    assert optimizer.state is optimizer.base.state


def test_wrapping_keeps_the_state_that_the_base_already_has():
    model, first = train(*pair(adam), batches(3))
    assert HedgeOGDOptimizer(model, GROUPS, base=first.base).state[model[0].bias]["step"] == 3


@pytest.mark.parametrize("base", [None, adam])
@pytest.mark.parametrize("added", [False, True])
def test_splitting_the_parameters_into_groups_changes_nothing(base, added):
    model = network()
    first, last = ({"params": list(model[index].parameters())} for index in (0, 2))
    groups = [first] if added else [first, last]
    optimizer = HedgeOGDOptimizer(groups, GROUPS, base=base and base(groups))
    if added:
        optimizer.add_param_group(last)
    assert_same_run(train(model, optimizer, batches(8)), train(*pair(base), batches(8)))


def test_each_parameter_group_has_its_own_step_size():
    model = network()
    groups = [{"params": model[0].parameters(), "lr": 0.5}, {"params": model[2].parameters()}]
    train(model, HedgeOGDOptimizer(groups, GROUPS, lr=0.01), batches(1))
    for index, lr in (0, 0.5), (2, 0.01):
        assert_near(network()[index].weight - model[index].weight, lr * model[index].weight.grad)


@pytest.mark.parametrize("options", [{}, {"base": adam}, {"block_size": 2}])
def test_frozen_and_unused_parameters_stay_put_until_they_are_thawed(options):
    model, reference = network(), network()
    model.unused = nn.Parameter(torch.ones(2, dtype=torch.float64))
    model[0].requires_grad_(False)
    optimizers = []
    for parameters in list(model.parameters()), list(reference[2].parameters()):
        base = {"base": adam(parameters)} if "base" in options else options
        optimizers.append(HedgeOGDOptimizer(parameters, GROUPS, **base))
    for run in zip((model, reference), optimizers, strict=True):
        train(*run, batches(6))
    assert torch.equal(flat(model)[2:], flat(reference))
    assert torch.equal(*(optimizer.weights for optimizer in optimizers))

    model[0].requires_grad_()
    train(model, optimizers[0], batches(4))
    last = flat(model[0])
    optimizers[0].adopt_average()
    assert 0 < (flat(model[0]) - flat(network()[0])).norm() < (last - flat(network()[0])).norm()
    assert model.unused.tolist() == [1, 1]


def test_hooks_run_once_in_order_and_can_be_removed():
    model, optimizer = pair(adam)
    events = []
    handles = [
        optimizer.register_step_pre_hook(lambda o, *_: events.append(f"before {o.steps}")),
        optimizer.register_step_post_hook(lambda o, *_: events.append(f"after {o.steps}")),
        optimizer.base.register_step_post_hook(lambda *_: events.append("base")),
        optimizer.register_state_dict_pre_hook(lambda _: events.append("saving")),
        optimizer.register_state_dict_post_hook(lambda _, state: {"wrapped": state}),
        optimizer.register_load_state_dict_pre_hook(lambda _, state: state["wrapped"]),
        optimizer.register_load_state_dict_post_hook(lambda _: events.append("loaded")),
    ]
    train(model, optimizer, batches(1))
    optimizer.load_state_dict(optimizer.state_dict())
    for handle in handles:
        handle.remove()
    train(model, optimizer, batches(2)[1:])
    assert events == ["before 0", "base", "after 1", "saving", "loaded"]
    assert_same_run((model, optimizer), train(*pair(adam), batches(2)))


def closure_for(model, optimizer, batch, losses):
    def closure():
        optimizer.zero_grad()
        losses.append(loss_of(model, optimizer, batch))
        losses[-1].backward()
        return losses[-1]

    return closure


@pytest.mark.parametrize("options", [{}, {"base": adam}, {"block_size": 2}])
def test_a_closure_is_called_once_and_its_loss_returned(options):
    (model, optimizer), losses = pair(**options), []
    data = batches(10 if options else PAST_POOLING)
    for step, batch in enumerate(data):
        with torch.no_grad():
            loss = optimizer.step(closure=closure_for(model, optimizer, batch, losses))
        assert loss is losses[step]
    assert_same_run((model, optimizer), train(*pair(**options), data))


def test_lbfgs_evaluates_many_times_and_hedge_counts_the_first_alone():
    model, optimizer = pair(lambda p: torch.optim.LBFGS(p, max_iter=4), hedge_lr=0.1)
    (x, y, group), losses, totals = batches(1, rows=64)[0], [], 0
    for _ in range(3):
        rows = row_losses(model, x, y).detach()
        totals = totals + torch.stack([rows[group == k].mean() for k in range(GROUPS)])
        optimizer.step(closure_for(model, optimizer, (x, y, group), losses))
    assert len(losses) > 6
    assert losses[-1] < losses[0] / 2
    assert_near(optimizer.weights, torch.softmax(0.1 * totals, 0))


@pytest.mark.parametrize(
    "options",
    [{}, {"block_size": 2}, {"base": lambda p: torch.optim.SGD(p, lr=0.1)}],
    ids=["ogd", "blocked", "sgd"],
)
def test_sparse_gradients_give_what_dense_ones_give(options):
    runs = []
    for sparse in False, True:
        model = nn.Embedding.from_pretrained(network()[0].weight.clone(), False, sparse=sparse)
        base = {"base": options["base"](model.parameters())} if "base" in options else options
        data = [(torch.arange(16) % 5, y, group) for _, y, group in batches(6)]
        runs.append(train(model, HedgeOGDOptimizer(model, GROUPS, **base), data))
    assert_same_run(*runs, 1e-12)


def test_a_gradient_penalty_leaves_no_graph_in_the_state():
    model, optimizer = pair(hedge_lr=1.0)
    loss = loss_of(model, optimizer, batches(1)[0])
    (gradient,) = torch.autograd.grad(loss, model[0].weight, create_graph=True)
    (loss + gradient.square().sum()).backward()
    optimizer.step()
    assert not optimizer.weights.requires_grad
    assert_near(optimizer.weights, train(*pair(hedge_lr=1.0), batches(1))[1].weights)


@pytest.mark.parametrize("when", ["between", "after", "in place", "on the model"])
def test_where_zero_grad_is_called_makes_no_difference(when):
    model, optimizer = pair(adam)
    data = batches(PAST_POOLING if when == "between" else 10)
    for batch in data:
        loss = loss_of(model, optimizer, batch)
        if when == "between":
            optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        if when == "on the model":
            model.zero_grad()
        elif when != "between":
            optimizer.zero_grad(set_to_none=when == "after")
    assert_same_run((model, optimizer), train(*pair(adam), data))


@pytest.mark.parametrize("options", [{}, {"tradeoff": 0.5, "hedge_lr": 0.1}, {"block_size": 4}])
def test_four_accumulated_parts_equal_one_batch(options):
    data = batches(10 if options else PAST_POOLING, rows=64)
    model, optimizer = pair(adam, **options)
    for x, y, group in data:
        optimizer.zero_grad()
        for rows in group.argsort().split(16):  # So that each part lacks some group.
            loss = loss_of(model, optimizer, (x[rows], y[rows], group[rows]))
            loss /= 4
            loss.backward()
        optimizer.step()
    assert_same_run((model, optimizer), train(*pair(adam, **options), data), 1e-9)


class WithModes(torch.optim.SGD):
    """Like a schedule-free optimizer, it keeps other parameters for evaluation."""

    def shift(self, by):
        with torch.no_grad():
            for parameter in self.param_groups[0]["params"]:
                parameter.add_(by)

    def train(self):
        self.shift(-1)

    def eval(self):
        self.shift(1)


def test_a_bases_modes_are_passed_on_except_while_the_model_is_averaged():
    model, optimizer = train(*pair(WithModes), batches(3))
    last = flat(model)
    with optimizer.averaged():
        average = flat(model)
        optimizer.eval()
        assert torch.equal(flat(model), average)
    optimizer.eval()
    assert torch.equal(flat(model), last + 1)
    optimizer.adopt_average()
    assert torch.equal(flat(model), average)
    assert not hasattr(pair()[1], "train")

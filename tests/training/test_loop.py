from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy

import pytest
import torch
from torch import nn

from fairminmax import HedgeOGDOptimizer
from fairminmax.data import GroupedData, GroupedDataset
from fairminmax.errors import InputError
from fairminmax.training import evaluate_model, train_model
from fairminmax.training.logits import row_losses


def rows(count, seed):
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(count, 3, generator=generator)
    y = (x[:, 0] + 0.5 * torch.randn(count, generator=generator) > 0).long()
    return GroupedDataset(x + 2, y, (torch.arange(count) % 4 == 0).long())


def loaders(balanced=False, seed=0):
    parts = rows(88, seed), rows(60, 10), rows(20, 11)
    return GroupedData(*parts, ["many", "few"], ["no", "yes"], (3,)).loaders(8, balanced=balanced)


def network(seed=0, **options):
    torch.manual_seed(seed)
    layers = nn.Linear(3, 8), nn.BatchNorm1d(8), nn.ReLU(), nn.Dropout(0.2), nn.Linear(8, 2)
    model = nn.Sequential(*layers)
    base = torch.optim.Adam(model.parameters(), 0.02)
    return model, HedgeOGDOptimizer(model, ["many", "few"], base=base, **options)


def assert_same(first, second):
    torch.testing.assert_close(first, second, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("balanced", "held_out", "stop"),
    # After 19 epochs of 11 steps, Hedge has losses waiting for its next update.
    [(False, False, 2), (True, False, 2), (False, True, 2), (True, True, 19)],
)
def test_a_resumed_run_equals_an_unbroken_one(tmp_path, balanced, held_out, stop):
    def train(epochs, file, first_weights=0):
        model, optimizer = network(first_weights)
        data, ran = loaders(balanced), []
        history = train_model(
            *(model, optimizer, data.train, data.validation),
            epochs=epochs,
            held_out=loaders(balanced, seed=1).train if held_out else None,
            checkpoint=tmp_path / file,
            on_epoch=ran.append,
        )
        last = torch.load(tmp_path / file)["model"]
        return history, [model.state_dict(), last, optimizer.weights], len(ran)

    history, tensors, _ = train(stop + 2, "unbroken.pt")
    train(stop, "broken.pt")
    for epochs_left in (2, 0):
        resumed_history, resumed_tensors, ran = train(stop + 2, "broken.pt", first_weights=1)
        assert (resumed_history, ran) == (history, epochs_left)
        assert_same(resumed_tensors, tensors)


def test_the_seed_decides_the_run_and_the_callers_random_state_is_spared():
    def weights(seed):
        model, optimizer = network()
        before = torch.get_rng_state()
        train_model(model, optimizer, loaders().train, epochs=1, seed=seed)
        assert torch.equal(torch.get_rng_state(), before)
        return model[0].weight

    assert torch.equal(weights(1), weights(1))
    assert not torch.equal(weights(1), weights(2))


@pytest.mark.parametrize("balanced", [False, True])
def test_each_epoch_has_its_own_order(balanced):
    (model, optimizer), seen = network(average=False), []
    model.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    train_model(model, optimizer, loaders(balanced).train, epochs=2)
    assert len(seen) == 22
    assert not torch.equal(seen[0], seen[11])


def test_batch_norm_statistics_are_those_of_the_averaged_model():
    (model, optimizer), batch, last = network(), rows(64, 0)[:], {}
    train_model(
        *(model, optimizer, [batch] * 30),
        epochs=1,
        on_epoch=lambda _: last.update(deepcopy(model.state_dict())),
    )
    kept = model[0].weight.clone()
    with optimizer.averaged():
        assert_same(model[0].weight, kept)
    hidden = model[0](batch[0])
    torch.testing.assert_close(model[1].running_mean, hidden.mean(0))
    torch.testing.assert_close(model[1].running_var, hidden.var(0))
    assert not torch.allclose(last["1.running_mean"], hidden.mean(0), atol=0.01)
    assert last["1.num_batches_tracked"] == 30
    assert not model.training


def test_validation_and_held_out_rows_never_reach_batch_norm():
    (model, optimizer), (x, y, group) = network(average=False), rows(64, 0)[:]
    far = [(x + 1000, y, group)]
    train_model(model, optimizer, [(x, y, group)] * 3, far, epochs=2, held_out=far)
    assert model[1].running_mean.abs().max() < 5


def sliding_threshold(**options):
    """Training raises the bias; validation wants it a little above 0, and is then ever worse."""
    model = nn.Linear(1, 1)
    nn.init.ones_(model.weight)
    nn.init.constant_(model.bias, -2)
    optimizer = HedgeOGDOptimizer(model, 2, lr=0.3)
    ones, ids = torch.ones(2, dtype=torch.long), torch.tensor([0, 1])
    validation = [(torch.tensor([[-0.5], [0.5]]), ids, ids)]
    batches = [(torch.zeros(2, 1), ones, ids)] * 3
    history = train_model(model, optimizer, batches, validation, epochs=12, **options)
    return history, evaluate_model(model, validation, ["no", "yes"])


def test_early_stopping_keeps_the_best_epoch():
    history, kept = sliding_threshold(patience=4)
    best = history.best_epoch
    assert 0 < best == history.epochs - 1 - 4
    assert history.epochs < 12
    assert (history.worst_group_accuracy[0], history.worst_group_accuracy[-1]) == (0, 0)
    assert kept.worst_group_accuracy == history.worst_group_accuracy[best] == 1
    assert kept.worst_group_loss == history.worst_group_loss[best] == min(history.worst_group_loss)


def test_a_later_epoch_within_the_tolerance_is_preferred():
    strict, _ = sliding_threshold(select="loss")
    lenient, kept = sliding_threshold(select="loss", tolerance=0.2)
    assert strict.best_epoch < lenient.best_epoch < lenient.epochs - 1
    assert 0 < kept.worst_group_loss - min(lenient.worst_group_loss) < 0.2


def test_a_run_that_stopped_early_stays_stopped(tmp_path):
    first, _ = sliding_threshold(patience=4, checkpoint=tmp_path / "run.pt")
    assert sliding_threshold(patience=4, checkpoint=tmp_path / "run.pt")[0] == first
    assert sliding_threshold(checkpoint=tmp_path / "run.pt")[0].epochs == 12


def test_select_chooses_between_error_and_loss():
    def history(select):
        model = nn.Linear(1, 1, bias=False)
        nn.init.constant_(model.weight, -1)
        zeros = torch.zeros(3, dtype=torch.long)
        batch = torch.ones(3, 1), zeros + 1, zeros
        # A positive weight gets two of these right, and loses more on the third.
        validation = [(torch.tensor([[1.0], [1.0], [-9.0]]), zeros + 1, zeros)]
        optimizer = HedgeOGDOptimizer(model, 1, lr=0.5)
        return train_model(model, optimizer, [batch], validation, epochs=8, select=select)

    by_error, by_loss = history("error"), history("loss")
    assert by_error.accuracy[by_error.best_epoch] == pytest.approx(2 / 3)
    assert by_loss.accuracy[by_loss.best_epoch] == pytest.approx(1 / 3)
    assert by_loss.worst_group_loss[by_loss.best_epoch] == min(by_loss.worst_group_loss)


@pytest.mark.parametrize("signal", ["loss", "error"])
def test_a_held_out_signal_moves_the_weights_when_the_training_loss_is_zero(signal):
    x, y, group = torch.tensor([[-1.0], [1.0]] * 2), torch.tensor([0, 1] * 2), torch.arange(4) // 2

    def weights(held_out):
        model = nn.Linear(1, 1, bias=False)
        nn.init.constant_(model.weight, 200)
        assert not row_losses(model(x), y).any()
        optimizer = HedgeOGDOptimizer(model, 2)
        options = {"epochs": 1, "signal": signal, "held_out": held_out}
        history = train_model(model, optimizer, [(x, y, group)] * 50, **options)
        assert model.weight.item() == 200  # Held-out rows give no gradient.
        return history.weights[-1]

    assert weights(None) == [0.5, 0.5]
    assert weights([(x, torch.tensor([0, 1, 1, 0]), group)])[1] > 0.9


@pytest.mark.parametrize(("signal", "leader"), [("loss", 0), ("error", 1)])
def test_the_signal_is_the_loss_or_the_error(signal, leader):
    model = nn.Linear(1, 1, bias=False)
    nn.init.ones_(model.weight)
    # Group 0 is badly wrong once; group 1 is barely wrong twice.
    x, y = torch.tensor([[-9.0], [9.0], [-0.1], [-0.1]]), torch.ones(4, dtype=torch.long)
    optimizer = HedgeOGDOptimizer(model, 2, lr=1e-6)
    train_model(model, optimizer, [(x, y, torch.arange(4) // 2)] * 50, epochs=1, signal=signal)
    assert optimizer.weights[leader] > 0.9


def test_one_stray_validation_row_is_not_the_worst_group_but_a_rare_class_is():
    def worst(wrong_label, **options):
        model = nn.Linear(1, 1, bias=False)
        nn.init.ones_(model.weight)
        # Forty rows of class 1 are right. The one row of the other group is wrong.
        x, y = torch.ones(41, 1), torch.ones(41, dtype=torch.long)
        x[-1], y[-1] = 1 - 2 * wrong_label, wrong_label
        batches = [(x, y, torch.arange(41) // 40)]
        optimizer = HedgeOGDOptimizer(model, 2, lr=1e-6)
        history = train_model(model, optimizer, batches, batches, epochs=1, **options)
        return history.worst_group_accuracy[0]

    assert (worst(1), worst(1, min_count=1), worst(0)) == (1, 0, 0)


def test_the_penalty_is_added_to_the_loss():
    model, ids = nn.Linear(1, 1, bias=False), torch.tensor([0, 1])
    nn.init.ones_(model.weight)
    optimizer = HedgeOGDOptimizer(model, 2, lr=0.1)
    batches = [(torch.zeros(2, 1), ids, ids)]
    train_model(model, optimizer, batches, epochs=1, penalty=lambda: model.weight.sum() ** 2 / 2)
    assert model.weight.item() == pytest.approx(1 - 0.1)


@pytest.mark.parametrize("kind", [torch.optim.Adam, torch.optim.LBFGS])
def test_a_plain_optimizer_trains_as_it_does_by_hand(kind):
    model, batches = nn.Linear(3, 2), list(loaders().train)[:3]
    twin = deepcopy(model)
    history = train_model(
        model, kind(model.parameters()), batches, batches, epochs=1, by_label=True
    )
    optimizer = kind(twin.parameters())
    for x, y, _ in batches:

        def closure(x=x, y=y):
            optimizer.zero_grad()
            (loss := row_losses(twin(x), y).mean()).backward()
            return loss

        optimizer.step(closure)
    assert_same(model.state_dict(), twin.state_dict())
    metrics = evaluate_model(twin, batches, "01", by_label=True, min_count="auto")
    assert (history.steps, history.worst_group_accuracy) == ([3], [metrics.worst_group_accuracy])


def test_seeded_runs_in_two_threads_equal_a_lone_one():
    def trained(pair):
        train_model(*pair, loaders().train, loaders().validation, epochs=2)
        return pair[0].state_dict()

    alone, pairs = trained(network()), [network() for _ in range(4)]
    with ThreadPoolExecutor(2) as pool:
        for state in pool.map(trained, pairs):
            assert_same(state, alone)


@pytest.mark.parametrize("options", [None, {}, {"tags": 4}])
def test_multi_hot_targets_train_each_tag(options):
    torch.manual_seed(0)
    model, x, group = nn.Linear(4, 4), torch.randn(256, 4), torch.randint(2, (256,))
    y = (x > -0.5).long()
    y[::7, 0] = -100
    optimizer, batches = torch.optim.Adam(model.parameters(), 0.1), [(x, y, group)]
    if options is not None:
        optimizer = HedgeOGDOptimizer(model, 2, base=optimizer, **options)
    history = train_model(model, optimizer, batches * 50, batches, epochs=2)
    right = ((model(x) > 0) == y)[y >= 0].double().mean().item()
    assert history.accuracy[history.best_epoch] == pytest.approx(right)
    assert evaluate_model(model, batches, "ab").accuracy == pytest.approx(right)
    assert right > 0.95


def test_multi_hot_targets_are_never_trained_on_as_one_class():
    model, x, group = nn.Linear(2, 2), torch.eye(2), torch.tensor([0, 1])
    batches = [(x, torch.eye(2), group), (x, torch.ones(2, 2), group)]
    for classes, given in (None, batches), (2, batches[1:]):
        with pytest.raises(InputError, match=r"multi-label.*tags"):
            train_model(model, HedgeOGDOptimizer(model, 2, classes=classes), given, epochs=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"epochs": 0}, "epochs"),
        ({"patience": 0}, "patience"),
        ({"select": "accuracy"}, "select"),
        ({"signal": "margin"}, "signal"),
        ({"decide": True}, "decide needs `validation`"),
        ({"seed": -1}, "seed"),
        ({"min_count": "many"}, "min_count"),
        ({"batches": []}, "batches is empty"),
        ({"held_out": []}, "held_out is empty"),
        ({"validation": []}, "validation is empty"),
        ({"batches": iter([])}, "batches can be read only once"),
        ({"validation": iter([])}, "validation can be read only once"),
        ({"held_out": iter([])}, "held_out can be read only once"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        train_model(*network(), **{"batches": loaders().train, "epochs": 1, **options})


def test_a_checkpoint_that_does_not_fit_is_named(tmp_path):
    options = {"batches": loaders().train, "epochs": 1, "checkpoint": tmp_path / "run.pt"}
    train_model(*network(), **options)
    other = nn.Linear(3, 2)
    with pytest.raises(InputError, match=r"Cannot resume from .*run\.pt"):
        train_model(other, HedgeOGDOptimizer(other, 2), **options)
    saved = torch.load(tmp_path / "run.pt")
    torch.save({**saved, "format_version": 99}, tmp_path / "run.pt")
    with pytest.raises(InputError, match="format version 99"):
        train_model(*network(), **options)
    for content in (b"", b"not a checkpoint", (tmp_path / "run.pt").read_bytes()[:500]):
        (tmp_path / "run.pt").write_bytes(content)
        with pytest.raises(InputError, match=r"Cannot resume from .*run\.pt"):
            train_model(*network(), **options)

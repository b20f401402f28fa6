"""What a step asks of the device, of memory and of the interpreter. Nothing here is timed."""

import subprocess
import sys
from unittest.mock import Mock

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from benchmarks.step_cost import extra_memory
from fairminmax import Ball, Box, HedgeOGDOptimizer, Simplex
from fairminmax.errors import InputError
from fairminmax.training.batch import Batch
from tests.optim.support import GROUPS, batches, hedge_alone, pair, play, train


class Operations(TorchDispatchMode):
    """The operations dispatched, and the devices and sizes of their results."""

    def __init__(self):
        super().__init__()
        self.names, self.devices, self.largest = [], set(), 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.names.append(function.overloadpacket.__name__)
        for tensor in filter(torch.is_tensor, tree_leaves(result)):
            self.devices.add(tensor.device.type)
            self.largest = max(self.largest, tensor.numel())
        return result


def on_meta(data):
    return [tuple(tensor.to("meta") for tensor in batch) for batch in data]


@pytest.fixture
def _moves_keep_parameters():
    """A move to a GPU keeps the Parameter objects. A move to `meta` needs telling to."""
    torch.__future__.set_swap_module_params_on_conversion(True)
    yield
    torch.__future__.set_swap_module_params_on_conversion(False)


@pytest.mark.usefixtures("_moves_keep_parameters")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"base": lambda p: torch.optim.SGD(p, lr=0.1), "hedge_rule": "multiplicative"},
        {"feasible_set": Ball(1), "hedge_lr": 0.1, "lr": lambda t: 1 / t},
        {"feasible_set": Box(-1, 1), "offsets": [0, 1, 2], "tradeoff": 0.5},
        {"feasible_set": Simplex(), "shares": [0.6, 0.3, 0.1], "block_size": 2},
    ],
)
def test_state_follows_the_model_to_a_device_whose_values_cannot_be_read(options):
    model, optimizer = train(*pair(**options), batches(3 if options else 197))
    optimizer.zero_grad()
    data = on_meta(batches(5))
    data[-1] = (*data[-1][:2], torch.ones(16, GROUPS, device="meta"))
    train(model.to("meta"), optimizer, data[:2])
    with Operations() as seen:
        train(model, optimizer, data[2:])
    assert seen.devices == {"meta"}
    saved = optimizer.state_dict()
    leaves = tree_leaves([saved["state"], saved["param_groups"][0]["fairminmax"]])
    assert all(leaf.is_meta for leaf in leaves if torch.is_tensor(leaf))
    assert optimizer.weights.is_meta


def test_no_operation_of_a_pooled_step_waits_for_the_device():
    model, optimizer = train(*pair(), data := batches(200))
    with Operations() as seen:
        train(model, optimizer, data[:10])
    assert any("softmax" in name for name in seen.names)
    assert not {"_local_scalar_dense", "nonzero", "bincount", "equal", "_unique2"} & {*seen.names}


@pytest.mark.parametrize("options", [{}, {"momentum": 0.9, "weight_decay": 0.1}, {"lr": 0.1}])
def test_the_operations_of_a_step_do_not_grow_with_the_number_of_tensors(options):
    def count(n_tensors):
        parameters = [torch.nn.Parameter(torch.ones(3)) for _ in range(n_tensors)]
        optimizer = HedgeOGDOptimizer([{"params": parameters, **options}], 2)
        for _ in range(3):
            optimizer.zero_grad()
            optimizer.weighted_loss(sum(parameters), [0, 1, 1]).backward()
            with Operations() as seen:
                optimizer.step()
        return len(seen.names)

    assert count(200) == count(2)


def test_a_device_without_float64_is_sent_none(monkeypatch):
    def widest_dtype(device):
        return torch.float32 if device.type == "meta" else torch.float64

    for name, module in list(sys.modules.items()):
        if name.startswith("fairminmax.optim.") and hasattr(module, "widest_dtype"):
            monkeypatch.setattr(module, "widest_dtype", widest_dtype)
    state = HedgeOGDOptimizer(torch.nn.Linear(4, 2, device="meta"), 2).state_dict()
    assert {leaf.dtype for leaf in tree_leaves(state) if torch.is_tensor(leaf)} == {torch.float32}
    batch = torch.ones(2, 4), torch.ones(2), [0, 1], torch.ones(2, dtype=torch.float64)
    assert Batch.read(batch, torch.device("meta")).weight.dtype is torch.float32


def test_integer_ids_need_no_groups_by_rows_matrix():
    optimizer, x = hedge_alone(1000)
    with Operations() as seen:
        play(optimizer, x, torch.rand(500), torch.randint(1000, (500,)))
    assert 1000 <= seen.largest < 10_000


def test_memory_is_one_copy_of_the_parameters_and_does_not_grow():
    early, late = extra_memory(average=True, steps=300)
    assert 1 <= early == late < 1.1
    assert extra_memory(average=False, steps=100)[0] < 0.1


def test_importing_the_package_loads_nothing_that_torch_does_not():
    program = (
        "import sys, torch, lazy_loader; before = set(sys.modules);"
        "from fairminmax import HedgeOGDOptimizer;"
        "print(*set(sys.modules) - before)"
    )
    added = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert {name.split(".")[0] for name in added} - sys.stdlib_module_names == {"fairminmax"}


@pytest.mark.parametrize("fault", [NotImplementedError, AttributeError])
def test_checks_still_tell_good_from_bad_without_torchs_own_assertion(monkeypatch, fault):
    monkeypatch.setattr(torch, "_assert_async", Mock(side_effect=fault))
    optimizer, x = hedge_alone(2, classes=2)
    play(optimizer, x, [1.0, 2.0], torch.eye(2), label=[0, 1], weight=[1, 2])
    assert optimizer.statistics().rounds == 1
    with pytest.raises(InputError, match="label holds an id outside"):
        play(optimizer, x, [1.0, 2.0], [0, 1], label=[0, 2])


def test_a_failure_of_the_device_is_not_blamed_on_the_groups(monkeypatch):
    monkeypatch.setattr(torch, "constant_pad_nd", Mock(side_effect=NotImplementedError("kernel")))
    with pytest.raises(NotImplementedError, match="kernel"):
        play(*hedge_alone(2), [1.0, 2.0], [0, 1])

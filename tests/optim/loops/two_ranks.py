"""What each of two gloo ranks runs. It saves its outcomes for test_distributed.py to judge."""

import copy
import sys
import traceback
import warnings
from contextlib import nullcontext
from datetime import timedelta
from functools import partial
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

from fairminmax import BalancedBatchSampler, Ball, Box, HedgeOGDOptimizer, Simplex
from fairminmax.errors import InputError
from tests.optim.support import (
    GROUPS,
    adam,
    batches,
    flat,
    loss_of,
    network,
    outcome,
    pair,
    train,
    train_masked,
    with_mask,
)

# For each scenario: the wrapping, the steps, and the optimizer's options.
RUNS = {
    "ddp": ("ddp", 214, {}),
    "ddp adam": ("ddp", 6, {"base": adam, "tradeoff": 0.5, "hedge_lr": 0.1}),
    "ddp blocked": ("ddp", 6, {"block_size": 3}),
    "ddp two-point": ("ddp", 6, {"feedback": "two-point"}),
    "ddp one-point": ("ddp", 6, {"feedback": "one-point"}),
    "fsdp": ("fsdp", 6, {}),
    "fsdp adam ball": ("fsdp", 6, {"base": adam, "feasible_set": Ball(1)}),
    "fsdp box blocked": ("fsdp", 6, {"feasible_set": Box(-0.2, 0.2), "block_size": 3}),
    "fsdp simplex": ("fsdp", 6, {"feasible_set": Simplex(), "lr": 0.1}),
}
RESUMED = [("ddp", "files"), ("fsdp", "files"), ("fsdp box blocked", "files"), ("fsdp", "whole")]


def share(steps):
    """This rank's half of each batch. Sorted by group, rank 0 never gets a row of the last one."""
    halves = []
    for x, y, group in batches(steps):
        rows = group.argsort().chunk(2)[dist.get_rank()]
        halves.append((x[rows], y[rows], group[rows]))
    return halves


def wrapped(wrapping, seed=0):
    model = network(seed=seed)
    if wrapping == "ddp":
        return DistributedDataParallel(model)
    mesh = init_device_mesh("cpu", (2,))
    fully_shard(model[0], mesh=mesh)
    return fully_shard(model, mesh=mesh)


def build(name, seed=0):
    wrapping, _, options = RUNS[name]
    model = wrapped(wrapping, seed)
    if "base" in options:
        options = {**options, "base": options["base"](model.parameters())}
    return model, HedgeOGDOptimizer(model, GROUPS, **options)


def run(name):
    _, steps, options = RUNS[name]
    model, optimizer = build(name)
    with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as all_reduce:
        train(model, optimizer, share(steps), bandit="feedback" in options)
    return {"outcome": outcome(model, optimizer), "all-reduces": all_reduce.call_count}


def resume(name, how, folder):
    data = share(RUNS[name][1])
    first, second = train(*build(name), data[:-1]), build(name, seed=1)
    options = StateDictOptions(full_state_dict=how == "whole")
    state = dict(zip("mo", get_state_dict(*first, options=options), strict=True))
    if how == "files":
        dcp.save(state, checkpoint_id=folder / name)
        state = dict(zip("mo", get_state_dict(*second), strict=True))
        dcp.load(state, checkpoint_id=folder / name)
    set_state_dict(
        *second, model_state_dict=state["m"], optim_state_dict=state["o"], options=options
    )
    return outcome(*train(*second, data[-1:]))


def accumulate():
    model, optimizer = build("ddp adam")
    for batch in share(6):
        optimizer.zero_grad()
        for index, part in enumerate(zip(*(tensor.chunk(2) for tensor in batch), strict=True)):
            with nullcontext() if index else model.no_sync():
                (loss_of(model, optimizer, part) / 2).backward()
        optimizer.step()
    return outcome(model, optimizer)


def evaluate_sharded():
    """Forward passes leave gathered copies of the parameters behind, which must not go stale."""
    data, x = share(6), batches(1)[0][0]
    model, optimizer = train(*build("fsdp"), data[:3])
    with torch.no_grad():
        model(x)
        with optimizer.averaged():
            predictions = model(x)
    return {"predictions": predictions, "outcome": outcome(*train(model, optimizer, data[3:]))}


def sharded_afterwards():
    """Accelerate shards a model whose optimizer exists, and swaps the parameters in its groups."""
    _, optimizer = pair()
    model = wrapped("fsdp")
    optimizer.param_groups[0]["params"] = list(model.parameters())
    return outcome(*train(model, optimizer, share(6)))


def apart():
    """Each rank trains a model of its own, for a different number of steps."""
    groups = [dist.new_group([rank]) for rank in range(2)]
    rank = dist.get_rank()
    copied = copy.deepcopy(pair(process_group=groups[rank]))
    return outcome(*train(*copied, batches(3 + rank, seed=rank)))


def nan_on_one_rank():
    model, optimizer = train(*build("ddp"), share(2))
    before, (x, y, group) = outcome(model, optimizer), share(1)[0]
    train(model, optimizer, [(x * (torch.nan if dist.get_rank() else 1), y, group)])
    return {"before": before, "weights": optimizer.weights, "parameters": flat(model)}


def masked():
    return outcome(*train_masked(*build("ddp adam"), map(with_mask, share(6))))


def uneven():
    """Rank 0 runs out of batches two steps early, and then both train on."""
    model, optimizer = build("ddp")
    with model.join():
        train(model, optimizer, share(5)[: 3 + 2 * dist.get_rank()])
    joined = outcome(model, optimizer)
    copy.deepcopy(model)
    optimizer.adopt_average()
    return {"joined": joined, "later": outcome(*train(model, optimizer, share(2)))}


def dropped():
    model, optimizer = build("ddp adam")
    for batch in share(6):
        loss_of(model, optimizer, share(7)[-1]).backward()
        model.zero_grad(set_to_none=optimizer.steps % 2)
        loss_of(model, optimizer, batch).backward()
        optimizer.step()
    return outcome(model, optimizer)


def shipped():
    _, optimizer = train(*build("fsdp"), share(3))
    return {name: value.full_tensor() for name, value in optimizer.averaged_state_dict().items()}


def sharded_bandit():
    try:
        HedgeOGDOptimizer(wrapped("fsdp"), GROUPS, feedback="two-point")
    except InputError as error:
        return str(error)


def disagreeing():
    rank, messages = dist.get_rank(), []
    for options in {"groups": ["a", "b", "c"][:: 1 - 2 * rank]}, {"tradeoff": rank}:
        try:
            train(*pair(**options), share(1))
        except InputError as error:
            messages.append(str(error))
    return messages


def main(rank, folder):
    store = dist.FileStore(str(folder / "store"), 2)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=2, timeout=timedelta(0, 120))
    scenarios = {name: partial(run, name) for name in RUNS}
    scenarios |= {f"{name} {how}": partial(resume, name, how, folder) for name, how in RESUMED}
    others = (
        accumulate,
        evaluate_sharded,
        sharded_afterwards,
        apart,
        nan_on_one_rank,
        masked,
        uneven,
        dropped,
        shipped,
        sharded_bandit,
        disagreeing,
    )
    scenarios |= {scenario.__name__: scenario for scenario in others}
    scenarios["sampler"] = lambda: list(BalancedBatchSampler(torch.arange(40) % 3, 4))
    found = {}
    warnings.simplefilter("error")
    warnings.filterwarnings("ignore", "TypedStorage is")  # Torch 2.9's own checkpoints use it.
    for name, scenario in scenarios.items():
        try:
            found[name] = scenario()
        except (
            Exception,
            dcp.CheckpointException,
        ):  # So that one failure does not hide the other results.
            found[name] = {"error": traceback.format_exc()}
    torch.save(found, folder / f"{rank}.pt")
    dist.barrier()
    dist.destroy_process_group()


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))

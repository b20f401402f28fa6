"""`train_model` on one process or several. torchrun runs this file, and the test imports it."""

import sys
import warnings
from dataclasses import asdict
from pathlib import Path

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from fairminmax import HedgeOGDOptimizer
from fairminmax.data.batch_loader import batch_loader
from fairminmax.errors import InputError
from fairminmax.training import train_model
from fairminmax.training.processes import Processes, joined_processes

_generator = torch.Generator().manual_seed(0)
X = torch.randn(161, 3, generator=_generator, dtype=torch.float64)
GROUP = (torch.arange(161) % 4 == 0).long()
Y = (X[:, 0] + torch.randn(161, generator=_generator) > GROUP).long()


def fetch(rows):
    return X[rows], Y[rows], GROUP[rows]


class Stream:
    """Batches with no length."""

    def __init__(self, batches):
        self.batches = batches

    def __iter__(self):
        return iter(self.batches)


def run(*, noisy=False, wrap=False, shard_validation=True, batches=None, seed=0, **options):
    torch.manual_seed(seed)
    middle = [nn.BatchNorm1d(16), nn.Dropout(0.2)] if noisy else []
    model = nn.Sequential(nn.Linear(3, 16), *middle, nn.Tanh(), nn.Linear(16, 2)).double()
    if not wrap:
        model.unused = nn.Parameter(torch.ones(1, dtype=torch.float64))
    optimizer = HedgeOGDOptimizer(model, 2, base=torch.optim.Adam(model.parameters(), 0.1))
    size = 16 // Processes().count
    history = train_model(
        DistributedDataParallel(model) if wrap else model,
        optimizer,
        batches or batch_loader(fetch, range(96), size, shuffle=True, batches=6, shard=True),
        # 17 rows of the small group: with each counted twice, it would reach min_count.
        batch_loader(fetch, range(96, 161), 20, shard=shard_validation),
        **{"epochs": 30, "patience": 2, "select": "loss", "min_count": 18, **options},
    )
    parameters = {name: value for name, value in model.state_dict().items() if "unused" not in name}
    return {"history": asdict(history), "model": parameters, "weights": optimizer.weights}


def refusal(**options):
    try:
        run(**options)
    except (InputError, OSError) as error:
        return str(error)


def main(folder):
    warnings.simplefilter("error")
    rank = Processes().rank
    uneven = [fetch(range(at, at + 8)) for at in range(8 * rank, 24, 8)]
    # Each process has a folder of its own, as on machines that share no disk.
    own = folder / str(rank)
    own.mkdir()
    (own / "bad.pt").write_text("not a checkpoint")
    noisy = {"noisy": True, "patience": None}
    run(**noisy, epochs=2, checkpoint=own / "run.pt")
    results = {
        "sharded": run(),
        "whole validation": run(shard_validation=False),
        "wrapped": run(wrap=True),
        "unbroken": run(**noisy, epochs=4),
        "resumed": run(**noisy, epochs=4, checkpoint=own / "run.pt", seed=1),
        "stream": run(batches=Stream(uneven), epochs=1),
        "uneven": refusal(batches=uneven),
        "other epochs": refusal(epochs=2 + rank),
        "bad checkpoint": refusal(checkpoint=own / "bad.pt"),
        "unwritable": refusal(checkpoint=own / "bad.pt" / "run.pt"),
    }
    torch.save(results, own / "results.pt")


if __name__ == "__main__":
    with joined_processes(torch.device("cpu")):  # A script may well fit twice.
        assert Processes().gather(Processes().rank) == [0, 1]
    assert Processes().count == 1
    with joined_processes(torch.device("cpu")):
        main(Path(sys.argv[1]))

"""The algorithm, and the torch optimizer that runs it.

Read `algorithm.py` first: it is all of Hedge+OGD on one screen. `hedge_ogd.py` plays the same round
on minibatches, with the parts beside it, and `optimizer.py` is what users hold.
"""

from fairminmax.optim._torch.checkpoint import load_average
from fairminmax.optim.feasible_sets import Ball, Box, Simplex
from fairminmax.optim.hedge import HedgeStatistics
from fairminmax.optim.optimizer import HedgeOGDOptimizer
from fairminmax.optim.step_sizes import PaperStepSizes, paper_block_size

__all__ = [
    "Ball",
    "Box",
    "HedgeOGDOptimizer",
    "HedgeStatistics",
    "PaperStepSizes",
    "Simplex",
    "load_average",
    "paper_block_size",
]

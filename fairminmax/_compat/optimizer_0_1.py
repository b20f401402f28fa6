"""Turns the parts of an optimizer that release 0.1 pickled into the present ones.

Pickle gives each part its old attributes, whatever its class holds today.
"""

from types import SimpleNamespace

from fairminmax.optim._torch import checkpoint
from fairminmax.optim._torch.names import GroupReader
from fairminmax.optim._torch.weighted_loss import WeightedLoss
from fairminmax.optim.averaging import BASE_WINDOW, OGD_WINDOW
from fairminmax.optim.hedge import Hedge
from fairminmax.optim.hedge_ogd import HedgeOGDAlgorithm
from fairminmax.optim.ogd import OGD
from fairminmax.optim.step_sizes import SpikeFilter
from fairminmax.optim.weighting import GroupWeighting

Tally = SimpleNamespace  # Pickles name this class, which is gone.


class Engine(SimpleNamespace):
    """What an optimizer of that release held."""

    def upgraded(self) -> HedgeOGDAlgorithm:
        rows, tally = vars(self.weighting), self.tally
        old = vars(rows["hedge"])
        hedge = Hedge(
            old["groups"],
            old["step_size"],
            scale=old["scale"],
            rule=old["rule"],
            device=old["_stored"]["scores"].device,
        )
        weighting = GroupWeighting(hedge, rows["tradeoff"], old["offsets"])
        if isinstance(self.base, OGD):
            self.base.spikes, self.base._buffers = SpikeFilter(weighting.device), {}
        if self.average is not None:
            self.average.window = OGD_WINDOW if isinstance(self.base, OGD) else BASE_WINDOW
            self.average.forget_last_iterate()
        kept = "base", "model", "feedback", "ranks", "feasible_set", "average", "block", "bandit"
        reader = GroupReader(self.names, None)
        algorithm = HedgeOGDAlgorithm(
            loss=WeightedLoss(self.base, reader, weighting, self.bandit, self.ranks),
            expects_losses=self.expects_losses,
            **{name: getattr(self, name) for name in kept},
        )
        own = {
            "format_version": 1,
            "groups": self.names,
            "steps": self.steps,
            "updates": self.updates,
            "shares_given": rows["shares_given"],
            "pools_steps": self.pools_steps,
            "tally": {"steps": tally.steps, "waiting": tally.waiting},
            "hedge": old["_stored"],
            "rows": rows["_stored"],
        }
        if self.block is not None:
            own["block"] = {"statistics": vars(self.block).pop("_statistics")}
        checkpoint.restore(algorithm, own)
        return algorithm

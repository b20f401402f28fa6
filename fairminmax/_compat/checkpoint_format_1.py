"""Checkpoint format 1, which release 0.1 wrote: how to read it, and how to stay loadable from it.

It packed its K-vectors side by side:

    Hedge's `latest` and `totals`:  K losses, K weights, the weighted loss, the rounds
    a step's or a run's sums:       K signals, K signal rows, K trained less signal rows,
                                    the rows in no group, two unused values
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

_SLOT = "pools_steps"
_UNPOOLED_UPDATES, _POOLED_STEPS = 200, 10


def with_same_keys(own: dict[str, Any], state: dict[str, Any]) -> dict[str, Any]:
    """`own` with `state` added, under exactly the keys and shapes of format 1.

    torch.distributed.checkpoint reads a file into a fresh `state_dict`, and fails on any key that
    the file lacks. So format 1's tensors stay as empty places to read into, and the present state
    goes into a tuple, which it treats as a single value, in the place of one of format 1's flags.
    """
    n_groups, empty = len(own["groups"]), state["weighting"]["losses"].new_zeros
    hedge_size, sums_size = 2 * n_groups + 2, 3 * n_groups + 3
    if "block" in own:
        own["block"]["statistics"] = empty(sums_size)
    return own | {
        _SLOT: (state,),
        "shares_given": False,
        "tally": {"steps": empty(_POOLED_STEPS, sums_size), "waiting": 0},
        "rows": {"totals": empty(sums_size), "shares": empty(n_groups)},
        "hedge": {
            "latest": empty(hedge_size),
            "totals": empty(hedge_size),
            "scores": empty(n_groups),
            "spread": empty(()),
        },
    }


def added_state(own: Mapping[str, Any]) -> dict[str, Any] | None:
    """The state that `with_same_keys` added, or None if this is format 1."""
    return None if own["format_version"] == 1 else dict(own[_SLOT][0])


def migrated(own: Mapping[str, Any], algorithm: Any) -> dict[str, Any]:
    """The present state that a checkpoint of format 1 stands for."""
    hedge, rows, tally, n_groups = own["hedge"], own["rows"], own["tally"], len(own["groups"])
    losses, weights, _ = hedge["latest"].split([n_groups, n_groups, 2])
    summed_losses, summed_weights, (weighted_loss, rounds) = hedge["totals"].split(
        [n_groups, n_groups, 2]
    )
    pooled = max(float(rounds) - _UNPOOLED_UPDATES, 0) * own["pools_steps"]
    hedge_updates = float(rounds) - pooled + pooled // _POOLED_STEPS
    block = own["block"]["statistics"] if "block" in own else torch.zeros_like(rows["totals"])
    ogd, zero = algorithm.base.param_groups[0], torch.zeros_like(rounds)
    may_pool = algorithm.weighting.hedge.step_size is None and not (
        algorithm.bandit or algorithm.block
    )
    return {
        "has_k_losses": may_pool and not own["pools_steps"],
        "ogd": {
            "spikes": _spike_filter(ogd.get("gradient_norm", zero), ogd.get("rounds", 0)),
            "skipped": zero,
        },
        "weighting": {
            "hedge": {
                "weights": weights,
                "scores": hedge["scores"],
                "spread": hedge["spread"] * (rounds > 0),
                "rounds": rounds,
                "spikes": _spike_filter(hedge["spread"] * (rounds > 0), hedge_updates),
            },
            "losses": losses,
            "cumulative_losses": summed_losses - rounds * algorithm.weighting.offsets.to(rounds),
            "cumulative_weights": summed_weights,
            "cumulative_weighted_loss": weighted_loss,
            "skipped": zero,
            "totals": _group_sums(rows["totals"], n_groups),
            "block": _group_sums(block, n_groups),
            "waiting": [_group_sums(step, n_groups) for step in tally["steps"]],
            "n_waiting": tally["waiting"],
            "shares": rows["shares"] if own["shares_given"] else None,
        },
    }


def _group_sums(packed: Tensor, n_groups: int) -> Tensor:
    """`GroupSums.stacked()`, for rows that all weigh 1."""
    signal, rows, extra_rows, rest = packed.split([n_groups, n_groups, n_groups, 3])
    signal, trained = torch.cat([0 * rest[:1], signal]), torch.cat([rest[:1], rows + extra_rows])
    rows = torch.cat([0 * rest[:1], rows])
    return torch.stack([signal, rows, rows, trained, trained])


def _spike_filter(root: Tensor, count: float) -> dict[str, Tensor]:
    """A `SpikeFilter`'s state, if `root` was made of `count` rounds of the same size."""
    zero = torch.zeros_like(root)
    state = {"count": zero, "mean_log": zero, "largest": zero + torch.inf, "recent_peak": zero}
    if count and root:
        usual = root / count**0.5
        state |= {"count": zero + count, "mean_log": usual.log(), "largest": 10 * usual}
    return state

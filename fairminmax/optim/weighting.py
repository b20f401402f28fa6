"""From the groups' sums to Hedge's losses, and from Hedge's weights to the rows' weights."""

from collections.abc import Mapping, Sequence
from copy import copy, deepcopy
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling

from fairminmax.optim._torch.state import TensorState, widened
from fairminmax.optim.group_sums import TRUSTED_ROWS, GroupSums, PlainBatch, Rows, pool, summed
from fairminmax.optim.hedge import Hedge, HedgeStatistics, softmax_over


class GroupWeighting(TensorState):
    """Runs Hedge on groups that may be rare or missing, and weighs rows by the result.

    A row of weight w in group g counts theta[g] / share[g] * w / mean_weight[g] times, where the
    group's share of the rows and its mean weight come from earlier steps. The mean over a batch
    is then unbiased for theta . losses and linear in the rows, so that accumulated and
    distributed batches equal one joined batch.

    Attributes:
        losses: each group's loss in the last round.
        totals: the sums over all rounds.
        waiting: the sums of finished steps, which the next `update` takes together.
        block: the sums of an unfinished block, which will be one round.
        skipped: the number of steps whose sums were not finite.
    """

    STATE = (
        "hedge",
        "losses",
        "cumulative_losses",
        "cumulative_weights",
        "cumulative_weighted_loss",
        "skipped",
    )

    def __init__(self, hedge: Hedge, tradeoff: float, offsets: Sequence[float] | None) -> None:
        self.hedge, self.tradeoff = hedge, tradeoff
        self.device, zeros = hedge.weights.device, torch.zeros_like(hedge.weights)
        self.offsets = zeros if offsets is None else zeros.new_tensor(offsets)
        self.losses = self.cumulative_losses = self.cumulative_weights = zeros
        self.cumulative_weighted_loss = self.skipped = zeros.sum()
        self.totals = GroupSums.zeros(hedge.n_groups, self.device)
        self.block = self.totals
        self.waiting: list[GroupSums | PlainBatch] = []
        self.set_shares(None)

    def state_dict(self) -> dict[str, Any]:
        # Distributed checkpointing would drop an empty list, so this one has a spare entry.
        waiting = [*map(self.summed, self.waiting), self.block]
        return super().state_dict() | {
            "totals": self.totals.stacked(),
            "block": self.block.stacked(),
            "waiting": torch.stack([sums.stacked() for sums in waiting]),
            "n_waiting": len(self.waiting),
            "shares": self.shares,
        }

    def load_state_dict(self, saved: Mapping[str, Any], device: torch.device) -> None:
        with torch.inference_mode(False):
            super().load_state_dict(saved, device)
            self.device, self.offsets = device, widened(self.offsets, device)
            self.totals = GroupSums(*widened(saved["totals"], device))
            self.block = GroupSums(*widened(saved["block"], device))
            waiting = saved["waiting"][: saved["n_waiting"]]
            self.waiting = [GroupSums(*widened(sums, device)) for sums in waiting]
            self.set_shares(saved["shares"])

    def set_shares(self, shares: Tensor | None) -> None:
        self.shares = None if shares is None else widened(shares, self.device)
        self.seen = self.totals.signal_rows[1:] > 0
        self._weigh_rows()

    def summed(self, step: GroupSums | PlainBatch) -> GroupSums:
        return summed(step, self._zeros())

    def _zeros(self) -> Tensor:
        return torch.zeros_like(self.totals.signal)

    def add_to_block(self, sums: GroupSums | PlainBatch) -> None:
        usable, _, skipped = pool([sums], self._zeros())
        self.block, self.skipped = usable.plus(self.block), self.skipped + skipped

    def take_block(self) -> GroupSums:
        sums, self.block = self.block, GroupSums.zeros(self.hedge.n_groups, self.device)
        return sums

    def update(self) -> None:
        """Play Hedge on the waiting steps."""
        sums, rounds, skipped = pool(self.waiting, self._zeros())
        self.waiting, self.skipped = [], self.skipped + skipped
        self.totals = sums.plus(self.totals)
        rows_so_far = self.totals.signal_rows[1:]
        self.seen = rows_so_far > 0
        self.losses = self._estimated_losses(sums)
        played = self._play(rounds, rows_so_far)
        net_losses = self.losses - self.offsets
        self.cumulative_losses = self.cumulative_losses.addcmul(rounds, net_losses)
        self.cumulative_weights = self.cumulative_weights.addcmul(rounds, played)
        self.cumulative_weighted_loss = self.cumulative_weighted_loss.addcmul(
            rounds, played @ net_losses
        )
        self._weigh_rows()

    def _play(self, rounds: Tensor, rows_so_far: Tensor) -> Tensor:
        """Move the weights by `self.losses`. Return those that the gradient was taken with."""
        hedge = self.hedge
        even = softmax_over(torch.zeros_like(hedge.weights), self.seen)
        played = hedge.weights = torch.where(hedge.rounds > 0, hedge.weights, even)
        rates = rows_so_far.sign()
        if hedge.step_size is None:
            # A rare group's estimate is noisy and stale, and at full rate its weight would swing.
            rows_in_a_round = rows_so_far / (hedge.rounds + rounds).clamp_min(1)
            rates = rows_in_a_round.clamp_max(TRUSTED_ROWS).sqrt()
        hedge.update(self.losses - self.offsets, rounds=rounds, rates=rates, seen=self.seen)
        return played

    def _estimated_losses(self, sums: GroupSums) -> Tensor:
        """Each group's weighted mean. A missing group keeps its estimate: it has not scored 0."""
        signal, weight = sums.signal[1:], sums.signal_weight[1:]
        window = weight
        if self.hedge.step_size is None:  # Too few rows are topped up with the running estimate.
            part = (TRUSTED_ROWS / self.totals.signal_rows).clamp_max(1)
            window = torch.maximum(weight, (part * self.totals.signal_weight)[1:])
        return torch.where(
            weight > 0, self.losses + (signal - weight * self.losses) / window, self.losses
        )

    def _weigh_rows(self) -> None:
        totals = self.totals
        self.mean_weight = totals.mean_weight()
        # Counting at least a few rows keeps a rare group's first ones from a huge weight.
        added = (TRUSTED_ROWS - totals.trained_rows[1:]).clamp_min(0)
        rows = totals.trained_rows[1:] + added
        mean_weights = totals.trained_weight[1:].addcmul(added, self.mean_weight) / rows
        shares = self.shares
        if shares is None:
            shares = rows / (totals.trained_rows[0] + rows.sum())
        # A group not yet seen counts as in a plain mean, and so does every group in the first step.
        self.row_weights = torch.where(
            self.seen & (mean_weights > 0),
            self.hedge.weights / (shares * mean_weights),
            self.mean_weight.reciprocal(),
        )
        self._table_for: tuple[int, torch.dtype] | None = None

    def coefficients(self, trained: Rows, signal: Rows) -> Tensor:
        """What each row's weight x loss is multiplied by before the rows are summed."""
        slots, dtype, n_groups = trained.slots, trained.values.dtype, self.hedge.n_groups
        if slots is None:
            return self._blended(self.hedge.weights * n_groups, n_groups, dtype)
        n_rows = slots.shape[0]
        if slots.ndim == 2:
            # A row's unseen groups share one weight, so that the first step is on the plain mean.
            membership = slots.to(dtype)
            parts = torch.where(self.seen, 1.0, membership.sum(1, keepdim=True).clamp_min(1.0))
            return self._blended((membership * self.row_weights / parts).sum(1), n_rows, dtype)
        if is_dynamo_compiling():  # Compiled code would be guarded on the table's age.
            return self._table_by_slot(n_rows, dtype).index_select(0, slots)
        # Kept between updates, because most steps then need a single operation here.
        if self._table_for != (n_rows, dtype):
            self._table, self._table_for = self._table_by_slot(n_rows, dtype), (n_rows, dtype)
        return self._table.index_select(0, slots)

    def _table_by_slot(self, n_rows: int, dtype: torch.dtype) -> Tensor:
        return self._blended(torch.constant_pad_nd(self.row_weights, (1, 0)), n_rows, dtype)

    def _blended(self, row_weights: Tensor, n_rows: int, dtype: torch.dtype) -> Tensor:
        if self.tradeoff != 1:
            row_weights = self.tradeoff * row_weights + (1 - self.tradeoff) / self.mean_weight
        return (row_weights / n_rows).to(dtype)

    def first_step_factor(self, mean_weight: Tensor) -> Tensor:
        """1 / `mean_weight` while no earlier step has shown the unit of the weights, then 1."""
        unknown = (self.totals.trained_weight.sum() == 0) & (mean_weight > 0)
        return torch.where(unknown, mean_weight.reciprocal(), 1.0)

    def mean_row_weight(self, sums: GroupSums) -> float:
        """How much the rows in `sums` count: 1 on average, and exactly 1 for K losses."""
        if (n_rows := float(sums.trained_rows.sum())) == 0:
            return 1.0
        worst = sums.trained_weight[1:] @ self.row_weights
        mean = sums.trained_weight.sum() / self.mean_weight
        blend = self.tradeoff * worst + (1 - self.tradeoff) * mean
        return float(blend * self.first_step_factor(sums.mean_weight())) / n_rows

    def statistics(self) -> HedgeStatistics:
        """A snapshot in which the waiting steps count too."""
        ahead = self
        if self.waiting:
            ahead = copy(self)
            ahead.hedge = deepcopy(self.hedge)
            ahead.update()
        return HedgeStatistics(
            rounds=int(ahead.hedge.rounds),
            weights=self.hedge.weights.clone(),
            losses=ahead.losses.clone(),
            seen=ahead.seen.clone(),
            cumulative_losses=ahead.cumulative_losses.clone(),
            cumulative_weights=ahead.cumulative_weights.clone(),
            cumulative_weighted_loss=ahead.cumulative_weighted_loss.clone(),
        )

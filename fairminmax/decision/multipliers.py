"""The game with requirements in it. Each inequality is one more player, with a multiplier.

Every figure is linear in the counts of outcomes, or a ratio of two such. The best response to all
the multipliers together is therefore a table of gains for each stratum, class and answer, as in
Xian and Zhao's LinearPost and Cotter et al.'s TFCO. A multiplier rises with its violation on the
held-out rows. The probabilities tell how fast each violation will fall, which gives Newton's step.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from fairminmax._support.arrays import Floats, Ids
from fairminmax.decision.figures import ACCURACY, OUTCOMES
from fairminmax.decision.held_out import SHRINKAGE_ROWS
from fairminmax.decision.ledger import Ledger
from fairminmax.decision.requirement import ROUNDING, Requirement

_ROUNDS = 30
# After these rounds, a bound that is still broken is tightened, so that play ends on its safe side.
_FREE_ROUNDS = 10
_CURVATURE_ROWS, _MOST_PLAYERS = 2000, 60
_LEAST_SELECTED, _MORE_SELECTED = 10, 1.05
# A step may remove this many times the violations that it was meant to.
_OVERSHOOT = 1.3
# Even for the worst group alone, the mean cost settles what that group leaves open.
_LEAST_COST_WEIGHT = 0.01


@dataclass(frozen=True)
class Solution:
    """One deterministic rule, and how it does on the held-out rows.

    Attributes:
        excess: By how much it breaks the requirement that it breaks most; 0 if it meets all.
        value: The objective that is minimised.
    """

    gains: Floats
    cell_weights: Floats
    excess: float
    value: float


@dataclass(frozen=True)
class _Players:
    """J inequalities: rows[j] . counts[sets[j]] + free[j] . z <= 0, for some free numbers z.

    The first z is the worst cell's error, and the first K players are the cells. Each further z is
    the lowest or highest of the rates that a gap compares.
    """

    sets: Ids
    rows: Floats
    free: Floats
    blocks: Ids


def solve(
    ledger: Ledger, requirements: Sequence[Requirement], tradeoff: float, patient: bool = True
) -> Solution:
    """The best rule that was found to meet `requirements`; if none does, the nearest."""
    game, found = _Game(ledger, requirements, tradeoff), []
    is_budget = bool(requirements) and all(each.figure.over == "overall" for each in requirements)
    for rounds in (_ROUNDS, 2 * _ROUNDS)[: 1 + patient]:  # A rule at the very edge takes longer.
        tried = game.play(rounds)
        found.append(best := min(tried, key=_rank))
        if ledger.positive is not None and (is_budget or tried[0].excess):
            # Where the game chases small groups' noise, one moved threshold may cost far less.
            starts = [best, tried[0]] if is_budget else [tried[0]]
            found += map(
                game.best_threshold, [best, tried[0], tried[-1]] if best.excess else starts
            )
        # One threshold often meets a gap only by giving everyone one answer, so that ends no play.
        if not (min(found, key=_rank) if is_budget else best).excess:
            break
    return min(found, key=_rank)


def sketch(ledger: Ledger, requirements: Sequence[Requirement], tradeoff: float) -> Solution:
    """A quick rule that is near the requirements' bounds, on either side."""
    tried = _Game(ledger, requirements, tradeoff).play(_FREE_ROUNDS + 4)
    return min(tried[-4:], key=lambda each: each.value + each.excess)


def _rank(solution: Solution) -> tuple[float, float]:
    return solution.excess, solution.value


class _Game:
    def __init__(
        self, ledger: Ledger, requirements: Sequence[Requirement], tradeoff: float
    ) -> None:
        self.ledger, self.requirements, self.tradeoff = ledger, requirements, tradeoff
        self.cost_weight = max(1 - tradeoff, _LEAST_COST_WEIGHT)
        self.cells = ledger.sets.places("cells")
        sample = ledger.rows.thinned(_CURVATURE_ROWS, 0)
        self.joint = sample.joint.reshape(len(sample.weights), -1)
        self.weights = sample.weights / sample.weights.sum()
        self.margins = np.zeros(len(requirements))
        self.round = self.broken_rounds = 0
        players = self._players()
        self.multipliers = np.zeros(len(players.sets))
        shares = np.sqrt(ledger.totals[self.cells].sum(1))
        self.multipliers[: len(self.cells)] = tradeoff * shares / shares.sum()

    def play(self, rounds: int) -> list[Solution]:
        ledger, tried, n_cells = self.ledger, [], len(self.cells)
        for _ in range(rounds):
            players = self._players()
            prices = self._prices(players, self.multipliers) + self.cost_weight * ledger.costs
            gains = prices.max(2, keepdims=True) - prices  # The best response.
            answers = ledger.scores(gains).argmax(1)
            counts = ledger.counts(answers)
            violations = (players.rows * counts[players.sets]).sum(1)
            if self.tradeoff:  # A small cell may be worse than it looks.
                errors = ledger.cell_errors(answers, counts)
                variances = np.abs(errors * (1 - errors)) / (ledger.cell_rows + SHRINKAGE_ROWS)
                violations[:n_cells] = errors + np.sqrt(variances)
            excesses = self._excesses(counts)
            worst = violations[:n_cells].max()
            value = self.cost_weight * ledger.mean_cost(answers) + self.tradeoff * worst
            weights = self.multipliers[:n_cells] + 1e-12
            tried.append(Solution(gains, weights / weights.sum(), excesses.max(initial=0), value))
            if not self.tradeoff and not self.round and not tried[0].excess:
                break  # The cheapest rule of all meets the requirements.
            self.round += 1
            if self.round > _FREE_ROUNDS:
                self.broken_rounds += bool(excesses.any())
                self.margins = np.where(
                    excesses, self.margins + np.minimum(excesses, 0.1) / 2, self.margins * 0.8
                )
            step = 0.8 if self.round <= _FREE_ROUNDS else 0.4
            self._newton_step(players, gains, step * violations)
        return tried

    def best_threshold(self, start: Solution) -> Solution:
        """`start`, with the offset to the positive class that ranks best."""
        ledger = self.ledger
        scores = ledger.scores(start.gains)
        offsets, counts, costs = ledger.along_thresholds(scores)
        excess = self._excesses(counts).max(0)
        errors = 1 - ACCURACY.of(counts[:, self.cells])
        values = self.cost_weight * costs + self.tradeoff * np.nanmax(errors, 1)
        best = np.lexsort((values, excess))[0]
        gains = start.gains.copy()
        gains[..., ledger.positive] += offsets[best]
        gains -= gains.min(2, keepdims=True)
        excess = self._excesses(ledger.counts(ledger.scores(gains).argmax(1))).max()
        here = np.abs(offsets).argmin()
        value = start.value + values[best] - values[here]
        return replace(start, gains=gains, excess=float(excess), value=float(value))

    def _excesses(self, counts: Floats) -> Floats:
        """By how much each requirement is broken. A figure that is undefined breaks it by 1."""
        sets = self.ledger.sets
        excesses = [
            each.sign * (sets.value(each, counts) - each.bound) for each in self.requirements
        ]
        found = np.nan_to_num(np.array(excesses), nan=1)
        return np.where(found > ROUNDING, found, 0)

    def _players(self) -> _Players:
        ledger, one_hot = self.ledger, np.eye(len(OUTCOMES))
        wrong = 1 - one_hot[list(ACCURACY.event)].sum(0)
        # Each block is its sets, its rate, a row over the outcomes, a free number and its factor.
        blocks, n_free = [(self.cells, ACCURACY, wrong, 0, -1.0)], 1
        for requirement, margin in zip(self.requirements, self.margins, strict=True):
            figure = requirement.figure
            bound = np.clip(requirement.bound - requirement.sign * margin, 0, 1)
            for rate in figure.rates:
                sets = ledger.sets.counted(figure.over, rate)
                event, among = (one_hot[list(part)].sum(0) for part in rate)
                if figure.summary == "least":
                    blocks.append((sets, rate, requirement.sign * (event - bound * among), 0, 0.0))
                elif len(sets) > 1:
                    is_gap = figure.summary == "difference"
                    blocks.append((sets, rate, event - is_gap * bound * among, n_free, -1.0))
                    blocks.append((sets, rate, -event, n_free, 1.0 if is_gap else bound))
                    n_free += 1
                    if not is_gap:  # To select nobody meets those inequalities, and has no ratio.
                        floor = self._least_rate(sets) * among - event
                        blocks.append((ledger.sets.places("overall"), rate, floor, 0, 0.0))
        rows = [row / ledger.denominators(rate)[sets, None] for sets, rate, row, _, _ in blocks]
        sizes = [len(block[0]) for block in blocks]
        free = np.array([factor * np.eye(n_free)[place] for *_, place, factor in blocks])
        return _Players(
            np.concatenate([block[0] for block in blocks]),
            np.concatenate(rows),
            free.repeat(sizes, 0),
            np.arange(len(blocks)).repeat(sizes),
        )

    def _least_rate(self, groups: Ids) -> float:
        """A selection rate at which even the smallest of `groups` has a few rows selected.

        It rises while a bound stays broken, since a ratio of a few rows moves in large jumps.
        """
        budgets = [
            r.bound / 2 for r in self.requirements if (r.name, r.sign) == ("selection_rate", 1)
        ]
        few = min(_LEAST_SELECTED / self.ledger.sets.sizes[groups].sum(1).min(), 0.05)
        return float(min(few * _MORE_SELECTED**self.broken_rounds, 0.5, *budgets))

    def _prices(self, players: _Players, multipliers: Floats) -> Floats:
        """Strata x classes x answers: what the players charge for each answer."""
        ledger, n_classes = self.ledger, len(self.ledger.costs)
        by_outcome = ledger.within[players.sets].T @ (multipliers[:, None] * players.rows)
        by_outcome = by_outcome.reshape(-1, n_classes, len(OUTCOMES))
        return np.asarray(by_outcome[:, np.arange(n_classes)[:, None], ledger.outcomes])

    def _newton_step(self, players: _Players, gains: Floats, violations: Floats) -> None:
        """Maximise violations . step - step' H step / 2, keeping the multipliers in their set."""
        active = self.multipliers > 0
        for block in range(players.blocks.max() + 1):
            if block or self.tradeoff:
                places = np.flatnonzero(players.blocks == block)
                active[places[np.argsort(-violations[places])[:_MOST_PLAYERS]]] = True
        if not active.any():
            return
        scores = self.joint @ gains.reshape(-1, gains.shape[-1])
        curvature = self._curvature(scores, players.sets[active], players.rows[active])
        diagonal = curvature.diagonal()
        curvature += np.diag(1e-3 * diagonal + 1e-6 * diagonal.mean() + 1e-12)
        root = np.linalg.cholesky(curvature)
        target = root.T @ self.multipliers[active]
        target += solve_triangular(root, violations[active], lower=True)
        # A free number must not change the Lagrangian: the cells' multipliers sum to the trade-off,
        # and those above and below a gap balance.
        firm = 1e3 * np.abs(root).max()
        sums = np.eye(players.free.shape[1])[0] * -self.tradeoff
        system = np.vstack([root.T, firm * players.free[active].T])
        found = nnls(system, np.concatenate([target, firm * sums]), maxiter=50 * len(target))[0]
        step = np.zeros_like(self.multipliers)
        step[active] = np.minimum(found, 1e6) - self.multipliers[active]

        # H holds only near the present answers, so go no further than the probabilities allow.
        charges = self.joint @ self._prices(players, step).reshape(-1, gains.shape[-1])
        everyone = np.arange(len(scores))
        charged = charges[everyone, scores.argmax(1)]

        def relief(length: float) -> float:
            answers = (scores - length * charges).argmax(1)
            return float(self.weights @ (charged - charges[everyone, answers]))

        length, aim = 1.0, violations @ step
        # Where no row is near a tie, as with a rare label, Newton's step changes no answer at all.
        while (
            not relief(length) and length < 64 and (self.multipliers + 2 * length * step >= 0).all()
        ):
            length *= 2
        while relief(length) > _OVERSHOOT * aim and length > 5e-4:
            length /= 2
        self.multipliers += length * step

    def _curvature(self, scores: Floats, sets: Ids, rows: Floats) -> Floats:
        """H: how the players' violations change as rows near a tie change their answers."""
        outcomes, everyone = self.ledger.outcomes, np.arange(len(scores))
        first, rest = scores.argmax(1), scores.copy()
        rest[everyone, first] = -np.inf
        second = rest.argmax(1)
        lead = scores[everyone, first] - scores[everyone, second]
        width = max(np.partition(lead, len(lead) // 7)[len(lead) // 7], 0.05 * lead.mean(), 1e-9)
        # The kernel's tails are heavy, so that a group far from any tie gets a step of finite size.
        density = self.weights * width / (width + lead) ** 2
        slopes = np.zeros((len(scores), len(sets)), dtype=np.float32)
        n_strata, within = self.joint.shape[1] // len(outcomes), self.ledger.within[sets]
        for outcome in np.unique(outcomes):
            table = np.tile(outcome == outcomes.T, n_strata).astype(np.float32)
            change = self.joint * (table.take(first, 0) - table.take(second, 0))
            slopes += change @ (within * rows[:, outcome, None]).T.astype(np.float32)
        return np.asarray((slopes.T * density) @ slopes)

"""Hedge+OGD as Vaze and Mishra state it. The rest of the package adapts it to training."""

import math
from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor


def hedge_ogd(
    rounds: Iterable[Callable[[Tensor], Tensor]], x: Tensor, K: int, D: float, G: float, B: float
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the parameters x and the group weights theta after each round.

    A round maps x to K losses. They are at most B in size and their gradients at most G, and x
    stays in the ball of diameter D.
    """
    theta, cumulative_losses = x.new_full((K,), 1 / K), x.new_zeros(K)
    for t, losses_at in enumerate(rounds, start=1):
        x = x.detach().requires_grad_()
        losses = losses_at(x)
        (gradient,) = torch.autograd.grad(theta @ losses, x)

        # Online gradient descent: step down the weighted loss, and back into the ball.
        x = x.detach() - D / (G * math.sqrt(t)) * gradient
        x = x / max(1, x.norm() / (D / 2))

        # Hedge: give more weight to the groups that have lost more.
        cumulative_losses = cumulative_losses + losses.detach()
        theta = torch.softmax(math.sqrt(math.log(K) / t) / B * cumulative_losses, 0)
        yield x, theta

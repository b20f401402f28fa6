"""A stream as it happens: predict a batch, wait for its labels, then learn."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray


def replay(
    predict: Callable[[slice], Any],
    learn: Callable[[slice], Any],
    first: int,
    end: int,
    batch: int = 100,
    delay: int = 0,
) -> NDArray[Any]:
    """The answer for each row. A batch's labels arrive once `delay` further rows were answered."""
    answers = []
    for start in range(first, end, batch):
        answers.append(predict(slice(start, start + batch)))
        if start - delay >= first:
            learn(slice(start - delay, start - delay + batch))
    return np.concatenate(answers)

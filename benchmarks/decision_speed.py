"""What an update, a new requirement and a network's decision cost, each beside its yardstick."""

import time
import warnings
from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any

import numpy as np

from benchmarks.harness import markdown
from fairminmax import MinMaxClassifier, fit_decision, load_dataset


def seconds(work: Callable[[], Any], times: int = 5) -> float:
    found = []
    for _ in range(times):
        start = time.perf_counter()
        work()
        found.append(time.perf_counter() - start)
    return float(np.median(found))


def section() -> str:
    warnings.simplefilter("ignore")
    adult = load_dataset("adult")
    X, y, groups = adult.features, adult.label, adult.sensitive[["sex", "race"]]
    rng = np.random.default_rng(0)
    labels, tens = rng.integers(2, size=10_000), rng.integers(10, size=10_000)
    decision = seconds(partial(fit_decision, labels + rng.normal(size=10_000), labels, tens))
    model = MinMaxClassifier()
    fit = seconds(partial(model.fit, X, y, sensitive_features=groups), 1)
    rows = [["On Adult, with ten groups", "Time"]]
    for size in 1, 100, 10_000:
        update = partial(
            copy(model).partial_fit, X[:size], y[:size], sensitive_features=groups[:size]
        )
        ratio = seconds(update, 21) / seconds(partial(model.predict, X[:size]), 21)
        rows.append(
            [f"`partial_fit` of {size:,} row{'s' * (size > 1)}", f"{ratio:.1f}x their `predict`"]
        )
    parity = seconds(partial(model.with_requirements, "demographic_parity_ratio >= 0.8"))
    rows.append(["`with_requirements`, a parity ratio", f"{parity / fit:.2f}x the fit"])
    return f"{markdown(rows)}\n\n`fit_decision` takes {decision:.2f} s for 10,000 rows in 20 cells."

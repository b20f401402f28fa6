"""How long the estimator and the command take, and how much memory, each in a new process."""

import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

import numpy as np

from benchmarks.harness import markdown
from fairminmax import MinMaxClassifier
from fairminmax.reporting import Report, read_report


def random_table(rows: int, columns: int) -> tuple[Any, ...]:
    rng = np.random.default_rng(0)
    X, group = rng.normal(size=(rows, columns)), rng.choice(3, rows, p=[0.8, 0.15, 0.05])
    return X, X[:, :10].sum(1) + group * X[:, 10] + rng.logistic(size=rows) > 2, group, None


TABLES: dict[str, Callable[[], tuple[Any, ...]]] = {
    "Random, wide": partial(random_table, 5_000, 2_048),
    "Random, long": partial(random_table, 1_000_000, 100),
}


def timed_fit(load: Callable[[], tuple[Any, ...]]) -> list[str]:
    """The table's shape, the seconds of a default fit, and the process's peak gigabytes."""
    X, y, sensitive_features, subjects = load()
    start = time.perf_counter()
    model = MinMaxClassifier(random_state=0)
    model.fit(X, y, sensitive_features=sensitive_features, subjects=subjects)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gigabytes = peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
    return [f"{X.shape[0]:,}", f"{X.shape[1]:,}", f"{seconds:.1f}", f"{gigabytes:.1f}"]


def fit_table() -> str:
    rows = [["Table", "Rows", "Columns", "Seconds", "Peak GB"]]
    for name, load in TABLES.items():
        # A forked server's child does not inherit this process's peak memory.
        with ProcessPoolExecutor(1, get_context("forkserver")) as fresh:
            rows.append([name, *fresh.submit(timed_fit, load).result()])
    return markdown(rows)


def command_seconds(*arguments: str) -> float:
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, "-m", "fairminmax", *arguments], check=True, capture_output=True
    )
    return time.perf_counter() - start


def train_adult() -> tuple[float, Report]:
    """The command's seconds from start to exit, and its report."""
    with tempfile.TemporaryDirectory() as folder:
        return command_seconds("train", "adult", "--out", folder), read_report(folder)


def section() -> str:
    seconds, report = train_adult()
    help_seconds = statistics.median(command_seconds("--help") for _ in range(5))
    return (
        "`MinMaxClassifier().fit` on a whole table, in a new process that may use every core. The "
        "memory includes the libraries and the table, whose random numbers are float64.\n\n"
        f"{fit_table()}\n\n"
        f"`fairminmax train adult` takes {seconds:.0f} s from start to exit. On Adult's own test "
        f"rows its worst group has {report.test.worst_group_accuracy:.1%} accuracy, and all rows "
        f"{report.test.accuracy:.1%}. `fairminmax --help` takes {help_seconds:.2f} s."
    )


if __name__ == "__main__":
    print(section())

"""Running jobs side by side, and writing their figures as Markdown."""

import os
import sys
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any
from unittest.mock import patch

import pandas as pd

RAW = Path("runs", "bench")


def in_parallel(function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]]) -> list[Any]:
    """Each job gets one core, so that times compare."""
    one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    results = []
    with (
        patch.dict(os.environ, one_thread),
        ProcessPoolExecutor(None, get_context("spawn")) as pool,
    ):
        for result in pool.map(function, *zip(*jobs, strict=True)):
            results.append(result)
            print(
                f"{function.__name__}: {len(results)} of {len(jobs)}", file=sys.stderr, flush=True
            )
    return results


def markdown(rows: Iterable[Sequence[str]]) -> str:
    """The first row is the header, and the first column names the rows."""
    header, *body = (f"| {' | '.join(row)} |" for row in rows)
    return "\n".join([header, "|---" + "|--:" * (header.count("|") - 2) + "|", *body])


def folded(title: str, text: str) -> str:
    """Markdown that stays hidden until its title is clicked, on the site and on GitHub."""
    return f'<details markdown="1"><summary>{title}</summary>\n\n{text}\n\n</details>'


def percent(values: pd.Series, sign: str = "") -> str:
    """Mean and standard error."""
    if values.empty:
        return ""
    return f"{100 * values.mean():{sign}z.1f}" + f" ± {100 * values.sem():.1f}" * (len(values) > 1)

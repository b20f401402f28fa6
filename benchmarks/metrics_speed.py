"""Time `group_metrics` on a million rows beside the first release, taken from git's history."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from benchmarks.harness import markdown

ROOT = Path(__file__).parents[1]
FIRST_RELEASE = "5d96e6d"
CASES = {
    "Ten numbered groups": "ids",
    "Two columns of words": "words",
    "The same, by label and with probabilities": "words, by_label=True, probabilities=chances",
}
_TIMED = """
import sys, timeit
import numpy as np, pandas as pd
from fairminmax import group_metrics

rng, rows = np.random.default_rng(0), int(sys.argv[1])
y, chances, ids = rng.integers(2, size=rows), rng.random(rows), rng.integers(10, size=rows)
answers = (chances > 0.5) * 1
words = pd.DataFrame({"sex": rng.choice(["F", "M"], rows), "town": rng.choice([*"abcde"], rows)})
for case in sys.argv[2:]:
    print(min(timeit.repeat(f"group_metrics(y, answers, {case})", number=1, globals=globals())))
"""


def seconds(tree: Path, rows: int) -> list[float]:
    """The best of five times for each case, with the package in `tree`."""
    command = [sys.executable, "-c", _TIMED, str(rows), *CASES.values()]
    environment = os.environ | {"PYTHONPATH": str(tree)}
    return list(map(float, subprocess.check_output(command, cwd=tree, env=environment).split()))


def section(rows: int = 1_000_000) -> str:
    packed = subprocess.check_output(["git", "archive", FIRST_RELEASE, "fairminmax"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(packed)) as files:
        files.extractall(folder, filter="data")
        before = seconds(Path(folder), rows)
    lines = [[f"`group_metrics` on {rows:,} rows", "Seconds", "Times the first release's"]]
    for case, old, new in zip(CASES, before, seconds(ROOT, rows), strict=True):
        lines.append([case, f"{new:.2f}", f"{new / old:.2f}"])
    return markdown(lines)


if __name__ == "__main__":
    print(section())

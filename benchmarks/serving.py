"""What it costs to deploy a model, against scikit-learn's ordinal encoder and boosted trees."""

import pickle
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OrdinalEncoder

from benchmarks.harness import markdown
from benchmarks.table_tasks import TASKS
from fairminmax import MinMaxClassifier, save_model
from fairminmax.errors import FairMinMaxWarning

TABLES = "adult", "diabetes"
BATCH, FITTED_ROWS, SINGLE_ROWS, TURNS = 20_000, 28_000, 100, 3
FILE_ROWS = 1_000_000, 10_000_000
_ROW = "import pandas as pd; row = pd.DataFrame({row!r}); "
_OUR_START = _ROW + "from fairminmax import load_model; load_model({path!r}).predict(row)"
_THEIR_START = _ROW + "import pickle; pickle.load(open({path!r}, 'rb')).predict(row)"
# A child's peak memory starts at its parent's, so a small parent stands between.
_MEASURED = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def rival(X: pd.DataFrame) -> Pipeline:
    words = [name for name in X if X[name].dtype.kind not in "biuf"]
    encoder = OrdinalEncoder(handle_unknown="use_encoded_value", unknown_value=-1)
    columns = make_column_transformer((encoder, words), remainder="passthrough")
    return make_pipeline(columns, HistGradientBoostingClassifier(random_state=0))


def seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def compared(pairs: Sequence[tuple[Callable[[], Any], Callable[[], Any]]]) -> str:
    """Ours and theirs take turns, and their medians are compared."""
    times = [(seconds(ours), seconds(theirs)) for ours, theirs in pairs]
    ours, theirs = map(statistics.median, zip(*times, strict=True))
    scale, unit = (1, "s") if max(ours, theirs) >= 0.999 else (1000, "ms")
    return f"**{ours / theirs:.2f}x** ({scale * ours:.3g} / {scale * theirs:.3g} {unit})"


def python(code: str, *arguments: Any) -> str:
    words = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(words, check=True, capture_output=True, text=True).stdout


def ratios(name: str, folder: Path) -> dict[str, str]:
    X, y, groups, _ = TASKS[name]()
    order = np.random.default_rng(0).permutation(len(X))
    old, new = order[:FITTED_ROWS], order[-BATCH:]
    rows, labels, batch = X.iloc[old], np.asarray(y)[old], X.iloc[new]
    ours, theirs = MinMaxClassifier(verbose=False), rival(X)
    fit_ours = partial(ours.fit, rows, labels, sensitive_features=groups.iloc[old])
    fit_theirs = partial(theirs.fit, rows, labels)
    weights = np.random.default_rng(0).lognormal(0, 0.5, len(old))
    weighted = (
        partial(fit_ours, sample_weight=weights),
        partial(fit_theirs, histgradientboostingclassifier__sample_weight=weights),
    )
    for model in MinMaxClassifier(verbose=False), rival(X):  # Imports are not part of a fit.
        model.fit(rows[:300], np.arange(300) % 2)
    fits = {"`fit`, with weights": compared([weighted])}
    fits = {"`fit`": compared([(fit_ours, fit_theirs)])} | fits

    frames = [batch.iloc[[row]] for row in range(SINGLE_ROWS)]
    records = batch[:SINGLE_ROWS].to_dict("records")
    save_model(ours, folder / name)
    (pickled := folder / f"{name}.pickle").write_bytes(pickle.dumps(theirs))
    row = batch.dropna()[:1].to_dict("list")
    starts = (
        partial(python, _OUR_START.format(row=row, path=str(folder / name))),
        partial(python, _THEIR_START.format(row=row, path=str(pickled))),
    )

    def both(given: Any, as_frame: pd.DataFrame) -> tuple[Any, Any]:
        return partial(ours.predict, given), partial(theirs.predict, as_frame)

    truth = np.asarray(y)[new]
    scores = (model.score(batch, truth) for model in (ours.with_tradeoff(0), theirs))
    return {
        "": f"{name}, {X.shape[1]} columns",
        "One row, as a frame": compared(list(map(both, frames, frames))),
        "One row, as a dict": compared(list(map(both, records, frames))),
        f"{BATCH:,} rows": compared([both(batch, batch)] * TURNS),
        **fits,
        "Import, load and predict": compared([starts] * TURNS),
        "Accuracy at `tradeoff=0`": " / ".join(f"{score:.1%}" for score in scores),
    }


def loans(rows: int, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    income, debt = rng.lognormal(10, 0.5, rows).round(2), rng.gamma(2, 3, rows).round(1)
    sex, job = rng.choice(["F", "M"], rows), rng.choice(["cook", "nurse", "clerk", "driver"], rows)
    repaid = np.log(income) - debt / 8 + rng.logistic(size=rows) > 9
    return pd.DataFrame({"income": income, "debt": debt, "job": job, "sex": sex, "repaid": repaid})


def large_files(folder: Path) -> str:
    table = loans(5000, 0)
    model = MinMaxClassifier(verbose=False)
    model.fit(table[["income", "debt", "job"]], table.repaid, sensitive_features=table.sex)
    save_model(model, folder / "loans")
    part, source = pa.Table.from_pandas(loans(FILE_ROWS[0], 1)), folder / "loans.csv"
    lines = [["Rows of CSV", "Seconds", "Ratio", "Peak GB"]]
    command = sys.executable, "-m", "fairminmax", "predict", folder / "loans", source, "--overwrite"
    times = []
    for rows in FILE_ROWS:
        with csv.CSVWriter(source, part.schema) as writer:
            for _ in range(rows // len(part)):
                writer.write_table(part)
        start = time.perf_counter()
        peak = int(python(_MEASURED, *command, "--out", folder / "scored.csv"))
        times.append(time.perf_counter() - start)
        gigabytes = peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
        figures = f"{times[-1]:.1f}", f"{times[-1] / times[0]:.1f}x", f"{gigabytes:.2f}"
        lines.append([f"{rows:,}", *figures])
    return markdown(lines)


def section() -> str:
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings():
        warnings.simplefilter("ignore", FairMinMaxWarning)
        columns = [ratios(name, Path(scratch)) for name in TABLES]
        files = large_files(Path(scratch))
    table = markdown([what, *(column[what] for column in columns)] for what in columns[0])
    return (
        "The default model's time over that of scikit-learn's `OrdinalEncoder` and "
        f"`HistGradientBoostingClassifier`, in one run, both fitted on {FITTED_ROWS:,} rows. Our "
        "times include the drift check. Against a dict, scikit-learn gets a frame ready made.\n\n"
        f"{table}\n\n`fairminmax predict --out` on a file of five columns, from start to exit:\n\n"
        f"{files}"
    )


if __name__ == "__main__":
    print(section())

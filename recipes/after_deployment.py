"""Replay a table in time order: a frozen model beside one that is updated after every batch.

    python recipes/after_deployment.py surveys.csv --target works --group sex --time year

Both are fitted on the first quarter of the rows. Each later batch is answered before its labels are
seen, as it would be in service.
"""

import argparse
from copy import copy

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from fairminmax import MinMaxClassifier, group_metrics

BATCH, PERIODS = 100, 10


def replay(table: pd.DataFrame, target: str, group: str, time: str) -> pd.DataFrame:
    """The later rows, with each model's answer."""
    table = table.dropna(subset=target).sort_values(time, kind="stable", ignore_index=True)
    X, y, groups = table.drop(columns=[target, group, time]), table[target], table[group]
    start = len(table) // 4
    frozen = MinMaxClassifier().fit(X[:start], y[:start], sensitive_features=groups[:start])
    model, answers = copy(frozen), []
    for rows in (slice(first, first + BATCH) for first in range(start, len(table), BATCH)):
        answers.append(model.predict(X[rows]))
        model.partial_fit(X[rows], y[rows], sensitive_features=groups[rows])
    for alert in model.alerts_:
        print("Alert:", alert)
    return table[start:].assign(Frozen=frozen.predict(X[start:]), Updated=np.concatenate(answers))


def picture(later: pd.DataFrame, target: str, group: str, time: str) -> Figure:
    """Each model's worst group and overall accuracy, in periods of equally many rows."""
    figure = Figure((8, 3), layout="constrained")
    worst, overall = figure.subplots(1, 2, sharey=True)
    periods = [later.iloc[rows] for rows in np.array_split(range(len(later)), PERIODS)]
    middles = [rows[time].iloc[len(rows) // 2] for rows in periods]
    for name, colour in ("Frozen", "#D55E00"), ("Updated", "#0072B2"):
        found = [
            group_metrics(p[target], p[name], p[group], by_label=True, min_count="auto")
            for p in periods
        ]
        worst.plot(middles, [100 * m.worst_group_accuracy for m in found], "o-", color=colour)
        overall.plot(middles, [100 * m.accuracy for m in found], "o-", color=colour, label=name)
    worst.set(title="Worst group", xlabel=time, ylabel="Accuracy, %")
    overall.set(title="Overall", xlabel=time)
    overall.legend(frameon=False, loc="lower right")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("file", help="a CSV file; every other column is a feature")
    for name in "--target", "--group", "--time":
        parser.add_argument(name, required=True, metavar="COLUMN")
    parser.add_argument("--out", default="stream.png", help="the picture")
    given = parser.parse_args()
    columns = given.target, given.group, given.time
    later = replay(pd.read_csv(given.file), *columns)
    for name in "Frozen", "Updated":
        found = group_metrics(
            later[given.target], later[name], later[given.group], by_label=True, min_count="auto"
        )
        print(f"{name}: worst group {found.worst_group_accuracy:.1%}, overall {found.accuracy:.1%}")
    picture(later, *columns).savefig(given.out, dpi=110)


if __name__ == "__main__":
    main()

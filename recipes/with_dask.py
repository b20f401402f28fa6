"""Score a partitioned table on a Dask cluster, and audit the answers by group.

python recipes/with_dask.py runs/loans loans/ scored/ --target repaid --group sex
"""

import argparse
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import dask
import dask.dataframe as dd
import pandas as pd
from distributed import Client, LocalCluster

from fairminmax import MinMaxClassifier, load_model
from fairminmax.evaluation import GroupCounts, GroupMetrics


def score(part: pd.DataFrame, model: MinMaxClassifier) -> pd.DataFrame:
    kind = pd.Series(model.classes_).convert_dtypes().dtype  # The same in a part with no rows.
    return part.assign(prediction=pd.array(model.predict(part), kind))


def count(part: pd.DataFrame, target: str, groups: list[str]) -> GroupCounts | None:
    return GroupCounts.of(part[target], part["prediction"], part[groups]) if len(part) else None


def score_and_audit(
    model: MinMaxClassifier, table: dd.DataFrame, out: str, target: str, groups: list[str]
) -> GroupMetrics:
    """Each worker gets the model once, and sends back only its counts."""
    example = score(dd.utils.make_meta(table), model)
    scored = table.map_partitions(score, dask.delayed(model), meta=example)
    scored.to_parquet(out, write_index=False)
    parts = dd.read_parquet(out, columns=[target, "prediction", *groups]).to_delayed()
    counts = dask.compute(*(dask.delayed(count)(part, target, groups) for part in parts))
    return sum(each for each in counts if each is not None).metrics()


def local_cluster(**options: Any) -> LocalCluster:
    """Without its dashboard, the scheduler still serves a status page, so that is on loopback."""
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    return LocalCluster(
        host="127.0.0.1", dashboard_address=None, scheduler_kwargs=scheduler, **options
    )


def main(arguments: list[str] | None = None) -> GroupMetrics:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", help="the folder of a saved model")
    parser.add_argument("table", help="a folder of Parquet parts, which every worker can read")
    parser.add_argument("out", help="a folder for the scored parts, which every worker can write")
    parser.add_argument("--target", required=True)
    parser.add_argument("--group", required=True, action="append")
    parser.add_argument("--scheduler", help="a cluster's address; by default, a local one starts")
    given = parser.parse_args(arguments)
    if next(Path(given.out).glob("*.parquet"), None):  # Its parts would be counted too.
        parser.error(f"{given.out} holds a table already. Choose another folder.")
    with ExitStack() as stack:
        stack.enter_context(Client(given.scheduler or stack.enter_context(local_cluster())))
        model, table = load_model(given.run), dd.read_parquet(given.table)
        return score_and_audit(model, table, given.out, given.target, given.group)


if __name__ == "__main__":
    print(main())

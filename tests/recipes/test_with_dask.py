import pandas as pd
import pytest

from fairminmax import MinMaxClassifier, group_metrics, save_model
from tests.training.tables import people

pytest.importorskip("distributed")


def test_a_cluster_gives_the_result_of_one_process(tmp_path):
    from recipes.with_dask import local_cluster, main

    X, y, sex = people(1200)
    model = MinMaxClassifier(max_steps=12).fit(X, y, sensitive_features=sex)
    save_model(model, tmp_path / "run")
    table = X.assign(sex=sex, repaid=y).sort_values("sex", ignore_index=True)  # Parts lack groups.
    (tmp_path / "parts").mkdir()
    for part, (start, stop) in enumerate([(0, 100), (100, 100), (100, 700), (700, 1200)]):
        table[start:stop].to_parquet(tmp_path / "parts" / f"part.{part}.parquet", index=False)

    with local_cluster(n_workers=2, threads_per_worker=1, local_directory=tmp_path) as cluster:
        folders = [str(tmp_path / name) for name in ("run", "parts", "out")]
        options = ["--target", "repaid", "--group", "sex", "--scheduler"]
        metrics = main([*folders, *options, cluster.scheduler_address])

    answers = model.predict(table)
    assert pd.read_parquet(tmp_path / "out").prediction.tolist() == answers.tolist()
    assert str(metrics) == str(group_metrics(table.repaid, answers, table[["sex"]]))

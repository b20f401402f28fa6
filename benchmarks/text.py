"""The results on text: multilingual sentiment, abusive language, fine-tuning and throughput."""

from collections import defaultdict

import numpy as np
import pandas as pd

from benchmarks import encoder_throughput, fine_tuning, frozen_features
from benchmarks.frozen_features import WITH_NGRAMS, Scores, Task, data_set, predictions
from benchmarks.harness import folded
from benchmarks.saved_figures import forget, measured
from fairminmax.data.splits import split_from_column, stratified_folds
from fairminmax.encoders.text.encoder import DEFAULT_BACKBONE, TextEncoder

FOLDS = 5
TEXTS_TIMED = 256


def text_task(table: pd.DataFrame, backbone: str, labels: pd.Series, groups: pd.Series) -> Task:
    X = table[["text"]]
    features = TextEncoder("text", backbone).fit(X).transform(X)
    class_ids = np.unique(labels, return_inverse=True)[1]
    return Task(X, {"text": "text", "backbone": backbone}, features, class_ids, groups.to_numpy())


def umsab(table: pd.DataFrame) -> Scores:
    task = text_task(table, DEFAULT_BACKBONE, table.label, table.language)
    parts = split_from_column(table.split)
    predicted = measured("text", "umsab", predictions, task, *parts)
    return frozen_features.scores(task, parts[2], predicted)


def hatexplain(table: pd.DataFrame) -> Scores:
    """Some cells are tiny, so folds are pooled. Each is tested while the next one validates."""
    task = text_task(table, fine_tuning.BACKBONE, table.label != "normal", table.Religion)
    fold = stratified_folds(task.cells, FOLDS, seed=0)
    tested, pooled = [], defaultdict(list)
    for number in range(FOLDS):
        test, validation = fold == number, fold == (number + 1) % FOLDS
        parts = [np.flatnonzero(part) for part in (~test & ~validation, validation, test)]
        tested.append(parts[2])
        for name, ids in measured(
            "text", f"hatexplain-{number}", predictions, task, *parts
        ).items():
            pooled[name] += ids
    return frozen_features.scores(task, np.concatenate(tested), pooled)


def section() -> str:
    folders = [data_set("umsab"), data_set("hatexplain")]
    if not all(folders):
        return "Not measured: `FAIRMINMAX_DATA` has to hold the folders `umsab` and `hatexplain`."
    tweets, posts = (pd.read_csv(folder / f"{folder.name}.csv") for folder in folders)
    texts = posts.text.sample(TEXTS_TIMED, random_state=0).tolist()
    rates = measured("text", "rates", encoder_throughput.text_rates, fine_tuning.BACKBONE, texts)
    text = page(umsab(tweets), hatexplain(posts), fine_tuning.part(posts), rates)
    forget("text")
    return text


def page(tweets: Scores, posts: Scores, tuning: str, rates: dict[str, float]) -> str:
    columns: dict[str, Scores] = {}
    for title, found in ("UMSAB", tweets), ("HateXplain", posts):
        blended = {n.removesuffix(WITH_NGRAMS): found[n] for n in found if n.endswith(WITH_NGRAMS)}
        columns |= {title: found, f"{title}, n-grams": blended}
    tweet_error, post_error = map(frozen_features.largest_error, (tweets, posts))
    return f"""The methods are those for [images](#images). UMSAB (Barbieri et al. 2022) has three
sentiments in eight languages, read by the default backbone. HateXplain (Mathew et al. 2021) is
grouped by targeted religion, read by all-MiniLM-L6-v2, and pooled over {FOLDS} folds. Standard
errors reach {tweet_error} and {post_error}.

{frozen_features.table(columns)}

Within a column, all methods get the same features. With n-grams, ours has its defaults, and each
rival is blended with a logistic regression on those n-grams, tuned on validation rows. Compare ours
with each rival's better column.

{frozen_features.on_training_rows(columns)}

{tuning}

{folded("Texts encoded per second", encoder_throughput.part({"all-MiniLM-L6-v2": rates}))}"""

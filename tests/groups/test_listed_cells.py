import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn import config_context
from sklearn.model_selection import cross_validate

from fairminmax import MinMaxClassifier, group_metrics, load_model, save_model, worst_group_scorer
from fairminmax.errors import FairMinMaxWarning, InputError
from fairminmax.groups.group_coder import GroupCoder
from fairminmax.groups.label_coder import LabelCoder, unlabelled
from fairminmax.groups.listed_cells import joined_example, split_cells

LISTS = [["women"], ["Muslim", "women"], [], ["Women ", "women", None, "Muslim"], None]
MEMBERSHIP = [[0, 1, 0], [1, 1, 0], [0, 0, 1], [1, 1, 0], [0, 0, 1]]


@pytest.mark.parametrize(
    "cells",
    [
        LISTS,
        pd.Series(LISTS),
        pd.Series([cell and set(cell) for cell in LISTS]),
        pd.Series(LISTS, dtype=pd.ArrowDtype(pa.list_(pa.string()))),
        pa.array(LISTS).to_pandas(),
        pl.Series(LISTS),
    ],
)
def test_a_row_is_once_in_each_group_that_its_list_names(cells):
    coder = GroupCoder.fit(cells)
    assert (coder.keys, coder.counts) == (["muslim", "women", "?"], [2, 3, 2])
    assert GroupCoder.from_dict(coder.to_dict()).transform(cells).tolist() == MEMBERSHIP
    assert coder.transform(["women", "new"]).tolist() == [[0, 1, 0], [0, 0, 0]]


def test_lists_are_crossed_with_other_columns_unless_those_overlap_too():
    people = {"about": [["a", "b"], ["b"]], "sex": ["F", "M"]}
    crossed = GroupCoder.fit(people, [0, 1])
    assert crossed.keys == ["a|f|0", "b|f|0", "b|m|1"]
    assert crossed.transform(people, [0, 1]).tolist() == [[1, 1, 0], [0, 0, 1]]
    assert GroupCoder.fit(people, overlap=True).keys == ["a|*", "b|*", "*|f", "*|m"]


def test_few_rows_are_coded_as_many_are():
    people = pd.DataFrame(np.random.default_rng(0).integers(0, 6, (1500, 2)), columns=["a", "b"])
    coder = GroupCoder.fit(people[:40])
    many = coder.transform(people)
    assert -1 in many
    assert coder.transform(people[:100]).tolist() == many[:100].tolist()


def test_groups_of_single_values_refuse_a_later_row_with_several():
    with pytest.raises(InputError, match="list several groups"):
        GroupCoder.fit(["a", "b"]).transform(pd.Series([["a", "b"]]))


@pytest.mark.parametrize(
    ("values", "separator"),
    [
        (["women", "women|Muslim"], "|"),
        (["women; Muslim", "Muslim; students"], ";"),
        (["women", "Muslim", "women, Muslim"], ","),
        (["['women' 'Muslim']", "[]"], ","),
        (["F|White", "M|White", "F|Black"], None),
        (["0|1", "1|0", "1|1"], None),
        (["Asian", "Asian/Pacific Islander", "n/a"], None),
        (["White, Hispanic", "White, not Hispanic", "White"], None),
        (["(0, 25]", "(25, 60]", "1/2", "2/1"], None),
    ],
)
def test_joined_cells_are_told_from_names_that_hold_a_mark(values, separator):
    assert (joined_example(values) or [None])[0] == separator


def posts():
    rng = np.random.default_rng(0)
    about = pd.Series(rng.choice(["a", "b", "a|b", "b|a", "b|unknown"], 300), name="about")
    X = pd.DataFrame({"x": rng.normal(size=300)})
    return X, X.x > 0, about


def test_the_separator_that_the_warning_names_gives_the_groups(tmp_path):
    X, y, about = posts()
    model = MinMaxClassifier("linear", by_label=False, max_steps=12, missing=["unknown"])
    with pytest.warns(FairMinMaxWarning, match=r"group_separator='\|'"):
        model.fit(X, y, sensitive_features=about)
    save_model(model.set_params(group_separator="|").fit(X, y, sensitive_features=about), tmp_path)
    assert list(load_model(tmp_path).group_weights_) == ["about=a", "about=b"]
    metrics = group_metrics(y, y, split_cells(about.to_frame(), "|"))
    assert [g.count for g in metrics.groups][:2] == [about.str.contains(c).sum() for c in "ab"]


@pytest.mark.parametrize(
    "labels",
    [
        [["a"], ["a", "b"]],
        pd.Series([["a"], ["b"]]),
        pd.Series([("a",), ("a", "b")]),
        ["['a']", '["a", "b"]'],
        np.eye(2),
    ],
)
def test_lists_of_labels_are_refused_with_the_remedy(labels):
    with pytest.raises(InputError, match="yes/no column for each label"):
        LabelCoder.fit(labels)


def test_joined_labels_bring_a_warning():
    with pytest.warns(FairMinMaxWarning, match="several classes"):
        LabelCoder.fit(["insult", "threat", "insult|threat"])


def test_null_is_a_class_among_named_classes_alone():
    labels = ["null", "positive", "negative", "NA"]
    assert LabelCoder.fit(labels).transform(labels).tolist() == [1, 2, 0, -1]
    coder = GroupCoder.fit(["F"] * 3, labels[:3])
    assert coder.names[coder.transform(["F"], ["null"])[0]] == "group=F, label=null"
    for others in ["yes", "no", "null"], ["0", "1", "null"], ["cat", "dog", "NULL"]:
        assert unlabelled(others).tolist() == [False, False, True]


def test_too_many_named_classes_are_not_called_an_id():
    with pytest.raises(InputError, match=r"1,001 classes, and the limit is 1,000\. Merge"):
        LabelCoder.fit([f"class {k}" for k in range(1001)] * 3)


def test_cross_validation_follows_a_dict_or_a_list_of_series_by_their_index():
    X, y, about = posts()
    first = about.str[0]

    def scores(groups):
        model, scorer = MinMaxClassifier("linear", max_steps=12), worst_group_scorer()
        with config_context(enable_metadata_routing=True):
            given = {"params": {"sensitive_features": groups}, "error_score": "raise"}
            return cross_validate(model, X, y, cv=2, scoring=scorer, **given)["test_score"].tolist()

    expected = scores(first)
    for groups in {"about": first}, [first]:
        with pytest.warns(FairMinMaxWarning, match="matched by their pandas index"):
            assert scores(groups) == expected
    with pytest.raises(InputError, match="as one DataFrame"):
        scores({"about": first.to_numpy()})


def test_a_stream_reads_joined_cells_as_the_fit_did():
    X, y, about = posts()
    model = MinMaxClassifier("linear", by_label=False, max_steps=12, group_separator="|")
    model.fit(X, y, sensitive_features=about)
    model.partial_fit(X[:2], y[:2], sensitive_features=["a", "b"])
    model.partial_fit(X[:1], y[:1], sensitive_features=["b|a"])
    counts = {group.key: group.count for group in model.stream_metrics_.groups if group.count}
    assert counts == {"a": 2, "b": 2}

import numpy as np
import pandas as pd
import pytest

from fairminmax.errors import FairMinMaxWarning, InputError
from fairminmax.groups.label_coder import LabelCoder, unlabelled


@pytest.mark.parametrize(
    "labels",
    [
        np.array([2, 0, 2]),
        np.array([-1, 1, 1], dtype=np.int8),
        np.array([1, 0, 1], dtype=np.float32),
        np.array([0.5, 1.5, 0.5]),
        np.array(["yes", "no", "no"]),
        np.array(["yes", "no", "no"], dtype=object),
        np.array([True, False, True]),
        np.array([3, 1, 0, 2]),
        np.array(["2024-01-01", "2023-01-01"], dtype="datetime64[D]"),
        pd.Series(["b", "None", "b"], name="plan"),
        pd.Series(["b", "a", "b"], dtype="category"),
        [True, False],
    ],
)
def test_labels_come_back_in_their_own_values_and_dtype(labels):
    coder = LabelCoder.fit(labels)
    np.testing.assert_array_equal(coder.classes, np.unique(labels))
    restored = coder.inverse_transform(coder.transform(labels))
    np.testing.assert_array_equal(restored, np.asarray(labels), strict=True)


def test_rows_with_no_label_are_found_and_make_no_class():
    labels = ["b", None, np.nan, pd.NA, "", "N/A", "a"]
    assert unlabelled(labels).tolist() == [False, *[True] * 5, False]
    assert LabelCoder.fit(labels).transform(labels).tolist() == [1, *[-1] * 5, 0]
    assert LabelCoder.fit(pd.Series([1, None, 0], dtype="Int64")).classes.tolist() == [0, 1]


def test_other_spellings_find_their_class():
    assert LabelCoder.fit(["no", "yes"]).transform(["YES ", "maybe"]).tolist() == [1, -1]
    assert LabelCoder.fit([0, 1]).transform(["1", "0.0"]).tolist() == [1, 0]


def test_classes_that_differ_only_in_case_are_kept_with_a_warning():
    with pytest.warns(FairMinMaxWarning, match="letter case"):
        assert LabelCoder.fit(["a", "A"]).transform(["a", "A"]).tolist() == [1, 0]


def test_the_id_of_no_label_does_not_wrap_round_to_a_class():
    with pytest.raises(InputError, match="between 0 and 1"):
        LabelCoder.fit([0, 1]).inverse_transform([-1])


@pytest.mark.parametrize(
    ("labels", "cause"),
    [
        (pd.Series(["yes", "yes", None], name="paid"), "'paid' has only one class, 'yes'"),
        ([None, None], "No row has a label"),
        (np.linspace(0, 1, 40), "continuous"),
        (np.arange(9000) % 3000, "3,000 different values"),
        ([0.0, 1.0, np.inf], "infinity"),
        ([1, "one"], "mixes text and numbers"),
        (np.ones((3, 2)), "1d array"),
        (None, "1d array"),
    ],
)
def test_a_target_that_is_not_classes_is_refused(labels, cause):
    with pytest.raises(InputError, match=cause):
        LabelCoder.fit(labels)

"""From labels in the user's own values to class ids, and back."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fairminmax._support.warning import warn
from fairminmax.errors import InputError
from fairminmax.groups.listed_cells import joined_example, printed_list
from fairminmax.groups.raw_columns import ONE_LABEL, label_column
from fairminmax.groups.spellings import distinct, level_key, level_keys, value_text

MAX_CLASSES = 1_000
_MAX_FRACTIONAL_CLASSES = 10
_YES_AND_NO = {"yes", "no", "y", "n", "true", "false", "t", "f"}


def unlabelled(labels: Any) -> NDArray[np.bool_]:
    """Which rows have no label: None, NaN, pd.NA, a blank, "?", "NA" and the like.

    >>> unlabelled(["yes", None, " ", "None"]).tolist()
    [False, True, True, False]
    """
    column = label_column(labels)
    if column.dtype.kind in "biuf":
        return np.asarray(column.isna(), dtype=bool)
    codes, values = distinct(column)
    return np.array([*(key is None for key in class_keys(values)), True])[codes]


def exact_key(value: Any) -> str:
    """A key that no other spelling of `value` shares."""
    return f"'{value}'" if isinstance(value, str) else str(value)


def class_keys(values: Sequence[Any]) -> list[str | None]:
    """`level_keys` of distinct labels, but "a" and "A" in one column keep different keys."""
    keys = level_keys(values)
    uses = Counter(keys)
    nulls = null_classes(values) if None in uses else []
    return [
        exact_key(value) if (key and uses[key] > 1) or (not key and str(value) in nulls) else key
        for key, value in zip(keys, values, strict=True)
    ]


def null_classes(values: Sequence[Any]) -> list[str]:
    """Any "null" among a target's different values that is a class, as beside "positive".

    It is no label beside numbers or yes and no, nor as a database's NULL among small letters.
    """
    others = [value_text(value) for value in values if level_key(value) is not None]
    if any(not word[0].isalpha() for word in others):
        return []
    if others and {word.casefold() for word in others} <= _YES_AND_NO:
        return []
    capitals = bool(others) and all(map(str.isupper, others))
    spellings = ("null", "Null", "NULL") if capitals else ("null", "Null")
    return [value for value in values if isinstance(value, str) and value in spellings]


def sorted_distinct(column: pd.Series) -> tuple[NDArray[np.intp], list[Any]]:
    """`distinct`, in pandas' order of the values if they have one."""
    try:
        codes, values = pd.factorize(column, sort=True)
    except (TypeError, NotImplementedError):
        return distinct(column)
    return codes, values.tolist()


@dataclass(eq=False)
class LabelCoder:
    """The classes of a target column, sorted, in the user's own values and dtype.

    >>> coder = LabelCoder.fit(["yes", "no", None, "yes"])
    >>> coder.transform(["yes", "no", None]).tolist()
    [1, 0, -1]
    >>> coder.inverse_transform([0, 1]).tolist()
    ['no', 'yes']
    """

    classes: NDArray[Any]
    name: str = "label"

    @classmethod
    def fit(cls, labels: Any) -> Self:
        """Find the classes. Rows with no label are passed over."""
        column = label_column(labels)
        name = "label" if column.name is None else str(column.name)
        column = column[~unlabelled(column)]
        values = distinct(column)[1]
        _check_classes(name, values, len(column))
        if len({isinstance(value, str) for value in values}) > 1:
            raise InputError(
                f"The target {name!r} mixes text and numbers. Make them all one or the other."
            )
        classes = np.array(sorted(values))
        stored = labels.dtype if isinstance(labels, np.ndarray) else column.dtype
        if isinstance(stored, np.dtype) and stored.kind != "O":
            classes = classes.astype(stored)
        elif classes.dtype.kind == "U" and hasattr(labels, "dtype"):
            classes = classes.astype(object)
        coder = cls(classes, name)
        for note in coder.spelling_notes():
            warn(note)
        if joined := joined_example(values):
            warn(
                f"Labels of {name!r} such as {joined[1]!r:.60} seem to name several classes, but "
                f"each combination is taken as one class. {ONE_LABEL}"
            )
        return coder

    @classmethod
    def of_predictions(
        cls, truth: pd.Series, predictions: Mapping[str, pd.Series], classes: Any = None
    ) -> Self:
        """The classes that metrics refer to: `classes`, or else the true and predicted labels.

        Test rows may hold one class or thousands, so the limits of `fit` do not apply.
        """
        if classes is not None:
            known = label_column(classes, "classes").tolist()
            if len(set(known)) != len(known):
                raise InputError("classes names a label twice. List each once.")
        else:
            true = distinct(truth)[1]
            seen = [v for v, key in zip(true, class_keys(true), strict=True) if key is not None]
            for name, column in predictions.items():
                predicted = distinct(column)[1]
                _check_same_kind(true, predicted, name)
                seen += predicted
            known = sorted_distinct(pd.Series(seen, dtype=object))[1]
            if len(known) == 1 and known[0] in (0, 1):
                known = [type(known[0])(0), type(known[0])(1)]
        name = "label" if truth.name is None else str(truth.name)
        return cls(np.fromiter(known, dtype=object), name)

    def spelling_notes(self) -> list[str]:
        """A sentence, if some classes may be one class in two spellings."""
        if len(set(level_keys(self.classes.tolist()))) == len(self.classes):
            return []
        return [
            f"Some classes of {self.name!r} differ only in letter case or spaces, and are kept "
            "apart. If they are one class, spell them alike."
        ]

    @property
    def names(self) -> list[str]:
        """The classes as text."""
        return [value_text(value) for value in self.classes]

    @property
    def logits(self) -> int:
        """How many outputs a model needs: two classes share one."""
        return 1 if len(self.classes) == 2 else len(self.classes)

    def transform(self, labels: Any) -> NDArray[np.int64]:
        """Each row's class id; -1 for no label, or for a class that `fit` did not see."""
        codes, values = distinct(label_column(labels))
        exact = {value: k for k, value in enumerate(self.classes.tolist())}
        alike = {level_key(value): k for k, value in enumerate(self.classes)}
        alike.pop(None, None)
        ids = [exact.get(value, alike.get(level_key(value), -1)) for value in values]
        return np.array([*ids, -1], dtype=np.int64)[codes]

    def inverse_transform(self, ids: Any) -> NDArray[Any]:
        """The labels that class ids stand for."""
        ids = np.asarray(ids, dtype=np.int64)
        if ids.size and not 0 <= ids.min() <= ids.max() < len(self.classes):
            raise InputError(f"Class ids must lie between 0 and {len(self.classes) - 1}.")
        labels: NDArray[Any] = self.classes[ids]
        return labels


def _check_same_kind(true: Sequence[Any], predicted: Sequence[Any], name: str) -> None:
    known = set(true)
    strangers = [value for value in predicted if value not in known]
    if scores := [
        v for v in strangers if isinstance(v, float | np.floating) and not v.is_integer()
    ]:
        raise InputError(
            f"{name} holds scores such as {scores[0]}, not labels. Turn them into labels with a "
            "threshold or argmax; probabilities can be passed beside them."
        )
    other_type = isinstance(true[0], str) != isinstance(predicted[0], str)
    if len(strangers) == len(predicted) and (other_type or len(true) > 1):
        raise InputError(
            f"{name} (such as {predicted[0]!r}) shares no label with y_true (such as {true[0]!r}). "
            "Spell the labels alike in both, or list them all in classes."
        )


def _check_classes(name: str, values: list[Any], rows: int) -> None:
    count = len(values)
    if several := printed_list(values) or next((v for v in values if isinstance(v, tuple)), None):
        raise InputError(f"The target {name!r} holds lists, such as {several!s:.60}. {ONE_LABEL}")
    if not count:
        raise InputError(f"No row has a label in {name!r}. Check that it is the right column.")
    if count == 1:
        raise InputError(
            f"The target {name!r} has only one class, {value_text(values[0])!r}. A classifier "
            "needs rows of at least two."
        )
    floats = np.array([value for value in values if isinstance(value, float | np.floating)])
    if np.isinf(floats).any():
        raise InputError(f"The target {name!r} contains infinity. Remove those rows.")
    if (floats % 1 != 0).any() and count > max(2, min(_MAX_FRACTIONAL_CLASSES, rows / 2)):
        raise InputError(
            f"Unknown label type: continuous. The target {name!r} has {count:,} different numbers, "
            "and a classifier needs classes. Cut it into ranges, or choose another column."
        )
    if MAX_CLASSES < count <= rows / 2 and isinstance(values[0], str):
        raise InputError(
            f"The target {name!r} has {count:,} classes, and the limit is {MAX_CLASSES:,}. Merge "
            "the rarest classes into one, or predict a broader class."
        )
    if count > MAX_CLASSES or count > max(50, rows / 2):
        raise InputError(
            f"The target {name!r} has {count:,} different values in {rows:,} rows, so it looks "
            f"like an id or a quantity. Choose a column of classes (at most {MAX_CLASSES:,}), or "
            "cut this one into ranges."
        )

"""The report on a table of any model's predictions."""

import re
import shlex
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fairminmax._support.text import listed
from fairminmax.errors import InputError
from fairminmax.evaluation.metrics import group_metrics
from fairminmax.groups.counting import MinCount
from fairminmax.groups.group_coder import GroupCoder
from fairminmax.groups.label_coder import LabelCoder, unlabelled
from fairminmax.groups.spellings import is_numeric
from fairminmax.reporting.report import Report
from fairminmax.reporting.report_sections import DataDescription

_NAMES_A_CLASS = re.compile(r"(?:probability|proba?)[ _.:-](.+?)(?: \(\d+\))?", re.IGNORECASE)
_FAR_BELOW = 0.1  # The share of chance accuracy that has to be missing, beyond three errors.


def audit_table(
    name: str,
    truth: pd.Series,
    predicted: pd.Series | None,
    scores: pd.Series | None,
    sensitive_features: pd.DataFrame,
    *,
    are_probabilities: bool,
    threshold: float | None,
    sample_weight: pd.Series | None,
    positive_label: str | None,
    cuts: Mapping[str, Sequence[float]],
    overlap: bool,
    by_label: bool,
    min_count: MinCount,
) -> Report:
    """Measure predicted labels, scores, or both.

    The scores are those of the class that their column names, as "probability_left" does, or else
    of the positive class. Without `predicted`, a score of `threshold` or more predicts that class;
    with no threshold, a probability over a half does.
    """
    classes = LabelCoder.fit(truth)
    named = None if scores is None else _class_in_name(str(scores.name), classes)
    positive = _positive(classes, positive_label, named)
    no_label = unlabelled(truth)
    no_output = np.any([unlabelled(part) for part in (predicted, scores) if part is not None], 0)
    rows = np.flatnonzero(~no_label & ~no_output)
    if not len(rows):
        raise InputError("No row has both a label and a prediction. Check the columns' names.")

    notes, probabilities = [], None
    advice = "Check that the predictions and the labels use the same codes, in the same rows."
    if scores is not None:
        numbers = _checked_scores(scores.iloc[rows], classes, are_probabilities, threshold)
        scored = int(positive or 0) if named is None else named
        if are_probabilities and ((numbers >= 0) & (numbers <= 1)).all():
            probabilities = numbers if scored == positive else 1 - numbers
    if predicted is not None:
        answers = _in_classes(predicted.iloc[rows], classes)
    elif scores is not None:
        high = numbers > 0.5 if threshold is None else numbers >= threshold
        answers = classes.classes[np.where(high, scored, 1 - scored)]
        rule = "over 0.5" if threshold is None else f"of {threshold:g} or more"
        notes.append(f"A value {rule} in {scores.name!r} predicts {classes.names[scored]!r}.")
        other = classes.names[1 - scored]
        advice = f"High values of {scores.name!r} seem to mean {other!r}: " + (
            f"say so with --positive-label {shlex.quote(other)}" if named is None else "rename it"
        )
        advice += "."

    groups = GroupCoder.fit(sensitive_features.iloc[rows], overlap=overlap, cuts=cuts)
    known, labels = classes.classes.tolist(), classes.transform(truth.iloc[rows])
    weights = None if sample_weight is None else _checked_weights(sample_weight.iloc[rows])
    metrics = group_metrics(
        classes.inverse_transform(labels),
        answers,
        groups.transform(sensitive_features.iloc[rows]),
        probabilities=probabilities,
        classes=list(dict.fromkeys([*known, *pd.unique(answers).tolist()])),
        group_names=groups.keys_by_name,
        positive_label=None if positive is None else known[positive],
        by_label=by_label,
        label_name=classes.name,
        min_count=min_count,
        sample_weight=weights,
    )
    if sample_weight is not None:
        notes.append(f"The rows are weighted by {sample_weight.name!r}.")
    left_out = {"no label": no_label.sum(), "no prediction": (no_output & ~no_label).sum()}
    about = DataDescription(
        name, classes.name, groups.column_names, {"audited": len(rows)}, left_out, caveats=notes
    )
    warnings = [*_below_chance(labels, classes.transform(answers), advice), *groups.missing_notes()]
    warnings += groups.joined_notes("give --group-separator {0}")
    return Report(data=about, test=metrics, extra_warnings=warnings)


def _class_in_name(column: str, classes: LabelCoder) -> int | None:
    found = _NAMES_A_CLASS.fullmatch(column)
    place = int(classes.transform([found[1]])[0]) if found else -1
    return place if place >= 0 else None


def _positive(classes: LabelCoder, label: str | None, named: int | None) -> int | None:
    if label is None:
        return (1 if named is None else named) if len(classes.classes) == 2 else None
    if (found := int(classes.transform([label])[0])) < 0:
        raise InputError(f"{label!r} is not a label. Name one of: {listed(classes.names, 10)}.")
    return found


def _checked_scores(
    scores: pd.Series, classes: LabelCoder, are_probabilities: bool, threshold: float | None
) -> NDArray[np.float64]:
    if len(classes.classes) != 2:
        raise InputError(
            f"One column of scores describes two classes, but {classes.name!r} has "
            f"{len(classes.classes)}. Give the predicted labels alone, with --prediction."
        )
    column = shlex.quote(str(scores.name))
    if not is_numeric(scores):
        raise InputError(
            f"{scores.name!r} must hold numbers. If it holds predicted labels, give --prediction "
            f"{column}. To leave out the rows that have no number, give --numeric {column}"
        )
    if threshold is None and not (are_probabilities and scores.between(0, 1).all()):
        raise InputError(
            f"{scores.name!r} runs from {scores.min():g} to {scores.max():g}. Only probabilities "
            "from 0 to 1 need no threshold. For any other score, give the least value that "
            f"predicts the positive class, such as --score {column} --threshold {scores.median():g}"
        )
    return np.asarray(scores, dtype=np.float64)


def _checked_weights(weights: pd.Series) -> NDArray[np.float64]:
    if not is_numeric(weights) or not weights.between(0, np.inf, inclusive="left").all():
        raise InputError(
            f"The weights in {weights.name!r} must be numbers, 0 or more, with none missing. "
            "Correct them, or leave --weight out."
        )
    return np.asarray(weights, dtype=np.float64)


def _below_chance(labels: NDArray[Any], answers: NDArray[Any], advice: str) -> list[str]:
    """Averaged over C classes, any guess that ignores the rows is right 1 / C of the time."""
    sizes = np.bincount(labels)
    right, sizes = np.bincount(labels, labels == answers)[sizes > 0], sizes[sizes > 0]
    accuracy, chance = float(np.mean(right / sizes)), 1 / len(sizes)
    error = np.sqrt(np.sum(chance * (1 - chance) / sizes)) / len(sizes)
    if len(sizes) < 2 or accuracy > chance - max(3 * error, _FAR_BELOW * chance):
        return []
    return [
        f"The accuracy, averaged over the classes, is {accuracy:.1%}, far below the {chance:.0%} "
        f"that guessing gives. {advice}"
    ]


def _in_classes(predicted: pd.Series, classes: LabelCoder) -> NDArray[Any]:
    """The predictions, spelt as the labels are. A class that no row truly has stays as it is."""
    ids = classes.transform(predicted)
    strangers = predicted[ids < 0]
    foreign = len(strangers) == len(predicted) or strangers.nunique() > len(classes.classes)
    graded = foreign and strangers.nunique() > 2
    if is_numeric(strangers) and (graded or (strangers % 1 != 0).any()):
        raise InputError(
            f"{predicted.name!r} holds scores such as {strangers.iloc[0]:g}, not labels. Name it "
            "with --probability instead or, if they are no probabilities, with --score and "
            "--threshold."
        )
    if foreign:
        raise InputError(
            f"{predicted.name!r} holds values such as {str(strangers.iloc[0])!r}, but the labels "
            f"in {classes.name!r} are {listed(classes.names)}. Spell them alike in both columns."
        )
    return np.where(ids < 0, predicted.to_numpy(object), classes.classes.astype(object)[ids])

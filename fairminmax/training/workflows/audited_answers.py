"""How a model's answers and scores match the labels. Each guess is told, and doubts are refused."""

import re
import shlex
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fairminmax._support.text import listed
from fairminmax.errors import InputError
from fairminmax.evaluation.group_results import GroupMetrics
from fairminmax.evaluation.intervals import Floats
from fairminmax.groups.label_coder import LabelCoder
from fairminmax.groups.spellings import distinct, is_numeric, value_text
from fairminmax.training.workflows.audited_rows import HIGH, PREDICTED, AuditedRows

_NAMES_A_CLASS = re.compile(r"(?:probability|proba?)[ _.:-](.+?)(?: \(\d+\))?", re.IGNORECASE)
_FAR_BELOW = 0.1  # The share of chance accuracy that has to be missing, beyond three errors.
# This many answers that are no label, and labels that are never the answer, are two sets of codes.
_OTHER_CODES_SHARE = 0.05
_MOST_MAPPED = 12


@dataclass
class Answers:
    """The answers of the `used` kinds of row, which have a label and the model's output.

    The scores are those of the class that their column names, as "probability_left" does, or else
    of the positive class. With no predicted labels, a high score predicts that class.

    Attributes:
        labels: Spelt as the true labels are. A class that no row truly has stays as it is.
        scored: The class that the scores are high for.
    """

    rows: AuditedRows
    used: NDArray[np.bool_]
    classes: LabelCoder
    positive_label: str | None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        columns, kinds = self.rows.columns, self.rows.kinds
        self._truth = self.classes.transform(kinds.truth[self.used])
        self._counts = kinds.sums[0, self.used]
        self._named = _class_in_name(columns.scores or "", self.classes)
        self.positive = positive_id(self.classes, self.positive_label, self._named)
        self.scored = int(self.positive or 0) if self._named is None else self._named
        advice = "Check that the predictions and the labels use the same codes, in the same rows."
        if columns.scores is not None:
            self._check_scores()
        if columns.prediction is not None:
            self.labels = self._in_classes(kinds.columns[PREDICTED][self.used])
        else:
            high = kinds.columns[HIGH][self.used] == 1
            self.labels = self.classes.classes[np.where(high, self.scored, 1 - self.scored)]
            advice = self._other_way_round()
        self._check_against_chance(advice)

    def positive_scores(self) -> Floats | None:
        """Each row's score, turned if need be so that it is higher for the positive class."""
        scores = self.rows.scores
        return scores if scores is None or self.scored == self.positive else 1 - scores

    def reversed_scores(self, metrics: GroupMetrics) -> list[str]:
        """A sentence if scores beside predicted labels order the rows backwards."""
        if self.rows.columns.prediction is None or metrics.intervals.get("auroc", (0, 1))[1] >= 0.5:
            return []
        return [
            f"The AUROC is {metrics.auroc:.2f}, below that of guessing. {self._other_way_round()}"
        ]

    def _other_way_round(self) -> str:
        other = self.classes.names[1 - self.scored]
        remedy = f"say so with --positive-label {shlex.quote(other)}"
        remedy = remedy if self._named is None else "rename it"
        return f"High values of {self.rows.columns.scores!r} seem to mean {other!r}: {remedy}."

    def _check_scores(self) -> None:
        columns, scores, kinds = self.rows.columns, self.rows.scores, self.rows.kinds.each_row
        assert scores is not None
        assert kinds is not None
        name, threshold = str(columns.scores), columns.threshold
        if len(self.classes.classes) != 2:
            raise InputError(
                f"One column of scores describes two classes, but {self.classes.name!r} has "
                f"{len(self.classes.classes)}. Give the predicted labels alone, with --prediction."
            )
        used = self.used[kinds.kinds]
        low, high = scores.min(where=used, initial=np.inf), scores.max(where=used, initial=-np.inf)
        self.are_probabilities = columns.are_probabilities and 0 <= low <= high <= 1
        if threshold is None and not self.are_probabilities:
            middle = np.median(scores[used])
            raise InputError(
                f"{name!r} runs from {low:g} to {high:g}. Only probabilities from 0 to 1 need no "
                "threshold. For any other score, give the least value that predicts the positive "
                f"class, such as --score {shlex.quote(name)} --threshold {middle:g}"
            )
        label = self.classes.names[self.scored]
        rule = "over 0.5" if threshold is None else f"of {threshold:g} or more"
        self.notes.append(
            f"A value {rule} in {name!r} predicts {label!r}."
            if columns.prediction is None
            else f"{name!r} is read as the probability of {label!r}."
        )

    def _in_classes(self, predicted: pd.Series) -> NDArray[Any]:
        classes, counts = self.classes, self._counts
        ids = classes.transform(predicted)
        strangers, n_classes = predicted[ids < 0], len(classes.classes)
        is_foreign = len(strangers) == len(predicted) or strangers.nunique() > n_classes
        is_graded = is_foreign and predicted.nunique() > n_classes
        if is_numeric(strangers) and (is_graded or (strangers % 1 != 0).any()):
            raise InputError(
                f"{predicted.name!r} holds scores such as {strangers.iloc[0]:g}, not labels. Name "
                "it with --probability instead or, if they are no probabilities, with --score and "
                "--threshold."
            )
        odd, unanswered = counts[ids < 0].sum(), counts[~np.isin(self._truth, ids)].sum()
        values = listed([repr(value_text(value)) for value in distinct(strangers)[1]])
        if is_foreign or min(odd, unanswered) >= _OTHER_CODES_SHARE * counts.sum():
            raise InputError(
                f"{predicted.name!r} holds {values}, but the labels in {classes.name!r} are "
                f"{listed(classes.names)}. Spell them alike in both columns{self._maps(predicted)}"
            )
        if odd:
            self.warnings.append(
                f"{odd:,.0f} rows have a prediction that is no row's label ({values}), and count "
                "as mistakes. To leave one out, or to read it as a label, give --map "
                f"{shlex.quote(f'{predicted.name}:{value_text(strangers.iloc[0])}=')} with nothing "
                "or that label after the sign."
            )
        return np.where(ids < 0, predicted.to_numpy(object), classes.classes.astype(object)[ids])

    def _maps(self, predicted: pd.Series) -> str:
        """Advice to read each answer as the class that gets it most often."""
        codes, values = distinct(predicted)
        if len(values) > _MOST_MAPPED:
            return ", or match each value to its label with --map COLUMN:OLD=NEW."
        table = np.zeros((len(values), len(self.classes.classes)))
        np.add.at(table, (codes, self._truth), self._counts)
        likeliest = (table / np.maximum(table.sum(axis=0), 1)).argmax(axis=1)
        pairs = sorted(zip(map(value_text, values), likeliest, strict=True))
        flags = (
            shlex.quote(f"{predicted.name}:{old}={self.classes.names[k]}")
            for old, k in pairs
            if old != self.classes.names[k]
        )
        return ", or say what each value means, such as --map " + " --map ".join(flags)

    def _check_against_chance(self, advice: str) -> None:
        """Averaged over C classes, any guess that ignores the rows is right 1 / C of the time."""
        is_right = self._truth == self.classes.transform(self.labels)
        right, sizes = (np.bincount(self._truth, self._counts * each) for each in (is_right, 1))
        right, sizes = right[sizes > 0], sizes[sizes > 0]
        accuracy, chance = float(np.mean(right / sizes)), 1 / len(sizes)
        error = np.sqrt(np.sum(chance * (1 - chance) / sizes)) / len(sizes)
        if len(sizes) > 1 and accuracy <= chance - max(3 * error, _FAR_BELOW * chance):
            self.warnings.append(
                f"The accuracy, averaged over the classes, is {accuracy:.1%}, far below the "
                f"{chance:.0%} that guessing gives. {advice}"
            )


def positive_id(classes: LabelCoder, label: str | None, named: int | None = None) -> int | None:
    """The class that --positive-label names; by default `named`, or else the last of two."""
    if label is None:
        return (1 if named is None else named) if len(classes.classes) == 2 else None
    if (found := int(classes.transform([label])[0])) < 0:
        raise InputError(f"{label!r} is not a label. Name one of: {listed(classes.names, 10)}.")
    return found


def _class_in_name(column: str, classes: LabelCoder) -> int | None:
    found = _NAMES_A_CLASS.fullmatch(column)
    place = int(classes.transform([found[1]])[0]) if found else -1
    return place if place >= 0 else None

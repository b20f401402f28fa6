"""Sentences that say what was guessed of a table's columns, and how to overrule it."""

import shlex
from collections.abc import Sequence

from fairminmax.encoders.table.cells.column_cells import Findings
from fairminmax.encoders.table.cells.overrides import remedy
from fairminmax.encoders.table.column_note import ColumnNote
from fairminmax.encoders.table.column_rules import MAY_BE_CODES, REPEATED_ID

_MEDIA = {
    "free text": ("text", "free text was left out.", "words"),
    "image path": ("image", "the paths of images were left out.", "images"),
}


def guesses_in(notes: Sequence[ColumnNote]) -> list[str]:
    """One sentence for each kind of guess, however many columns it was made for."""
    findings = Findings()
    for name, kind, action in notes:
        as_category = remedy("categorical", name)
        if MAY_BE_CODES in action:
            finding = "a few whole numbers were used as quantities."
            findings.note(name, finding, f"If they are codes for categories, give {as_category}.")
        elif kind == "name":
            finding = "the values were taken for people's names, and left out."
            findings.note(name, finding, f"To use such a column, give {as_category}.")
        elif kind in _MEDIA:
            option, finding, what = _MEDIA[kind]
            how = f"--{option} {shlex.quote(name)} (in Python, {option}={name!r})"
            findings.note(name, finding, f"To learn from the {what}, give {how}.")
    return findings.notes()


def warnings_in(notes: Sequence[ColumnNote]) -> list[str]:
    """A sentence for each id that several rows share, and one for all other ids."""
    shared, findings = [], Findings()
    for name, kind, action in notes:
        how = remedy("numeric" if "numbers the rows" in action else "categorical", name)
        if REPEATED_ID in action:
            is_used = kind != "id"
            fate = "but its type makes it a category" if is_used else "so it was left out"
            shared.append(
                f"Column {name!r} is an id that several rows share, {fate}. Rows with the same id "
                "in both training and testing make a model look better than it is: keep them "
                f"together with --split-by {shlex.quote(name)} (in Python, fit's subjects=)."
                + f" To use it as a feature, give {how}."
                * (not is_used)
            )
        elif kind == "id":
            finding = "the values were taken for ids, and left out."
            findings.note(name, finding, f"To use such a column, give {how}.")
    return [*shared, *findings.notes()]

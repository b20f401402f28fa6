"""Columns that say who a row is, rather than what it is like: ids and people's names."""

import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fairminmax.groups.spellings import name_words

_ID_WORDS = {"id", "uid", "uuid", "guid", "idcode", "identifier", "ssn", "mrn"}
# These also end the names of quantities, such as "page number" and "body mass index".
_NUMBER_WORDS = {"key", "index", "row", "no", "nr", "nbr", "num", "number", "#"}
_MEASURES = {
    *("amount", "price", "cost", "value", "income", "salary", "revenue", "sales", "budget"),
    *("balance", "population", "size", "area", "score", "rank", "age", "year", "day", "time"),
}
_SUBJECTS = (
    "patient|customer|cust|client|user|subject|person|member|employee|emp|student|account|acct"
    "|household|participant|respondent|applicant|borrower|defendant|candidate|passenger|policy"
)
_SUBJECT_ID = re.compile(rf"({_SUBJECTS})({'|'.join(_ID_WORDS | _NUMBER_WORDS)}|code|ref)?")
_PERSON_NAME = re.compile(
    rf"({_SUBJECTS}|owner|contact)?(first|last|full|given|family|middle|maiden|nick|sur|fore|f|l)?"
    "name|vorname|nachname|nombre|apellidos?|nome?|pr[eé]nom"
)
_MOST_CATEGORIES = 32
_LEAST_PEOPLE = 10


def names_subjects(name: str, different: int) -> bool:
    """Whether a column with so many different values says whose row it is, even if they repeat.

    >>> names_subjects("patient_nbr", 12), names_subjects("store_id", 12)
    (True, False)
    """
    words = name_words(name) or [""]
    if found := _SUBJECT_ID.fullmatch("".join(words[-2:])):
        # By itself, "subject" or "policy" may well name a category.
        return different >= _LEAST_PEOPLE if found[2] else different > _MOST_CATEGORIES
    return (words[-1] in _ID_WORDS or words[0] == "id") and different > _MOST_CATEGORIES


def names_people(name: str, different: int) -> bool:
    """Whether a column of text with so many different values holds people's names."""
    joined = "".join(name_words(name))
    if joined in ("first", "last"):
        return different > _MOST_CATEGORIES
    return bool(_PERSON_NAME.fullmatch(joined)) and different >= _LEAST_PEOPLE


def numbers_the_rows(name: str, whole: NDArray[Any]) -> bool:
    """Whether whole numbers serve only to tell rows apart."""
    words, different = name_words(name) or [""], pd.unique(whole).size
    if words[-1] in _ID_WORDS or words[0] in ("id", "unnamed") or words == ["index"]:
        return bool(different > max(0.6 * whole.size, 9))
    if different < max(whole.size, 10) or words[-1] in _MEASURES:
        return False
    if words[-1] in _NUMBER_WORDS - {"index"} or words == ["row", "index"]:
        return True
    if whole.size < 50:
        return False
    # Whatever its name, a counter fills its range, and a serial number has a fixed length.
    low, high = float(whole.min()), float(whole.max())
    digits = len(f"{high:.0f}")
    is_time = digits in (10, 13, 16, 19) and high < 2.2 * 10 ** (digits - 1)
    is_serial = digits >= 8 and low >= 10 ** (digits - 1) and not is_time and np.any(whole % 10)
    return bool(high - low < 3 * whole.size or is_serial)

"""Currencies and units beside numbers: R$ 120,50 and 300 USD and 70 kg."""

from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

# `WrittenNumbers` passes over these itself.
SYMBOLS = frozenset("$€£¥₹%")
_CURRENCY = (
    r"[A-Z]{0,3}\p{Sc}|Rs\.?|Rp|RM|[Kk]r\.?|zł|Kč|USD|EUR|GBP|JPY|CNY|RMB|INR|CHF|CAD|AUD|NZD|BRL"
    r"|MXN|ZAR|SEK|NOK|DKK|PLN|CZK|HUF|RUB|TRY|KRW|SGD|HKD|IDR|NGN|KES|AED|SAR"
)
# Any word may follow a space. With no space it must be a known unit, since 4a or 2nd is a label.
_ATTACHED = (
    r"(?i:[kmµ]?g|lbs?|oz|[kcm]?m|m[2²]|mi|ft|in|sqft|m?l|cc|h|hrs?|mins?|m?s|sec|y|yrs?|years?|mo"
    r"|days?|k|[kmgt]b|°[cf]?|mph|km/h|b?hp|kwh?|mmhg|bpm)"
)
_QUANTITY = (
    rf"^(?P<sign>[-+(\x{{2212}}]?)(?P<before>{_CURRENCY})? ?"
    r"(?P<digits>[-+\x{2212}]?[.,]?\d(?:[\d.,' ]*\d)?)"
    rf"(?P<after> ?(?:{_CURRENCY}|%)| [\pL°][\pL²³/.]*2?|{_ATTACHED})?(?P<close>\)?)$"
)
_MULTIPLIERS = {"k", "m", "mn", "b", "bn", "thousand", "million", "billion", "lakh", "crore"}


def unit_key(unit: str) -> str:
    """What "Years", "year" and "year." share."""
    key = unit.casefold().removesuffix(".")
    return key.removesuffix("s") if len(key) > 2 else key


def other_unit(name: str, known: str | None, found: str) -> str:
    """The warning for a column whose unit is not that of training."""
    was = f"was in {known}" if known else "had no unit"
    fate = "They are read as fractions" if found == "%" else "They are not converted"
    return f"Column {name!r} {was} in training, but here has values in {found}. {fate}."


class Quantities:
    """Some texts, each split into its number and its unit where it has one.

    Attributes:
        units: The units that occur, commonest first, each in its commonest spelling.
        share: The share of the texts that have a unit.
    """

    def __init__(self, texts: pa.Array) -> None:
        self._texts, self._parts = texts, pc.extract_regex(texts, _QUANTITY)
        self._spellings = pc.utf8_ltrim(self._joined("before", "after"), " ").fill_null("")
        found = pc.value_counts(self._spellings).to_pylist()
        self._counts = Counter({each["values"]: each["counts"] for each in found if each["values"]})
        units: dict[str, str] = {}
        for spelling, _ in self._counts.most_common():
            units.setdefault(unit_key(spelling), spelling)
        self.units, self.share = list(units.values()), self._counts.total() / len(texts)

    def _joined(self, *parts: str) -> pa.Array:
        fields = [pc.struct_field(self._parts, part) for part in parts]
        return pc.binary_join_element_wise(*fields, pa.scalar("", fields[0].type))

    def without(self, unit: str) -> pa.Array:
        """The texts, with `unit` taken off those that have it."""
        if unit in SYMBOLS:
            return self._texts
        alike = [spelling for spelling in self._counts if unit_key(spelling) == unit_key(unit)]
        has_it = pc.is_in(self._spellings, pa.array(alike, self._spellings.type))
        return pc.if_else(has_it, self._joined("sign", "digits", "close"), self._texts)

    @property
    def on_one_scale(self) -> bool:
        """Whether the numbers can be compared without their unit, as 500 and 5k cannot."""
        if len(self.units) != 1:
            return set(self.units) <= SYMBOLS
        bare = np.asarray(self._parts.is_valid()).sum() > self._counts.total()
        return not (bare and unit_key(self.units[0]) in _MULTIPLIERS)

"""Rows that reach the model incomplete, counted by group: the harm may fall on one language."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fairminmax._support.text import listed
from fairminmax._support.warning import Notes
from fairminmax.groups.counting import MIN_COUNT

# From this share of a group's rows on, a flaw may decide which group is the worst.
_HARMFUL_SHARE = 0.05
_STANDARD_ERRORS = 3


class Flaw(NamedTuple):
    """`what` goes on from "3 of 10", as "texts in 'review' are blank" does."""

    key: str
    what: str
    remedy: str
    rows: NDArray[np.bool_]

    @property
    def in_words(self) -> str:
        return f"{self.rows.sum():,} of {len(self.rows):,} {self.what}"


def note_flaws(flaws: Sequence[Flaw], names: Sequence[str], membership: Any, notes: Notes) -> None:
    """Count each flaw in each group of the sparse groups x rows `membership`."""
    sizes = np.diff(membership.indptr)
    for flaw in (flaw for flaw in flaws if flaw.rows.any()):
        counts = (membership @ flaw.rows).astype(int)
        shares = counts / sizes.clip(min=1)
        order = np.argsort(-counts / (sizes + MIN_COUNT), kind="stable")  # Tiny groups go later.
        worst = [k for k in order if counts[k]]
        groups = [f"{names[k]}: {counts[k]:,} of {sizes[k]:,} ({shares[k]:.0%})" for k in worst]
        where = f" By group, {listed(groups)}." if groups else ""
        is_harmful = shares.max(initial=flaw.rows.mean()) >= _HARMFUL_SHARE
        (notes.warn if is_harmful else notes.add)(f"{flaw.in_words}.{where} {flaw.remedy}")


def unusual_flaws(flaws: Sequence[Flaw], usual: Mapping[str, float] | None) -> list[str]:
    """A sentence for each flaw that new rows have more often than the training rows explain."""
    sentences = []
    for flaw in flaws:
        share = (usual or {}).get(flaw.key, 0.0)
        expected = share * len(flaw.rows)
        if flaw.rows.sum() > expected + _STANDARD_ERRORS * math.sqrt(expected * (1 - share)):
            against = "" if usual is None else f", against {share:.1%} in training"
            sentences.append(f"{flaw.in_words}{against}. Their predictions are less reliable.")
    return sentences

"""What a column's reading depends on, gathered from a table that is too long to hold."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

_MOST_BYTES, _MOST_SHAPES = 2**22, 1000
_AS_NINES = bytes.maketrans(b"012345678", b"9" * 9)
_DAY = r"(1[3-9]|[23]\d)\D"
# What a shape does not show: a padded code, a fraction, and a day in the first or second place.
_SIGNS = r"^0\d", r"^0[.,]", r"[.,]\d*[1-9]", rf"^{_DAY}\d\d?\D", rf"^\d\d?\D{_DAY}"


class Tally:
    """A column's different values, in order, with the rows of each and the line of its first.

    Past a limit only witnesses are added: the first value of each shape, such as 9,999.99, the
    first with each sign of a convention, and the extremes. Those decide how the rest are read.

    Attributes:
        is_complete: Whether `values` has them all.
    """

    def __init__(self, kind: pa.DataType, most: int) -> None:
        self.values, self.is_complete, self._most = pa.array([], kind), True, most
        self.counts, self.lines = np.zeros(0, np.int64), np.zeros(0, np.int64)
        self._is_witness = np.zeros(0, bool)
        self._seen: set[Any] = set()
        self._low, self._high = np.inf, -np.inf

    @property
    def witnesses(self) -> pa.Array:
        return self.values.filter(self._is_witness)

    def add(self, cells: pa.ChunkedArray, lines: Sequence[int]) -> None:
        values, counts, firsts = _distinct(cells.combine_chunks())
        places = np.asarray(pc.index_in(values, self.values).fill_null(-1))
        self.counts[places[places >= 0]] += counts[places >= 0]
        new = np.flatnonzero(places < 0)
        if not len(new):
            return
        values = values.take(new)
        kept = is_witness = self._witnesses_among(values)
        if self.is_complete:
            share = min(1, max(_MOST_BYTES - self.values.nbytes, 0) / values.nbytes)
            room = min(self._most - len(self.values), int(share * len(new)))
            kept, self.is_complete = is_witness | (np.arange(len(new)) < room), room >= len(new)
        self.values = pa.concat_arrays([self.values, values.filter(kept)])
        self.counts = np.append(self.counts, counts[new[kept]])
        self.lines = np.append(self.lines, np.array([lines[j] for j in firsts[new[kept]]], int))
        self._is_witness = np.append(self._is_witness, is_witness[kept])

    def _witnesses_among(self, values: pa.Array) -> NDArray[np.bool_]:
        found = np.zeros(len(values), bool)

        def witness(key: Any, place: int) -> None:
            if place >= 0 and key not in self._seen:
                self._seen.add(key)
                found[place] = True

        numbers = values
        if pa.types.is_large_string(values.type):
            if len(self._seen) < _MOST_SHAPES:
                shapes, _, firsts = _distinct(_shapes(values))
                for shape, place in zip(shapes[:_MOST_SHAPES].to_pylist(), firsts, strict=False):
                    witness(hash(shape), place)
            for sign in set(_SIGNS) - self._seen:
                witness(sign, pc.index(pc.match_substring_regex(values, sign), True).as_py())
            numbers = pc.if_else(pc.equal(values, ""), None, values)
        with suppress(pa.ArrowInvalid):
            plain = np.asarray(numbers.cast(pa.float64(), safe=False))
            for key, holds in ("gap", ~np.isfinite(plain)), ("part", np.floor(plain) < plain):
                witness(key, int(holds.argmax()) if holds.any() else -1)
            low, high = np.fmin.reduce(plain), np.fmax.reduce(plain)
            found |= ((plain == low) & (low < self._low)) | ((plain == high) & (high > self._high))
            self._low, self._high = np.fmin(low, self._low), np.fmax(high, self._high)
        return found


def _distinct(cells: pa.Array) -> tuple[pa.Array, NDArray[Any], NDArray[Any]]:
    """The different values, with how often and where first each occurs."""
    encoded = cells.dictionary_encode(null_encoding="encode")
    codes = np.asarray(encoded.indices)
    firsts = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
    return encoded.dictionary, np.bincount(codes), firsts


def _shapes(texts: pa.Array) -> pa.Array:
    nulls, offsets, data = texts.buffers()
    nines = pa.py_buffer(data.to_pybytes().translate(_AS_NINES))
    return pa.Array.from_buffers(texts.type, len(texts), [nulls, offsets, nines], -1, texts.offset)

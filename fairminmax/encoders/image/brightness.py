"""One scale for all of a column's integer or float images, which state no range of their own."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# The values that become black and white, for "integer" and for "float" images.
ValueRanges: TypeAlias = Mapping[str, Sequence[float]]

_USUAL_BITS = 8, 10, 12, 14, 16


def kind_of_values(mode: str) -> str | None:
    """The key in `ValueRanges` for one of Pillow's modes; None for images of 8 bits."""
    return {"I": "integer", "F": "float"}.get(mode[0])


def extremes(values: NDArray[Any]) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    return (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)


def value_ranges(images: Iterable[tuple[str, float, float]]) -> dict[str, list[float]]:
    """From each image's kind and extremes. Ranges are rounded, so that other rows give the same."""
    found: dict[str, list[float]] = {}
    for kind, low, high in images:
        least, most = found.get(kind, (0.0, 0.0))
        found[kind] = [min(least, low), max(most, high)]
    if len(found) == 2 and found["float"][1] > 1:  # They are then taken to share their unit.
        lows, highs = zip(*found.values(), strict=True)
        return dict.fromkeys(found, _rounded("integer", min(lows), max(highs)))
    return {kind: _rounded(kind, *ends) for kind, ends in sorted(found.items())}


def _rounded(kind: str, low: float, high: float) -> list[float]:
    black = -_power_of_two(-low) if low < 0 else 0.0
    if kind == "integer" or high > 64:
        whites = (2**bits - 1 for bits in _USUAL_BITS if high < 2**bits)
        return [black, float(next(whites, _power_of_two(high + 1) - 1))]
    return [black, _power_of_two(high) if high > 0 else float(black == 0)]


def _power_of_two(value: float) -> float:
    return float(2.0 ** math.ceil(math.log2(value)))


def as_8_bits(values: NDArray[Any], kind: str, ranges: ValueRanges | None) -> NDArray[np.uint8]:
    """Without a range for its kind, the image is judged alone."""
    values = np.nan_to_num(values)
    usual, top = (65535,) if kind == "integer" else (1, 255, 65535), float(values.max())
    alone = 0, next((level for level in usual if top <= level), top)
    black, white = (ranges or {}).get(kind, alone)
    scaled = (values.clip(black, white) - black) * (255 / (white - black))
    return np.asarray(scaled.round(), np.uint8)

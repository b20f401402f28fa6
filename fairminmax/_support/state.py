"""Fitted objects as plain values and NumPy arrays, so that what is stored names no private class.

A dataclass is stored by its fields, whose names are therefore part of the format; a field that is
added later needs a default. Any other class of ours has `to_dict` and `from_dict`.
"""

import inspect
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass
from functools import cache
from types import UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np

from fairminmax._support.records import to_plain

_hints = cache(get_type_hints)


def to_state(value: Any) -> Any:
    """Nested dicts and lists of plain values. Arrays and the user's objects stay as they are."""
    if not _is_ours(type(value)):
        if type(value) is dict:
            return {key: to_state(item) for key, item in value.items()}
        return [to_state(item) for item in value] if type(value) in (list, tuple) else value
    kind = {"kind": value.kind} if hasattr(value, "kind") else {}
    if hasattr(value, "to_dict"):
        return kind | value.to_dict()
    names = [field.name for field in fields(value)] if is_dataclass(value) else value._fields
    return kind | {name: to_state(getattr(value, name)) for name in names}


def from_state(hint: Any, state: Any) -> Any:
    """The object that `to_state` described. For an abstract class, the subclass of its `kind`."""
    origin, arguments = get_origin(hint), get_args(hint)
    if state is None:
        return None
    if origin in (UnionType, Union):
        return from_state(arguments[0], state)
    if origin in (dict, Mapping):
        return {key: from_state(arguments[1], item) for key, item in state.items()}
    if origin in (list, tuple, Sequence):
        items = [from_state(arguments[0], item) for item in state]
        return items if origin is list else tuple(items)
    if not _is_ours(hint):
        return state
    if inspect.isabstract(hint):
        hint = {vars(each).get("kind"): each for each in _descendants(hint)}[state["kind"]]
    if hasattr(hint, "kind"):
        state = {name: item for name, item in state.items() if name != "kind"}
    if hasattr(hint, "from_dict"):
        return hint.from_dict(state)
    return hint(**{name: from_state(_hints(hint)[name], item) for name, item in state.items()})


def to_json(state: Any, arrays: dict[str, Any], path: str = "") -> Any:
    """`state` as JSON values. Its arrays of numbers go into `arrays`, named by their `path`."""
    if isinstance(state, np.ndarray) and state.dtype.kind in "biuf":
        arrays[path] = np.array(state, order="C")
        return {"$array": path}
    if isinstance(state, np.ndarray):  # Such as classes that are texts or dates.
        values = state.astype(str) if state.dtype.kind in "MS" else state
        return {"$values": to_json(values.tolist(), arrays, path), "dtype": state.dtype.str}
    if isinstance(state, Mapping):
        items = {k: to_json(item, arrays, f"{path}/{k}") for k, item in state.items()}
        if all(isinstance(key, str) and not key.startswith("$") for key in items):
            return items
        return {"$items": [[to_json(key, arrays), item] for key, item in items.items()]}
    if isinstance(state, list | tuple):
        return [to_json(item, arrays, f"{path}/{place}") for place, item in enumerate(state)]
    return state if isinstance(state, float) else to_plain(state)


def from_json(value: Any, arrays: Mapping[str, Any]) -> Any:
    """The way back from `to_json`. Tuples have become lists, except as keys."""
    if isinstance(value, list):
        return [from_json(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    if "$array" in value:
        return arrays[value["$array"]]
    if "$values" in value:
        return np.array(value["$values"], dtype=value["dtype"])
    items = value.get("$items", value.items())
    return {tuple(k) if isinstance(k, list) else k: from_json(item, arrays) for k, item in items}


def _is_ours(kind: Any) -> bool:
    return isinstance(kind, type) and kind.__module__.startswith("fairminmax.")


def _descendants(base: type) -> Iterator[type]:
    child: type
    for child in base.__subclasses__():
        yield from (child, *_descendants(child))

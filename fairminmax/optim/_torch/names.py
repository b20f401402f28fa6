"""Each row's group and class, from any of the forms in which a training loop may hold them."""

from collections import Counter
from collections.abc import Iterable, Sequence
from copy import copy
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling

from fairminmax.errors import InputError
from fairminmax.optim._torch.tensors import moved, require

UNKNOWN = -1
# Adding a Python number would make a new tensor of it in every step.
_ONE = torch.tensor(1, device="cpu")


class Names:
    """The names of the groups or of the classes, and the way from a value to its position.

    An integer is a position, unless the names are integers that can be matched by value.
    """

    _refuses_others = True

    def __init__(self, argument: str, given: Any) -> None:
        given = given.tolist() if hasattr(given, "tolist") else given
        if isinstance(given, Integral) and not isinstance(given, bool):
            given = range(int(given))
        if not isinstance(given, Iterable) or isinstance(given, str | bytes | set | frozenset):
            raise InputError(f"{argument} must be a count or a list of names; got {given!r}.")
        values = [value.item() if isinstance(value, Tensor) else value for value in given]
        self.names = tuple(map(str, values))
        kind = {"groups": "group", "classes": "class", "tags": "tag"}[argument]
        if not values:
            raise InputError(f"There must be at least one {kind}: pass their count or their names.")
        name, count = Counter(self.names).most_common(1)[0]
        if count > 1:
            raise InputError(
                f"The {kind} name {name!r} occurs {count} times. `{argument}` lists each {kind} "
                "once; the rows' values go to weighted_loss."
            )
        self._by_name = {name: position for position, name in enumerate(self.names)}
        self._by_integer = _integer_table(values, kind) if all(map(_is_whole, values)) else {}

    def __len__(self) -> int:
        return len(self.names)

    def read(self, argument: str, values: Any, device: torch.device) -> Tensor:
        """Positions, or a matrix with a column for each name. Their range is not checked."""
        if not isinstance(values, Tensor):
            values = self._as_tensor(argument, values)
            if isinstance(values, list):
                return torch.tensor(values, dtype=torch.int64, device=device)
        tensor: Tensor = values if values.device == device else moved(values, device)
        if tensor.ndim != 1:
            return tensor
        if tensor.dtype is not torch.int64:
            if len(tensor) and (tensor.is_floating_point() or tensor.is_complex()):
                raise InputError(
                    f"{argument} ids must be integers, not {tensor.dtype}. Use `.long()`."
                )
            tensor = tensor.long()
        if not self._by_integer:
            return tensor
        integers = tensor.new_tensor(list(self._by_integer))
        positions = tensor.new_tensor(list(self._by_integer.values()))
        found = torch.searchsorted(integers, tensor.contiguous()).clamp_max(len(integers) - 1)
        return torch.where(integers[found] == tensor, positions[found], len(self))

    def read_known(self, argument: str, values: Any) -> tuple[Tensor, bool]:
        """As `read` on the CPU, but what is no name is unknown. Also tell if there was any such."""
        lenient = copy(self)
        lenient._refuses_others = False
        ids = lenient.read(argument, values, torch.device("cpu"))
        if ids.ndim != 1:
            return ids, False
        others = (ids < UNKNOWN) | (ids >= len(self))
        return ids.masked_fill(others, UNKNOWN), bool(others.any())

    def _as_tensor(self, argument: str, values: Any) -> Tensor | list[int]:
        """A tensor of numbers as they were given, or a list of the positions of names."""
        if hasattr(values, "columns"):
            values = self._in_order(values)
            values = values.iloc[:, 0] if values.shape[1] == 1 < len(self) else values
        if hasattr(values, "to_numpy"):
            values = values.to_numpy()
        if getattr(getattr(values, "dtype", None), "kind", "O") in "biu":
            return torch.tensor(values.copy())  # A copy has no negative strides.
        values = values.tolist() if hasattr(values, "tolist") else values
        if not isinstance(values, Sequence) or isinstance(values, str | bytes):
            raise InputError(f"{argument} must hold a name or an id for each row; got {values!r}.")
        if values and isinstance(values[0], list | tuple) and str(values[0]) not in self._by_name:
            try:
                return torch.tensor(values)
            except (TypeError, ValueError) as error:
                raise InputError(
                    f"{argument} has several columns that are not a membership matrix. Join them "
                    "into one name for each row."
                ) from error
        return [self._position(argument, value) for value in values]

    def _in_order(self, frame: Any) -> Any:
        """Indicator columns, put in the order of the names if their titles say which is which."""
        titles = {str(title): title for title in frame.columns}
        prefixes = {title.removesuffix(self.names[0]) for title in titles}
        for prefix in ("", *sorted(prefixes)):  # pandas.get_dummies writes "sex_F".
            if titles.keys() == {prefix + name for name in self.names}:
                return frame[[titles[prefix + name] for name in self.names]]
        return frame

    def _position(self, argument: str, value: Any) -> int:
        value = value.item() if isinstance(value, Tensor) else value
        if _is_whole(value):
            number = int(value)
            return self._by_integer.get(number, len(self)) if self._by_integer else number
        if (position := self._by_name.get(str(value))) is not None:
            return position
        if not isinstance(value, str) and str(value) in ("None", "nan", "<NA>", "NaT"):
            return UNKNOWN
        if not self._refuses_others:
            return len(self)
        raise InputError(f"{argument} holds {value!r}, which is not among {self.listed()}.")

    def listed(self) -> str:
        return f"the names {', '.join(map(repr, self.names[:8]))}{', ...' * (len(self) > 8)}"

    def out_of_range(self, argument: str) -> str:
        if self._by_integer and self._by_integer[UNKNOWN] < len(self):
            return (
                f"{argument} holds a number that is not among {self.listed()}. Names given as "
                "integers are matched by value; give them as strings to pass positions instead."
            )
        return (
            f"{argument} holds an id outside 0..{len(self) - 1}. Number them from 0, or pass "
            "names as strings."
        )


def _integer_table(names: list[Any], kind: str) -> dict[int, int]:
    """The position that each integer stands for, in rising order; empty if each stands for itself.

    Beside groups such as [1, 2], the ids 0 and 1 have always been positions, and stay so.
    """
    by_value = {int(name): position for position, name in enumerate(names)}
    as_ids = {position: position for position in range(len(names))}
    if by_value == as_ids:
        return {}
    if all(as_ids.get(name, position) == position for name, position in by_value.items()):
        table = as_ids | by_value  # No integer could mean two things.
    elif kind == "class" or by_value.keys() == as_ids.keys():
        table = by_value
    elif UNKNOWN in by_value:  # The name -1 must not pass for the mark of an unknown group.
        table = as_ids | {UNKNOWN: len(names)}
    else:
        return {}
    return dict(sorted(({UNKNOWN: UNKNOWN} | table).items()))


def _is_whole(value: Any) -> bool:
    return isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer())


class GroupReader:
    """Reads the rows' groups, and crosses them with the label if there are `classes` or `tags`."""

    tags: Names | None = None  # Pickles of earlier releases lack it.

    def __init__(self, groups: Any, classes: Any, tags: Any = None) -> None:
        self.groups = Names("groups", groups)
        self.classes = None if classes is None else Names("classes", classes)
        self.group_names = self.groups.names
        if self.classes is not None:
            self.group_names = tuple(
                f"{group}, label={label}"
                for group in self.groups.names
                for label in self.classes.names
            )
        if tags is not None:
            if classes is not None:
                raise InputError(
                    "Pass classes if each row has one label, or tags if it may have several; "
                    "not both."
                )
            self.tags = Names("tags", tags)
            tag_names = [f"tag {name}" if name.isdecimal() else name for name in self.tags.names]
            self.group_names = tuple(
                f"{group}, {tag}={label}"
                for group in self.groups.names
                for tag in tag_names
                for label in (0, 1)
            )

    @property
    def crosses(self) -> bool:
        return self.classes is not None or self.tags is not None

    def slots(
        self, argument: str, group: Any, label: Any, n_rows: int | None, device: torch.device
    ) -> Tensor | None:
        """`Rows.slots` for these rows; with `tags`, for each tag of each row in turn."""
        if label is not None and not self.crosses:
            raise InputError(
                "label has no effect unless the optimizer was built with `classes`, or with "
                "`tags` for multi-label targets."
            )
        if label is None and group is not None and self.crosses:
            raise InputError(
                "This optimizer crosses the groups with the label, so it needs each row's "
                f"label too: pass {argument.replace('group', 'label')}=y."
            )
        if group is None:
            if n_rows != len(self.group_names) or label is not None:
                raise InputError(
                    f"Got {n_rows} values and no {argument}, but the optimizer has "
                    f"{len(self.group_names)} groups. Pass each row's {argument}, or exactly one "
                    "value for each group."
                )
            return None
        ids = self.uncrossed(argument, group, n_rows, device)
        if self.classes is not None:
            ids = crossed(ids, self._labels(label, ids), len(self.classes))
        elif self.tags is not None:
            tagged = self._tagged(label, ids)
            ids = crossed(ids.repeat_interleave(len(self.tags), 0), tagged, 2 * len(self.tags))
        return ids + _ONE if ids.ndim == 1 else ids

    def ids(self, group: Any, label: Any, device: torch.device) -> Tensor:
        """Checked positions in `group_names`; without a label, in `groups`."""
        if label is None:
            ids, count = self.uncrossed("group", group, None, device), len(self.groups)
        else:
            slots = self.slots("group", group, label, None, device)
            assert slots is not None
            ids, count = slots - 1 if slots.ndim == 1 else slots, len(self.group_names)
        if ids.ndim == 1:
            self.check_range("group", ids, count)
        return ids

    def uncrossed(
        self, argument: str, group: Any, n_rows: int | None, device: torch.device
    ) -> Tensor:
        """Ids, or a membership matrix. Whoever indexes with the ids finds those out of range."""
        ids = self.groups.read(argument, group, device)
        if ids.ndim not in (1, 2) or (n_rows is not None and ids.shape[0] != n_rows):
            raise InputError(
                f"{argument} has shape {tuple(ids.shape)} for {n_rows} rows. Pass an id or a name "
                f"for each row, or a membership matrix with {len(self.groups)} columns."
            )
        if ids.ndim == 2:
            ids = _checked_membership(argument, ids, len(self.groups))
        elif is_dynamo_compiling() or ids.is_mps:  # Their indexing may let a bad id pass.
            self.check_range(argument, ids, len(self.groups))
        return ids

    def check_range(self, argument: str, ids: Tensor, n_groups: int) -> None:
        require((ids >= UNKNOWN) & (ids < n_groups), self.out_of_range(argument))

    def out_of_range(self, argument: str) -> str:
        return f"{self.groups.out_of_range(argument)} Mark a row of unknown group with -1."

    def _labels(self, label: Any, ids: Tensor) -> Tensor:
        assert self.classes is not None
        if isinstance(label, Tensor):
            label = label.squeeze(1) if label.ndim == 2 else label
            if label.is_floating_point() and label.ndim == 1:  # As binary cross-entropy takes them.
                require(label == label.round(), "label must hold classes, not probabilities.")
                label = label.long()
        labels = self.classes.read("label", label, ids.device)
        if labels.shape != ids.shape[:1]:
            raise InputError(
                f"label has shape {tuple(labels.shape)} for {len(ids)} rows. Pass one class for "
                "each row; for one-hot labels, that is `.argmax(1)`. For multi-label targets, "
                "build the optimizer with `tags` in place of `classes`."
            )
        require((labels >= 0) & (labels < len(self.classes)), self.classes.out_of_range("label"))
        return labels

    def _tagged(self, label: Any, ids: Tensor) -> Tensor:
        """2 x the tag's position + its label, for each tag of each row."""
        assert self.tags is not None
        labels = self.tags.read("label", label, ids.device)
        if labels.shape != (len(ids), len(self.tags)):
            raise InputError(
                f"label has shape {tuple(labels.shape)} for {len(ids)} rows. With `tags`, pass a "
                f"multi-hot matrix: a 0 or 1 for each of the {len(self.tags)} tags of each row."
            )
        require(
            (labels == 0) | (labels == 1),
            "With `tags`, label must hold only 0 and 1. Give an unknown label a weight of 0.",
        )
        return (labels.long() + 2 * torch.arange(len(self.tags), device=ids.device)).flatten()


def crossed(ids: Tensor, labels: Tensor, n_classes: int) -> Tensor:
    """Ids or memberships of the groups, split by class."""
    if ids.ndim == 1:
        return torch.where(ids == UNKNOWN, UNKNOWN, ids * n_classes + labels)
    is_class = labels.unsqueeze(1) == torch.arange(n_classes, device=ids.device)
    return (ids.unsqueeze(2) * is_class.unsqueeze(1)).flatten(1)


def _checked_membership(argument: str, matrix: Tensor, n_groups: int) -> Tensor:
    column_of_ids = matrix.shape[1] == 1 and not (
        matrix.is_floating_point() or matrix.dtype is torch.bool
    )
    if matrix.shape[1] != n_groups or column_of_ids:
        raise InputError(
            f"{argument} has shape {tuple(matrix.shape)}. A membership matrix has a column of "
            f"booleans for each of the {n_groups} groups, and ids have shape (N,): use "
            "`.squeeze(1)`."
        )
    if matrix.dtype is not torch.bool:
        require(
            (matrix >= 0) & (matrix <= 1),
            f"A membership matrix holds values from 0 to 1, and {argument} has others. "
            "Give each group a column of its own, or cross the columns into integer ids.",
            RuntimeError,
        )
    return matrix.detach()

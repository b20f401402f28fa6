"""From sensitive columns, and perhaps the label, to groups."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, Literal, Self, TypeAlias, get_args

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fairminmax._support.arguments import one_of
from fairminmax._support.text import distinct_names
from fairminmax.errors import InputError
from fairminmax.groups.crossing import Levels, crossed_levels, number_rows
from fairminmax.groups.group_column import MAX_GROUPS, GroupColumn, check_groupable
from fairminmax.groups.listed_cells import joined_example, members
from fairminmax.groups.raw_columns import label_column, sensitive_columns, sensitive_frame
from fairminmax.groups.spellings import distinct, find_column

MissingGroup: TypeAlias = Literal["group", "unknown"]

MAX_OVERLAPPING_GROUPS = 1_000
_ANY = -2  # In a group's levels: this column plays no part.
# Up to this many rows, looking each up in a dict is quicker than numbering them with pandas.
_FEW_ROWS = 1_000


@dataclass(frozen=True)
class GroupCoder:
    """The groups that occur in training rows, and the way to find any row's.

    Attributes:
        columns: The sensitive columns.
        label: The label as one more column, if groups are crossed with it.
        levels: For each group, its level in each of those columns.
        counts: Each group's rows in `fit`.
        missing_counts: For each sensitive column with missing values, how many `fit` saw.
        overlap: Whether a row may be in several groups: because each column gives groups of its
            own, or because a column holds lists.
        named: Whether the columns had names. If not, they go by position.
        missing_group: Whether a missing value makes a "group", or leaves the group "unknown".
        crosses_lists: Whether the columns are crossed, and only their lists make groups overlap.

    >>> people = {"sex": ["F", "M", "f ", None], "age": [20, 40, 22, 60]}
    >>> coder = GroupCoder.fit(people, cuts={"age": [25]})
    >>> coder.names
    ['sex=F, age <= 25', 'sex=M, age > 25', 'sex missing, age > 25']
    >>> coder.transform(people).tolist()
    [0, 1, 0, 2]
    >>> coder.keys
    ['f|<=25', 'm|>25', '?|>25']
    """

    columns: list[GroupColumn]
    label: GroupColumn | None
    levels: list[list[int]]
    counts: list[int]
    missing_counts: dict[str, int]
    overlap: bool
    named: bool
    missing_group: MissingGroup = "group"
    crosses_lists: bool = False

    @classmethod
    def fit(
        cls,
        sensitive_features: Any,
        labels: Any = None,
        *,
        overlap: bool = False,
        cuts: Mapping[str, Sequence[float]] | None = None,
        missing_group: MissingGroup = "group",
        limited: bool = True,
    ) -> Self:
        """Find the groups.

        Args:
            sensitive_features: One or several columns: a pandas or Polars DataFrame or Series, a
                MultiIndex, a dict of columns, an array or a list. A cell that is a list or a set
                puts its row in a group for each value, and an empty one is a missing value.
            labels: If given, every group is split by label.
            overlap: Make groups from each column alone, instead of from their combinations.
            cuts: Where to cut numeric columns: `{"age": [25]}` gives up to 25, and over 25. An
                empty list makes each number a group, however many there are.
            missing_group: With "unknown", a missing value puts its row in no group (with
                `overlap`, in no group of that column).
            limited: Refuse ids, uncut quantities and more groups than can be trained on.
                Overlapping groups, whose membership matrix is dense, are always limited.
        """
        missing_group = one_of("missing_group", missing_group, get_args(MissingGroup))
        frame, named = sensitive_frame(sensitive_features)
        if frame.empty:
            raise InputError("There is nothing to group by: give at least one column and one row.")
        if cuts and not named and len(cuts) == frame.shape[1] == 1:  # It can mean no other column.
            cuts = dict(zip(frame.columns, cuts.values(), strict=True))
        points = {find_column(name, frame.columns): at for name, at in (cuts or {}).items()}
        columns = [_fit_column(frame[name], points.get(name), limited) for name in frame.columns]
        codes = [column.levels_in(frame[column.name]) for column in columns]
        has_lists = any(each.rows is not None for each in codes)
        pairs = zip(columns, codes, strict=True)
        missing = {c.name: int(np.sum(x.levels == c.missing_level)) for c, x in pairs}
        label = None
        if labels is not None:
            target = _labels_for(len(frame), labels)
            name = "label" if target.name is None else str(target.name)
            label = GroupColumn.of_classes(name, target)
            codes.append(Levels(label.encode_classes(target)))
        levels: list[list[int]] = []
        counts = []
        several = overlap or has_lists
        limit = MAX_OVERLAPPING_GROUPS if several else MAX_GROUPS
        for _, view in _views(codes, len(frame), len(columns), overlap):
            _, first, sizes = np.unique(number_rows(view), return_index=True, return_counts=True)
            if (limited or several) and len(levels) + len(first) > limit:
                raise InputError(
                    f"Grouping by {', '.join(frame.columns)} gives at least {len(first):,} groups; "
                    f"the limit is {limit:,}. Use fewer group columns, or cut them into ranges."
                )
            for group, size in sorted(zip(view[first].tolist(), sizes.tolist(), strict=True)):
                known = (at != c.missing_level for c, at in zip(columns, group, strict=False))
                if missing_group == "group" or all(known):
                    levels.append(group)
                    counts.append(size)
        if not levels:
            raise InputError(
                f"No row has a known group, because values are missing in "
                f"{', '.join(frame.columns)}. Fill in some rows, or choose another group column."
            )
        missing = {name: count for name, count in missing.items() if count}
        crosses = has_lists and not overlap
        return cls(columns, label, levels, counts, missing, several, named, missing_group, crosses)

    @property
    def column_names(self) -> list[str]:
        """The sensitive columns that `transform` needs."""
        return [column.name for column in self.columns]

    @property
    def names(self) -> list[str]:
        """Each group in words. No two are alike."""
        titles = [column.titles for column in self._crossed_columns]
        return distinct_names(
            ", ".join(titles[j][level] for j, level in enumerate(group) if level != _ANY)
            for group in self.levels
        )

    @property
    def keys(self) -> list[str]:
        """Each group's common key, in the order of `names`.

        It joins the group's values with "|", in the order of the columns and with the label last.
        It depends on neither the columns' names nor a value's spelling. "?" is a missing value,
        and "*" a column that plays no part in an overlapping group.
        """
        parts = [column.join_keys for column in self._crossed_columns]
        return [
            "|".join("*" if level == _ANY else parts[j][level] for j, level in enumerate(group))
            for group in self.levels
        ]

    @property
    def keys_by_name(self) -> dict[str, str]:
        """Names and keys together, as `group_metrics` takes them for `group_names`."""
        return dict(zip(self.names, self.keys, strict=True))

    @property
    def _crossed_columns(self) -> list[GroupColumn]:
        return [*self.columns, self.label] if self.label else self.columns

    @property
    def _is_uncrossed(self) -> bool:
        return self.overlap and not self.crosses_lists

    @cached_property
    def _id_of(self) -> dict[tuple[int, ...], int]:
        return {tuple(group): k for k, group in enumerate(self.levels)}

    def joined_notes(self, remedy: str) -> list[str]:
        """A sentence for each column whose cells seem to name several groups each.

        `remedy` says how to split them at the caller's entry point, with {0} for the separator.
        """
        found = ((column.name, joined_example(column.spellings)) for column in self.columns)
        return [
            f'Cells of "{name}" such as {joined[1]!r:.60} seem to name several groups, but each '
            f"combination is one group. To let groups overlap, {remedy.format(repr(joined[0]))}."
            for name, joined in found
            if joined
        ]

    def missing_notes(self) -> list[str]:
        """A sentence for each sensitive column with missing values."""
        if self.missing_group == "group":
            outcome = "form a group of their own"
        else:
            outcome = "are in no group" + " of that column" * self._is_uncrossed
        return [
            f'{count:,} {"row has" if count == 1 else "rows have"} no value in "{column}". Such '
            f"rows {outcome}."
            for column, count in self.missing_counts.items()
        ]

    def transform(self, sensitive_features: Any, labels: Any = None) -> NDArray[Any]:
        """N int64 group ids, -1 for an unknown or a new group; with overlap, N x K booleans."""
        given = self._given_columns(sensitive_features)
        n_rows = len(given[0])
        codes = [column.levels_in(cells) for column, cells in zip(self.columns, given, strict=True)]
        if self.label is not None:
            if labels is None:
                raise InputError("These groups are split by label, so pass the labels too.")
            codes.append(Levels(self.label.encode_classes(_labels_for(n_rows, labels))))
        views = _views(codes, n_rows, len(self.columns), self._is_uncrossed)
        if not self.overlap:
            rows, view = next(views)
            if len(rows) > n_rows:
                raise InputError(
                    "Some rows list several groups, but the groups were made from rows with one "
                    "each. Give one group a row, or fit again on rows with lists."
                )
            return self._ids(view)
        membership = np.zeros((n_rows, len(self.levels)), dtype=bool)
        for rows, view in views:
            ids = self._ids(view)
            membership[rows[ids >= 0], ids[ids >= 0]] = True
        return membership

    def _given_columns(self, sensitive_features: Any) -> list[pd.Series]:
        given, named = sensitive_columns(sensitive_features)
        names = self.column_names
        if named and self.named and (len(given), len(names)) != (1, 1):
            return [given[name if name in given else find_column(name, given)] for name in names]
        if len(given) != len(names):
            raise InputError(
                f"The groups were made from {len(names)} column(s), but {len(given)} were given. "
                f"Give {', '.join(names)}."
                + " Give a column of lists as a pandas Series."
                * self.crosses_lists
            )
        return list(given.values())

    def _ids(self, view: NDArray[np.int64]) -> NDArray[np.int64]:
        if len(view) <= _FEW_ROWS:
            return np.array([self._id_of.get(tuple(row), -1) for row in view.tolist()], np.int64)
        # The known groups go first, so they are numbered 0..K-1 and anything new above that.
        ids = number_rows(np.concatenate([self.levels, view]))[len(self.levels) :]
        return np.where(ids < len(self.levels), ids, -1)

    def to_dict(self) -> dict[str, Any]:
        """The coder as plain JSON values."""
        return asdict(self)

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Self:
        """The coder that `to_dict` described."""
        columns = [GroupColumn(**column) for column in saved["columns"]]
        label = GroupColumn(**saved["label"]) if saved["label"] else None
        return cls(**{**saved, "columns": columns, "label": label})


def _fit_column(column: pd.Series, points: Any, limited: bool) -> GroupColumn:
    name, column = str(column.name), members(column)[1].infer_objects()
    if points is not None and np.size(points):
        return GroupColumn.of_ranges(name, points)
    if limited:
        check_groupable(name, column, distinct(column)[1], insist=points is not None)
    return GroupColumn.of_values(name, column)


def _views(
    codes: list[Levels], n_rows: int, n_columns: int, uncrossed: bool
) -> Iterator[tuple[NDArray[np.int64], NDArray[np.int64]]]:
    """`crossed_levels` of all columns, or else of each sensitive column with the others hidden."""
    if not uncrossed:
        yield crossed_levels(codes, n_rows)
        return
    hidden = Levels(np.full(n_rows, _ANY))
    for shown in range(n_columns):
        view = [each if j == shown or j >= n_columns else hidden for j, each in enumerate(codes)]
        yield crossed_levels(view, n_rows)


def _labels_for(n_rows: int, labels: Any) -> pd.Series:
    column = label_column(labels)
    if len(column) != n_rows:
        raise InputError(
            f"There are {len(column):,} labels but {n_rows:,} rows of sensitive values. Give "
            "one row of sensitive values for each label."
        )
    return column

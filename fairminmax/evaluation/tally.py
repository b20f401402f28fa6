"""All that the metrics need to know of some rows: sums for each kind of row, which add up."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from fairminmax._support.text import distinct_names
from fairminmax.errors import InputError
from fairminmax.evaluation.alike_rows import Ids
from fairminmax.evaluation.group_means import GroupMeans
from fairminmax.evaluation.intervals import Floats
from fairminmax.evaluation.listed_names import as_written
from fairminmax.evaluation.ranking import Ranking
from fairminmax.groups.counting import MinCount, counted_by_cells, membership_matrix
from fairminmax.groups.group_column import key_part, level_title
from fairminmax.groups.label_coder import class_keys, exact_key
from fairminmax.groups.spellings import level_keys

GroupNames: TypeAlias = Sequence[Any] | Mapping[str, str]


@dataclass(frozen=True)
class NamedGroups:
    """Groups, with their names and common keys."""

    names: list[str]
    keys: list[str]
    means: GroupMeans

    @classmethod
    def called(cls, group_names: GroupNames, means: GroupMeans) -> Self:
        """From a list of names, or a dict from name to key."""
        names = [str(name) for name in group_names]
        if len(set(names)) != len(names):
            raise InputError("group_names holds a name twice. Give each group its own.")
        given = list(group_names.values()) if isinstance(group_names, Mapping) else [None]
        if all(isinstance(key, str) for key in given):
            return cls(names, list(map(str, given)), means)
        return cls(names, distinct_names(map(key_part, level_keys(names))), means)

    def crossed(self, column: str, values: list[Any], ids: Ids) -> "NamedGroups":
        """A group for every group and value that occurs. Some pairs may have no rows."""
        present, places = np.unique(ids, return_inverse=True)
        titles = [level_title(column, as_written(values[k])) for k in present]
        every_key = class_keys(values)
        parts = [key_part(every_key[k] or exact_key(values[k])) for k in present]
        names = distinct_names(f"{name}, {title}" for name in self.names for title in titles)
        keys = [f"{key}|{part}" for key in self.keys for part in parts]
        pairs = self.means.membership.tocoo()
        cells = pairs.row.astype(np.int64) * len(present) + places[pairs.col]
        membership = sparse.csr_array((pairs.data, (cells, pairs.col)), (len(names), len(ids)))
        return NamedGroups(names, keys, replace(self.means, membership=membership))


@dataclass(frozen=True)
class Tally:
    """M kinds of row. The rows of a kind share their groups, class, answers and subject.

    Attributes:
        truth, predictions: Each kind's class, and each model's answer, as places in `classes`.
        everyone: All rows as one group.
        losses: Each kind's mean log loss and mean squared log loss.
        tag_ids, by_tag: With several labels a row, a kind is about one tag: which one, and the
            groups crossed with the tags.
        n_subjects: How many subjects the user named.
        notes: What was done about missing values and doubtful spellings, in sentences.
    """

    classes: list[Any]
    label_name: str
    truth: Ids
    predictions: list[Ids]
    everyone: GroupMeans
    groups: NamedGroups
    losses: tuple[Floats, Floats] | None = None
    ranking: Ranking | None = None
    tag_ids: Ids | None = None
    by_tag: NamedGroups | None = None
    n_subjects: int | None = None
    notes: Sequence[str] = ()

    @classmethod
    def of_counts(
        cls,
        counts: ArrayLike,
        overall: ArrayLike | None = None,
        *,
        group_names: GroupNames,
        classes: Any,
        label_name: str = "label",
    ) -> Self:
        """The tally of running counts.

        Args:
            counts: K x C x C: the rows of each group, true class and answer. With row weights,
                three such tables: the rows, and the sums of their weights and squared weights.
            overall: The same for all rows, without the axis of groups. By default the groups' sum,
                which is wrong if they overlap or some rows are in none.
            group_names: The K names, or a dict from name to key.
            classes: The C labels.
            label_name: The label's name in crossed groups.

        >>> tally = Tally.of_counts([[[3, 1], [0, 4]]], group_names=["a"], classes=["no", "yes"])
        >>> tally.groups.means.of(tally.truth == tally.predictions[0]).tolist()
        [0.875]
        """
        labels = classes.tolist() if hasattr(classes, "tolist") else list(classes)
        square = len(labels), len(labels)
        by_group = np.broadcast_to(counts, (3, len(group_names), *square))
        whole = by_group.sum(1) if overall is None else np.broadcast_to(overall, (3, *square))
        if not whole[1].any():
            raise InputError("No row has both a label and a weight above 0, so none is measured.")
        if not by_group[1].any():
            by_group, group_names = whole[:, None], ["group unknown"]
        sums = np.concatenate([whole[:, None], by_group], axis=1, dtype=float)
        group, truth, answers = np.nonzero(sums[1])
        rows, weights, squares = sums[:, group, truth, answers]
        means = GroupMeans(membership_matrix(group - 1, len(group_names)), rows, weights, squares)
        everyone = replace(means, membership=membership_matrix(np.where(group, -1, 0), 1))
        groups = NamedGroups.called(group_names, means)
        return cls(labels, label_name, truth, [answers], everyone, groups)

    def of_tags(self, tags: list[Any], tag_ids: Ids, row_ids: Ids) -> Self:
        """The same, given that each kind is one row's label for one tag."""
        means = self.groups.means
        by_tag = self.groups.crossed("tag", tags, tag_ids)
        # Over all tags a row counts once, and its labels are not independent.
        subjects = row_ids if means.subjects is None else means.subjects
        means = replace(means, rows=1 / np.bincount(row_ids)[row_ids], subjects=subjects)
        return replace(
            self,
            everyone=means.as_one_group(),
            groups=replace(self.groups, means=means),
            tag_ids=tag_ids.astype(np.int64),
            by_tag=by_tag,
        )

    @property
    def compared(self) -> NamedGroups:
        """The groups whose rates are set against each other."""
        return self.by_tag or self.groups

    def cells(self, by_label: bool) -> NamedGroups:
        """The groups among which the worst is sought."""
        if not by_label:
            return self.groups
        return self.compared.crossed(self.label_name, self.classes, self.truth)

    def counted(self, means: GroupMeans, min_count: MinCount) -> NDArray[np.bool_]:
        """Which of these groups have rows enough to count."""
        class_ids = self.truth if self.tag_ids is None else 2 * self.tag_ids + self.truth
        by_class = sparse.csr_array((means.rows, class_ids, np.arange(len(class_ids) + 1)))
        class_sizes = (self.everyone.membership @ by_class).toarray()[0]
        return counted_by_cells(means.membership @ by_class, class_sizes, min_count)

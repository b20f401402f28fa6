"""Image data sets in files: a folder with a table of labels, CelebA and Waterbirds."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from fairminmax._support.warning import warn
from fairminmax.data.files.tables import read_table
from fairminmax.data.grouped_data import GroupedData, GroupedDataset
from fairminmax.data.images.fashion_mnist import load_tinted_fashion_mnist
from fairminmax.data.images.image_files import ImageFiles
from fairminmax.data.splits import split_from_column, stratified_split
from fairminmax.encoders.image.brightness import value_ranges
from fairminmax.encoders.image.reading import stored_images, value_extremes
from fairminmax.encoders.image.transforms import Transform, square_transform
from fairminmax.errors import InputError
from fairminmax.groups.group_coder import GroupCoder
from fairminmax.groups.label_coder import LabelCoder, unlabelled
from fairminmax.groups.spellings import find_column

__all__ = ["load_celeba", "load_image_folder", "load_tinted_fashion_mnist", "load_waterbirds"]


def load_image_folder(
    folder: str | os.PathLike[str],
    table: str | os.PathLike[str] | pd.DataFrame,
    *,
    file: str = "file",
    label: str = "label",
    groups: str | Sequence[str] = "group",
    split: str | None = None,
    cuts: Mapping[str, Sequence[float]] | None = None,
    by_label: bool = True,
    seed: int = 0,
    size: int = 224,
    augment: bool = False,
    transform: Transform | None = None,
) -> GroupedData:
    """Images in a folder, described by a table with a row for each.

    Args:
        folder: Where the images are.
        table: A file that `read_table` reads, or a DataFrame.
        file: The column of the images' paths, relative to `folder`.
        label: The column of labels. Rows with none are left out, with a warning.
        groups: The column, or columns, to group by.
        split: A column of train, validation and test (or 0, 1 and 2). By default the column called
            "split"; if there is none, the rows are split 60/20/20 within each group and label.
        cuts: Where to cut numeric group columns, such as `{"age": [25]}`.
        by_label: Split every group by label.
        seed: Seeds the split.
        size: Images are scaled and cropped to 3 x size x size, and normalised as for ImageNet.
        augment: Crop and flip training images at random.
        transform: Your own function from an RGB PIL image to a tensor, instead of those two.

    Examples:
        >>> import tempfile
        >>> from PIL import Image
        >>> rows = pd.DataFrame({"file": "a.png", "label": ["cat", "dog"] * 5, "group": "indoors"})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     Image.new("RGB", (40, 30)).save(Path(folder, "a.png"))
        ...     load_image_folder(folder, rows, size=16).input_shape
        (3, 16, 16)
    """
    if isinstance(table, pd.DataFrame):
        rows = typed = table
    else:
        read = read_table(table)
        rows, typed = read.frame, read.cells  # "A.png" and "a.png" are two files.
    labels = rows[find_column(label, rows)]
    kept = ~unlabelled(labels)
    if not kept.all():
        warn(f"{(~kept).sum():,} image(s) have no label, and were left out.")
    rows, labels = rows[kept], labels[kept]
    paths = typed[find_column(file, rows)][kept].tolist()
    names = np.array([str(path).strip().replace("\\", "/") for path in paths], dtype=object)
    root = Path(folder).expanduser()

    classes = LabelCoder.fit(labels)
    class_ids = classes.transform(labels)
    sensitive = rows[
        [find_column(n, rows) for n in ([groups] if isinstance(groups, str) else groups)]
    ]
    grouping = GroupCoder.fit(sensitive, labels if by_label else None, cuts=cuts)
    if grouping.overlap:
        raise InputError(
            "The groups are lists, but these data sets give each image one group. Choose one for "
            "each, or use MinMaxClassifier(image=...), whose groups may overlap."
        )
    for note in grouping.joined_notes("use MinMaxClassifier(image=..., group_separator={0})"):
        warn(note)
    group_ids = grouping.transform(sensitive, labels)
    split = split or next((name for name in rows if str(name).strip().lower() == "split"), None)
    if split is None:
        # An image that is listed twice stays in one part.
        parts = stratified_split(np.column_stack([group_ids, class_ids]), seed=seed, subjects=names)
    else:
        parts = _given_split(rows[find_column(split, rows)])
    images = stored_images(names, root)  # Finds missing files now, and not hours into training.
    ranges = value_ranges(filter(None, (value_extremes(images[row]) for row in parts[0])))

    if transform and augment:
        raise InputError("augment has no effect beside your own transform. Leave one of them out.")
    plain = transform or square_transform(size, augment=False)
    transforms = [square_transform(size, augment=True) if augment else plain, plain, plain]
    train, validation, test = (
        GroupedDataset(
            ImageFiles(root, names[part].tolist(), prepare, ranges),
            torch.tensor(class_ids[part]),
            torch.tensor(group_ids[part]),
        )
        for part, prepare in zip(parts, transforms, strict=True)
    )
    shape = tuple(train[0][0].shape) if transform else (3, size, size)
    return GroupedData(train, validation, test, grouping.names, classes.names, shape)


def _given_split(column: pd.Series) -> list[Any]:
    split = split_from_column(column)
    if blank := len(column) - sum(map(len, split)):
        raise InputError(
            f"Column {column.name!r} is blank for {blank:,} image(s). Write train, validation or "
            "test (or 0, 1 or 2) for every image."
        )
    if not len(split.train):
        raise InputError(f"Column {column.name!r} marks no image for training. Mark some 'train'.")
    return list(split)


def load_celeba(
    folder: str | os.PathLike[str],
    *,
    label: str = "Blond_Hair",
    groups: str | Sequence[str] = "Male",
    **options: Any,
) -> GroupedData:
    """CelebA (Liu et al. 2015; non-commercial use only), with its published split.

    Args:
        folder: Holds img_align_celeba/, list_attr_celeba.txt and list_eval_partition.txt.
        label: The attribute to predict.
        groups: The attribute, or attributes, to group by.
        **options: `size`, `augment`, `transform` and `by_label`, as for `load_image_folder`.

    Examples:
        >>> import tempfile
        >>> from PIL import Image
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     Path(folder, "img_align_celeba").mkdir()
        ...     Image.new("RGB", (178, 218)).save(Path(folder, "img_align_celeba", "1.jpg"))
        ...     Image.new("RGB", (178, 218)).save(Path(folder, "img_align_celeba", "2.jpg"))
        ...     attributes = "2\\nBlond_Hair Male\\n1.jpg 1 -1\\n2.jpg -1 1"
        ...     _ = Path(folder, "list_attr_celeba.txt").write_text(attributes)
        ...     _ = Path(folder, "list_eval_partition.txt").write_text("1.jpg 0\\n2.jpg 0")
        ...     load_celeba(folder).group_names
        ['Male=no, Blond_Hair=yes', 'Male=yes, Blond_Hair=no']
    """
    root = Path(folder).expanduser()
    attributes = _read_list(_locate(root, "list_attr_celeba.txt"), skiprows=1)
    parts = _read_list(_locate(root, "list_eval_partition.txt"), names=["split"])
    if attributes.empty or not attributes.isin([-1, 1]).all(axis=None):
        raise InputError(f"list_attr_celeba.txt in {root} is not as published. Fetch it again.")
    rows = pd.DataFrame({name: np.where(v == 1, "yes", "no") for name, v in attributes.items()})
    rows = rows.assign(file=attributes.index, split=parts["split"].reindex(attributes.index).array)
    images = _locate(root, "img_align_celeba")
    if (images / images.name).is_dir():  # Some unpackers make the folder twice.
        images /= images.name
    return load_image_folder(images, rows, label=label, groups=groups, **options)


def load_waterbirds(folder: str | os.PathLike[str], **options: Any) -> GroupedData:
    """Waterbirds (Sagawa et al. 2020; non-commercial use only), grouped by background and bird.

    Args:
        folder: Holds metadata.csv and a folder of images for each species.
        **options: `size`, `augment`, `transform` and `by_label`, as for `load_image_folder`.

    Examples:
        >>> import tempfile
        >>> from PIL import Image
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     Image.new("RGB", (40, 30)).save(Path(folder, "a.jpg"))
        ...     rows = pd.DataFrame({"img_filename": "a.jpg", "y": [0, 1], "place": 1, "split": 0})
        ...     rows.to_csv(Path(folder, "metadata.csv"), index=False)
        ...     load_waterbirds(folder).group_names
        ['background=water, bird=landbird', 'background=water, bird=waterbird']
    """
    metadata = _locate(Path(folder).expanduser(), "metadata.csv")
    table = read_table(metadata)
    file, bird, place, split = (
        find_column(name, table.frame) for name in ("img_filename", "y", "place", "split")
    )
    if not table.frame[[bird, place]].isin([0, 1]).all(axis=None):
        raise InputError(f"y and place in {metadata} must be 0 or 1. Fetch the file again.")
    rows = pd.DataFrame(
        {
            "file": table.cells[file],
            "bird": table.frame[bird].map({0: "landbird", 1: "waterbird"}),
            "background": table.frame[place].map({0: "land", 1: "water"}),
            "split": table.frame[split],
        }
    )
    return load_image_folder(metadata.parent, rows, label="bird", groups="background", **options)


def _locate(root: Path, name: str) -> Path:
    """`name` in `root`, or in a subfolder, where archives and torchvision put it."""
    found = root / name if (root / name).exists() else min(root.glob(f"*/{name}"), default=None)
    if found is None:
        raise InputError(f"{root} does not hold {name}. Give the folder that does.")
    return found


def _read_list(path: Path, **options: Any) -> pd.DataFrame:
    """One of CelebA's lists, indexed by file name: the header has no name for that column."""
    try:
        return pd.read_csv(path, sep=r"\s+", **options)
    except ValueError as error:
        raise InputError(f"{path} is not as published ({error}). Fetch it again.") from None

import shutil
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

from fairminmax.data import load_celeba, load_image_folder, load_waterbirds
from fairminmax.errors import FairMinMaxWarning, InputError


def draw(folder, names, shades=None):
    for name, shade in zip(names, shades or [0] * len(names), strict=True):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        Image.new("L", (12, 10), shade).save(folder / name)


def sizes(data):
    return [len(data.train), len(data.validation), len(data.test)]


@pytest.fixture
def pets(tmp_path):
    rows = pd.DataFrame(
        {
            "file": [f"photos/{i:03}.png" for i in range(20)],
            "label": ["cat", "dog"] * 10,
            "group": ["indoors"] * 10 + ["outdoors"] * 10,
        }
    )
    draw(tmp_path, rows["file"], [0, 255] * 10)
    return rows


def test_each_image_comes_with_its_label_and_group(tmp_path, pets):
    pets.rename(columns=str.title).to_csv(tmp_path / "pets.csv", sep=";", index=False)
    data = load_image_folder(tmp_path, tmp_path / "pets.csv", size=8)
    assert (sizes(data), data.class_names) == ([12, 4, 4], ["cat", "dog"])
    assert data.group_names[1] == "Group=indoors, Label=dog"
    images, labels, groups = next(iter(data.loaders(8, balanced=True).train))
    assert (images.shape[1:], images.dtype) == (data.input_shape, torch.float32)
    assert torch.equal(images.mean((1, 2, 3)) > 0, labels == 1)
    assert torch.equal(groups % 2, labels)
    assert groups.bincount().tolist() == [2] * 4


def test_a_split_column_is_followed_and_unlabelled_images_are_counted(tmp_path, pets):
    pets["Split"] = ["Train"] * 15 + ["val"] * 3 + ["test"] * 2
    pets.loc[0, "label"] = None
    with pytest.warns(FairMinMaxWarning, match="1 image"):
        assert sizes(load_image_folder(tmp_path, pets)) == [14, 3, 2]
    with pytest.raises(InputError, match="'Split' holds 'later'"):
        load_image_folder(tmp_path, pets[1:].assign(Split="later"))


def test_only_training_images_are_augmented(tmp_path, pets):
    noise = np.random.default_rng(0).integers(0, 255, (16, 16, 3), dtype=np.uint8)
    for name in pets["file"]:
        Image.fromarray(noise).save(tmp_path / name)
    data = load_image_folder(tmp_path, pets, size=8, augment=True)
    assert not torch.equal(data.train[0][0], data.train[0][0])
    assert torch.equal(data.test[0][0], data.test[0][0])


def test_sixteen_bit_images_keep_their_shade_under_your_own_transform(tmp_path, pets):
    for name in pets["file"]:
        Image.fromarray(np.full((2, 5), 100 * 257, dtype=np.uint16)).save(tmp_path / name)
    data = load_image_folder(tmp_path, pets, transform=lambda image: torch.tensor(np.array(image)))
    assert data.input_shape == (2, 5, 3)
    assert data.test[0][0].unique().tolist() == [100]


def test_a_missing_image_is_named_before_training(tmp_path, pets):
    (tmp_path / "photos/007.png").unlink()
    with pytest.raises(InputError, match=r"007\.png does not exist \(1 of 20"):
        load_image_folder(tmp_path, pets)


@pytest.mark.parametrize("length", [0, 20, 45])
def test_a_corrupt_image_is_named(tmp_path, pets, length):
    path = tmp_path / "photos/007.png"
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(InputError, match=r"007\.png cannot be read"):
        load_image_folder(tmp_path, pets.assign(split="train")).train[7]


def test_without_torchvision_the_extra_is_named(tmp_path, pets, monkeypatch):
    monkeypatch.setitem(sys.modules, "torchvision", None)
    with pytest.raises(ImportError, match=r"\[vision\]"):
        load_image_folder(tmp_path, pets)


def test_celeba_is_read_in_its_published_layout(tmp_path):
    root = tmp_path / "celeba"
    draw(root / "img_align_celeba", ["1.jpg", "2.jpg", "3.jpg", "4.jpg"])
    (root / "list_attr_celeba.txt").write_text(
        "4\nBlond_Hair Male Young \n"
        "1.jpg  1 -1  1\n2.jpg -1  1  1\n3.jpg -1 -1 -1\n4.jpg  1  1  1\n"
    )
    (root / "list_eval_partition.txt").write_text("4.jpg 2\n1.jpg 0\n2.jpg 0\n3.jpg 1\n")
    data = load_celeba(tmp_path, size=8)
    assert (sizes(data), data.train.labels.tolist()) == ([2, 1, 1], [1, 0])
    assert data.group_names[data.test[0][2]] == "Male=yes, Blond_Hair=yes"
    assert load_celeba(root, label="young").train.labels.tolist() == [1, 1]
    with pytest.raises(InputError, match="Did you mean 'Blond_Hair'"):
        load_celeba(root, label="Blonde_Hair")


def test_waterbirds_is_read_in_its_published_layout(tmp_path):
    draw(tmp_path, ["001.Gull/a.jpg", "001.Gull/b.jpg", "002.Wren/c.jpg"])
    (tmp_path / "metadata.csv").write_text(
        "img_id,img_filename,y,split,place,place_filename\n1,001.Gull/a.jpg,1,0,1,/o/1.jpg\n"
        "2,001.Gull/b.jpg,1,2,0,/f/2.jpg\n3,002.Wren/c.jpg,0,0,0,/f/3.jpg\n"
    )
    data = load_waterbirds(tmp_path, size=8)
    assert (sizes(data), data.train.labels.tolist()) == ([2, 0, 1], [1, 0])
    assert data.group_names[data.test[0][2]] == "background=land, bird=waterbird"


@pytest.mark.parametrize("load", [load_celeba, load_waterbirds])
def test_the_wrong_folder_is_named(tmp_path, load):
    with pytest.raises(InputError, match="does not hold"):
        load(tmp_path)


def test_real_celeba_annotations(tmp_path, real_data):
    for path in (real_data / "celeba").glob("list_*.txt"):
        shutil.copyfile(path, tmp_path / path.name)
    _, header, *rows = map(str.split, (tmp_path / "list_attr_celeba.txt").read_text().splitlines())
    draw(tmp_path / "img_align_celeba", [row[0] for row in rows])
    data = load_celeba(tmp_path, size=8)
    blond = sum(row[1 + header.index("Blond_Hair")] == "1" for row in rows)
    assert sum(sizes(data)) == len(rows)
    assert sum(part.labels.sum() for part in (data.train, data.validation, data.test)) == blond


def test_real_waterbirds_annotations(tmp_path, real_data):
    shutil.copyfile(real_data / "waterbirds" / "metadata.csv", tmp_path / "metadata.csv")
    rows = pd.read_csv(tmp_path / "metadata.csv")
    draw(tmp_path, rows["img_filename"])
    data = load_waterbirds(tmp_path, size=8)
    for split, part in enumerate((data.train, data.validation, data.test)):
        assert (
            part.groups.tolist() == (2 * rows["place"] + rows["y"])[rows["split"] == split].tolist()
        )

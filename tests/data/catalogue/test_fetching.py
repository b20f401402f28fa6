import gzip
import hashlib
import io
import threading
import zipfile
from dataclasses import replace

import pytest

from fairminmax.data import load_dataset
from fairminmax.data.catalogue.dataset_info import DATASETS
from fairminmax.data.catalogue.fetching import SourceFile, fetch, whereabouts
from fairminmax.errors import InputError

CONTENT = b'"age";"marital";"duration";"y"\n' + b'30;"single";5;"no"\n70;"married";9;"yes"\n' * 10

pytestmark = pytest.mark.usefixtures("cache")


def source(*urls):
    return SourceFile("bank", "full.csv", hashlib.sha256(CONTENT).hexdigest(), urls)


def zipped(members):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as writer:
        for name, content in members.items():
            writer.writestr(name, content)
    return archive.getvalue()


ARCHIVE = zipped({"__MACOSX/bank/full.csv": b"junk", "bank/full.csv": CONTENT})
NESTED = zipped({"other.zip": zipped({"small.csv": b"1"}), "inner.zip": ARCHIVE})


@pytest.mark.parametrize("served", [CONTENT, ARCHIVE, NESTED], ids=["plain", "zip", "nested zip"])
def test_a_file_is_downloaded_once(server, cache, served):
    (server.folder / "file").write_bytes(served)
    file = source(f"{server.url}/file")
    assert whereabouts(file)[0] == "download"
    assert fetch(file) == fetch(file) == CONTENT
    assert server.requests == ["/file"]
    assert whereabouts(file) == ("cached", cache / "bank" / "full.csv")


def test_a_named_data_set_falls_back_on_its_second_address(server, monkeypatch):
    (server.folder / "mirror.zip").write_bytes(NESTED)
    file = source(f"{server.url}/gone", f"{server.url}/mirror.zip")
    monkeypatch.setitem(DATASETS, "bank", replace(DATASETS["bank"], files=(file,)))
    assert load_dataset("bank").label.tolist() == ["no", "yes"] * 10
    assert DATASETS["bank"].availability == "cached"


@pytest.mark.parametrize(
    ("served", "cause"),
    [
        (None, "HTTP 404"),
        (b"", "was empty"),
        (CONTENT + b"\n", "checksum is wrong"),
        (ARCHIVE[:40], "not a zip"),
        (zipped({"other.csv": CONTENT}), "does not hold full.csv"),
    ],
    ids=["absent", "empty", "altered", "cut short", "another archive"],
)
def test_a_failed_download_leaves_nothing_and_says_what_to_do(server, cache, served, cause):
    if served is not None:
        (server.folder / "file").write_bytes(served)
    with pytest.raises(InputError, match=cause) as caught:
        fetch(source(f"{server.url}/file"))
    assert f"by hand and put it, or its archive, in {cache / 'bank'}" in str(caught.value)
    assert not cache.exists()


def test_an_archive_fetched_by_hand_is_found_in_the_cache(cache):
    (cache / "bank").mkdir(parents=True)
    (cache / "bank" / "by hand.zip").write_bytes(NESTED)
    assert fetch(source()) == CONTENT


def test_a_damaged_file_in_the_cache_is_reported_and_kept(cache):
    (cache / "bank").mkdir(parents=True)
    (cache / "bank" / "full.csv").write_bytes(b"edited")
    with pytest.raises(InputError, match="does not match the published checksum"):
        fetch(source())
    assert fetch(source(), cache) == b"edited"


def test_a_cache_that_cannot_be_written_is_named_and_bundled_data_needs_none(server, cache):
    cache.write_text("a file in the way")
    (server.folder / "file").write_bytes(CONTENT)
    with pytest.raises(InputError, match="Set FAIRMINMAX_CACHE"):
        fetch(source(f"{server.url}/file"))
    assert len(load_dataset("german").label) == 1000


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("full.csv", CONTENT),
        ("full.csv.gz", gzip.compress(CONTENT)),
        ("any.zip", NESTED),
        ("bank/full.csv", CONTENT),
        ("bank/any.zip", ARCHIVE),
        ("bank/unpacked/full.csv", CONTENT),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_local_copy_is_found_by_file_folder_or_variable(tmp_path, monkeypatch, name, content):
    path = tmp_path / "copies" / name
    path.parent.mkdir(parents=True)
    path.write_bytes(content)
    assert fetch(source(), path) == fetch(source(), tmp_path / "copies") == CONTENT
    monkeypatch.setenv("FAIRMINMAX_DATA", str(tmp_path / "copies"))
    assert (fetch(source()), whereabouts(source())[0]) == (CONTENT, "local")


def test_a_path_without_the_file_is_an_error_not_a_download(server, tmp_path):
    file = source(f"{server.url}/file")
    with pytest.raises(InputError, match=r"does not hold full\.csv"):
        fetch(file, tmp_path)
    with pytest.raises(InputError, match="does not exist"):
        fetch(file, tmp_path / "typo")
    assert server.requests == []


def test_a_member_with_a_longer_name_is_passed_over(tmp_path):
    (tmp_path / "bank.zip").write_bytes(zipped({"full.csv.bak": b"old", "full.csv": CONTENT}))
    assert fetch(source(), tmp_path / "bank.zip") == CONTENT


def test_with_no_network_the_download_does_not_wait_for_a_name_server(monkeypatch):
    asked, over = [], threading.Event()
    monkeypatch.setattr("socket.getaddrinfo", lambda host, *_: (asked.append(host), over.wait(20)))
    monkeypatch.setattr("fairminmax.data.catalogue.fetching.getproxies", dict)
    monkeypatch.setattr("fairminmax.data.catalogue.fetching._SECONDS_TO_CONNECT", 0.05)
    with pytest.raises(InputError, match=r"is there a network.*Fetch full\.csv by hand"):
        fetch(source("http://localhost/a", "http://localhost/b"))
    over.set()
    assert asked == ["localhost"]

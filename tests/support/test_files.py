import errno
import os
import stat
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import pytest

from fairminmax._support.files import atomic_file, locked, read_together, staged_folder
from fairminmax.errors import InputError

PAIR = "model.json", "model.safetensors"
CHANGES = {"os.rename", "os.remove", "os.rmdir"}


@pytest.fixture(autouse=True)
def _quick_disk(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)  # Only a power cut would tell.


def save(folder, text, overwrite=True):
    with staged_folder(folder, [*PAIR, "logs", "old only"], overwrite, "overwrite") as new:
        (new / "logs").mkdir()
        for name in (*PAIR, f"logs/{text}", *["old only"] * (text == "old")):
            (new / name).write_text(text)


def listing(folder):
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*"))


def is_killed(work, at):
    """Run `work` in a child that stops dead before its change number `at` to any file."""
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        child = os.fork()
    if not child:
        changes, status = count(1), 1
        try:
            sys.addaudithook(lambda e, _: e in CHANGES and next(changes) == at and os._exit(9))
            work()
            status = 0
        finally:
            os._exit(status)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status in (0, 9)
    return status == 9


@pytest.mark.parametrize("can_write", [True, False])
def test_a_killed_writer_leaves_the_old_files_or_the_new(tmp_path, monkeypatch, can_write):
    seen = []
    for at in count(1):
        save(run := tmp_path / str(at), "old")
        killed = is_killed(lambda: save(run, "new"), at)
        with monkeypatch.context() as patch:
            if not can_write:
                patch.setattr("fairminmax._support.files._recover", lambda folder: None)
            first, second = read_together(run, PAIR)
        assert first == second
        if can_write:
            assert listing(run / "logs") == [first.decode()]
            assert (run / "old only").exists() == (first == b"old")
        seen.append(first)
        save(run, "next")
        assert listing(run) == ["logs", "logs/next", *PAIR]
        if not killed:
            break
    assert seen == sorted(seen, reverse=True)
    assert set(seen[:-1]) == {b"old", b"new"}


def test_a_killed_writer_of_one_file_is_cleared_up_after(tmp_path):
    def write(text):
        with atomic_file(tmp_path / "out.csv") as scratch:
            scratch.write_text(text)

    for at in count(1):
        write("old")
        assert listing(tmp_path) == ["out.csv"]
        if not is_killed(lambda: write("new"), at):
            break
        assert (tmp_path / "out.csv").read_text() in ("old", "new")


def test_links_and_permissions_survive(tmp_path):
    run, store = tmp_path / "run", tmp_path / "store"
    save(run, "old")
    (store / "logs").mkdir(parents=True)
    (store / "logs" / "another run").touch()
    (run / "model.json").rename(store / "model.json")
    (run / "logs/old").unlink()
    (run / "logs").rmdir()
    for name in "model.json", "logs":
        (run / name).symlink_to(store / name)
    (run / "model.json").chmod(0o640)
    (run / "model.safetensors").chmod(0o400)
    save(run, "new")
    assert [(run / name).is_symlink() for name in ("model.json", "logs")] == [True, True]
    assert listing(store) == ["logs", "logs/another run", "logs/new", "model.json"]
    assert [(run / name).read_text() for name in PAIR] == ["new", "new"]
    assert [stat.S_IMODE((run / name).stat().st_mode) for name in PAIR] == [0o640, 0o400]


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with ThreadPoolExecutor() as pool:
        received = pool.submit(pipe.read_text)
        with atomic_file(pipe) as path:
            path.write_text("rows")
    assert (received.result(), pipe.is_fifo()) == ("rows", True)


def test_writers_take_turns_and_readers_never_see_a_mixture(tmp_path):
    save(tmp_path, "0")
    done = threading.Event()

    def add_ten():
        for _ in range(10):
            with locked(tmp_path):
                save(tmp_path, str(int(read_together(tmp_path, PAIR)[0]) + 1))

    def watch():
        while not done.wait(0.0005):
            assert len(set(read_together(tmp_path, PAIR))) == 1

    with ThreadPoolExecutor(4) as pool:
        reader, writers = pool.submit(watch), [pool.submit(add_ten) for _ in range(3)]
        failures = [writer.exception() for writer in writers]
        done.set()
    assert [*failures, reader.exception()] == [None] * 4
    assert read_together(tmp_path, PAIR) == [b"30", b"30"]


def test_of_two_first_writers_the_later_is_refused(tmp_path):
    def slowly():
        with staged_folder(tmp_path, PAIR, False, "overwrite") as new:
            (new / PAIR[0]).write_text("slow")
            save(tmp_path, "quick", overwrite=False)
            assert (new / PAIR[0]).exists()

    with pytest.raises(InputError, match="already holds"):
        slowly()
    assert read_together(tmp_path, PAIR) == [b"quick", b"quick"]


def test_a_full_disk_names_the_target_and_leaves_nothing(tmp_path):
    with pytest.raises(OSError, match=r"a/out\.csv"), atomic_file(tmp_path / "a/out.csv"):
        raise OSError(errno.ENOSPC, "No space left on device")
    assert not listing(tmp_path)

"""Writing on Windows, on a cluster's file system and on a full disk, all by emulation."""

import errno
import os
import platform
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from fkjax import InputError
from fkjax.io import locks
from fkjax.io.files import replacing, write_text
from fkjax.io.locks import locked


@pytest.fixture(params=["ENOSYS", "ENOLCK", "ENOTSUP"])
def _no_flock(request, monkeypatch):
    def flock(*arguments):
        raise OSError(getattr(errno, request.param), "unsupported")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)


def lock_in_another_thread(folder):
    def lock():
        with locked(folder):
            pass

    with ThreadPoolExecutor(1) as threads:
        threads.submit(lock).result()


def assert_exclusive(folder):
    with locked(folder):
        with locked(folder / ".." / folder.name):
            pass
        with pytest.raises(InputError, match="another run is using"):
            lock_in_another_thread(folder)
    lock_in_another_thread(folder)


def test_a_lock_nests_and_keeps_others_out(tmp_path):
    assert_exclusive(tmp_path)


@pytest.mark.usefixtures("_no_flock")
def test_so_it_does_without_flock(tmp_path):
    assert_exclusive(tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.usefixtures("_no_flock")
def test_the_marker_of_a_killed_job_is_named_and_runs_out(tmp_path):
    marker = tmp_path / ".lease"
    marker.write_text("node7\n123")
    with pytest.raises(InputError, match="123 on node7") as refusal:
        lock_in_another_thread(tmp_path)
    assert f"delete {marker}" in str(refusal.value)
    os.utime(marker, (0, time.time() - 61))
    lock_in_another_thread(tmp_path)

    with subprocess.Popen([sys.executable, "-c", ""]) as ended:
        marker.write_text(f"{platform.node()}\n{ended.pid}")
    lock_in_another_thread(tmp_path)

    marker.write_text(f"{platform.node()}\n{os.getpid()}\n1")  # which an earlier process had
    os.utime(marker, (0, time.time() - 61))
    lock_in_another_thread(tmp_path)


@pytest.mark.usefixtures("_no_flock")
def test_a_living_run_renews_its_marker(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "_BEAT", 0.01)
    with locked(tmp_path):
        os.utime(tmp_path / ".lease", (0, 0))
        deadline = time.monotonic() + 60
        while not (tmp_path / ".lease").stat().st_mtime and time.monotonic() < deadline:
            time.sleep(0.01)
        assert (tmp_path / ".lease").stat().st_mtime


@pytest.mark.usefixtures("_no_flock")
def test_a_suspended_run_keeps_its_marker_here_and_leaves_a_successors_alone(tmp_path):
    with locked(tmp_path):
        os.utime(marker := tmp_path / ".lease", (0, 0))
        with pytest.raises(InputError, match="another run is using"):
            lock_in_another_thread(tmp_path)
        marker.write_text("node7\n123")
    assert marker.exists()


def test_a_node_with_flock_heeds_the_marker_of_one_without(tmp_path):
    (tmp_path / ".lease").write_text("node7\n123")
    with pytest.raises(InputError, match="123 on node7"):
        lock_in_another_thread(tmp_path)


def test_a_file_that_is_open_in_excel_is_named_and_nothing_is_lost(tmp_path, monkeypatch):
    def replace(source, target):
        raise PermissionError(errno.EACCES, "Access is denied", str(source), None, str(target))

    (path := tmp_path / "summary.csv").write_text("old")
    monkeypatch.setattr(os, "replace", replace)
    for text, spare in (("new", "summary.new.csv"), ("newer", "summary.new1.csv")):
        with pytest.raises(PermissionError, match=f"Excel.*Close it.*{spare}") as caught:
            write_text(path, text)
        assert caught.value.filename == str(path)
    assert sorted(each.read_text() for each in tmp_path.iterdir()) == ["new", "newer", "old"]


def test_a_full_disk_names_the_file_and_leaves_the_old_one(tmp_path):
    def write():
        with replacing(path) as partial:
            partial.write_text("ne")
            raise OSError(errno.ENOSPC, "No space left on device")

    (path := tmp_path / "summary.csv").write_text("old")
    with pytest.raises(OSError, match="No space") as caught:
        write()
    assert (caught.value.filename, caught.value.errno) == (str(path), errno.ENOSPC)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]

"""Writing on Windows, on a cluster's file system and on a full disk, all by emulation."""

import errno
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from fkjax import InputError
from fkjax.io import locks
from fkjax.io.files import replacing, write_text
from fkjax.io.locks import locked


def lock_in_another_thread(folder):
    def lock():
        with locked(folder):
            pass

    with ThreadPoolExecutor(1) as threads:
        threads.submit(lock).result()


def test_a_lock_nests_and_keeps_others_out_with_no_help_from_flock(tmp_path, monkeypatch):
    def flock(*arguments):
        raise OSError(errno.ENOLCK, "unsupported")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    with locked(tmp_path):
        with locked(tmp_path / ".." / tmp_path.name):
            pass
        with pytest.raises(InputError, match="another run is using"):
            lock_in_another_thread(tmp_path)  # which waits for longer than a lease lasts
    lock_in_another_thread(tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_killed_job_leaves_the_folder_free(tmp_path):
    script = "import os, sys; from fkjax.io.locks import locked\n"
    script += "with locked(sys.argv[1]): os._exit(1)"
    subprocess.run([sys.executable, "-c", script, tmp_path], check=False)
    assert (tmp_path / ".lease").exists()
    lock_in_another_thread(tmp_path)


def test_so_does_the_marker_of_an_earlier_release(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "_LEASE", 10)
    (tmp_path / ".lease").write_text("node7\n123")
    lock_in_another_thread(tmp_path)
    assert not list(tmp_path.iterdir())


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

"""The command as a whole process: its output's encoding, its cache, and signals."""

import os
import signal
import subprocess
import sys

import pytest


def python(*arguments, **settings):
    line = [sys.executable, *map(str, arguments)]
    return subprocess.run(line, env=os.environ | settings, capture_output=True)


def test_redirected_output_is_utf_8_under_a_windows_code_page(tmp_path, posterior):
    posterior.save(tmp_path)
    (tmp_path / "new.csv").write_text("name,x,z\nŁódź ≥ é,0.5,F\n", "utf-8")
    done = python(
        "-m", "fkjax", "screen", tmp_path, tmp_path / "new.csv", PYTHONIOENCODING="cp1252"
    )
    assert done.stdout.decode("utf-8").splitlines()[1].startswith("Łódź ≥ é,")


def test_a_truncated_entry_of_the_cache_changes_no_result(tmp_path):
    script = "from fkjax.runtime.compiler import on_host; print(on_host(lambda x: x + 1)(1))"
    python("-c", script, JAX_COMPILATION_CACHE_DIR=str(tmp_path))
    entry = max(tmp_path.glob("*-cache"), key=lambda path: path.stat().st_mtime_ns)
    entry.write_bytes(entry.read_bytes()[:100])
    assert python("-c", script, JAX_COMPILATION_CACHE_DIR=str(tmp_path)).stdout.strip() == b"2"


@pytest.mark.skipif(sys.platform == "win32", reason="it has no such signals")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("work", ["time.sleep(600)", "hashlib.pbkdf2_hmac('md5', b'', b'', 2**30)"])
def test_a_signal_ends_even_what_cannot_be_interrupted(number, work):
    script = f"""
import hashlib, os, signal, threading, time
from fkjax.cli.signals import stoppable
signal.signal(signal.SIGINT, signal.default_int_handler)
with stoppable("Stopped."):
    threading.Timer(0.2, os.kill, (os.getpid(), {int(number)})).start()
    {work}
    print("finished")
"""
    done = python("-c", script)
    assert (done.returncode, done.stdout, done.stderr) == (128 + number, b"", b"Stopped.\n")


def test_a_worker_whose_parent_has_already_gone_leaves():
    with subprocess.Popen([sys.executable, "-c", ""]) as parent:
        start = f"import time, fkjax.processes.worker as w; w.start_process({parent.pid})"
    done = python("-c", f"{start}; time.sleep(60)")
    assert (done.returncode, done.stderr) == (1, b"")

"""Keeping a folder for one run at a time."""

import os
import platform
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fkjax.errors import InputError
from fkjax.io.files import PathLike, make_folder

_MARKER, _UNKNOWN = ".lease", ("?", "?", "")
_SETTLE = 0.5  # seconds, after which only one of two jobs that took over a marker still has it
_BEAT, _STALE = 5, 60  # seconds between signs of life, and without one

_held: set[tuple[int, Path]] = set()  # by thread


@contextmanager
def locked(folder: PathLike) -> Iterator[Path]:
    """The thread that holds the folder may lock it again."""
    path = make_folder(folder)
    if (holder := (threading.get_ident(), path.resolve())) in _held:
        yield path
        return
    with (_system_lock if _has_locks(path) else _lease)(path):
        _held.add(holder)
        try:
            yield path
        finally:
            _held.remove(holder)


def _has_locks(folder: Path) -> bool:
    """Many file systems of clusters have none, and each says so by an error of its own."""
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        probe = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(folder)) from None
    with probe, suppress(OSError):
        fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        return True
    return False


@contextmanager
def _system_lock(folder: Path) -> Iterator[None]:
    """The operating system drops it if its holder is killed."""
    from filelock import FileLock, Timeout

    _require_free(folder / _MARKER)  # of a node that has no such locks
    try:
        lock = FileLock(folder / ".lock", timeout=0).acquire()
    except Timeout:
        raise InputError(
            f"another run is using {folder}. Wait for it, or use another folder."
        ) from None
    with lock:
        yield


@contextmanager
def _lease(folder: Path) -> Iterator[None]:
    """A marker that its holder keeps touching. That of a killed job runs out, for every node."""
    marker, done = folder / _MARKER, threading.Event()
    own = platform.node(), str(os.getpid()), _birth(os.getpid())

    def beat() -> None:
        while not done.wait(_BEAT):
            with suppress(OSError):
                os.utime(marker)

    taken_over = _require_free(marker)
    try:
        marker.touch(exist_ok=False)
    except FileExistsError:
        raise _in_use(marker) from None
    try:
        marker.write_text("\n".join(own), "utf-8")
        time.sleep(_SETTLE * taken_over)
        if _holder(marker) != own:
            raise _in_use(marker)
        threading.Thread(target=beat, daemon=True).start()
        yield
    finally:
        done.set()
        if _holder(marker) in (own, _UNKNOWN):
            marker.unlink(missing_ok=True)


def _require_free(marker: Path) -> bool:
    """Whether it took the removal of a marker that had run out."""
    try:
        if not _has_run_out(marker):
            raise _in_use(marker)
        marker.unlink()
    except FileNotFoundError:
        return False
    return True


def _in_use(marker: Path) -> InputError:
    host, process, _ = _holder(marker)
    return InputError(
        f"another run is using {marker.parent} (process {process} on {host}). If it was killed, "
        f"wait {_STALE} seconds, or delete {marker}."
    )


def _holder(marker: Path) -> tuple[str, str, str]:
    with suppress(OSError, ValueError):
        host, process, *birth = marker.read_text("utf-8").split("\n")
        return host, process, "".join(birth)
    return _UNKNOWN


def _birth(process: int) -> str:
    """When it started, which tells it from others that have had its number. Only Linux says."""
    with suppress(OSError):
        return Path(f"/proc/{process}/stat").read_bytes().rpartition(b")")[2].split()[19].decode()
    return ""


def _has_run_out(marker: Path) -> bool:
    touched, (host, process, birth) = marker.stat().st_mtime, _holder(marker)
    if sys.platform != "win32" and host == platform.node() and process.isdigit():
        with suppress(PermissionError):  # the process is another user's
            try:
                os.kill(int(process), 0)
            except ProcessLookupError:
                return True
            if birth and birth == _birth(int(process)):
                return False  # even if it has been suspended for long
    # By the file system's clock, which the nodes' may differ from.
    with tempfile.TemporaryFile(dir=marker.parent) as now:
        return os.fstat(now.fileno()).st_mtime - touched > _STALE

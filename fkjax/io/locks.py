"""Keeping a folder for one run at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import SoftFileLease, Timeout

from fkjax.errors import InputError
from fkjax.io.files import PathLike, make_folder

_LEASE = 10  # seconds without a sign of life, after which a holder is taken to have been killed


@contextmanager
def locked(folder: PathLike) -> Iterator[Path]:
    """A lease needs no locks from the file system. The thread that holds it may take it again."""
    path = make_folder(folder)
    lease = SoftFileLease(path.resolve() / ".lease", lease_duration=_LEASE, is_singleton=True)
    try:
        held = lease.acquire(timeout=1.2 * _LEASE)
    except Timeout:
        raise InputError(
            f"another run is using {path}. Wait for it, or use another folder."
        ) from None
    with held:
        yield path

"""The cache that keeps compiled code between runs."""

import hashlib
import os
import platform
import re
import sys
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import platformdirs

from fkjax.runtime import processor_features

_COMPLAINT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(.+?)'")
_HEARD = "always", re.compile("Error reading persistent compilation cache"), Warning, None, 0


def environment() -> dict[str, str]:
    """The environment variables that switch the cache on, unless the user has set their own."""
    settings = {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        # Code compiled for one processor can crash another that shares the home folder.
        kind = hashlib.sha256(processor_features().encode()).hexdigest()[:12]
        place = Path(platformdirs.user_cache_dir("fkjax")) / f"{platform.machine()}-{kind}"
        try:
            place.mkdir(parents=True, exist_ok=True)
        except OSError:
            return {}
        if os.access(place, os.W_OK):
            settings["JAX_COMPILATION_CACHE_DIR"] = str(place)
    return {name: os.environ.get(name, value) for name, value in settings.items()}


def folder() -> str | None:
    """The folder of the cache that JAX is using."""
    jax = sys.modules.get("jax")
    return getattr(jax.config, "jax_compilation_cache_dir", None) if jax else None


@contextmanager
def healing() -> Iterator[None]:
    """JAX warns of a truncated entry, and never replaces it. Deleted then, it is written afresh."""
    show = warnings.showwarning

    def heal(message: Any, *place: Any, **more: Any) -> None:
        complaint = _COMPLAINT.match(str(message))
        if not (complaint and _delete_damaged(complaint[2])):
            show(message, *place, **more)

    # Whatever the user's filters. `catch_warnings` would make other warnings show anew.
    filters: Any = warnings.filters
    filters.insert(0, _HEARD)
    warnings.showwarning = heal
    try:
        yield
    finally:
        warnings.showwarning = show
        with suppress(ValueError):
            filters.remove(_HEARD)


def _delete_damaged(program: str) -> bool:
    """Whether there were any. One that is not packed by zlib cannot be told from those."""
    deleted, cache = False, folder()
    for path in Path(cache).glob(f"{program}-*-cache") if cache else ():
        with suppress(OSError):
            try:
                zlib.decompress(path.read_bytes())
            except zlib.error:
                path.unlink()
                deleted = True
    return deleted

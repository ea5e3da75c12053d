"""The cache that keeps compiled code between runs."""

import hashlib
import importlib
import os
import platform
import re
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import platformdirs

from fkjax.runtime import processor_features

_COMPLAINT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(.+?)'")
_HEARD = "always", re.compile("Error reading persistent compilation cache"), Warning, None, 0
_ZSTD = b"\x28\xb5\x2f\xfd"
_MOST_BYTES, _DAY = 1_000_000_000, 86_400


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
            trim(place)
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
    """Whether there were any."""
    deleted, cache = False, folder()
    for path in Path(cache).glob(f"{program}-*-cache") if cache else ():
        with suppress(OSError):
            if _is_damaged(path.read_bytes()):
                path.unlink()
                deleted = True
    return deleted


def _is_damaged(entry: bytes) -> bool:
    """JAX packs with zstd where that is installed. Without it, such an entry is another's."""
    for name in ("compression.zstd", "zstandard") if entry.startswith(_ZSTD) else ("zlib",):
        try:
            importlib.import_module(name).decompress(entry)
        except ImportError:
            continue
        except Exception:
            return True
    return False


def trim(place: Path, most: int = _MOST_BYTES) -> None:
    """Once a day, delete the entries that have lain longest unused, until the rest fit."""
    stamp = place / "trimmed"
    with suppress(OSError):  # another process may be doing the same
        if stamp.exists() and time.time() - stamp.stat().st_mtime < _DAY:
            return
        stamp.touch()
        entries = {path: path.stat() for path in place.glob("*-cache")}
        for path in sorted(entries, key=lambda p: -max(entries[p].st_atime, entries[p].st_mtime)):
            if (most := most - entries[path].st_size) < 0:
                path.unlink()

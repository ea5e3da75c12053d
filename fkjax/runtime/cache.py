"""The cache that keeps compiled code between runs."""

import hashlib
import os
from pathlib import Path

import platformdirs

from fkjax.runtime.machine import processor_features

_MOST_BYTES = 1_000_000_000


def environment() -> dict[str, str]:
    """The environment variables that switch the cache on, unless the user has set their own."""
    settings = {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        # Code compiled for one processor can crash another that shares the home folder.
        kind = hashlib.sha256(processor_features().encode()).hexdigest()[:12]
        place = Path(platformdirs.user_cache_dir("fkjax"), "compiled", kind)
        try:
            place.mkdir(parents=True, exist_ok=True)
        except OSError:
            return {}
        if os.access(place, os.W_OK):
            settings["JAX_COMPILATION_CACHE_DIR"] = str(place)
            settings["JAX_COMPILATION_CACHE_MAX_SIZE"] = str(_MOST_BYTES)
    return {name: os.environ.get(name, value) for name, value in settings.items()}

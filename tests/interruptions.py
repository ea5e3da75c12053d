"""What a kill would leave of a folder, at each step of writing it."""

import os
import shutil
from contextlib import ExitStack
from unittest import mock

STEPS = "replace", "rename", "link", "symlink", "unlink", "rmdir", "mkdir", "fsync"


def shown(folder):
    """The files that a user sees and can open."""
    paths = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    return {path.name: path.read_bytes() for path in paths if path.is_file()}


def at_each_step(folder, write):
    """Copies of the folder before each change that `write(folder)` makes, and at its end."""
    copies, copying = [], False

    def copy():
        nonlocal copying
        if not copying and folder.exists():
            copying = True
            place = folder.with_name(f"{folder.name}-{len(copies)}")
            lease = shutil.ignore_patterns(".lease*")  # which names a process that still lives
            copies.append(shutil.copytree(folder, place, symlinks=True, ignore=lease))
            copying = False

    def watched(step):
        return lambda *given, **options: copy() or step(*given, **options)

    with ExitStack() as patches:
        for name in STEPS:
            patches.enter_context(mock.patch.object(os, name, watched(getattr(os, name))))
        write(folder)
    copy()
    return copies

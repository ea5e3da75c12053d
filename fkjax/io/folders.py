"""The files that one command keeps in a folder. They change all at once, and no other is lost.

A hidden list has the checksum of each, by which a command knows what is its own and unchanged.
"""

import hashlib
import json
import os
import shutil
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fkjax.errors import InputError, warn
from fkjax.io import files
from fkjax.io.locks import locked

KEPT = "replaced"  # the folder for copies of what was replaced, but was not known to be ours


class Outputs:
    def __init__(self, folder: files.PathLike, kind: str) -> None:
        self.folder = Path(folder).expanduser()
        self._list = self.folder / f".fkjax-{kind}.json"
        self._switch = _Switch(self.folder / f".fkjax-{kind}.next")

    def require_free(self, names: Iterable[str], overwrite: bool) -> None:
        """For a command that is run once. If it was cut short, it may be run again."""
        for name in names:
            unfinished = self._switch.is_thrown and self._is_own(name)
            files.refuse_to_replace(self.folder / name, overwrite or unfinished)

    def require_own(self, names: Iterable[str]) -> None:
        """For a command that resumes, in a folder that it began. Older releases kept no list."""
        for name in names if self._list.exists() else ():
            if (self.folder / name).exists() and not self._is_own(name):
                raise InputError(
                    f"{self.folder / name} is not as this command left it, and would be replaced. "
                    "Move or rename it, or choose another folder."
                )

    @contextmanager
    def rewritten(self, private: Collection[str] | bool = ()) -> Iterator[Path]:
        """Write all the files in the empty folder that this yields. They then replace the last.

        Those that are `private` start as their owner's alone.
        """
        with locked(self.folder), self._switch.prepared() as new:
            yield new
            names, listed = sorted(path.name for path in new.iterdir()), self._listed()
            sums = {name: _checksum(new / name) for name in names}
            for name in names:
                old = self.folder / name
                if old.exists() and (found := _checksum(old)) not in (listed.get(name), sums[name]):
                    self._keep(old, found)
                files.set_access(new / name, old, private is True or name in (private or ()))
            files.write_text(new / self._list.name, json.dumps(sums))
            stale = [name for name in listed if name not in sums and self._is_own(name)]
            self._switch.throw([self._list.name, *names, *stale])

    def _listed(self) -> dict[str, str]:
        with suppress(OSError, ValueError, AttributeError):
            listed = json.loads(self._list.read_bytes())
            return {name: each for name, each in listed.items() if name == Path(name).name}
        return {}

    def _is_own(self, name: str) -> bool:
        path = self.folder / name
        return path.is_file() and self._listed().get(name) == _checksum(path)

    def _keep(self, path: Path, checksum: str) -> None:
        copy = self.folder / KEPT / f"{path.stem}-{checksum[:8]}{path.suffix}"
        with files.replacing(copy, private=True) as partial:
            shutil.copyfile(path, partial)
        warn(f"{path} was changed or is from an older fkjax, so it is kept as {copy}.")


class _Switch:
    """Changes many files in one step.

    For a moment each is a link through the one link `shown`, which turns from the old files to the
    new. Where there are no links, the old files leave before the new ones come, so that some may
    be absent after a kill, but the two are never mixed.
    """

    def __init__(self, stage: Path) -> None:
        self.stage, self.folder = stage, stage.parent
        self.old, self.new, self.shown = stage / "old", stage / "new", stage / "shown"

    @property
    def is_thrown(self) -> bool:
        if self.shown.is_symlink():
            return self.shown.readlink().name == self.new.name
        return self.shown.exists()

    @contextmanager
    def prepared(self) -> Iterator[Path]:
        """An error names the file as the user knows it."""
        try:
            self._settle()  # what a kill has left
            self.old.mkdir(parents=True)
            self.new.mkdir(mode=0o700)
            try:
                yield self.new
            finally:
                self._settle()
        except OSError as error:
            if error.filename and (path := Path(error.filename)).parent == self.new:
                error.filename, error.filename2 = str(self.folder / path.name), None
            raise

    def throw(self, names: list[str]) -> None:
        shutil.copymode(self.old, self.new)
        present = [name for name in names if (self.folder / name).exists()]
        try:
            self.shown.symlink_to(self.old.name, target_is_directory=True)
            for name in present:
                os.link(self.folder / name, self.old / name)
        except OSError:
            self._throw_without_links(present)
            return
        for name in names:
            self._link(self.folder / name, Path(self.stage.name, self.shown.name, name))
        self._link(self.shown, Path(self.new.name))

    def _throw_without_links(self, present: list[str]) -> None:
        for link in (self.shown, *self.old.iterdir()):
            link.unlink(missing_ok=True)
        for name in reversed(present):  # the list leaves last, as it comes first
            files.move(self.folder / name, self.old / name, self.folder / name)
        self.shown.touch()

    def _link(self, path: Path, target: Path) -> None:
        (link := self.stage / "link").symlink_to(target, target_is_directory=path == self.shown)
        files.move(link, path, path)

    def _settle(self) -> None:
        """Put plain files in place, all old or all new, and clear the stage."""
        if not self.stage.exists():
            return
        for file in sorted((self.new if self.is_thrown else self.old).glob("*")):
            if self._is_link(path := self.folder / file.name) or not path.exists():
                files.move(file, path, path)
        for path in filter(self._is_link, list(self.folder.iterdir())):
            path.unlink()
        if self.old.exists():
            shutil.rmtree(self.old)  # first, since it would come back once `shown` has gone
        shutil.rmtree(self.stage)

    def _is_link(self, path: Path) -> bool:
        return path.is_symlink() and path.readlink().parts[:1] == (self.stage.name,)


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()

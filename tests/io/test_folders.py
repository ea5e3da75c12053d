"""A command's files change all at once, however it is cut short, and no other file is lost."""

import errno
import os

import pytest

from fkjax import FkjaxWarning, InputError
from fkjax.io.files import write_text
from fkjax.io.folders import Outputs
from tests.interruptions import at_each_step, shown

OLD, NEW = {"a.csv": "old a", "b.json": "old b", "gone.png": "old"}, {"a.csv": "a", "b.json": "b"}
NEW |= {"added.html": "new"}
MINE = {"notes.txt": "mine"}


def write(folder, files, overwrite=True, **options):
    outputs = Outputs(folder, "test")
    outputs.require_free(files, overwrite)
    with outputs.rewritten(**options) as new:
        for name, text in files.items():
            write_text(new / name, text)


def holds(folder):
    return {name: content.decode() for name, content in shown(folder).items()}


@pytest.fixture(params=[OLD, {}], ids=["again", "first"])
def old(request, tmp_path):
    (tmp_path / "out").mkdir()
    write_text(tmp_path / "out" / "notes.txt", "mine")
    if request.param:
        write(tmp_path / "out", request.param)
    return request.param


def test_a_kill_at_any_step_leaves_all_the_old_or_all_the_new(tmp_path, old):
    states = at_each_step(tmp_path / "out", lambda folder: write(folder, NEW))
    found = [holds(each) for each in states]
    assert {tuple(each.items()) for each in found} == {
        tuple(sorted((each | MINE).items())) for each in (old, NEW)
    }
    for folder in states:
        write(folder, NEW, overwrite=bool(old) or not list(folder.glob("*.next/shown")))
        assert holds(folder) == NEW | MINE
        assert not any(path.is_symlink() or path.is_dir() for path in folder.iterdir())


def test_without_links_the_two_are_never_mixed(tmp_path, old, monkeypatch):
    def refuse(*given, **options):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "symlink", refuse)
    for folder in at_each_step(tmp_path / "out", lambda folder: write(folder, NEW)):
        assert any(MINE.items() <= holds(folder).items() <= (x | MINE).items() for x in (old, NEW))
        write(folder, NEW)
        assert holds(folder) == NEW | MINE


@pytest.mark.parametrize("name", NEW)
@pytest.mark.parametrize("spared", range(3))
def test_a_failure_at_any_file_names_it(tmp_path, old, monkeypatch, name, spared):
    """A file is put in place three times: as it is written, as a link, and for good."""
    folder, replace, calls = tmp_path / "out", os.replace, iter(range(99))

    def failing(source, target):
        if target.name == name and next(calls) >= spared:
            raise OSError(errno.ENOSPC, "No space left on device", str(source))
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", failing)
        with pytest.raises(OSError, match="No space") as caught:
            write(folder, NEW)
    assert caught.value.filename == str(folder / name)
    assert holds(folder) == (NEW if spared == 2 else old) | MINE
    write(folder, NEW, overwrite=bool(old))
    assert holds(folder) == NEW | MINE


def test_what_was_edited_is_never_lost(tmp_path):
    write(tmp_path, OLD)
    for name in ("a.csv", "gone.png", "added.html"):
        write_text(tmp_path / name, f"my {name}")
    for name in ("a.csv", "added.html"):
        with pytest.raises(InputError, match=f"{name} is not as this command left it"):
            Outputs(tmp_path, "test").require_own(["b.json", name])
    with pytest.warns(FkjaxWarning, match="is kept as"):
        write(tmp_path, NEW)
    assert holds(tmp_path) == NEW | {"gone.png": "my gone.png"}
    assert sorted(holds(tmp_path / "replaced").values()) == ["my a.csv", "my added.html"]


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such modes")
def test_a_private_file_is_its_owners_at_every_step_and_keeps_its_mode(tmp_path):
    (folder := tmp_path / "out").mkdir()
    for state in at_each_step(folder, lambda own: write(own, NEW, private=["a.csv"])):
        for path in state.rglob("*a.csv*"):
            if path.is_file():
                assert not any(
                    all(each.stat().st_mode & bit for each in (path, path.resolve().parent))
                    for bit in (0o040, 0o004)
                )
    (folder / "a.csv").chmod(0o640)
    (folder / "b.json").chmod(0o600)
    write(folder, NEW, private=["a.csv"])
    write_text(folder / "b.json", "alone")
    assert [(folder / n).stat().st_mode & 0o777 for n in ("a.csv", "b.json")] == [0o640, 0o600]

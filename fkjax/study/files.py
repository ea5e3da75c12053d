"""Study files: reading them as editors save them, and writing them back."""

import hashlib
import os
import re
import tomllib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import tomli_w

from fkjax.errors import InputError, require_format, unknown, within
from fkjax.io.files import PathLike, printable
from fkjax.io.text import read_text
from fkjax.settings import from_numpy
from fkjax.study.spec import Study

FORMAT = 1
MAX_BYTES = 1_000_000
BUNDLED = Path(__file__).parent / "bundled"

_LOOKALIKES = {
    "“": 'a curly quote. Use a straight "',
    "”": 'a curly quote. Use a straight "',
    "‘": 'a curly quote. Use a straight "',
    "’": 'a curly quote. Use a straight "',
    "−": "a typographic minus. Use -",
    "–": "a dash. Use -",
    "\\": "a backslash. Write paths with /",
}


def bundled_names() -> list[str]:
    return sorted(path.stem for path in BUNDLED.glob("*.toml"))


def load_study(study: PathLike | Study) -> Study:
    """Read a study file, or the bundled study of that name."""
    if isinstance(study, Study):
        return study
    path = _file_of(study)
    return parse_study(read_text(path, max_bytes=MAX_BYTES), path)


def study_checksum(study: PathLike | Study) -> str:
    """The SHA-256 of its file, or of the file that would hold it."""
    own = (
        printable(study_text(study)).encode()
        if isinstance(study, Study)
        else _file_of(study).read_bytes()
    )
    return hashlib.sha256(own).hexdigest()


def _file_of(study: Any) -> Path:
    if not isinstance(study, str | os.PathLike):
        raise InputError(f"a study is a file, a bundled name or a Study, not {study!r:.60}.")
    path = Path(study).expanduser()
    if not path.is_file() and str(study) in bundled_names():
        return BUNDLED / f"{study}.toml"
    if not path.exists() and not path.suffix and len(path.parts) == 1:
        raise unknown("study (neither a file nor a bundled name)", str(study), bundled_names())
    return path


def parse_study(text: str, path: Path) -> Study:
    """`path` names the study in messages, and anchors the paths in it."""
    with within(path):
        settings = _parse_toml(text)
        version = settings.pop("format", FORMAT)
        if type(version) is not int:
            raise InputError(f"format: should be a whole number without quotes, not {version!r}.")
        require_format("it", version, FORMAT)
        study = Study(**({"name": printable(path.stem)} | settings))
        for place, source in _sources(study):
            if not isinstance(source, str):
                raise InputError(f"{place}: should be the path of a file, in quotes.")
    return _with_sources(study, lambda source: (path.parent / source).resolve().as_posix())


def study_text(study: Study, folder: Path | None = None) -> str:
    """The study as a file in `folder`. A function or a data frame is only described."""

    def written(source: Any) -> str:
        if not isinstance(source, str):
            return "<a data frame>"
        return _relative(source, folder).as_posix() if folder else source

    settings = _with_sources(study, written).model_dump(exclude_unset=True)
    for method in settings["methods"].values():
        # TOML has no None with which a method could switch off a setting of the design.
        design = method.get("design", {})
        design |= {name: False for name, value in design.items() if value is None}
    return tomli_w.dumps({"format": FORMAT} | _plain(settings))


def fits_in_a_file(study: Study) -> bool:
    parts = study.outcome, *study.scenarios.values(), *study.methods.values()
    files = (isinstance(x, str) for _, x in _sources(study))
    expressions = [value for part in parts for _, value in part]
    return not any(map(callable, expressions)) and all(files)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if callable(value):
        return f"<the Python function {getattr(value, '__name__', type(value).__name__)}>"
    return from_numpy(value)


def _relative(path: str, folder: Path) -> Path:
    try:
        return Path(os.path.relpath(Path(path).resolve(), folder.resolve()))
    except ValueError:  # on another drive
        return Path(path).resolve()


def _sources(study: Study) -> Iterator[tuple[str, Any]]:
    """The files or frames that a study names, and where."""
    yield from (("data.join", each) for each in study.data.join)
    if pilot := study.population.pilot:
        yield "population.pilot.data", pilot.data
        yield from (("population.pilot.join", each) for each in pilot.join)


def _with_sources(study: Study, change: Callable[[Any], str]) -> Study:
    def joined(part: Any) -> Any:
        return part.replace(join=list(map(change, part.join))) if part.join else part

    if pilot := study.population.pilot:
        pilot = joined(pilot).replace(data=change(pilot.data))
        study = study.replace(population=study.population.replace(pilot=pilot))
    return study.replace(data=joined(study.data)) if study.data.join else study


def _parse_toml(text: str) -> dict[str, Any]:
    # Word processors and web pages put in spaces and marks that cannot be seen.
    text = re.sub("[\u200b\ufeff]", "", re.sub("[\u00a0\u2007\u2009\u202f]", " ", text))
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("its brackets are nested too deeply.") from None
    except ValueError as error:
        found = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1].strip() if found else ""
        hints = [f" It has {hint}." for mark, hint in _LOOKALIKES.items() if mark in line]
        if re.search(r"=\s*-?\d+,\d+\s*(#|$)", line):
            hints.append(" Write decimals with a point.")
        quoted = f": {line!r:.100}" if line else ""
        raise InputError(f"this is not valid TOML. {error}{quoted}.{''.join(hints[:1])}") from None

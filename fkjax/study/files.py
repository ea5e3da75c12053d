"""Study files: reading them as editors save them, and writing them back."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any

import tomli_w

from fkjax.errors import InputError, unknown, warn
from fkjax.io.files import PathLike
from fkjax.io.text import decode, read_bytes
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
    return sorted(path.stem for path in BUNDLED.glob("*.toml") if path.stem != "starter")


def load_study(study: PathLike | Study) -> Study:
    """Read a study file, or the bundled study of that name."""
    if isinstance(study, Study):
        return study
    if not isinstance(study, str | os.PathLike):
        raise InputError(f"a study is a file, a bundled name or a Study, not {study!r:.60}.")
    path = Path(study).expanduser()
    if not path.is_file() and str(study) in bundled_names():
        path = BUNDLED / f"{study}.toml"
    elif not path.exists() and not path.suffix and len(path.parts) == 1:
        raise unknown("study (neither a file nor a bundled name)", str(study), bundled_names())
    text, notes = decode(read_bytes(path, MAX_BYTES), str(path), None)
    for note in notes:
        warn(note.replace("name its encoding (encoding= / --encoding)", "save it as UTF-8"))
    return parse_study(text, path)


def parse_study(text: str, path: Path) -> Study:
    """`path` names the study in messages, and anchors the path of a pilot cohort."""
    try:
        settings = _parse_toml(text)
        version = settings.pop("format", FORMAT)
        if type(version) is not int or version != FORMAT:
            raise InputError(
                f"its format is {version!r}, and this fkjax reads format {FORMAT}. Upgrade fkjax."
            )
        study = Study(**({"name": path.stem} | settings))
        pilot = study.population.pilot
        if pilot and not isinstance(pilot.data, str):
            raise InputError("population.pilot.data: should be the path of a file, in quotes.")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return _with_pilot(study, (path.parent / pilot.data).resolve()) if pilot else study


def study_settings(study: Study) -> dict[str, Any]:
    """What was stated, as nested tables. Functions and data frames are left as they are."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items() if item is not None}
        if isinstance(value, list | tuple | range):
            return [plain(item) for item in value]
        return value.tolist() if type(value).__module__ == "numpy" else value

    settings = study.model_dump(exclude_unset=True)
    for name, method in study.methods.items():
        stated, design = method.design, study.design.replace(**method.design)
        if stated:  # an override of None must outlive the trip, and TOML has no word for it
            off = [
                key for key, value in stated.items() if value is None and getattr(study.design, key)
            ]
            settings["methods"][name]["design"] = design.model_dump(
                include=set(stated)
            ) | dict.fromkeys(off, "none")
    return {"format": FORMAT} | plain(settings)


def study_text(study: Study, folder: Path | None = None) -> str:
    """The study as a file in `folder`. What a file cannot hold is described instead."""
    if (pilot := study.population.pilot) and folder:
        if isinstance(pilot.data, str):
            study = _with_pilot(study, _relative(pilot.data, folder))
    return tomli_w.dumps(_described(study_settings(study)))


def fits_in_a_file(study: Study) -> bool:
    settings = study_settings(study)
    return not (study.population.pilot and not isinstance(study.population.pilot.data, str)) and (
        _described(settings) == settings
    )


def _described(value: Any, key: str = "") -> Any:
    if isinstance(value, dict) and not (key == "pilot" and not isinstance(value["data"], str)):
        return {name: _described(item, name) for name, item in value.items()}
    if isinstance(value, dict):
        return value | {"data": "<a data frame>"}
    if callable(value):
        return f"<the Python function {getattr(value, '__name__', type(value).__name__)}>"
    return value


def _relative(path: str, folder: Path) -> Path:
    try:
        return Path(os.path.relpath(Path(path).resolve(), folder.resolve()))
    except ValueError:  # on another drive
        return Path(path).resolve()


def _with_pilot(study: Study, path: Path) -> Study:
    pilot: Any = study.population.pilot
    population = study.population.replace(pilot=pilot.replace(data=path.as_posix()))
    return study.replace(population=population)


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

"""A run folder: finished batches, and the study that they belong to."""

import hashlib
import json
import tomllib
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any, cast

import numpy as np

from fkjax.engine.batch import Cell, Record
from fkjax.errors import InputError, require_format, warn
from fkjax.io.files import PathLike, remove_partials, replacing, write_text
from fkjax.io.folders import Outputs
from fkjax.io.locks import locked
from fkjax.model.patients import main_of
from fkjax.runs.migration import FIRST_DEFAULTS, migrated
from fkjax.runtime import machine
from fkjax.study.files import study_text
from fkjax.study.naming import unnamed
from fkjax.study.population import is_stretched
from fkjax.study.spec import Outcome, labels_in_use
from fkjax.study.world import World
from fkjax.trial.design import as_lines, efficacy_test
from fkjax.trial.efficacy.certification import Certification
from fkjax.trial.efficacy.members import TESTS

FORMAT = 3  # `docs/development.md` says how the earlier ones differ
TABLES = "summary", "stopping", "sizes", "calendar", "claims", "assurance"
RESULTS = (*(f"{name}.csv" for name in TABLES), "trials.csv", "report.html")


class Store:
    def __init__(self, folder: PathLike) -> None:
        self.folder = Path(folder).expanduser()
        self.header = read_header(self.folder / "run.json")
        self.outputs = Outputs(self.folder, "run")  # its tables and its report

    @property
    def versions(self) -> list[dict[str, str]]:
        """The versions that began the run, and then any others that added trials to it."""
        return [self.header["versions"], *self.header.get("later_versions", ())]

    def held(self, cell: Cell) -> dict[int, int]:
        """The size of each sound batch, by its first trial."""
        return {first: len(record["looks"]) for first, record in self._batches(cell)}

    def read(self, cell: Cell) -> Iterator[Record]:
        """Every stored trial once, in order, with its number as "trial"."""
        following = 0
        for first, record in self._batches(cell):
            record["trial"] = numbers = first + np.arange(len(record["looks"]))
            fresh, following = numbers >= following, max(following, first + len(numbers))
            if fresh.any():
                yield {name: values[fresh] for name, values in record.items()}

    def write(self, cell: Cell, first: int, record: Record) -> None:
        if (current := machine.versions()) != self.versions[-1]:
            self.header["later_versions"] = [*self.versions[1:], current]
            write_text(self.folder / "run.json", json.dumps(self.header, indent=1))
        path = self._cell_folder(cell) / f"{first:09d}.npz"
        with replacing(path) as partial, open(partial, "wb") as file:
            np.savez(file, **cast(Any, record))

    def check(self, world: World, seed: int, draws: int | None) -> None:
        require_same(self.folder, self.header["identity"], identity(world, seed, draws))

    def outdated(self, world: World, method: str) -> str:
        """What that method's trials were analysed with, if it has since been replaced."""
        design = world.design(method)
        if not efficacy_test(design).is_current(self.header):
            return "the subgroups test of fkjax 0.3"
        lost = design.dropout and not self.header.get("completed")
        return "the analysis of completers alone in fkjax 0.3" * bool(lost)

    def require_extendable(self, world: World, cell: Cell) -> None:
        if outdated := self.outdated(world, cell.method):
            raise InputError(
                f"{self.folder} holds trials with {outdated}, which has since been mended. They "
                "still open, but none can be added. Choose another folder."
            )
        if len(world.test(cell.method).names) > 1:
            require_same(
                self.folder, *map(_plan_of, [self.header["study"], study_text(world.study)])
            )

    def _batches(self, cell: Cell) -> Iterator[tuple[int, Record]]:
        for path in sorted(self._cell_folder(cell).glob("[0-9]" * 9 + ".npz")):
            if record := _sound_batch(path):
                yield int(path.stem), record
            else:
                warn(f"{path} is damaged. Its trials count as not run.")

    def _cell_folder(self, cell: Cell) -> Path:
        return self.folder / "batches" / digest([cell.scenario, cell.method])


@contextmanager
def open_store(folder: PathLike, world: World, seed: int, draws: int | None) -> Iterator[Store]:
    with locked(folder) as path:
        header = {
            **Certification.stamp,
            "completed": True,
            "seed": seed,
            "draws": draws,
            "versions": machine.versions(),
            "study": study_text(world.study, path),
            "identity": identity(world, seed, draws),
        }
        reserve(path, "run", header, RESULTS, "batches")
        for place in (path, *path.glob("batches/*/")):
            remove_partials(place)
        yield Store(path)


def reserve(folder: Path, kind: str, header: Any, results: Sequence[str], *others: str) -> None:
    """Begin a folder with this header, or make sure that it was begun with the same identity."""
    if not (marker := folder / f"{kind}.json").exists():
        for path in (folder / name for name in (*results, *others)):
            if path.exists():
                raise InputError(f"{path} exists and is not from this run. Choose another folder.")
        write_text(marker, json.dumps({"format": FORMAT} | header, indent=1))
    require_same(folder, read_header(marker)["identity"], header["identity"])
    Outputs(folder, kind).require_own(results)


def _plan_of(study: str) -> dict[str, Any]:
    """What a menu's boundaries were planned for, even if every scenario departs from it."""
    stated = tomllib.loads(study)["outcome"]
    names = "baseline", "sd", "dispersion"
    return {"outcome": {x: stated.get(x, Outcome.model_fields[x].default) for x in names}}


def _sound_batch(path: Path) -> Record | None:
    """Each array's bytes are read whole, so that their checksum is held against them."""
    try:
        with zipfile.ZipFile(path) as batch:
            stored = {name.removesuffix(".npy"): batch.read(name) for name in batch.namelist()}
        stored.pop("allow_pickle", None)  # an argument that NumPy 2.0 and 2.1 took for data
        record = {name: np.lib.format.read_array(BytesIO(each)) for name, each in stored.items()}
    except (OSError, ValueError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error):
        return None
    return record if "looks" in record else None


def read_header(path: Path) -> dict[str, Any]:
    try:
        header = json.loads(path.read_text(encoding="utf-8"))
        version = header["format"]
    except FileNotFoundError:
        raise InputError(f"{path.parent} holds no run: it has no {path.name}.") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged, or is not fkjax's. Choose another folder.") from None
    require_format(path, version, FORMAT)
    return migrated(dict(header))


def require_same(folder: Path, stored: Any, offered: Any) -> None:
    if place := difference(stored, offered):
        remedy = remedy_for(place, stored, offered)
        raise InputError(
            f"{folder} holds a run of a different study: {place} differs. "
            f"Choose another folder, or {remedy} to go on with this run."
        )


def remedy_for(place: str, stored: Any, offered: Any) -> str:
    if place == "draws" and stored["draws"] is None:
        return "leave out draws= / --draws"
    if place == "population.labels" and "labels" not in stored["population"]:
        return "leave out the levels in [data] (which its formulas did not see)"
    if place.endswith((".model", ".likelihood")):
        return "restore that function as it was"
    method, _, name = place.removeprefix("methods.").rpartition(".design.")
    if name not in FIRST_DEFAULTS or method not in stored["methods"]:
        return "restore that setting"
    old, new = (FIRST_DEFAULTS | each["methods"][method]["design"] for each in (stored, offered))
    lines = {
        n: old[n] for n in FIRST_DEFAULTS if old[n] != new[n] and n != TESTS[old["test"]].unused
    }
    return f"add {as_lines(lines)} to [design]"


def identity(world: World, seed: int, draws: int | None) -> Any:
    """All that decides the trials. Defaults are left out, so that new settings change nothing."""
    study = world.study

    def scenario(name: str) -> dict[str, Any]:
        stated = unnamed(study.outcome, "lower_is_better")
        stated |= {"lower_is_better": True} if world.direction.lower else {}
        stated |= unnamed(study.scenarios[name], "description", "weight")
        stated |= {"order": list(stated["parameters"])} if "parameters" in stated else {}
        known = world.known(name)
        unit = stated["sd"] if isinstance(stated.get("sd"), float) else known.sd.mean() or 1
        for part in ("baseline", "effect", "sd"):
            if callable(stated.get(part)):
                values = getattr(known, part) / unit
                stated[part] = digest(values.astype(np.float32).round(5).tolist())
                stated |= {"mean_sd": f"{unit:.5g}"} if part == "sd" else {}
        if "model" in stated:
            stated["model"] = _digest_of(main_of(world.example(name).outcome), *known[:3])
        return stated

    def likelihood(method: str) -> dict[str, str]:
        found = world.fingerprint(method)
        return {"likelihood": _digest_of(found)} if found else {}

    def design(method: str) -> dict[str, Any]:
        stated, unused = world.design(method), efficacy_test(world.design(method)).unused
        own = {n: getattr(stated, n) for n in FIRST_DEFAULTS if n != unused}
        own = {name: value for name, value in own.items() if value != FIRST_DEFAULTS[name]}
        return own | unnamed(stated, unused, "seed", "assumed_benefit", *FIRST_DEFAULTS)

    population: Any = unnamed(study.population, "pilot") | {"names": world.names}
    for name, biomarker in study.population.biomarkers.items():
        if is_stretched(biomarker):
            population["biomarkers"][name]["stretched"] = True
    if labels := labels_in_use(study):
        population["labels"] = labels
    if study.population.pilot:
        population["pilot"] = digest(np.asarray(world.source[0]).tolist())
    methods = {
        name: unnamed(method, "design", "calibrated")
        | {"biomarkers": method.biomarkers, "design": design(name)}
        | likelihood(name)
        for name, method in study.methods.items()
    }
    scenarios = {name: scenario(name) for name in study.scenarios}
    parts = {"population": population, "scenarios": scenarios, "methods": methods}
    return json.loads(json.dumps({"seed": seed, "draws": draws} | parts))


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def _digest_of(*arrays: Any) -> str:
    """By which a function is known: what it gives, to fewer digits than machines agree on."""
    scaled = (np.divide(each, np.abs(each).max() or 1) for each in arrays)
    sums = [np.sum(each * np.cos(np.arange(np.shape(each)[-1]))) for each in scaled]
    return digest([f"{x:.7g}" for x in (*sums, *(np.abs(each).max() for each in arrays))])


def difference(old: Any, new: Any, place: str = "") -> str | None:
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return None if old == new else place
    keys = dict.fromkeys([*old, *new])
    found = (difference(old.get(k), new.get(k), f"{place}.{k}".lstrip(".")) for k in keys)
    return next(filter(None, found), None)

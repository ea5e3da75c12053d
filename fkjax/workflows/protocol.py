"""Writing a study's protocol."""

from pathlib import Path

from fkjax.errors import InputError
from fkjax.io.files import PathLike, refuse_to_replace, replacing
from fkjax.runs import store
from fkjax.runs.simulation import Simulation, run_of
from fkjax.study.files import load_study, study_checksum
from fkjax.study.spec import Study, method_of
from fkjax.study.world import World
from fkjax.workflows.running import checked_world


def protocol(
    study: Study | PathLike,
    *,
    method: str,
    out: PathLike,
    run: Simulation | PathLike | None = None,
    overwrite: bool = False,
) -> Path:
    """Write the statistical section of a protocol, as Word (.docx) or HTML, and return its path.

    A `run` of the same study, or its folder, adds the operating characteristics.
    """
    from fkjax.report.document import as_html, as_word
    from fkjax.report.protocol import protocol_of

    forms = {".docx": as_word, ".html": as_html}
    path, stated = Path(out).expanduser(), load_study(study)
    if path.suffix.lower() not in forms:
        raise InputError(f"name the protocol {path.stem}.docx for Word, or {path.stem}.html.")
    refuse_to_replace(path, overwrite)
    world = checked_world(stated.replace(methods={method: method_of(stated, method)}))
    trials = None if run is None else _trials(world, method, run)
    content = forms[path.suffix.lower()](protocol_of(world, method, study_checksum(study), trials))
    with replacing(path) as partial:
        partial.write_bytes(content)
    return path


def _trials(world: World, method: str, run: Simulation | PathLike) -> Simulation:
    """Those of the method, if they are of this very design."""
    kept = run_of(run).store if isinstance(run, Simulation) else store.Store(run)
    stored = kept.header["identity"]
    offered = store.identity(world, kept.header["seed"], kept.header["draws"])
    stored = stored | {"methods": {method: stored["methods"].get(method)}}
    if place := store.difference(stored, offered):
        raise InputError(
            f"{kept.folder} is not a run of this study: {place} differs. Simulate it as it is now, "
            f"or {store.remedy_for(place, stored, offered)}."
        )
    if (simulation := Simulation(world, kept)).summary.empty:
        raise InputError(f"{kept.folder} has no trials of method {method!r}. Simulate it there.")
    return simulation

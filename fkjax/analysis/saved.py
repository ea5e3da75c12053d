"""Saved analyses: ArviZ's groups in a NetCDF file, and groups of fkjax's own for the rest."""

import json
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from fkjax.analysis.data import Coding, Data
from fkjax.analysis.datatree import groups
from fkjax.analysis.deciding import Criterion, Decision
from fkjax.analysis.draws import Curves, Draws
from fkjax.analysis.interim import Interim, Plan
from fkjax.analysis.posterior import Posterior
from fkjax.errors import InputError
from fkjax.io.coding import Levels
from fkjax.io.files import PathLike, make_folder, refuse_to_replace, replacing
from fkjax.kernels.state import MOVE_NAMES
from fkjax.model.basis import Basis
from fkjax.model.layout import Layout
from fkjax.model.spec import Model
from fkjax.runtime import versions
from fkjax.trial.design import Design

FORMAT = 1
FILE_NAME = "analysis.nc"


def save(posterior: Posterior, path: PathLike, overwrite: bool) -> None:
    path = file_of(path)
    refuse_to_replace(path, overwrite)
    data, draws, found = posterior._data, posterior._draws, groups(posterior)
    record: dict[str, Any] = {
        "versions": versions(),
        "model": posterior.model.model_dump(),
        "coding": asdict(data.coding),
        "notes": data.notes,
        "checksum": data.checksum,
        "seed": posterior.seed,
    }
    found["fkjax"] = _curves_group(posterior._curves).assign(
        included=(("chain", "draw", "term"), draws.included),
        knots=(("chain", "draw", "term", "candidate"), draws.knots),
        waiting=(("waiting_patient", "biomarker"), data.waiting),
    )
    if isinstance(posterior, Interim):
        plan, record["earlier"] = posterior._plan, []
        record |= {"study": plan.study, "method": plan.method, "design": plan.design.model_dump()}
        record["decision"] = asdict(posterior.decision)
        for look, criterion in enumerate(plan.earlier, start=1):
            record["earlier"].append(asdict(replace(criterion, curves=None, benefit=None)))
            if criterion.curves:
                benefit = ("sample", "effect_coefficient"), criterion.benefit
                found[f"fkjax_look_{look}"] = _curves_group(criterion.curves).assign(
                    benefit=benefit
                )
    found["fkjax"].attrs = {"format": FORMAT, "record": json.dumps(record)}

    # Every array of numbers is compressed, and carries a checksum against silent damage.
    packed = {"zlib": True, "complevel": 1, "fletcher32": True}
    encoding = {
        f"/{group}": {name: packed for name, array in dataset.data_vars.items() if array.size}
        for group, dataset in found.items()
    }
    make_folder(path.parent)
    with replacing(path) as partial:
        xr.DataTree.from_dict(found).to_netcdf(partial, engine="h5netcdf", encoding=encoding)


def load(path: PathLike) -> Posterior:
    """A saved posterior, from its file or from the folder that `fit` or `interim` wrote."""
    path = file_of(path)
    if not path.exists():
        raise InputError(f"there is no saved analysis at {path}. `fit` and `interim` write one.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as opened:
            tree = opened.load()
        if (version := tree["fkjax"].attrs["format"]) != FORMAT:
            raise InputError(
                f"{path} has format {version}, and this fkjax reads format {FORMAT}. Upgrade fkjax."
            )
        return _restore(tree, json.loads(tree["fkjax"].attrs["record"]))
    except InputError:
        raise
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise InputError(f"{path} is damaged, or is not an analysis saved by fkjax.") from error


def _restore(tree: Any, record: dict[str, Any]) -> Posterior:
    def array(group: str, name: str) -> Any:
        return tree[group][name].to_numpy() if name in tree[group].variables else None

    model, coding = Model(**record["model"]), record["coding"]
    levels = {name: Levels(**each) for name, each in coding["levels"].items()}
    coding = Coding(**coding | {"arms": Levels(**coding["arms"]), "levels": levels})
    patients = array("constant_data", "x"), array("constant_data", "treated")
    outcome, rows = array("observed_data", "outcome"), array("observed_data", "patient")
    rest: Any = array("fkjax", "waiting"), tuple(record["notes"]), record["checksum"]
    data = Data(coding, *patients, outcome, rows, *rest)

    curves, stored = _curves(model._layout, tree["fkjax"]), array("posterior", "coef")
    coef = np.zeros((*stored.shape[:2], model._layout.columns))
    coef[..., curves.slots(coding.treatment)["column"]] = stored
    structure = (array("fkjax", name).astype(bool) for name in ("included", "knots"))
    moves = _moves(tree["sample_stats"].to_dataset())
    draws = Draws(coef, *structure, array("posterior", "sigma"), *moves)  # type: ignore[call-arg]
    posterior = Posterior(model, data, curves, draws, record["seed"])
    if "decision" not in record:
        return posterior

    earlier = [Criterion(**each) for each in record["earlier"]]
    for index, criterion in enumerate(earlier):
        if (name := f"fkjax_look_{index + 1}") in tree.children:
            rule = {"curves": _curves(model._layout, tree[name]), "benefit": array(name, "benefit")}
            earlier[index] = replace(criterion, **rule)
    plan = Plan(record["study"], record["method"], Design(**record["design"]), tuple(earlier))
    return Interim(posterior, plan, Decision(**record["decision"]))


def _moves(statistics: xr.Dataset) -> list[Any]:
    """By name, so that a file outlives a change in the sampler's set of moves."""
    counts = statistics.reindex(move=list(MOVE_NAMES), fill_value=0)
    return [counts[n].to_numpy() if n in counts else None for n in ("proposed", "accepted")]


def _curves_group(curves: Curves) -> xr.Dataset:
    lower, upper, knots = curves.basis
    ends = {"lower": ("variable", lower), "upper": ("variable", upper)}
    return xr.Dataset(ends | {"candidates": (("variable", "candidate"), knots)})


def _curves(layout: Layout, group: Any) -> Curves:
    return Curves(layout, Basis(*(group[n].to_numpy() for n in ("lower", "upper", "candidates"))))


def file_of(path: PathLike) -> Path:
    path = Path(path).expanduser()
    return path / FILE_NAME if path.is_dir() else path

"""Saved analyses: ArviZ's groups in a NetCDF file, and groups of fkjax's own for the rest."""

import io
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr
from pydantic import TypeAdapter

from fkjax.data.flow import Flow
from fkjax.data.record import Coding, Data
from fkjax.errors import InputError, require_format
from fkjax.families.family import family_named, ordinal
from fkjax.io.files import PathLike, refuse_to_replace, replacing
from fkjax.kernels.state import MOVE_NAMES
from fkjax.likelihoods.gram import Smoothed
from fkjax.model.basis import Basis
from fkjax.model.function import Lost
from fkjax.model.patients import Visits, main_of, with_main
from fkjax.model.spec import Model, layout_of
from fkjax.notes import Doubt, Kind, Note
from fkjax.posterior.claim import Claim
from fkjax.posterior.datatree import groups
from fkjax.posterior.draws import Curves, Draws
from fkjax.posterior.record import Fit
from fkjax.runtime.machine import versions

FORMAT = 4  # `docs/development.md` says what the earlier ones lack
FILE_NAME = "analysis.nc"
_OPTIONAL = {"strata": "patient", "ids": "patient", "weights": "enrolled_patient"}  # dimensions
_RECORDED = "despite_doubts", "salt", "checksum", "pruned", "visits"  # of the data, as they are


class Stored(NamedTuple):
    """What a file holds: plain values, and groups of arrays."""

    record: dict[str, Any]
    groups: dict[str, xr.Dataset]


def save(fit: Fit, path: PathLike, overwrite: bool, more: Stored | None = None) -> None:
    path = file_of(path)
    refuse_to_replace(path, overwrite)
    data, draws, more = fit.data, fit.draws, more or Stored({}, {})
    coding = asdict(data.coding)
    family, function = data.coding.family, fit.model.likelihood
    coding["family"] = family.name
    record = {
        "versions": versions(),
        "model": fit.model.model_dump(include=set(Model.model_fields) - {"likelihood"}),
        "likelihood": function and {"name": function.__name__, "fingerprint": fit.fingerprint},
        "levels": family.levels and [family.levels, family.likelihood.values, family.utilities],
        "parameters": [*draws.parameters],
        "coding": coding,
        "notes": [note.text for note in data.notes],
        "kinds": [note.kind.name for note in data.notes],
        "doubts": data.doubts,
        **{name: getattr(data, name) for name in _RECORDED},
        "flow": data.flow,
        "own_likelihood": draws.own_likelihood,
        "correction": draws.correction,
        "subgroups": fit.subgroups,
        "seed": fit.seed,
        "claim": fit.claim and asdict(fit.claim),
        "p_value": None if more.record else fit.p_value,
    }
    own = basis_group(fit.curves.basis).assign(
        included=(("chain", "draw", "term"), draws.included),
        knots=(("chain", "draw", "term", "candidate"), draws.knots),
        waiting=(("waiting_patient", "biomarker"), data.waiting),
    )
    for name, dimension in _OPTIONAL.items():
        if (values := getattr(data, name)) is not None:
            own[name] = dimension, values
    if data.seen is not None:
        values = np.where(data.seen.seen, data.seen.values, np.nan)
        own["visits"], own["worth"] = (("patient", "visit"), values), ("patient", data.seen.worth)
        own["completed"] = "patient", main_of(data.outcome)
        own["standing_for"] = "patient", data.seen.weights
    if function:
        own["smoothed"] = ("moment", "effect_coefficient"), np.vstack(fit.smoothed)
    own.attrs = {"format": FORMAT, "record": json.dumps(record | more.record)}
    found = groups(fit) | {"fkjax": own} | more.groups

    # Every array of numbers is compressed, and carries a checksum against silent damage.
    packed = {"zlib": True, "complevel": 1, "fletcher32": True}
    encoding = {
        f"/{group}": {name: packed for name, array in dataset.data_vars.items() if array.size}
        for group, dataset in found.items()
    }
    # In memory, since HDF5 takes locks that clusters may lack, and is obscure about a full disk.
    buffer: Any = io.BytesIO()
    xr.DataTree.from_dict(found).to_netcdf(buffer, engine="h5netcdf", encoding=encoding)
    with replacing(path, private=True) as partial:
        partial.write_bytes(buffer.getbuffer())


@contextmanager
def opened(path: PathLike) -> Iterator[Stored]:
    """A file's contents. Whatever is found missing in them means that it is damaged."""
    path = file_of(path)
    if not path.exists():
        raise InputError(f"there is no saved analysis at {path}. `fit` and `interim` write one.")
    contents = io.BytesIO(path.read_bytes())
    try:
        with xr.open_datatree(contents, engine="h5netcdf") as tree:
            found = {name: group.to_dataset() for name, group in tree.load().children.items()}
        require_format(path, int(found["fkjax"].attrs["format"]), FORMAT)
        yield Stored(json.loads(found["fkjax"].attrs["record"]), found)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise InputError(f"{path} is damaged, or is not an analysis saved by fkjax.") from error


def restore(stored: Stored) -> Fit:
    record, tree = stored

    def array(group: str, name: str) -> Any:
        return tree[group][name].to_numpy() if name in tree[group].variables else None

    coding, function = _coding(record["coding"]), record.get("likelihood") or {}
    coding = replace(coding, family=ordinal(*record["levels"])) if record.get("levels") else coding
    model = coding.settle(
        Model(**record["model"], likelihood=Lost(function["name"]) if function else None)
    )
    kinds = record.get("kinds") or [Kind.SAVED.name] * len(record["notes"])
    texts = (Doubt(text) if text in record.get("doubts", ()) else text for text in record["notes"])
    notes = tuple(Note(Kind[kind], text) for kind, text in zip(kinds, texts, strict=True))
    # ArviZ's groups hold truth values as bytes.
    columns = (array("observed_data", name) for name in coding.family.columns)
    data = Data(
        coding,
        x=array("constant_data", "x"),
        arm=array("constant_data", "treated"),
        outcome=coding.family.outcome_of(*(x == 1 if x.dtype == np.int8 else x for x in columns)),
        rows=array("observed_data", "patient"),
        notes=notes,
        flow=Flow(tuple(flow[0]), flow[1]) if (flow := record.get("flow")) else None,
        **{name: array("fkjax", name) for name in ("waiting", *_OPTIONAL)},
        **{name: record[name] for name in _RECORDED if name in record},
    )
    if (values := array("fkjax", "visits")) is not None:
        weights = (array("fkjax", name) for name in ("worth", "standing_for"))
        seen = Visits(np.nan_to_num(values), ~np.isnan(values), *weights)
        outcome = with_main(jax.tree.map(np.nan_to_num, data.outcome), array("fkjax", "completed"))
        data = replace(data, outcome=outcome, seen=seen)
    curves = Curves(layout_of(model), restore_basis(tree["fkjax"]))
    kept = array("posterior", "coef")
    coef = np.zeros((*kept.shape[:2], layout_of(model).columns))
    coef[..., curves.slots(coding.treatment)["column"]] = kept
    own = record.get("parameters", ["sigma"] * ("sigma" in tree["posterior"]))
    # Moves are found by name, so that a file outlives a change in the sampler.
    moves = tree["sample_stats"].reindex(move=list(MOVE_NAMES), fill_value=0)
    draws = Draws(
        coef,
        parameters={name: array("posterior", name) for name in own},
        own_likelihood=record.get("own_likelihood", not own),
        correction=record.get("correction", ""),
        diverging=array("sample_stats", "diverging"),
        **{name: array("fkjax", name).astype(bool) for name in ("included", "knots")},
        **{name: moves[name].to_numpy() for name in ("proposed", "accepted") if name in moves},
    )
    claim = Claim.restored(record["claim"]) if record.get("claim") else None
    known_p, subgroups = record.get("p_value"), record.get("subgroups", ())
    fit = Fit(model, data, curves, draws, record["seed"], known_p, claim, subgroups)
    if not function:
        return fit
    smoothed = Smoothed(array("fkjax", "smoothed")[0], array("fkjax", "smoothed")[1:])
    return replace(fit, fingerprint=function["fingerprint"], known_smoothed=smoothed)


def _coding(stored: dict[str, Any]) -> Coding:
    family = family_named(stored.get("family", "gaussian"))
    # Before format 4, only a direction that is not the family's own is known to have been stated.
    earlier = {"direction_stated": stored["lower_is_better"] != family.lower_is_better}
    return TypeAdapter(Coding).validate_python(earlier | stored | {"family": family})


def basis_group(basis: Basis) -> xr.Dataset:
    lower, upper, knots = basis
    ends = {"lower": ("variable", lower), "upper": ("variable", upper)}
    return xr.Dataset(ends | {"candidates": (("variable", "candidate"), knots)})


def restore_basis(group: Any) -> Basis:
    return Basis(*(group[name].to_numpy() for name in ("lower", "upper", "candidates")))


def file_of(path: PathLike) -> Path:
    path = Path(path).expanduser()
    return path / FILE_NAME if path.is_dir() else path

"""A numpyro run in ArviZ, with the names of its terms, knots and patients."""

from functools import reduce
from operator import or_
from typing import Any

import numpy as np
import xarray as xr

from fkjax.data.record import Data
from fkjax.numpyro.block import Block
from fkjax.posterior.datatree import as_arviz
from fkjax.posterior.draws import Curves


def labelled(block: Block, data: Data, curves: Curves, mcmc: Any, pointwise: bool) -> Any:
    import arviz

    found = arviz.from_numpyro(mcmc, log_likelihood=pointwise)
    names = found.children if isinstance(found, xr.DataTree) else found.groups()
    groups = {name: xr.Dataset(found[name].data_vars, attrs=found[name].attrs) for name in names}
    own = groups["posterior"]
    groups["posterior"] = own.drop_vars([*block.names.values(), f"{block.name}_coef"])
    patients = {len(data.x): ("patient", data.rows)}
    if block.patient is not None:
        patients = {len(block.patient): ("row", np.arange(len(block.patient)))} | patients
    groups = {name: _by_size(each, patients) for name, each in groups.items()}
    if "sample_stats" in groups:
        groups["sample_stats"] = _with_divergences(groups["sample_stats"])
    groups["posterior"] = groups["posterior"].assign(_terms(block, data, curves, own))
    return as_arviz(groups)


def _with_divergences(statistics: xr.Dataset) -> xr.Dataset:
    """ArviZ looks for them under one name, and `Gibbs` has one for each of its blocks."""
    found = [each for name, each in statistics.items() if str(name).endswith(".diverging")]
    return statistics.assign(diverging=reduce(or_, found)) if found else statistics


def _terms(block: Block, data: Data, curves: Curves, draws: xr.Dataset) -> dict[str, xr.DataArray]:
    """The slots that are in use. An absent term has no knots."""
    terms = np.array(curves.layout.term_names(data.coding.treatment), str)
    slots, sites = curves.slots(data.coding.treatment), block.names
    included, knots = block.values(
        {site: draws[site].to_numpy() for site in sites.values()}
    ).structure
    places = curves.knot_values[curves.layout.term_variable]
    term, candidate = np.nonzero(~np.isnan(places))
    for digits in range(4, 18):
        where = [
            f"{terms[t]} at {places[t, c]:.{digits}g}" for t, c in zip(term, candidate, strict=True)
        ]
        if len(set(where)) == len(where):
            break
    coef = draws[f"{block.name}_coef"].to_numpy()[..., slots["column"]]
    parts: dict[str, Any] = {
        "coef": ("coefficient", list(slots.index), coef),
        "included": ("term", terms, included.astype(np.int8)),
        "knots": ("knot", where, knots[..., term, candidate].astype(np.int8)),
    }
    return {
        f"{block.name}_{part}": xr.DataArray(values, {dim: labels}, ("chain", "draw", dim))
        for part, (dim, labels, values) in parts.items()
        if part == "coef" or (part in sites and len(labels))
    }


def _by_size(group: xr.Dataset, known: dict[int, tuple[str, Any]]) -> xr.Dataset:
    """An axis as long as the patients or the rows is theirs."""
    arrays = {}
    for name, array in group.data_vars.items():
        for dim in [str(each) for each in array.dims if each not in ("chain", "draw")]:
            title, labels = known.get(array.sizes[dim], (None, None))
            if title and (title == dim or title not in array.dims):
                array = array.drop_vars(dim, errors="ignore").assign_coords({dim: labels})
                array = array if title == dim else array.rename({dim: title})
        arrays[name] = array
    return xr.Dataset(arrays, attrs=group.attrs)

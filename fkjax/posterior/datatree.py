"""A posterior in ArviZ's groups, with named dimensions."""

from typing import Any

import jax
import numpy as np
import xarray as xr

from fkjax.errors import InputError
from fkjax.kernels.state import MOVE_NAMES
from fkjax.posterior.record import MAX_DRAWN, Fit

_SAMPLE = ("chain", "draw")


def to_arviz(fit: Fit, at: Any, pointwise: bool) -> Any:
    found = groups(fit)
    if at is not None:
        effect = fit.drawn("effect", at)
        found["posterior"]["effect"] = (*_SAMPLE, "at"), effect
        found["posterior"]["at"] = np.arange(effect.shape[-1])
    if pointwise and fit.analyst.likelihood.pointwise and not fit.draws.own_likelihood:
        found |= _pointwise(fit, found["posterior"].coords)
    seen = {"patient": ~fit.data.missing}
    found = {name: group.isel(seen, missing_dims="ignore") for name, group in found.items()}
    return as_arviz(found)


def as_arviz(found: dict[str, xr.Dataset]) -> Any:
    import arviz

    tree = xr.DataTree.from_dict(found)
    return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree


def groups(fit: Fit) -> dict[str, xr.Dataset]:
    """The groups whose size is that of the draws or of the data, not of their product."""
    draws, data = fit.draws, fit.data
    slots = fit.curves.slots(data.coding.treatment)
    sample = dict(zip(_SAMPLE, map(np.arange, draws.coef.shape[:2]), strict=True))
    variables: dict[str, Any] = {
        "average_effect": (_SAMPLE, fit.average_effect),
        "coef": ((*_SAMPLE, "coefficient"), draws.coef[..., slots["column"]]),
    }
    names: dict[str, Any] = {"coefficient": list(slots.index)}
    for name, values in draws.parameters.items():
        variables[name] = (*_SAMPLE, *(f"{name}_dim_{k}" for k in range(values.ndim - 2))), values
    if fit.model.method == "fk-bma" and len(fit.terms):
        variables["included"] = (*_SAMPLE, "term"), draws.included.astype(np.int8)
        names["term"] = list(fit.terms)
    if draws.knots.size:
        variables["knot_count"] = (*_SAMPLE, "term"), draws.knots.sum(axis=-1, dtype=np.int8)
        names["term"] = list(fit.terms)

    statistics: dict[str, Any] = {"term_count": (_SAMPLE, draws.included.sum(axis=-1))}
    if draws.proposed is not None and draws.accepted is not None:
        statistics["proposed"] = (*_SAMPLE, "move"), draws.proposed.astype(np.int32)
        statistics["accepted"] = (*_SAMPLE, "move"), draws.accepted.astype(np.int32)
    if draws.diverging is not None:
        statistics["diverging"] = _SAMPLE, draws.diverging
    patients = {"patient": data.rows}
    constants = {"treated": ("patient", data.arm), "x": (("patient", "biomarker"), data.x)}
    observed = {
        name: ("patient", values.astype(np.int8) if values.dtype == bool else values)
        for name, values in data.outcome_columns.items()
    }
    biomarkers = {"biomarker": np.array(fit.model.biomarkers, str)}
    return {
        "posterior": xr.Dataset(variables, sample | names),
        "sample_stats": xr.Dataset(statistics, sample | {"move": list(MOVE_NAMES)}),
        "observed_data": xr.Dataset(observed, patients),
        "constant_data": xr.Dataset(constants, patients | biomarkers),
    }


def _pointwise(fit: Fit, coords: Any) -> dict[str, xr.Dataset]:
    data = fit.data
    if fit.draws.coef[..., 0].size * len(fit.data.x) > MAX_DRAWN:
        raise InputError(
            f"the log-likelihood of {len(fit.data.x):,} patients would take over 1 GB. "
            "Pass pointwise=False, or fit with fewer draws."
        )
    with jax.enable_x64(True):
        logs = [*fit.by_block(fit.analyst.likelihood.by_patient, data.x, data.arm)]
    values = {
        "log_likelihood": np.concatenate(logs, axis=-1),
        "posterior_predictive": fit.drawn("predictive"),
    }
    labels = {name: coords[name] for name in _SAMPLE} | {"patient": data.rows}
    return {
        group: xr.Dataset({"outcome": ((*_SAMPLE, "patient"), array)}, labels)
        for group, array in values.items()
    }

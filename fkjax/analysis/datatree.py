"""A posterior in ArviZ's groups, with named dimensions."""

from typing import Any

import numpy as np
import xarray as xr

from fkjax.analysis.posterior import MAX_DRAWN, Posterior
from fkjax.errors import InputError
from fkjax.kernels.state import MOVE_NAMES

_SAMPLE = ("chain", "draw")


def to_arviz(posterior: Posterior, at: Any, pointwise: bool) -> Any:
    import arviz

    found = groups(posterior)
    if at is not None:
        effect = posterior.draws("effect", at)
        found["posterior"]["effect"] = (*_SAMPLE, "at"), effect
        found["posterior"]["at"] = np.arange(effect.shape[-1])
    if pointwise and posterior._draws.sigma is not None:
        found |= _pointwise(posterior, found["posterior"].coords)
    tree = xr.DataTree.from_dict(found)
    return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree


def groups(posterior: Posterior) -> dict[str, xr.Dataset]:
    """The groups whose size is that of the draws or of the data, not of their product."""
    draws, data = posterior._draws, posterior._data
    slots = posterior._curves.slots(data.coding.treatment)
    sample = dict(zip(_SAMPLE, map(np.arange, draws.coef.shape[:2]), strict=True))
    variables: dict[str, Any] = {
        "average_effect": (_SAMPLE, posterior._average_effect),
        "coef": ((*_SAMPLE, "coefficient"), draws.coef[..., slots["column"]]),
    }
    names: dict[str, Any] = {"coefficient": list(slots.index)}
    if draws.sigma is not None:
        variables["sigma"] = _SAMPLE, draws.sigma
    if posterior.model.method == "fk-bma" and len(posterior._terms):
        variables["included"] = (*_SAMPLE, "term"), draws.included.astype(np.int8)
        names["term"] = list(posterior._terms)
    if draws.knots.size:
        variables["knot_count"] = (*_SAMPLE, "term"), draws.knots.sum(axis=-1, dtype=np.int8)
        names["term"] = list(posterior._terms)

    statistics: dict[str, Any] = {"term_count": (_SAMPLE, draws.included.sum(axis=-1))}
    if draws.proposed is not None and draws.accepted is not None:
        statistics["proposed"] = (*_SAMPLE, "move"), draws.proposed.astype(np.int32)
        statistics["accepted"] = (*_SAMPLE, "move"), draws.accepted.astype(np.int32)
    patients = {"patient": data.rows}
    constants = {"treated": ("patient", data.arm), "x": (("patient", "biomarker"), data.x)}
    biomarkers = {"biomarker": np.array(posterior.model.biomarkers, str)}
    return {
        "posterior": xr.Dataset(variables, sample | names),
        "sample_stats": xr.Dataset(statistics, sample | {"move": list(MOVE_NAMES)}),
        "observed_data": xr.Dataset({"outcome": ("patient", data.outcome)}, patients),
        "constant_data": xr.Dataset(constants, patients | biomarkers),
    }


def _pointwise(posterior: Posterior, coords: Any) -> dict[str, xr.Dataset]:
    data, sigma = posterior._data, posterior._sigma("likelihoods")[..., None]
    if sigma.size * posterior.n > MAX_DRAWN:
        raise InputError(
            f"the log-likelihood of {posterior.n:,} patients would take over 1 GB. "
            "Pass pointwise=False, or fit with fewer draws."
        )
    standardised = (data.outcome - posterior.draws("fitted")) / sigma
    values = {
        "log_likelihood": -(standardised**2) / 2 - np.log(sigma * np.sqrt(2 * np.pi)),
        "posterior_predictive": posterior.draws("predictive"),
    }
    labels = {name: coords[name] for name in _SAMPLE} | {"patient": data.rows}
    return {
        group: xr.Dataset({"outcome": ((*_SAMPLE, "patient"), array)}, labels)
        for group, array in values.items()
    }

"""The osa FK model in plain numpyro, for `DiscreteHMCGibbs`. It shares no code with fkjax.

A linear B-spline's coefficients are its heights at its knots. Each candidate knot keeps a height of
its own, so that flipping one knot leaves the rest of the curve where it is.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from jax import Array
from numpyro import distributions
from numpyro.infer import NUTS, DiscreteHMCGibbs
from scipy import special, stats

from benchmarks.numpyro_timing import Contender

CANDIDATES, KNOT_RATE, COEF_VARIANCE, NOISE_PRIOR = 5, 3, 20, (0.01, 0.01)
CENTRES = 10


def osa_trial(patients: int = 500, seed: int = 0, centre_sd: float = 0.0) -> pd.DataFrame:
    """Scenario 4, in the columns `hb`, `dhr`, `trt`, `centre` and `y`."""
    rng = np.random.default_rng(seed)

    def truncated(t: Any, ends: list[int], ranks: np.ndarray) -> np.ndarray:
        return t.ppf(np.interp(ranks, [0, 1], t.cdf(ends)))

    ranks = rng.random((2, patients))
    hb = truncated(stats.t(5, 15, 50), [0, 265], ranks[0])
    dhr = truncated(stats.t(5, 8, 3), [2, 20], ranks[1])
    trt, centre = rng.integers(2, size=patients), rng.integers(CENTRES, size=patients)
    effect = 6.5 * special.expit(30 * (ranks[0] - 0.5)) - 0.5
    y = rng.normal(3 * (hb >= 60) + trt * effect, 8.4) + rng.normal(0, centre_sd, CENTRES)[centre]
    return pd.DataFrame({"hb": hb, "dhr": dhr, "trt": trt, "centre": centre, "y": y})


def observe(mean: Array, y: np.ndarray, centre: np.ndarray | None) -> None:
    """All of the model but its terms: the noise, and the centres' effects if there are any."""
    if centre is not None:
        spread = numpyro.sample("centre_sd", distributions.HalfNormal(5))
        scores = numpyro.sample("centre", distributions.Normal().expand([CENTRES]).to_event(1))
        mean += spread * scores[centre]
    variance = numpyro.sample("variance", distributions.InverseGamma(*NOISE_PRIOR))
    numpyro.sample("y", distributions.Normal(mean, jnp.sqrt(variance)).to_event(1), obs=y)


def discrete_hmc_gibbs(trial: pd.DataFrame, *, centres: bool = False) -> Contender:
    """`trial` has the columns of `osa_trial`, and needs `centre` only if `centres`."""
    variables = np.array([trial["hb"], trial["dhr"], trial["hb"] * trial["dhr"]])
    grids = np.quantile(variables, np.linspace(0, 1, CANDIDATES + 2), axis=1).T
    hats = [
        np.interp(x, grid, peak)
        for x, grid in zip(variables, grids, strict=True)
        for peak in np.eye(len(grid))[1:]
    ]
    rows = np.vstack([np.ones(len(trial)), hats])
    design = np.vstack([rows, rows * trial["trt"].to_numpy()])
    centre = trial["centre"].to_numpy() if centres else None
    model = partial(_model, grids, design, trial["y"].to_numpy(), centre)
    kernel = DiscreteHMCGibbs(NUTS(model), modified=True)
    return Contender(kernel, "effect_coef", lambda coef: coef @ rows)


def _model(grids: np.ndarray, design: np.ndarray, y: np.ndarray, centre: np.ndarray | None) -> None:
    shape, counts = (2, len(grids), CANDIDATES), np.arange(CANDIDATES + 1)
    knots = numpyro.sample("knots", distributions.Bernoulli(0.5).expand(shape))
    weights = stats.poisson.logpmf(counts, KNOT_RATE) - np.log(special.comb(CANDIDATES, counts))
    numpyro.factor("knot_prior", jnp.asarray(weights)[knots.sum(axis=-1)].sum())

    prior = distributions.Normal(0, COEF_VARIANCE**0.5)
    anchors = numpyro.sample("anchors", prior.expand([2, 1]))
    heights = numpyro.sample("heights", prior.expand([2, len(grids), CANDIDATES + 1]))
    curves = jnp.einsum("tvij,tvj->tvi", _interpolation(grids, knots), heights)
    coef = jnp.hstack([anchors, curves.reshape(2, -1)])
    numpyro.deterministic("effect_coef", coef[1])
    observe(coef.ravel() @ design, y, centre)


def _interpolation(grids: np.ndarray, knots: Array) -> Array:
    """From the heights at a term's knots to those at all its candidates, by table of knot sets."""
    places, bits = np.eye(CANDIDATES + 2), np.arange(CANDIDATES)
    sets = [np.r_[True, (number >> bits) & 1 == 1, True] for number in range(2**CANDIDATES)]
    table = [
        [[np.interp(grid[1:], grid[kept], peak[kept]) for peak in places[1:]] for kept in sets]
        for grid in grids
    ]
    return jnp.asarray(np.array(table).mT)[np.arange(len(grids)), knots @ 2**bits]

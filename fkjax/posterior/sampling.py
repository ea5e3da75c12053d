"""Chains for one data set, run for longer and thinned until they converge."""

from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from pydantic import Field

from fkjax.compiling import quick_jit
from fkjax.errors import InputError
from fkjax.families.family import Family
from fkjax.kernels.sampler import Sampler, Schedule, build_sampler, initial_state, thorough_jumps
from fkjax.kernels.state import State
from fkjax.model.layout import Layout
from fkjax.model.prior import Prior
from fkjax.model.spec import Model, layout_of, prior_of
from fkjax.model.target import Patients
from fkjax.posterior.convergence import MIN_ESS, assess
from fkjax.posterior.data import Data
from fkjax.posterior.draws import Curves, Draws
from fkjax.posterior.record import Fit
from fkjax.settings import Flag, Integer, Names, Seed, Settings

_BLOCK = 250  # sweeps in one compiled call, and the shortest warm-up
_MOST_THINNING = 16
_MOST_HELD = 200_000_000  # chains times draws times coefficients
_R_HAT, _ESS_SHARE = 1.006, 0.15  # stricter than the warning, as not every patient is watched


class Options(Settings):
    chains: Annotated[Integer, Field(ge=1, le=256)]
    draws: Annotated[Integer, Field(ge=20)]
    seed: Seed
    lower_is_better: Flag = False
    strata: Names = ()


def most_draws(model: Model, chains: int) -> int:
    return _MOST_HELD // (chains * layout_of(model).columns)


def fit_data(model: Model, data: Data, chains: int, draws: int, seed: int) -> Fit:
    Options(chains=chains, draws=draws, seed=seed)
    if draws > (most := most_draws(model, chains)):
        raise InputError(f"{draws:,} draws are too many to hold. Ask for at most {most:,}.")
    warmup = max(_BLOCK, draws // 4)
    length = warmup + draws + (warmup + draws) % 2
    with jax.enable_x64(True):
        run = _Run(model, data, chains, seed)
        history, thinning = run.extend(length, 1), 1
        curves = Curves(layout_of(model), jax.device_get(run.sampler.target.basis))
        while True:
            kept = Draws(**{name: values[:, -draws:] for name, values in history.items()})
            if not (np.isfinite(kept.coef).all() and np.isfinite(history["sigma"]).all()):
                raise InputError(
                    "the fit failed numerically: the outcome may be an exact function of the "
                    "biomarkers, or the prior may be far from the data's scale."
                )
            if thinning == _MOST_THINNING or _converged(curves, kept, data.x):
                return Fit(model, data, curves, kept, int(seed))
            thinning *= 2
            old, new = _thin(history, 2), run.extend(length // 2, thinning)
            history = {name: np.concatenate([old[name], new[name]], axis=1) for name in old}


class _Run:
    def __init__(self, model: Model, data: Data, chains: int, seed: int) -> None:
        self.seeds, self.chains = np.random.default_rng(seed), chains
        assumed = data.coding.family, layout_of(model), prior_of(model)
        self.sampler, self.states = _start(*assumed, data.padded(), self.fresh_keys())

    def fresh_keys(self) -> Any:
        return self.seeds.integers(2**32, size=(self.chains, 2), dtype=np.uint32)

    def extend(self, draws: int, thinning: int) -> dict[str, np.ndarray]:
        parts = []
        for _ in range(-(-draws // _BLOCK)):
            pieces = []
            for _ in range(thinning):
                self.states, piece = _advance(self.sampler, self.states, self.fresh_keys())
                pieces.append(piece)
            parts.append(_thin(_join(pieces), thinning))
        return {name: values[:, :draws] for name, values in _join(parts).items()}


@quick_jit
def _start(
    family: Family, layout: Layout, prior: Prior, patients: Patients, words: Array
) -> tuple[Sampler, State]:
    target = family.target(layout, prior, patients)
    states = jax.vmap(initial_state, (0, None, None))(_keys(words), layout, target)
    return build_sampler(layout, target), states


@quick_jit
def _advance(sampler: Sampler, states: State, words: Array) -> tuple[State, dict[str, Array]]:
    schedule = Schedule(_BLOCK, thorough_jumps(sampler.layout))
    states, trace = jax.vmap(sampler.run, (0, 0, None))(_keys(words), states, schedule)
    coef = sampler.target.in_outcome_units(trace.coef[:, :, 0])
    fields = trace.structure._asdict() | trace.moves._asdict()
    return states, fields | {"coef": coef, "sigma": jnp.sqrt(trace.variance)}


def _keys(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _join(pieces: list[Any]) -> dict[str, np.ndarray]:
    return {name: np.concatenate([each[name] for each in pieces], axis=1) for name in pieces[0]}


def _thin(history: dict[str, np.ndarray], step: int) -> dict[str, np.ndarray]:
    """Keep the last draw of every `step`, and add up the counts of moves."""
    thinned = {name: values[:, step - 1 :: step].copy() for name, values in history.items()}
    for name in ("proposed", "accepted"):
        thinned[name] = sum(history[name][:, offset::step] for offset in range(step))  # type: ignore[assignment]
    return thinned


def _converged(curves: Curves, draws: Draws, x: np.ndarray) -> bool:
    """With few draws, no thinning could reach the usual limits, so they give way."""
    total, (r_hat, ess) = draws.coef[..., 0].size, assess(curves, draws, x)
    enough = max(_ESS_SHARE * total, min(MIN_ESS, total / 2))
    return r_hat < max(_R_HAT, 1 + 10 / total) and ess > enough

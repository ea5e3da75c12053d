"""The simulator's sampler on a batch of data sets, timed, with its draws kept in order."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from benchmarks.yardstick import Meter
from fkjax import Model
from fkjax.engine import blocks
from fkjax.engine.effort import CHAINS, Effort
from fkjax.families.family import GAUSSIAN
from fkjax.kernels.sampler import build_sampler, initial_state
from fkjax.model.basis import effect_matrix
from fkjax.model.patients import Patients
from fkjax.model.spec import layout_of, prior_of
from fkjax.posterior.diagnostics import ess_and_r_hat
from fkjax.runtime.compiler import program

WATCHED = 100  # patients of each data set whose ESS is measured
_BLOCKS_PER_CALL = 8


class Batch(NamedTuple):
    coef: np.ndarray  # trial, chain, sweep, pair, mirror image, effect column
    included: np.ndarray  # trial, chain, sweep, term
    inclusion: np.ndarray  # the same, as the probabilities that the simulator averages
    rows: np.ndarray  # trial, effect column, patient
    meter: Meter  # with reducing the data and warm-up, without compilation

    def effects(self, trial: int, patients: Any = slice(WATCHED), mirrored: bool = True) -> Any:
        """Draws shaped (chain, draw, patient)."""
        coef = self.coef[trial] if mirrored else self.coef[trial, ..., :1, :]
        return coef.reshape(CHAINS, -1, coef.shape[-1]) @ self.rows[trial][:, patients]

    def cost_per_effective_draw(self) -> float:
        return self.meter.cost / sum(np.median(ess(self.effects(i))) for i in range(len(self.coef)))


def sample(model: Model, data: list[pd.DataFrame], calls: int = 4) -> Batch:
    """Each call adds 128 sweeps to each chain. The first block of 16 is warm-up."""
    columns = [list(model.biomarkers), "treatment", "outcome"]
    x, arm, outcome = (np.array([each[name] for each in data], float) for name in columns)
    patients: Any = Patients(x, arm, outcome, np.ones(arm.shape, bool))  # type: ignore[arg-type]
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(0), (calls + 1, len(data)))
        effort = Effort(1000, averaged=model.method == "fk-bma")
        _advance(
            effort, *_start(layout_of(model), prior_of(model), patients, keys[0])[:2], keys[0]
        )  # compiles
        meter, parts = Meter(), []
        samplers, states, rows = meter.run(
            _start, layout_of(model), prior_of(model), patients, keys[0]
        )
        for call in range(calls):
            states, part = meter.run(_advance, effort, samplers, states, keys[call + 1])
            parts.append(part)

    def joined(calls: Any) -> np.ndarray:
        by_chain = np.moveaxis(np.concatenate(calls)[1:], 0, 2)
        return by_chain.reshape(len(data), CHAINS, -1, *by_chain.shape[4:])

    coef, included, inclusion = map(joined, zip(*parts, strict=True))
    return Batch(coef, included, inclusion, np.asarray(rows), meter)


def ess(draws: np.ndarray) -> np.ndarray:
    """Bulk ESS, of draws shaped (chain, draw, quantity)."""
    return ess_and_r_hat(draws.astype(float))[0]


@jax.jit
def _start(layout: Any, prior: Any, patients: Patients, keys: jax.Array) -> Any:
    def one(patients: Patients, key: jax.Array) -> Any:
        target, keys = (
            GAUSSIAN.likelihood.target(layout, prior, patients),
            jax.random.split(key, CHAINS),
        )
        states = jax.vmap(initial_state, (0, None, None))(keys, layout, target)
        return (
            build_sampler(layout, target),
            states,
            effect_matrix(layout, target.basis, patients.x),
        )

    return jax.vmap(one)(patients, keys)


@partial(program, hot=True)
def _advance(effort: Effort, samplers: Any, states: Any, keys: jax.Array) -> Any:
    def one(sampler: Any, states: Any, key: jax.Array) -> Any:
        keys, schedule = jax.random.split(key, CHAINS), effort.schedule(sampler.layout)
        states, coef, trace = blocks.mirrored(sampler, states, keys, schedule)
        return states, (blocks.effect_of(sampler, coef), trace.structure.included, trace.inclusion)

    def block(states: Any, keys: jax.Array) -> Any:
        return jax.vmap(one)(samplers, states, keys)

    split = jax.vmap(jax.random.split, (0, None), 1)(keys, _BLOCKS_PER_CALL)
    return jax.lax.scan(block, states, split)

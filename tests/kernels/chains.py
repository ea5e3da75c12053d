"""Run the sampler in blocks of one shape, so that any number of chains and sweeps compiles once."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from fkjax.families.family import GAUSSIAN
from fkjax.kernels.sampler import Schedule, build_sampler, initial_state, thorough_jumps
from fkjax.model.patients import Patients
from fkjax.model.spec import layout_of, prior_of
from tests import oracle

BATCH = 50
SWEEPS = 10
QUICK = {"xla_backend_optimization_level": 0}  # compiles twice as fast, runs four times slower


def patients_of(model, trial):
    x = trial[list(model.biomarkers)].to_numpy(float)
    return Patients(x, trial.trt.to_numpy(float), trial.y.to_numpy(float), np.ones(len(x), bool))


def slots(layout, truth):
    """Where the oracle's coefficients stand among the sampler's."""
    columns = [0, 1]
    for block, term in zip(layout.blocks, truth.terms, strict=True):
        size = len(term.candidates) + layout.degree + (not layout.pinned)
        own = block[1 : size + 1]
        columns.extend(own[[0, -1][layout.pinned :]] if term.binary else own)
    return np.array(columns)


def as_draws(draws, layout, truth):
    """Drop the slots that the oracle has no coefficient for."""
    return draws._replace(coef=draws.coef[..., slots(layout, truth)])


@partial(jax.jit, static_argnums=0, compiler_options=QUICK)
def _start(tabulate, layout, prior, patients, outcomes, keys, likelihood):
    def one(outcome, key):
        target = GAUSSIAN.likelihood.target(layout, prior, patients._replace(outcome=outcome))
        statistics = jax.tree.map(lambda total: total * likelihood, target.statistics)
        target = target._replace(statistics=statistics)
        state = initial_state(jax.random.wrap_key_data(key), layout, target)
        return build_sampler(layout, target, tabulate), state

    return jax.vmap(one)(outcomes, keys)


def fresh_program(compiler_options=None):
    """A block of sweeps that is traced anew, and so sees what has been monkeypatched."""

    def block(sampler, key, state, schedule):
        state, trace = sampler.run(jax.random.wrap_key_data(key), state, schedule)
        coef = sampler.target.in_outcome_units(trace.coef[:, 0])
        return state, oracle.Draws(*trace.structure, coef, trace.variance)

    return jax.jit(jax.vmap(block, (0, 0, 0, None)), compiler_options=compiler_options)


def without_hastings_ratio(move):
    def wrong(*arguments):
        knots, log_hastings = move(*arguments)
        return knots, jnp.where(jnp.isfinite(log_hastings), 0.0, log_hastings)

    return wrong


_PROGRAM = fresh_program()


def sample(
    model,
    trial,
    chains,
    sweeps,
    *,
    outcomes=None,
    likelihood=1.0,
    tabulate=True,
    jumps=None,
    program=_PROGRAM,
):
    """Draws by chain and sweep from `initial_state` on. Each chain may have its own outcomes."""
    size = min(chains, BATCH)
    assert chains % size == sweeps % SWEEPS == 0
    layout, patients, rng = layout_of(model), patients_of(model, trial), np.random.default_rng(1)
    schedule = Schedule(SWEEPS, thorough_jumps(layout) if jumps is None else jumps)
    if outcomes is None:
        outcomes = np.tile(patients.outcome, (chains, 1))
    batches = []
    for batch in np.split(outcomes, chains // size):
        first, *keys = rng.integers(2**32, size=(1 + sweeps // SWEEPS, size, 2), dtype=np.uint32)
        sampler, state = _start(
            tabulate, layout, prior_of(model), patients, batch, first, likelihood
        )
        blocks = []
        for key in keys:
            state, draws = program(sampler, key, state, schedule)
            blocks.append(draws)
        batches.append(jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *blocks))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *batches)


def final_draws(model, truth, chains, sweeps, **options):
    """Each chain's last draw, as the oracle would hold it."""
    draws = sample(model, truth.trial, chains, sweeps, **options)
    return as_draws(oracle.Draws(*(part[:, -1] for part in draws)), layout_of(model), truth)

"""Each way into the sampler, on a trial whose posterior is known."""

import tempfile
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from fkjax.compiling import quick_jit
from fkjax.engine import stages
from fkjax.engine.batching import Lanes
from fkjax.engine.effort import Effort
from fkjax.engine.mixing import PROBES
from fkjax.engine.precision import Stakes
from fkjax.engine.timeline import Analyst
from fkjax.families.family import EventColumns
from fkjax.families.members import family_named
from fkjax.io.table import read_table
from fkjax.kernels.sampler import Sampler, Schedule, build_sampler, initial_state
from fkjax.kernels.walk import TryingWalk, Walk
from fkjax.model.basis import effect_matrix
from fkjax.model.spec import layout_of
from fkjax.model.target import Patients
from fkjax.monitoring.loading import load
from fkjax.posterior.data import padded
from fkjax.posterior.fit import fit
from fkjax.posterior.posterior import Posterior, fit_of
from fkjax.posterior.reading import Request, read_data
from fkjax.trial.design import Design, rules_at
from fkjax.validation.exact import Case, case
from fkjax.validation.finding import Finding

_BATCHES = 40
_WARM_UP, _SWEEPS = 200, 2000


def fitted(name: str) -> Iterator[Finding]:
    known = case(name)
    posterior = _fit(known)
    draws = fit_of(posterior).draws
    effects = posterior.draws(at=known.at).reshape(_BATCHES, -1, len(known.at))
    means = (
        each.reshape(_BATCHES, -1, each.shape[-1]).mean(axis=1)
        for each in (draws.included, draws.knots.sum(axis=-1))
    )
    return known.compare(effects, *means)


def simulated(name: str, pooled: bool = False, draws: int | None = 1000) -> Iterator[Finding]:
    """As if every trial of a batch had these patients. Without `draws`, each stops when it may."""
    known = case(name)
    with jax.enable_x64(True):
        analyst, reduced, rows = _reduced(known)
        rules = rules_at(Design(looks=[len(known.data)]), 0)
        given: Any = reduced, (rules, np.float32(rows), np.ones(len(known.at)), np.nan)
        reduced, stakes = jax.tree.map(lambda a: np.repeat(np.array(a)[None], _BATCHES, 0), given)
        everyone: Any = np.ones(_BATCHES, bool)
        lanes = Lanes.of(everyone, pooled)
        effort = Effort.of(draws, averaged=bool(analyst.prior.averaged))
        keys = jax.random.split(jax.random.key(0), _BATCHES)
        sampled = stages.sample(lanes, analyst, effort, 0, keys, reduced, Stakes(*stakes))
        sampled = jax.device_get(sampled)
    reached = float(np.median(sampled.ess - sampled.needed) >= 0)
    yield Finding("Most analyses reach the ESS that they need", 1, reached, 0)
    yield from known.compare(sampled.draws @ rows, sampled.inclusion)


def moves_alone(name: str, jumps: int) -> Iterator[Finding]:
    """Joint jumps, or with none of those the moves of one term. Each could mask the other."""
    known = case(name)

    def chain(sampler: Sampler, key: Array) -> tuple[Array, Array, Array]:
        layout, target, (first, rest) = sampler.layout, sampler.target, jax.random.split(key)
        schedule = Schedule(_WARM_UP + _SWEEPS, jumps)
        trace = sampler.run(rest, initial_state(first, layout, target), schedule)[1]
        included, knots = (each[_WARM_UP:] for each in trace.structure)
        coef = layout.effect_part(trace.coef[_WARM_UP:, 0] * target.coef_sd)
        return coef, included.mean(axis=0), knots.sum(axis=-1).mean(axis=0)

    @quick_jit
    def chains(target: Any, keys: Array) -> Any:
        sampler = build_sampler(layout_of(known.model), target, tabulate=False)
        terms = (
            None if jumps else (TryingWalk if sampler.layout.degree == 1 else Walk)(*sampler[:2])
        )
        return jax.vmap(partial(chain, sampler._replace(terms=terms)))(keys)

    with jax.enable_x64(True):
        _, reduced, rows = _reduced(known)
        keys = jax.random.split(jax.random.key(0), _BATCHES)
        coef, *means = jax.device_get(chains(reduced.target, keys))
    return known.compare(coef @ rows, *means)


def reloaded(name: str) -> Iterator[Finding]:
    known = case(name)
    before = _fit(known)
    with tempfile.TemporaryDirectory() as folder:
        before.save(folder)
        after = load(folder)
    change = np.max(abs(after.draws(at=known.at) - before.draws(at=known.at)))
    yield Finding("Largest change in a draw of the effect", 0, float(change), 0)
    yield Finding("The summary is the same", 1, after.summary() == before.summary(), 0)


def _fit(known: Case) -> Posterior:
    return fit(known.data, model=known.model, draws=6000, **known.roles)


def _reduced(known: Case) -> tuple[Analyst, stages.Reduced, np.ndarray]:
    """With the effect rows of the patients whose effects are known."""
    model, roles, layout = known.model, known.roles, layout_of(known.model)
    family, events = family_named(roles.get("family", "gaussian")), EventColumns(roles.get("event"))
    request = Request(roles["outcome"], roles["treatment"], family=family, events=events)
    patients = padded(read_data(read_table(known.data), model, request).data.patients)
    analyst = Analyst(family, layout, family.prior(model), np.arange(len(model.biomarkers)), 1.0)

    @quick_jit
    def reduce(patients: Patients, x: Array) -> tuple[stages.Reduced, Array]:
        target = family.target(layout, analyst.prior, patients)
        rows = effect_matrix(layout, target.basis, x)
        correction = family.correction(layout, target, patients)
        return stages.Reduced(target, rows[:, :PROBES], correction), rows[:, PROBES:]

    reduced, rows = reduce(
        patients, np.vstack([patients.x[:PROBES], known.at[[*model.biomarkers]]])
    )
    return analyst, reduced, np.asarray(rows)

"""Each way into the sampler, on a trial whose posterior is known."""

import tempfile
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from fkjax.analyses.fit import fit
from fkjax.analyses.loader import load
from fkjax.analyses.posterior import Posterior, fit_of
from fkjax.data.reader import Request, read_data
from fkjax.engine.diagnostics import PROBES
from fkjax.engine.draws import Sampling, sample
from fkjax.engine.effort import Effort
from fkjax.engine.lanes import Lanes
from fkjax.families.family import family_named
from fkjax.kernels.sampler import Sampler, Schedule, build_sampler, initial_state
from fkjax.kernels.walk import Walk
from fkjax.model.basis import effect_matrix
from fkjax.model.patients import Patients, padded
from fkjax.model.spec import layout_of
from fkjax.model.target import Target
from fkjax.runtime.compiler import on_host
from fkjax.tables.table import read_table
from fkjax.trial.decision import Stakes
from fkjax.trial.design import Design, rules_at
from fkjax.trial.inputs import Analyst
from fkjax.validation.comparison import Comparison, batch_means
from fkjax.validation.exact import Case, case

_BATCHES = 40
_WARM_UP, _SWEEPS = 200, 2000


def fitted(name: str) -> Iterator[Comparison]:
    return of_posterior(known := case(name), _fit(known))


def of_posterior(known: Case, posterior: Posterior) -> Iterator[Comparison]:
    draws = fit_of(posterior).draws
    if right := known.answers.get("parameter"):
        name, sd = right["name"], right["sd"]
        scores = (draws.scalars[name].reshape(_BATCHES, -1) - right["mean"]) / sd
        moments = np.column_stack([scores.mean(axis=1), np.mean(scores**2, axis=1)])
        labels = [f"Standardised {name}: its {each}" for each in ("mean", "mean square")]
        yield from batch_means(labels, np.array([0.0, 1]), moments, 0.01, 0.05)
    effects = posterior.draws(at=known.at).reshape(_BATCHES, -1, len(known.at))
    means = (
        each.reshape(_BATCHES, -1, each.shape[-1]).mean(axis=1)
        for each in (draws.included, draws.knots.sum(axis=-1))
    )
    yield from known.compare(effects, *means)


def simulated(name: str, pooled: bool = False, draws: int | None = 1000) -> Iterator[Comparison]:
    """As if every trial of a batch had these patients. Without `draws`, each stops when it may."""
    known = case(name)
    lanes = Lanes.of(np.ones(_BATCHES, bool), pooled)  # type: ignore[arg-type]
    effort = Effort.of(draws, averaged=known.model.method == "fk-bma")
    effects, sampled = repeated_analyses(known, lanes, effort)
    reached = float(np.median(sampled.ess - sampled.needed) >= 0)
    yield Comparison("Most analyses reach the ESS that they need", 1, reached, 0)
    yield from known.compare(effects, sampled.inclusion)


def repeated_analyses(known: Case, lanes: Lanes, effort: Effort) -> tuple[np.ndarray, Any]:
    """The simulator's draws of the effect at the known points, by trial, and its report on them."""
    (analyst, patients, target, rows), count = _reduced(known), len(lanes.active)
    # Precision is measured at the first patients, and the stakes rest on the known points.
    weights: Any = np.repeat([0.0, 1], [PROBES, len(known.at)])
    stakes = Stakes(rules_at(Design(looks=[len(known.data)], test="posterior"), 0), rows, weights)
    patients, due, target, stakes = jax.tree.map(
        lambda a: np.repeat(np.array(a)[None], count, 0), (patients, PROBES, target, stakes)
    )
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(0), count)
        sampling = Sampling(lanes, analyst, effort, keys, patients, due)
        sampled = jax.device_get(sample(sampling, target, stakes)[1])
    return sampled.draws @ rows[:, PROBES:], sampled


def moves_alone(name: str, jumps: int) -> Iterator[Comparison]:
    """Joint jumps, or with none of those the moves of one term. Each could mask the other."""
    known = case(name)

    def chain(sampler: Sampler, key: Array) -> tuple[Array, Array, Array]:
        layout, target, (first, rest) = sampler.layout, sampler.target, jax.random.split(key)
        schedule = Schedule(_WARM_UP + _SWEEPS, jumps)
        trace = sampler.run(rest, initial_state(first, layout, target), schedule)[1]
        included, knots = (each[_WARM_UP:] for each in trace.structure)
        coef = layout.effect_part(trace.coef[_WARM_UP:, 0] * target.coef_sd)
        return coef, included.mean(axis=0), knots.sum(axis=-1).mean(axis=0)

    @on_host
    def chains(target: Any, keys: Array) -> Any:
        sampler = build_sampler(layout_of(known.model), target, tabulate=False)
        terms = None if jumps else Walk(sampler.layout, target, trying=sampler.layout.degree == 1)
        return jax.vmap(partial(chain, sampler._replace(terms=terms)))(keys)

    *_, target, rows = _reduced(known)
    coef, *means = chains(target, jax.random.split(jax.random.key(0), _BATCHES))
    return known.compare(coef @ rows[:, PROBES:], *means)


def reloaded(name: str) -> Iterator[Comparison]:
    known = case(name)
    before = _fit(known)
    with tempfile.TemporaryDirectory() as folder:
        before.save(folder)
        after = load(folder)
    change = np.max(abs(after.draws(at=known.at) - before.draws(at=known.at)))
    yield Comparison("Largest change in a draw of the effect", 0, float(change), 0)
    yield Comparison("The summary is the same", 1, after.summary() == before.summary(), 0)


def _fit(known: Case) -> Posterior:
    return fit(known.data, model=known.model, draws=6000, **known.roles)


def _reduced(known: Case) -> tuple[Analyst, Patients, Target, Any]:
    """A case's posterior, with the effect rows of its first patients and of its known points."""
    family = family_named(known.roles.get("family", "gaussian"))
    request = Request(**known.roles | {"family": family})
    data = read_data(read_table(known.data), known.model, request).data
    patients, analyst = padded(data.patients), data.coding.analyst(known.model)

    @on_host
    def reduce(patients: Patients, x: Array) -> tuple[Target, Array]:
        target = analyst.target(patients)
        return target, effect_matrix(analyst.layout, target.basis, x)

    x = np.vstack([patients.x[:PROBES], known.at[[*known.model.biomarkers]]])
    target, rows = reduce(patients, x)
    return analyst, patients, target, rows

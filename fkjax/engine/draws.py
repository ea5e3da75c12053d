"""The draws of one look in a batch of trials.

They come from several programs, so that workers can share out the compiling, and so that the
sampler, by far the dearest, depends on the model's layout alone.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fkjax.engine import chains
from fkjax.engine.chains import Analysis, Stock
from fkjax.engine.collection import Sampled, collect
from fkjax.engine.diagnostics import PROBES
from fkjax.engine.effort import Effort
from fkjax.engine.lanes import Lanes
from fkjax.kernels.state import State
from fkjax.model.patients import Patients
from fkjax.model.target import Target
from fkjax.runtime import recall
from fkjax.runtime.compiler import program
from fkjax.trial.decision import Stakes
from fkjax.trial.inputs import Analyst
from fkjax.trial.subspace import Benefit


class Sampling(NamedTuple):
    """What an analysis is given of a batch's look, beside its targets and stakes."""

    lanes: Lanes
    analyst: Analyst
    effort: Effort
    keys: Array
    patients: Patients
    due: Array  # how many of them are due an outcome


def sample(sampling: Sampling, target: Target, stakes: Stakes) -> tuple[Benefit, Sampled]:
    lanes, analyst, effort, keys, patients, due = sampling
    start = lanes.run(_start, analyst=analyst)
    analyses, states, rows = start(
        key=keys, patients=patients, due=due, target=target, rows=stakes.rows
    )
    analyses = analyses._replace(key=keys)
    blank = _unsampled(effort, analyses, states, rows)
    settled = np.zeros(len(rows), bool)
    if stakes.offer:
        settled = jnp.any(stakes.offer.certified, axis=1) | stakes.rules.last
    staked = analyses._replace(stakes=stakes._replace(rows=rows, offer=None), settled=settled)

    def as_needed(earlier: Stock | None) -> Stock:
        given = effort, lanes, staked if effort.adaptive else analyses
        if earlier is None:
            return _sample(*given, blank, chains.empty_reserves(effort, analyses))
        if not effort.adaptive:
            return earlier
        return _sample(*given, _rewind(*given, earlier, blank), earlier.reserves)

    stock = recall.improved(Stock, blank, as_needed)
    collected = _collect_and_weigh if analyses.correction else _collect
    sampled = collected(effort, lanes, analyses, stock, analyst.sign, bool(stakes.offer))
    return Benefit(analyst.layout, target.basis, sampled.draws, sampled.distinct), sampled


ANALYSES = {"sampler": sample}  # by the name that a model gives


def _start(
    analyst: Analyst, key: Array, patients: Patients, due: Array, target: Target, rows: Array
) -> tuple[Analysis, State, Array]:
    sampler, states = chains.start(analyst.layout, key, target)
    probes, correction = rows[:, np.arange(PROBES) % due], analyst.correction(target, patients)
    return Analysis(sampler, probes, correction), states, (analyst.sign * rows).astype(jnp.float32)


# The reserves are a batch's largest array, so they are filled in place, and the caller loses them.
_sample = program(chains.sample, hot=True, donate_argnames="reserves")
_unsampled, _rewind = program(chains.unsampled), program(chains.rewind)
_collect, _collect_and_weigh = program(collect), program(collect, hot=True)

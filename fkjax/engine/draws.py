"""The draws of one look in a batch of trials.

They come from several programs, so that workers can share out the compiling, and so that the
sampler, by far the dearest, depends on the model's layout alone.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fkjax import recall
from fkjax.compiler import hot_program, program
from fkjax.engine import chains
from fkjax.engine.chains import Analysis, Stock
from fkjax.engine.collection import Sampled, collect
from fkjax.engine.diagnostics import PROBES
from fkjax.engine.effort import Effort
from fkjax.engine.lanes import Lanes
from fkjax.kernels.state import State
from fkjax.model.target import Patients, Target
from fkjax.trial.decision import Stakes
from fkjax.trial.inputs import Analyst
from fkjax.trial.subspace import Benefit


def sample(
    lanes: Lanes,
    analyst: Analyst,
    effort: Effort,
    known: tuple[Array, Patients, Array],
    target: Target,
    stakes: Stakes,
) -> tuple[Benefit, Sampled]:
    """`known` has each trial's key, its patients, and how many of them are due an outcome."""
    analyses, states, rows = _start(lanes, analyst, *known, target, stakes.rows)
    blank = _unsampled(effort, analyses, states, rows)
    has_menu = np.full(len(rows), stakes.offer is not None)
    menu = has_menu, jnp.any(stakes.offer.certified, axis=1) if stakes.offer else has_menu
    staked = analyses._replace(stakes=stakes._replace(rows=rows, offer=None), menu=menu)

    def as_needed(earlier: Stock | None) -> Stock:
        given = effort, lanes, staked if effort.adaptive else analyses
        if earlier is None:
            return _sample(*given, blank, chains.empty_reserves(effort, analyses))
        if not effort.adaptive:
            return earlier
        return _sample(*given, _rewind(*given, earlier, blank), earlier.reserves)

    stock = recall.improved(Stock, blank, as_needed)
    collected = _collect_and_weigh if analyses.correction else _collect
    sampled = collected(effort, lanes, analyses, stock, analyst.sign)
    benefit = Benefit(analyst.layout, target.basis, sampled.draws, sampled.distinct)
    return benefit, sampled


@program
def _start(lanes: Lanes, analyst: Analyst, *own: Any) -> tuple[Analysis, State, Array]:
    family, layout, _, sign = analyst

    def one(key: Array, patients: Patients, due: Array, target: Target, rows: Array) -> Any:
        sampler, states = chains.start(layout, key, target)
        probes = rows[:, np.arange(PROBES) % due]
        correction = family.correction(layout, target, patients)
        analysis = Analysis(None, sampler, probes, correction)  # type: ignore[arg-type]
        return analysis, states, (sign * rows).astype(jnp.float32)

    analyses, states, rows = lanes.map(one, *own)
    return analyses._replace(key=own[0]), states, rows


# The reserves are a batch's largest array, so they are filled in place, and the caller loses them.
_sample = program(chains.sample, hot=True, donate_argnames="reserves")
_unsampled, _rewind = program(chains.unsampled), program(chains.rewind)
_collect, _collect_and_weigh = program(collect), hot_program(collect)

"""The draws of one look in a batch of trials.

They come from several programs, so that workers can share out the compiling, and so that the
sampler, by far the dearest, depends on the model's layout alone.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fkjax.compiler import hot_program, program
from fkjax.engine import chains
from fkjax.engine.chains import Analysis, Sampled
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
    analyses, states = _start(lanes, analyst, *known, target, stakes._replace(offer=None))
    bare = analyses._replace(stakes=None)
    runs = _sample(effort, lanes, analyses if effort.adaptive else bare, states)
    collect = _collect_and_weigh if analyses.correction else _collect
    sampled = collect(effort, lanes, bare, runs, analyst.sign)
    benefit = Benefit(analyst.layout, target.basis, sampled.draws, sampled.distinct)
    return benefit, sampled


@program
def _start(lanes: Lanes, analyst: Analyst, *own: Any) -> tuple[Analysis, State]:
    family, layout, _, sign = analyst

    def one(key: Array, patients: Patients, due: Array, target: Target, stakes: Stakes) -> Any:
        sampler, states = chains.start(layout, key, target)
        probes = stakes.rows[:, np.arange(PROBES) % due]
        correction = family.correction(layout, target, patients)
        stakes = stakes._replace(rows=(sign * stakes.rows).astype(jnp.float32))
        return Analysis(None, sampler, probes, correction, stakes), states  # type: ignore[arg-type]

    analyses, states = lanes.map(one, *own)
    return analyses._replace(key=own[0]), states


@hot_program
def _sample(effort: Effort, lanes: Lanes, analyses: Analysis, states: State) -> Any:
    return chains.sample(effort, lanes, analyses, states)


def _collected(effort: Effort, lanes: Lanes, analyses: Analysis, runs: Any, sign: Any) -> Sampled:
    sampled = chains.collect(effort, lanes, analyses, *runs)
    return sampled._replace(draws=sampled.draws * jnp.asarray(sign, jnp.float32))


_collect, _collect_and_weigh = program(_collected), hot_program(_collected)

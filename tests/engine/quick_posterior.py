"""The analysis "normal", whose posterior is a normal approximation, with no sampler.

A test's level holds whatever the posterior does, so thousands of these can check it cheaply.
"""

import jax
import jax.numpy as jnp
import numpy as np

from fkjax.engine import batch, draws
from fkjax.engine.collection import Sampled
from fkjax.likelihoods.gram import ridge_inverse
from fkjax.model.patients import padded
from fkjax.model.target import initial_variance
from fkjax.posterior import chains
from fkjax.posterior.draws import Curves, Draws
from fkjax.posterior.record import Fit
from fkjax.runtime.compiler import on_host, program
from fkjax.study.world import World
from fkjax.trial.subspace import CHUNK, Benefit


def normal_draws(key, target):
    gram = target.statistics.gram / initial_variance(target)
    covariance = ridge_inverse(gram[:-1, :-1])
    coef = jax.random.multivariate_normal(key, covariance @ gram[:-1, -1], covariance, (CHUNK,))
    return coef * target.coef_sd


@program
def _approximate(lanes, analyst, effort, keys, targets):
    def one(key, target):
        benefit = analyst.sign * analyst.layout.effect_part(normal_draws(key, target))
        kept = jnp.tile(benefit, (effort.kept // CHUNK, 1)).astype(jnp.float32)
        return Sampled(kept, CHUNK, jnp.ones(analyst.layout.terms), 1.0, 0.0, 1.0, 0, 0)

    return lanes.map(one, keys, targets)._replace(lane_sweeps=0)


def _of_a_batch(sampling, target, stakes):
    analyst = sampling.analyst
    sampled = _approximate(sampling.lanes, analyst, sampling.effort, sampling.keys, target)
    return Benefit(analyst.layout, target.basis, sampled.draws, sampled.distinct), sampled


@on_host
def _one(analyst, patients):
    target = analyst.target(patients)
    return target.basis, normal_draws(jax.random.key(0), target)


def _of_one_trial(model, data, chains, draws, seed):
    analyst = data.coding.analyst(model)
    basis, coef = _one(analyst, padded(data.patients))
    return Fit(model, data, Curves(analyst.layout, basis), Draws(coef[None], None, None), seed)


draws.ANALYSES["normal"], chains.ANALYSES["normal"] = _of_a_batch, _of_one_trial


def cell_of(scenario, method):
    return batch.Cell(scenario, method, 0, 100, scored=False)


def quick_trials(study, scenario, method, trials, first=0):
    """Their stored figures."""
    world, cell = World(study.vary(method, analysis="normal")), cell_of(scenario, method)
    size = batch.batch_size(world, cell)
    parts = [batch.run_batch(world, cell, first + k, size) for k in range(0, trials, size)]
    return jax.tree.map(lambda *each: np.concatenate(each)[:trials], *parts)

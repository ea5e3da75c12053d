"""Simulated trials whose posterior is a normal approximation, with no sampler.

A test's level holds whatever the posterior does, so thousands of these can check it cheaply.
"""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from fkjax.compiler import program
from fkjax.engine import batch, draws
from fkjax.engine.collection import Sampled
from fkjax.families.gram import ridge_inverse
from fkjax.model.target import initial_variance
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


def _sample(lanes, analyst, effort, known, target, stakes):
    sampled = _approximate(lanes, analyst, effort, known[0], target)
    return Benefit(analyst.layout, target.basis, sampled.draws, sampled.distinct), sampled


def cell_of(scenario, method):
    return batch.Cell(scenario, method, 0, 100, scored=False)


def quick_trials(study, scenario, method, trials, first=0):
    """Their stored figures."""
    world, cell = World(study), cell_of(scenario, method)
    size = batch.batch_size(world, cell)
    with mock.patch.object(draws, "sample", _sample):
        parts = [batch.run_batch(world, cell, first + k, size) for k in range(0, trials, size)]
    return jax.tree.map(lambda *each: np.concatenate(each)[:trials], *parts)

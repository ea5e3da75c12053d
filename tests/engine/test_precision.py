"""What a batched analysis promises: the right posterior, as precise as the draws asked for."""

import jax
import numpy as np
import pytest
from scipy import stats

import fkjax
from fkjax.engine import stages
from fkjax.engine.batching import Lanes
from fkjax.engine.effort import Effort
from fkjax.engine.mixing import PROBES
from fkjax.engine.timeline import Analyst
from fkjax.families.gaussian import GAUSSIAN
from fkjax.model.basis import effect_matrix
from fkjax.model.spec import layout_of, prior_of
from fkjax.model.target import Patients
from tests.examples import MODEL, Z, fit, trial

COPIES = 128


def analyses(data, at):
    """Many independent analyses of one data set: draws of the effect, by copy."""
    model = fkjax.Model(**MODEL)
    x = np.column_stack([data["x"], data["z"] == "M"])
    patients = Patients(x, data["arm"].to_numpy(float), data["y"].to_numpy(), np.ones(len(x), bool))
    target = jax.jit(GAUSSIAN.target)(layout_of(model), prior_of(model), patients)
    rows = jax.jit(effect_matrix)(layout_of(model), target.basis, np.vstack([x[:PROBES], at]))
    copies = jax.tree.map(
        lambda a: np.repeat(np.array(a)[None], COPIES, 0), (target, rows[:, :PROBES])
    )
    keys, lanes = jax.random.split(jax.random.key(0), COPIES), Lanes(np.ones(COPIES, bool), 8, 1)
    analyst = Analyst(GAUSSIAN, layout_of(model), prior_of(model), np.arange(2), 1.0)
    sampled = stages.sample(lanes, analyst, Effort(1000), 0, keys, stages.Reduced(*copies))
    return np.asarray(sampled.draws) @ np.asarray(rows[:, PROBES:]), sampled


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e-9, 1e-2), (1e12, 0)])
def test_probabilities_are_right_and_as_precise_as_1000_draws(x64, unit, origin):
    data, places = trial(lambda x, z: 0.8 * (x > 0.5), n=200), np.linspace(0.2, 0.8, 7)
    long = fit(data, draws=20_000)
    at = {"x": places, "z": ["F"] * 7}
    right, ess = long.effect(at)["prob_benefit"], long.diagnostics(at)["ess"]

    scaled = data.assign(y=origin + unit * data["y"])
    effects, sampled = analyses(scaled, np.column_stack([places, np.zeros(7)]))
    found, spread = np.mean(effects > 0, axis=1), right * (1 - right)
    assert np.all(sampled.ess >= 1000)
    assert np.all(abs(found.mean(axis=0) - right) < Z * np.sqrt(spread * (1 / ess + 1e-3 / COPIES)))
    assert np.all(found.var(axis=0) * COPIES < spread / 1000 * stats.chi2.isf(1e-6, COPIES - 1))

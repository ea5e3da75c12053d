"""The whole sampler, from its initial state: prior recovery, calibration and hard posteriors."""

import numpy as np
import pytest

from fkjax.kernels import knot_moves, walk
from fkjax.model.spec import Model, layout_of
from tests import oracle
from tests.kernels import cases, chains, checks

# The walk runs without jumps, which could make up for its faults.
MODELS = {"tabulated": (lambda: cases.mixed("weak"), None), "walk": (cases.walked, 0)}
WARMUP, THIN, RANKED = 40, 10, 4


def departures_from_the_prior(settings, truth, **options):
    draws = chains.final_draws(Model(**settings), truth, 1000, 30, likelihood=0.0, **options)
    return checks.discrepancies(draws, truth.prior_draws(np.random.default_rng(4), 1000), truth)


def miscalibrations(settings, truth, **options):
    """Simulation-based calibration: a draw from the prior is a draw from its data's posterior."""
    model, trial, rng, count = Model(**settings), truth.trial, np.random.default_rng(5), 400
    true = truth.prior_draws(rng, count)
    means = true.coef @ truth.design(trial, trial.trt.to_numpy()).T
    outcomes = rng.normal(means, np.sqrt(true.variance)[:, None])
    sweeps = WARMUP + THIN * (RANKED - 1)
    draws = chains.sample(model, trial, count, sweeps, outcomes=outcomes, **options)
    thinned = oracle.Draws(*(part[:, WARMUP - 1 :: THIN] for part in draws))
    thinned = chains.as_draws(thinned, layout_of(model), truth)
    return checks.miscalibrations(thinned, true, truth, outcomes, rng)


@pytest.mark.parametrize("name", MODELS)
def test_without_data_the_prior_is_recovered(name):
    case, jumps = MODELS[name]
    assert not departures_from_the_prior(*case(), jumps=jumps)


@pytest.mark.parametrize("name", MODELS)
def test_simulation_based_calibration(name):
    case, jumps = MODELS[name]
    assert not miscalibrations(*case(), jumps=jumps)


def test_a_wrong_acceptance_ratio_fails_both(monkeypatch):
    """Redraws would hide a fault in a rarer move, which is why each is also tested alone."""
    monkeypatch.setattr(knot_moves, "redraw", chains.without_hastings_ratio(knot_moves.redraw))
    program = chains.fresh_program()
    assert "knots" in departures_from_the_prior(*cases.walked(), jumps=0, program=program)
    assert "knots" in miscalibrations(*cases.walked(), jumps=0, program=program)


def trying(program):
    """The walk for many candidates, where they are few enough to enumerate."""

    def run(sampler, *rest):
        return program(sampler._replace(terms=walk.Walk(*sampler[:2], trying=True)), *rest)

    return run


def test_multiple_tries_recover_the_prior_and_calibrate():
    options = {"jumps": 0, "program": trying(chains.fresh_program())}
    assert not departures_from_the_prior(*cases.walked(), **options)
    assert not miscalibrations(*cases.walked(), **options)


@pytest.mark.slow
def test_multiple_tries_that_ignore_their_weights_fail(monkeypatch):
    monkeypatch.setattr(walk, "pick", lambda u, weights: (u * len(weights)).astype(int))
    assert miscalibrations(*cases.walked(), jumps=0, program=trying(chains.fresh_program()))


@pytest.mark.parametrize("name", ["strong", "collinear", "strong and collinear"])
def test_thorough_jumps_reach_a_hard_posterior(name):
    settings, truth = cases.mixed(name)
    draws = chains.final_draws(Model(**settings), truth, 400, 100)
    exact = truth.posterior_draws(np.random.default_rng(6), 400)
    assert not checks.discrepancies(draws, exact, truth)


def test_default_prior_ignores_units_and_origins():
    """The same random numbers give the same chains, in the new units."""
    model, trial = Model(**cases.WALKED | {"coef_variance": None}), cases.trial("weak")
    converted = trial.assign(y=250 * trial.y - 4000, x=1e-3 * trial.x + 7)
    first, second = (chains.sample(model, data, 50, 20, jumps=0) for data in (trial, converted))
    second.coef[..., 0] += 4000
    np.testing.assert_array_equal(second.included, first.included)
    np.testing.assert_array_equal(second.knots, first.knots)
    np.testing.assert_allclose(second.coef / 250, first.coef, atol=1e-8)
    np.testing.assert_allclose(second.variance / 250**2, first.variance, rtol=1e-8)

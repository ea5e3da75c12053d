"""The decision rule, on posteriors whose answers can be worked out by hand."""

import jax
import numpy as np
import pytest
from scipy import stats

from fkjax import Design, InputError
from fkjax.trial.decision import Action, Stakes, decide
from fkjax.trial.design import rules_at
from fkjax.trial.enrichment import population_weights
from fkjax.trial.subspace import benefit_probability, is_member, screened_members

pytestmark = pytest.mark.usefixtures("x64")

SCORES = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)


@jax.jit
def judge(rules, draws, rows, weights):
    return decide(
        Stakes(rules, rows, weights), draws, benefit_probability(draws, rows, rules.margin)
    )


def two_groups(means, size, look=0, weights=(1.0, 1.0), **design):
    """Of 100 patients, `size` have the first mean benefit. One standard normal moves them all."""
    first = np.arange(100) < size
    rules = rules_at(Design(looks=[50, 100], **{"test": "posterior"} | design), look)
    draws, rows = np.add.outer(SCORES, means), np.array([first, ~first], float)
    return judge(rules, draws, rows, np.where(first, *weights))


@pytest.mark.parametrize(
    ("means", "size", "options", "action", "delta"),
    [
        ((3, -1), 40, {}, Action.EFFICACY, 3),
        ((1.8, -1), 40, {}, Action.ENRICH, 1.8),
        ((1.8, -1), 40, {"enrichment": False}, Action.CONTINUE, 1.8),
        ((1.8, -1), 40, {"look": 1}, Action.NO_EFFICACY, 1.8),
        ((1.8, -1), 40, {"look": 1, "efficacy": [0.99, 0.95]}, Action.EFFICACY, 1.8),
        ((3, -1), 40, {"efficacy_margin": 1}, Action.ENRICH, 3),
        ((3, 0), 40, {"margin": 2}, Action.CONTINUE, 1.2),
        ((1.8, 0), 40, {"futility_margin": 3}, Action.FUTILITY, 1.8),
        ((3, 0), 5, {}, Action.CONTINUE, 0.15),
        ((3, 0), 6, {}, Action.EFFICACY, 3),
        ((1.8, 0), 95, {}, Action.CONTINUE, 1.71),
        ((1.8, 0), 95, {"small_subspace": "stop"}, Action.ENRICH, 1.8),
        ((0, -2), 50, {}, Action.FUTILITY, -1),
        ((0, -2), 50, {"futility": 1}, Action.CONTINUE, -1),
        ((0, -2), 50, {"look": 1}, Action.NO_EFFICACY, -1),
        ((3, 0), 50, {"weights": (1.0, 99.0)}, Action.CONTINUE, 0.03),
        ((1, -1), 40, {"alpha": 0.2}, Action.ENRICH, 1),
    ],
)
def test_actions(means, size, options, action, delta):
    verdict = two_groups(means, size, **options)
    assert Action(int(verdict.action)) == action
    assert verdict.delta.mean() == pytest.approx(delta)
    above = stats.norm.cdf(delta - options.get("efficacy_margin", 0))
    assert verdict.prob_efficacy == pytest.approx(above, abs=1 / len(SCORES))


def test_the_stop_rule_never_tests_a_small_subspace():
    verdict = two_groups((9, 1), 10, small_subspace="stop")
    assert verdict.action == Action.FUTILITY
    assert np.isnan(verdict.prob_efficacy)
    assert two_groups((9, 1), 11, small_subspace="stop").action == Action.EFFICACY


def test_draws_that_are_not_finite_fail():
    assert two_groups((np.nan, 3), 40).action == Action.FAILED


def test_weights_are_inverse_chances():
    eligible = np.array([[1, 1, 1, 1], [1, 1, 0, 0], [1, 0, 1, 0]], bool)
    pasts = (0, 1.0), (100, 0.5), (150, 0.1)
    weights = population_weights(pasts, np.tile(eligible, 45), np.ones(180))
    np.testing.assert_allclose(1 / weights[:4], [500, 200, 400, 100])


@pytest.mark.parametrize("alpha", [0.01, 0.05, 0.3])
@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e15])
def test_screening_in_float32_finds_the_members_of_a_full_count_in_float64(alpha, unit):
    rng = np.random.default_rng(0)
    draws, rows = unit * rng.normal(1.3, 1, (1536, 5)), rng.random((5, 10_000)) ** 4
    full = is_member(np.mean(draws @ rows > 0.1 * unit, axis=0), alpha)
    screened = jax.jit(screened_members)(np.float32(draws), np.float32(rows), 0.1 * unit, alpha)
    assert full.any()
    assert not full.all()
    assert np.mean(screened != full) <= 2 * stats.norm.sf(3.5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"looks": [300, 200]}, "must rise"),
        ({"looks": []}, "looks"),
        ({"looks": [10**6]}, "100000"),
        ({"efficacy": 98}, "efficacy"),
        ({"efficacy": [0.9, 0.9, 0.9]}, "one for each of the 2 looks"),
        ({"futility": [0.8, 0.8]}, "before the last"),
        ({"alpha": True}, "alpha"),
        ({"eficacy": 0.9}, "Did you mean 'efficacy'"),
        ({"outcome_delay": 2}, "needs accrual_rate"),
        ({"block_size": 4, "allocation": 2}, "cannot be split 2:1"),
    ],
)
def test_bad_designs(settings, message):
    with pytest.raises(InputError, match=message):
        Design(**{"looks": [100, 200]} | settings)


@pytest.mark.parametrize(("above", "action"), [(2388, Action.CONTINUE), (2389, Action.EFFICACY)])
def test_a_probability_equal_to_its_threshold_does_not_pass_it(above, action):
    """Compiled, the mean of 2,388 in 2,400 comes out one bit above 0.995."""
    draws = np.where(np.arange(2400) < above, 1.0, -1.0)[:, None]
    rules = rules_at(Design(looks=[50, 100], efficacy=0.995), 0)
    assert judge(rules, draws, np.ones((1, 10)), np.ones(10)).action == action
    assert not is_member(93 / 100, 0.07)

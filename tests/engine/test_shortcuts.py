"""What saves the simulator time must leave its answers as they are."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fkjax
from fkjax.engine import chains, draws
from fkjax.engine.batch import Cell, batch_size, run_batch
from fkjax.engine.effort import Effort
from fkjax.model.formula import Formula
from fkjax.model.ordering import ascending
from fkjax.model.spec import layout_of
from fkjax.study.world import World
from fkjax.trial.decision import Action
from fkjax.trial.subgroups import Formulas
from fkjax.trial.subspace import Benefit
from tests.examples import BINARY, CERTIFIED, STUDY, simulate, slow

CHANGES = [
    {"alpha": 0.3},
    {"futility": 0.5, "margin": 0.2},
    {},
    {"alpha": 0.01, "efficacy_margin": 0.1},
    {"allocation": 2},  # which has other patients, and so shares next to nothing
]


def siblings(study, method, changes=CHANGES):
    methods = {str(k): study.vary(method, **own).methods[method] for k, own in enumerate(changes)}
    return study.replace(methods=methods)


@pytest.fixture
def steps(monkeypatch):
    """Those that the sampler's lanes take at each look."""
    taken, real = [], draws._sample
    monkeypatch.setattr(draws, "_sample", lambda *a: taken.append(real(*a)) or taken[-1])
    return lambda: [int(taken.pop(0).steps) for _ in list(taken)]


@pytest.mark.parametrize(
    ("study", "method"), [(STUDY, "cutoff"), slow(STUDY, "bma"), slow(CERTIFIED, "cutoff")]
)
def test_designs_that_share_a_first_look_give_the_trials_that_they_would_alone(
    study, method, steps
):
    world, memory, saved = World(siblings(study, method)), {}, []
    for name in world.study.methods:
        cell = Cell("step", name, 0, None)
        given = world, cell, 0, batch_size(world, cell)
        alone, taken = run_batch(*given), steps()[0]
        np.testing.assert_equal(run_batch(*given, memory), alone)
        saved.append(1 - steps()[0] / taken)
    assert saved[0] == saved[-1] == 0
    assert min(saved[1:-1]) > 0.5


@pytest.mark.slow
@pytest.mark.parametrize(("study", "count"), [(BINARY, None), (STUDY, 1000)])
def test_so_do_weighted_draws_and_a_stated_number_of_draws(study, count):
    world, memory = World(siblings(study, "cutoff", CHANGES[:3])), {}
    for name in world.study.methods:
        cell = Cell("step", name, 0, count)
        given = world, cell, 0, batch_size(world, cell)
        np.testing.assert_equal(run_batch(*given, memory), run_batch(*given))


def test_the_reserves_are_filled_in_place(monkeypatch):
    made, real = [], chains.empty_reserves
    monkeypatch.setattr(chains, "empty_reserves", lambda *a: made.append(real(*a)) or made[-1])
    run_batch(World(STUDY), Cell("step", "cutoff", 0, None), 0, 4)
    assert {reserves.is_deleted() for reserves in made} == {True}


@pytest.mark.slow
def test_a_search_gives_what_separate_runs_do(steps):
    options, alphas = {"scenarios": ["step"], "trials": 128}, [0.3, 0.1, 0.3]
    found = fkjax.search(CERTIFIED, method="cutoff", grid={"alpha": alphas}, workers=1, **options)
    together = sum(steps())
    runs = [
        simulate(CERTIFIED.vary("cutoff", alpha=a), methods="cutoff", **options) for a in alphas
    ]
    assert together < sum(steps()[:6])
    apart, measures = pd.concat(run.summary for run in runs), ["power", "accuracy", "expected_n"]
    np.testing.assert_array_equal(found.table[measures], apart[measures])
    assert found.table["expected_n"].nunique() == 2


@pytest.mark.slow
def test_a_look_that_the_menus_test_settles_takes_the_fewest_draws():
    record = run_batch(World(CERTIFIED), Cell("step", "cutoff", 0, None), 0, 128)
    reached = np.arange(3) < record["looks"][:, None]
    settled = np.isin(record["action"], [Action.EFFICACY, Action.NO_EFFICACY])
    assert np.all(record["needed"][reached & settled] == Effort.of(None).draws / 4)
    assert np.any(record["needed"][reached & ~settled] > Effort.of(None).draws / 4)


@pytest.mark.parametrize("model", [{"method": "all-comers"}, {"cutoffs": {"a": 0, "b": 0}}])
def test_cells_count_as_their_patients_do(model):
    layout, rng = layout_of(fkjax.Model(**model)), np.random.default_rng(0)
    a, b = rng.integers(2, size=(2, 40))
    rows = np.array([np.ones(40), a, b, a * b], np.float32)[: len(layout.effect_columns)]
    rows[1:, 0] = np.nan  # a missing biomarker
    coef = rng.normal(0.3, 1, (256, len(rows))).astype(np.float32)
    for distinct, sign in ((None, 1), (128, 1), (None, -1)):
        benefit = Benefit(layout, None, coef, distinct)
        assert benefit.has_cells
        right = np.mean(coef[:distinct] @ (sign * rows) > 0.2, axis=0)
        found = jax.jit(Benefit.probability)(benefit, sign * rows, 0.2)
        np.testing.assert_array_equal(found, right)


def test_thresholds_that_are_compared_at_once_keep_their_places():
    texts = "b >= 0.5", "a > 0", "a >= -1", "a >= 1", "b >= 0.5 and a >= 1", "b >= 2"
    formulas = Formulas(tuple(Formula(text, ("a", "b")) for text in texts))
    assert sum(each.threshold is not None for each in formulas.each) == 3
    a, b = x = np.random.default_rng(0).integers(-4, 5, (2, 60)) / 2
    right = a == a, b >= 0.5, a > 0, a >= -1, a >= 1, (b >= 0.5) & (a >= 1), b >= 2
    np.testing.assert_array_equal(jax.jit(formulas.held)(x.T), right)


def test_bits_sort_as_numbers_do(x64):
    values = stats.cauchy.rvs(size=(3, 50), random_state=0) ** 9
    values[0, :6] = 0.0, -0.0, np.inf, -np.inf, 1e-300, -1e-300
    np.testing.assert_array_equal(jax.jit(ascending)(values), np.sort(values))


def test_few_outside_patients_are_as_even_as_ten_thousand_random_ones():
    world = World(fkjax.load_study("osa"))
    few = world.own("fk")[: world.scored("fk")]
    assert len(few) < len(world.outside) == world.scored("cutoff")
    # Each corner's share, against the truncated t laws that the study states.
    laws = (stats.t(5, 15, 50), 0, 265), (stats.t(5, 8, 3), 2, 20)
    ranks = [
        (law.cdf(own) - law.cdf(low)) / (law.cdf(high) - law.cdf(low))
        for own, (law, low, high) in zip(few.T, laws, strict=True)
    ]
    cuts = np.random.default_rng(0).random((2, 200, 1))
    shares, right = np.mean((ranks[0] < cuts[0]) & (ranks[1] < cuts[1]), 1), cuts.prod(0).ravel()
    assert np.mean((shares - right) ** 2) < np.mean(right * (1 - right)) / 10_000

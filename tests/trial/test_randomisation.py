"""The test's p-values against every arrangement, listed here in plain NumPy."""

import itertools

import jax
import numpy as np
import pytest
from scipy import special

import fkjax
from fkjax.model.patients import pad_rows
from fkjax.model.spec import layout_of
from fkjax.trial.design import rules_at
from fkjax.trial.efficacy import permutation, sequential
from fkjax.trial.efficacy.arrangements import listed_test
from fkjax.trial.efficacy.dictionary import dictionary_of, features
from fkjax.trial.efficacy.permutation import Scored
from tests.examples import MODEL, Z, binomial_error

LAYOUT = layout_of(fkjax.Model(**MODEL))
N, OLD = 30, 16


def evidence(seed, ties=False):
    rng = np.random.default_rng(seed)
    x = np.column_stack([rng.random(N), rng.integers(2, size=N)])
    arm, new = rng.integers(2, size=N).astype(float), rng.permutation(N) >= OLD
    scores = rng.choice([-0.3, 0.7], N) if ties else rng.normal(size=N) + arm * x[:, 0]
    return Scored(
        x, arm, np.ones(N, bool), new, rng.integers(2, size=N), scores * ~new, scores * new
    )


def subgroups(x):
    """With their weights."""
    cuts = np.sort(x[:, 0])[(np.arange(1, 8) * N - 1) // 8]
    above, levels = [x[:, 0] > cut for cut in cuts], [x[:, 1] == 0, x[:, 1] == 1]
    windows = [a & ~b for a, b in itertools.combinations(above, 2)]
    quartiles = [side for each in above[1::2] for side in (each, ~each)]
    kinds = [
        (0.15, [np.ones(N, bool)]),
        (0.35, [*above, *np.logical_not(above), *levels]),
        (0.15, windows),
        (0.1, np.logical_not(windows)),
        (0.25, [a & b for a in quartiles for b in levels]),
    ]
    return [(weight / len(groups), group) for weight, groups in kinds for group in groups]


def listed_p(found):
    x, arm, _, new, stratum, past, fresh = (np.array(each) for each in found)
    share, new_share, choices = np.zeros(N), np.zeros(N), []
    for inside in (stratum == 0, stratum == 1):
        for scores, among in ((past, inside & ~new), (fresh, inside & new)):
            scores[among] -= scores[among].sum() / (among.sum() + 10)
        share[inside], new_share[inside] = arm[inside].mean(), arm[inside & new].mean()
        places = np.flatnonzero(inside & new)
        choices.append(itertools.combinations(places, int(arm[places].sum())))
    arms = [arm] + [np.isin(np.arange(N), a + b) for a, b in itertools.product(*choices)]
    parts = (arm - share) * past + (np.array(arms) - new_share) * fresh
    variances = share * (1 - share) * past**2 + new_share * (1 - new_share) * fresh**2
    weights, groups = zip(*subgroups(x), strict=True)
    z = [parts[:, g].sum(axis=1) / np.sqrt(variances[g].sum() or 1) for g in groups]
    statistics = special.logsumexp(3 * np.array(z), axis=0, b=np.array(weights)[:, None])
    return np.mean(statistics[1:] >= statistics[0] - 1e-9)


@pytest.mark.parametrize(("seed", "ties"), [(0, False), (1, False), (2, True), (3, True)])
def test_p_values_are_those_of_all_arrangements(x64, seed, ties):
    found, right = evidence(seed, ties), listed_p(evidence(seed, ties))
    padded = Scored(*(pad_rows(each, 64) for each in found))
    stage = jax.jit(permutation.stage_of)(LAYOUT, padded)
    assert listed_test(stage).p_value == pytest.approx(right, abs=1e-12)
    sampled = jax.jit(permutation.p_value, static_argnums=4)
    p, drawn = sampled(jax.random.key(seed), stage, 100, 100, np.float32)
    assert abs(p - right) < Z * binomial_error(right, drawn) + 1 / drawn


@pytest.mark.parametrize(("most", "needed"), [(4, 0.0), (10, 0.004)])
def test_sequential_p_values_are_valid_far_in_the_tail(x64, most, needed):
    """With blocks that stand in for the draws, the exact p-value can be uniform."""

    class Uniform:
        def __init__(self, p):
            self.draw = lambda key, dtype: jax.random.uniform(key, (permutation.BLOCK,))
            self.exceeds = lambda u: u < p

    trials, top = 20_000, 0.025  # exact p-values above this never give one below 0.01

    def one(key):
        stage = Uniform(top * jax.random.uniform(jax.random.fold_in(key, 99)))
        return permutation.p_value(key, stage, 1, most, float, needed)[0]

    found = jax.jit(lambda keys: jax.lax.map(one, keys))(
        jax.random.split(jax.random.key(0), trials)
    )
    for level in [needed] if needed else (2 / 4097, 10 / 4097, 40 / 4000):
        assert abs(np.mean(found <= level) - level / top) < Z * binomial_error(level / top, trials)


def test_a_stage_without_evidence_never_helps(x64):
    rules = rules_at(fkjax.Design(looks=[100, 110], test="randomisation"), 1)
    z = sequential.combine(rules, 1.6, 1.0)
    assert -np.inf < z < 1.6 * np.sqrt(100 / 110) < rules.boundary
    needed = sequential.needed_p(rules, 1.6)
    assert sequential.combine(rules, 1.6, needed) == pytest.approx(rules.boundary)


def test_a_cutoff_model_has_its_own_cells(x64):
    layout = layout_of(fkjax.Model(cutoffs={"a": 1, "b": 2, "c": 3}))
    x = np.array(list(itertools.product([0, 9], repeat=3)), float)
    groups = dictionary_of(layout).sums @ np.array(features(layout, x, np.ones(8, bool)), float)
    assert len(np.unique(groups, axis=0)) == len(groups) == 27
    assert sorted(groups[groups.sum(axis=1) == 1].argmax(axis=1)) == list(range(8))

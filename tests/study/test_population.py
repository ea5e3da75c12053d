import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fkjax
from fkjax import FkjaxWarning, InputError
from fkjax.study.world import World
from tests.examples import STUDY, Z, binomial_error


def world_of(population, effect="0"):
    methods, scenarios = {"all": {"method": "all-comers"}}, {"only": {"effect": effect}}
    parts = {"outcome": {"sd": 1}, "scenarios": scenarios, "methods": methods, "data": {}}
    return World(STUDY.replace(population=population, **parts))


def test_distributions_and_truncation():
    laws = [
        (
            {"distribution": "normal", "mean": 2, "sd": 3, "lower": 0},
            stats.truncnorm(-2 / 3, 99, 2, 3),
        ),
        ({"distribution": "student-t", "df": 4, "location": 1, "scale": 2}, stats.t(4, 1, 2)),
        ({"distribution": "lognormal", "meanlog": 1, "sdlog": 0.5}, stats.gibrat()),
        ({"distribution": "uniform", "lower": 2, "upper": 7}, stats.uniform(2, 5)),
        ({"distribution": "exponential", "mean": 4, "upper": 8}, stats.truncexpon(2, scale=4)),
        ({"distribution": "gamma", "shape": 3, "scale": 2}, stats.chi2(6)),
        ({"distribution": "beta", "a": 3, "b": 1}, stats.powerlaw(3)),
    ]
    x = world_of({"biomarkers": {f"x{i}": law for i, (law, _) in enumerate(laws)}}).outside.copy()
    x[:, 2] = (x[:, 2] / np.e) ** 2
    for column, (_, law) in zip(x.T, laws, strict=True):
        assert stats.kstest(column, law.cdf).statistic < 0.002  # of a Sobol sample of 10,000


def test_correlations_and_binary_biomarkers():
    normal = {"distribution": "normal", "mean": 0, "sd": 1}
    biomarkers = {"a": normal, "b": normal, "c": {"distribution": "bernoulli", "probability": 0.2}}
    pairs = [("b", "a", -0.6), ("a", "c", 0.5)]
    a, b, c = world_of({"biomarkers": biomarkers, "correlations": pairs}).outside.T
    assert np.corrcoef(a, b)[0, 1] == pytest.approx(-0.6, abs=0.01)
    assert c.mean() == pytest.approx(0.2, abs=0.005)
    assert a[c == 1].mean() == pytest.approx(
        0.5 * stats.norm.pdf(stats.norm.ppf(0.8)) / 0.2, abs=0.02
    )


def test_a_pilot_cohort_is_resampled_by_whole_rows(tmp_path):
    pilot = pd.DataFrame({"u": np.arange(41.0), "sex": ["F", "M"] * 20 + [None]})
    pilot.to_csv(tmp_path / "pilot.csv", index=False)
    settings = {"data": tmp_path / "pilot.csv", "continuous": ["u"], "binary": ["sex"]}
    with pytest.warns(FkjaxWarning) as caught:
        world = world_of({"pilot": settings}, effect="cdf(u) > 0.75")
    assert "1 rows without a value" in " ".join(str(each.message) for each in caught)
    u, sex = world.outside.T
    assert set(u) == set(range(40))
    assert np.array_equal(sex, u % 2)
    assert np.array_equal(world.known("only").effect, u >= 30)


@pytest.mark.parametrize(
    ("scenario", "share", "mean", "predictive"),
    [
        ("2", 0.174, 5.00, {"hb", "dhr"}),
        ("3", 0.513, 5.00, {"hb"}),
        ("4", 0.583, 5.04, {"hb"}),
        ("5", 0.724, 5.11, {"hb"}),
        ("6", 0.525, 5.00, {"dhr"}),
        ("7", 0.121, 7.50, {"dhr"}),
        ("8", 0.450, 5.26, {"dhr"}),
    ],
)
def test_the_osa_scenarios_are_the_papers(osa, scenario, share, mean, predictive):
    effect = osa.known(scenario).effect
    assert np.mean(effect > 0) == pytest.approx(share, abs=binomial_error(share, len(effect)))
    assert effect[effect > 0].mean() == pytest.approx(mean, abs=0.015)
    assert osa.predictive(scenario) == predictive
    assert not osa.is_null(scenario, "fk")


@pytest.fixture(scope="module")
def osa():
    return World(fkjax.load_study("osa"))


def test_functions_serve_as_scenarios():
    world = world_of(STUDY.population, lambda patient: jnp.where(patient["z"], patient["x"], 0))
    effect = world.known("only").effect
    assert effect.mean() == pytest.approx(0.2, abs=Z * effect.std() / 100)
    assert world.predictive("only") == {"x", "z"}


@pytest.mark.parametrize(
    ("effect", "message"),
    [
        ("log(x - 0.5)", "undefined or infinite at x = "),
        (lambda patient: 1 if patient["x"] > 0 else 0, "jax.numpy"),
        (lambda patient: patient["age"], "KeyError"),
    ],
)
def test_scenarios_that_cannot_be_computed(effect, message):
    with pytest.raises(InputError, match=message):
        world_of(STUDY.population, effect).check()


def test_a_beta_is_stretched_by_limits_beyond_its_own_and_truncated_by_those_within():
    beta = {"distribution": "beta", "a": 3, "b": 1}
    limits = [{"lower": 0, "upper": 100}, {"upper": 100}, {"lower": -5, "upper": 5}, {"upper": 0.5}]
    x = world_of({"biomarkers": {f"x{i}": beta | each for i, each in enumerate(limits)}}).outside
    for column, ends in zip(x.T, [(0, 100), (0, 100), (-5, 10), (0, 0.5)], strict=True):
        assert stats.kstest(column, stats.powerlaw(3, *ends).cdf).statistic < 0.002


def test_point_masses_and_rounding():
    uniform = {"distribution": "uniform", "lower": 20, "upper": 100}
    biomarkers = {
        "below": uniform | {"point_mass": {"at": 0, "probability": 1 / 3}},
        "amid": uniform | {"point_mass": {"at": 42, "probability": 0.2}, "rounding": 5},
        "score": {"distribution": "beta", "a": 0.6, "b": 1.2, "upper": 99, "rounding": 5}
        | {"point_mass": {"at": 0, "probability": 1 / 3}},
        "tenths": {"distribution": "uniform", "lower": 0, "upper": 1, "rounding": 0.1},
    }
    world = world_of({"biomarkers": biomarkers}, "cdf(below)")
    below, amid, score, tenths = world.outside.T
    assert (np.mean(score == 0), score.max()) == pytest.approx((1 / 3, 95), abs=0.002)
    assert np.mean(below == 0) == pytest.approx(1 / 3, abs=0.002)
    assert stats.kstest(below[below > 0], stats.uniform(20, 80).cdf).statistic < 0.003
    assert below[below > 0].min() >= 20
    assert world.known("only").effect[below == 0] == pytest.approx(1 / 3, abs=0.002)
    assert set(amid) == {42, *range(20, 101, 5)}
    assert [np.mean(amid == x) for x in (42, 40, 100)] == pytest.approx(
        [0.2, 0.05, 0.025], abs=0.002
    )
    assert set(tenths) == {k / 10 for k in range(11)}
    with pytest.raises(InputError, match="one value only"):
        world_of({"biomarkers": {"x": uniform | {"rounding": 1000}}})
    with pytest.raises(InputError, match="takes probability"):
        fkjax.Biomarker(distribution="bernoulli", probability=0.5, rounding=1)

"""A menu's subgroups and boundaries, and the statistics of its test, against plain versions."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.duration.hazard_regression import PHReg

import fkjax
from fkjax import InputError
from fkjax.families.contrasts import LogRank, MeanDifference
from fkjax.model.basis import place_knots
from fkjax.model.formula import Formula
from fkjax.model.spec import layout_of
from fkjax.model.target import Patients
from fkjax.study.files import parse_study, study_text
from fkjax.study.world import World
from tests.engine import menus
from tests.examples import CERTIFIED, Z, binomial_error


def menu_of(method="bma", study=CERTIFIED, **design):
    return World(study.vary(method, **design)).test(method).menu


@pytest.mark.parametrize(
    ("study", "method", "right"),
    [(menus.two_subgroups(False), "cutoff", [3.157, 2.199]), (menus.pdl1(), "fk", [3.745, 2.444])],
)
def test_the_reference_boundaries(study, method, right):
    found = World(study).test(method).menu.boundaries
    np.testing.assert_allclose(found.T, np.broadcast_to(right, found.T.shape), atol=0.01)


def test_everyone_alone_has_the_usual_boundaries():
    found = menu_of("all", looks=[100, 200, 300], type1=0.025, spending="pocock").boundaries
    np.testing.assert_allclose(found[:, 0], [2.2794, 2.2949, 2.2959], atol=0.005)


def test_a_built_menu_spends_its_error_on_plain_normal_paths():
    world = World(CERTIFIED.vary("bma", subgroups=(), spending=[0.02, 0.02, 0.05]))
    menu, paths, rng = world.test("bma").menu, 100_000, np.random.default_rng(0)
    members = menu.members(world.model("bma"), {}, world.outside)
    cells, sizes = np.unique(members, axis=1, return_counts=True)
    loads = cells * np.sqrt(sizes) / np.sqrt(members.sum(axis=1))[:, None]
    total, crossed = 0, np.zeros(paths, bool)
    for look, spent in enumerate([0.02, 0.02, 0.05], start=1):
        total = total + rng.normal(size=(paths, len(sizes))) @ loads.T
        crossed |= np.any(total / look**0.5 > menu.boundaries[look - 1], axis=1)
        assert abs(crossed.mean() - spent) < Z * binomial_error(spent, paths)


@pytest.mark.slow
def test_each_name_is_a_formula_for_its_members(x64):
    world = World(CERTIFIED.vary("bma", subgroups=()))
    menu, x = world.test("bma").menu, world.outside[:500]
    members = menu.members(world.model("bma"), {}, x)
    assert {"everyone", "x >= 0.5", "z", "x < 0.5 and not z", "x >= 0.5 or z"} < {*menu.names}
    for name, own in zip(menu.names[1:], members[1:], strict=True):
        assert np.array_equal(Formula(name, world.names).at(x) == 1, own), name
    assert menu.shares.min() >= 0.05
    place = menu.names.index
    assert menu.inside[place("x >= 0.5"), place("x >= 0.5 and z")]
    assert not menu.inside[place("x >= 0.5"), [place("z"), place("everyone")]].any()
    assert len(menu_of(subgroups=menu.names[:60]).names) == 60


def test_kinds_weights_and_the_smallest_share(tmp_path):
    limited = menu_of(subgroups=(), subgroup_kinds={"x": "higher", "z": []}, min_prevalence=0.3)
    assert all(name.startswith("x >= ") for name in limited.names[1:])
    assert 0.3 <= limited.shares.min() < 0.4
    study = CERTIFIED.vary("bma", subgroups={"z": 1, "everyone": 3})
    weighted = menu_of(study=parse_study(study_text(study), tmp_path / "study.toml"))
    assert (weighted.names, weighted.weights.tolist()) == (("everyone", "z"), [0.75, 0.25])
    tails = stats.norm.sf(weighted.boundaries[-1])
    assert tails[0] / tails[1] == pytest.approx(3, rel=0.01)


@pytest.mark.slow
def test_many_biomarkers_get_coarser_cuts():
    names = [f"x{k}" for k in range(12)]
    study = CERTIFIED.replace(
        population={"biomarkers": dict.fromkeys(names, CERTIFIED.population.biomarkers["x"])},
        outcome={"sd": 1},
        design={"looks": [100], "test": "subgroups"},
        scenarios={"null": {"effect": "0"}},
        methods={"bma": {"splines": names}},
        data={},
    )
    assert 200 < len(menu_of(study=study).names) <= 1000


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"subgroups": ["x > 2"]}, "'x > 2' is empty"),
        ({"subgroups": ["x > 0.5", "0.5 < x"]}, "the same patients as 'x > 0.5'"),
        ({"subgroups": ["x > -1"]}, "the same patients as 'everyone'"),
        ({"subgroups": ["everyone", "everyone"]}, "the same patients as 'everyone'"),
        ({"subgroups": ["x > 0.99"]}, "only 1.0% of the patients"),
        ({"subgroups": ["arm == 1"]}, "names 'arm'"),
        ({"subgroups": ["x > 0.5 and y > 0"]}, "names 'y'"),
        ({"subgroups": ["cdf(x) > 0.5"]}, "uses cdf"),
        ({"subgroups": ["x - 0.5"]}, "true or false"),
        ({"subgroups": ["xx > 0.5"]}, "Did you mean 'x'"),
        ({"subgroups": ["z"], "prognostic_only": ["z"]}, "among the model's predictive"),
        ({"subgroups": [f"x > {k / 200}" for k in range(1, 102)]}, "at most 100 subgroups"),
        ({"subgroups": {"z": 0}}, "a table of their weights"),
        ({"subgroups": [0.5]}, "formulas in quotes"),
        ({"subgroup_kinds": ["higher"]}, "needs no subgroups"),
        ({"subgroups": (), "subgroup_kinds": ["hihger"]}, "Did you mean 'higher'"),
        ({"subgroups": (), "subgroup_kinds": {"w": "higher"}}, "biomarker in subgroup_kinds"),
        ({"test": "randomisation", "subgroups": ["z"]}, 'needs test = "subgroups"'),
    ],
)
def test_bad_menus(design, message):
    with pytest.raises(InputError, match=message):
        menu_of(**design)


def patients(outcome, arm, used=True, event=None, stratum=None):
    used = np.broadcast_to(used, len(arm))
    return Patients(np.zeros((len(arm), 0)), 1.0 * arm, outcome, used, event, stratum)


def test_a_stage_of_means_is_welchs_test_and_its_bound_nearly_students(x64):
    rng, layout = np.random.default_rng(0), layout_of(fkjax.Model(method="all-comers"))
    arm, new, inside = rng.random((3, 400)) < [[0.3], [0.5], [0.5]]
    y = rng.normal(2 * arm, 1 + 2 * arm)
    now, before = patients(y, arm), patients(y, arm, ~new)
    fit = layout, place_knots(layout, now.x, now.used), 0.0
    stage = MeanDifference().of_stage(np.array([inside, np.arange(400) < 6]), now, before, 1.0, fit)
    right = stats.ttest_ind(y[new & inside & arm], y[new & inside & ~arm], equal_var=False)
    assert stage[0, 0] * stage[0, 1] == pytest.approx(right.statistic)
    assert 1 / stage[0, 2] == pytest.approx(right.df)
    assert not stage[1].any()
    symmetric, boundaries = stage.at[:, 3].set(0)[None], np.full(2, stats.norm.isf(0.005))
    bound = MeanDifference().combine(symmetric, np.ones(1), boundaries, 0.0)[1]
    assert bound[0] == pytest.approx(right.confidence_interval(0.99).low, rel=0.005)


def test_a_stage_of_times_is_the_subgroups_own_score_test(x64):
    rng = np.random.default_rng(0)
    arm, inside, stratum, event = rng.random((4, 600)) < [[0.5], [0.5], [0.5], [0.8]]
    time = rng.exponential(np.exp(np.where(inside, 0.7, -2) * arm + stratum))
    now = patients(time, arm, event=event, stratum=1 * stratum)
    stage = jax.jit(LogRank().of_stage)(inside[None], now, now.unseen, -1.0, ())
    z, bound = LogRank().combine(stage[None], np.ones(1), np.array([2.0]), 0.0)
    own = pd.DataFrame({"t": time, "arm": 1.0 * arm, "e": event, "s": stratum})[inside]
    cox = PHReg(own["t"], own[["arm"]], status=own["e"], strata=own["s"])

    def score(benefit):
        at = np.array([-float(benefit)])
        return (-cox.score(at) / np.sqrt(-cox.hessian(at))).item()

    assert z[0] == pytest.approx(score(0), rel=0.02)  # which the allowance for skew may take off
    assert score(bound[0]) == pytest.approx(2, abs=0.05)

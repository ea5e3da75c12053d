"""A menu's subgroups and boundaries, against plain versions."""

import numpy as np
import pytest
from scipy import stats

from fkjax import InputError
from fkjax.model.formula import Formula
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


def test_patients_overlap_by_the_variance_of_their_scores():
    """Four fifths of the variance lie in `s`, but only two fifths of the patients."""
    study = menus.two_subgroups(False).vary("cutoff", looks=[400])
    uneven = study.replace(outcome={"sd": "1 + (sqrt(6) - 1) * s"})
    world = World(
        uneven.replace(scenarios={"even": {"effect": "0", "sd": 1}, "own": {"effect": "1"}})
    )

    def error(test, share):
        law = stats.multivariate_normal(cov=[[1, share**0.5], [share**0.5, 1]])
        return 1 - law.cdf(test.menu.boundaries[0])

    assert error(world.test("cutoff"), 0.8) == pytest.approx(0.025, abs=3e-4)
    assert error(world.test("cutoff"), 0.4) > 0.028
    assert error(world.test_in("even", "cutoff"), 0.4) == pytest.approx(0.025, abs=3e-4)
    assert world.test_in("own", "cutoff") is world.test("cutoff")


def test_everyone_alone_has_the_usual_boundaries():
    found = menu_of("all", looks=[100, 200, 300], type1=0.025, spending="pocock").boundaries
    np.testing.assert_allclose(found[:, 0], [2.2794, 2.2949, 2.2959], atol=0.005)


def test_a_built_menu_spends_its_error_on_plain_normal_paths():
    world = World(CERTIFIED.vary("bma", subgroups=(), spending=[0.02, 0.02, 0.05]))
    menu, paths, rng = world.test("bma").menu, 100_000, np.random.default_rng(0)
    members = world.test("bma").members(world.outside)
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
    members = world.test("bma").members(x)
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

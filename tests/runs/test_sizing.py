"""Sizes by normal theory and by search, against the textbook's."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fkjax
from fkjax.runs import contest
from fkjax.runs.normal_theory import boundary_benefits, starting_size
from fkjax.runs.search import varied
from fkjax.study.files import study_text
from fkjax.study.spec import design_of
from fkjax.study.world import World
from tests.engine import planning
from tests.examples import BINARY, RANDOMISED, SURVIVAL, Z

pytestmark = pytest.mark.filterwarnings("ignore::fkjax.FkjaxWarning")

ALL = {"all": {"method": "all-comers", "design": {"looks": [100], "type1": 0.025}}}
SQUARE = (stats.norm.isf(0.025) + stats.norm.ppf(0.9)) ** 2


@pytest.mark.parametrize(
    ("study", "scenario", "right"),
    [
        (RANDOMISED, {"effect": "0.3", "baseline": "0"}, 4 * SQUARE / 0.3**2),
        (RANDOMISED, {"effect": "0.3", "baseline": "2 * z"}, 4 * SQUARE * 1.96 / 0.3**2),
        (
            BINARY,
            {"effect": "logit(0.45) - logit(0.3)", "baseline": "logit(0.3)"},
            4 * SQUARE * 0.375 * 0.625 / 0.15**2,
        ),
        (SURVIVAL, {"effect": "log(0.7)"}, 4 * SQUARE / np.log(0.7) ** 2),
    ],
    ids=["means", "an ignored baseline", "risks", "Schoenfeld"],
)
def test_the_size_to_start_from(study, scenario, right):
    world = World(study.replace(scenarios={"one": scenario}, methods=ALL))
    assert starting_size(world, "all", ["one"], 0.9).size == pytest.approx(right, rel=0.005)


def test_a_drawn_effect_needs_more_than_its_mean_would_and_a_margin_keeps_its_scale():
    drawn = {
        "effect": "d",
        "baseline": "0",
        "parameters": {"d": {"distribution": "normal", "mean": 0.3, "sd": 0.15}},
    }
    size = starting_size(
        World(RANDOMISED.replace(scenarios={"one": drawn}, methods=ALL)), "all", ["one"], 0.8
    ).size
    assurance = stats.norm.cdf((0.15 * size**0.5 - 1.96) / (1 + 0.15**2 * size / 4) ** 0.5)
    assert assurance == pytest.approx(0.8, abs=Z * 0.3 / 200**0.5)
    risks = BINARY.replace(outcome={"family": "binary"}, methods=ALL).vary("all", test="posterior")
    one, other = (
        boundary_benefits(World(risks.vary("all", efficacy_margin=m)), "all") for m in (0, 0.2)
    )
    assert (other - one).item() == pytest.approx(stats.logistic.cdf(0.2) - 0.5)


def test_boundaries_as_effects(command):
    found = boundary_benefits(World(planning.textbook("randomisation")), "all").ravel()
    np.testing.assert_allclose(
        found, [2.9626 * (4 / 150) ** 0.5, 1.9686 * (4 / 300) ** 0.5], rtol=1e-4
    )
    command("init", "--family", "survival")
    output = command("check", "study.toml", "--no-timing")[1]
    assert f"1.960            {np.exp(-1.96 * (4 / 330) ** 0.5):.3f}" in output
    assert "The events to start from" in output


def test_a_size_is_found_with_no_grid_and_confirmed(tmp_path, command):
    study = RANDOMISED.replace(
        scenarios={n: RANDOMISED.scenarios[n] for n in ("null", "flat", "step")}
    )
    options = {"method": "all", "power": 0.7, "trials": 64, "workers": 1, "out": tmp_path}
    found = fkjax.search(study, scenarios=["flat"], **options)
    size, fresh = design_of(found.smallest, "all").looks[0], found.confirmation.iloc[-1]
    power = stats.nct.sf(stats.t.isf(0.05, size - 2), size - 2, 0.3 * (size / 4) ** 0.5)
    assert abs(power - 0.7) < Z * (0.21 / (8 * 64)) ** 0.5
    assert abs(fresh["power"] - power) < Z * fresh["power_se"]
    assert found.table["trials"].sum() <= 5 * fresh["trials"] == 5 * 256
    assert fkjax.load_study(tmp_path / "study.toml") == found.smallest
    assert (found.smallest.sizing.patients, found.smallest.sizing.power) == (size, found.power)
    assert len({path.parent.parent for path in tmp_path.glob("*/batches/*")}) == len(found.table)
    (tmp_path / "plan.toml").write_text(study_text(study), "utf-8")
    flags = "--method", "all", "--power", 0.7, "--trials", 64, "--workers", 1, "--out", tmp_path
    assert repr(found) in command("search", "plan.toml", "--scenario", "flat", *flags)[1]
    with pytest.raises(fkjax.InputError, match="no one benefits in these scenarios"):
        fkjax.search(study, scenarios=["null"], **options)
    with pytest.raises(fkjax.InputError, match="give the power to reach"):
        fkjax.search(study, method="all")


def tried_sizes(power_at, start, rng):
    rows = []
    sizes = contest.sizes_to_try(start, (20, 8 * start), 0.9, lambda: pd.DataFrame(rows))
    for times, size in zip((*contest.ROUNDS, 4), sizes, strict=False):
        share = rng.binomial(trials := 500 * times, power_at(size)) / trials
        error = (share * (1 - share) / trials) ** 0.5
        rows.append({"sample_size": size, "trials": trials, "power": share, "power_se": error})
    return [row["sample_size"] for row in rows]


@pytest.mark.parametrize("start", [100, 450, 3000])
def test_the_sizes_close_in_from_a_poor_start(start):
    def power_at(size):
        return 0.97 * stats.norm.cdf(0.16 * size**0.5 - 2.3)

    rng = np.random.default_rng(0)
    powers = power_at(np.array([tried_sizes(power_at, start, rng)[-1] for _ in range(40)]))
    assert np.sqrt(np.mean((powers - 0.9) ** 2)) < 1.5 * (0.09 / 2000) ** 0.5


def test_a_power_that_is_out_of_reach_ends_the_search():
    assert tried_sizes(lambda size: 0.6, 100, np.random.default_rng(0))[-1] == 800


def test_only_the_designs_that_could_change_the_winner_contend():
    table = pd.DataFrame(
        [
            (300, 0.7, 250),
            (400, 0.89, 330),
            (500, 0.95, 400),
            (500, 0.95, 403),
            (500, 0.96, 450),
            (600, 0.9, 500),
        ],
        columns=["sample_size", "power", "expected_n"],
    ).assign(power_se=0.013, expected_n_se=3)
    assert contest.contenders(table, 0.9) == [1, 2, 3]
    assert contest.contenders(table.drop([1, 3]), 0.9) == []


def test_a_grid_spends_its_trials_on_the_close_and_confirms_on_a_fresh_seed(tmp_path):
    study = RANDOMISED.replace(scenarios={"flat": RANDOMISED.scenarios["flat"]})
    options = {"method": "all", "power": 0.7, "trials": 64, "workers": 1, "out": tmp_path}
    found = fkjax.search(study, grid={"sample_size": [40, 210, 500]}, **options)  # 0.24, 0.70, 0.96
    assert found.table["trials"][0] == found.table["trials"][2] == 64 < found.table["trials"][1]
    winner = found.confirmation.index[-1]
    assert found.smallest == found.studies[winner]
    seeds = {
        fkjax.runs.store.Store(path.parent).header["seed"] for path in tmp_path.glob("*/run.json")
    }
    assert len(seeds) == 2
    assert f"On 256 fresh trials of each scenario, design {winner}" in repr(found)


def test_a_size_moves_the_limits_of_reestimation_too():
    design = design_of(
        varied(planning.reestimating("subgroups"), "all", {"sample_size": 1200}), "all"
    )
    assert (design.looks, design.reestimation.between) == ((300, 600), (300, 900))

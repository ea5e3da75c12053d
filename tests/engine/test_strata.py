"""Categorical biomarkers, and permuted blocks within strata."""

import numpy as np
import pytest

import fkjax
from fkjax import InputError
from fkjax.study.files import study_text
from fkjax.study.world import World
from tests.examples import Z, binomial_error, simulate

SHARES = {"east": 0.5, "north": 0.3, "west": 0.2}
SITE = {"distribution": "categorical", "levels": list(SHARES), "probabilities": [0.5, 0.3, 0.2]}
STUDY = fkjax.Study(
    population={
        "biomarkers": {"site": SITE, "z": {"distribution": "bernoulli", "probability": 0.4}}
    },
    outcome={"sd": 1, "baseline": "3 * (site == 'north') + z"},
    design={
        "looks": [150, 300],
        "block_size": 4,
        "strata": ["site", "z"],
        "test": "randomisation",
        "futility": 1,
    },
    scenarios={"null": {"effect": "0"}, "west": {"effect": '1.2 * (site == "west") - 0.3'}},
    methods={"bma": {"factors": ["site"]}},
)


def test_levels_have_their_probabilities(tmp_path):
    (tmp_path / "study.toml").write_text(study_text(STUDY))
    world = World(fkjax.load_study(tmp_path / "study.toml"))
    shares = np.bincount(world.outside[:, 0].astype(int)) / len(world.outside)
    assert shares == pytest.approx(list(SHARES.values()), abs=0.001)
    assert np.mean(world.known("west").effect > 0) == shares[2]


@pytest.mark.filterwarnings("ignore::fkjax.FkjaxWarning")
@pytest.mark.slow
def test_blocks_balance_each_stratum_and_the_test_keeps_its_level():
    run = simulate(STUDY, trials=256, draws=200)
    null, west = run.summary.itertuples()
    assert abs(null.power - 0.05) < Z * binomial_error(0.05, 256)
    assert west.power > 0.05 + Z * binomial_error(0.05, 256)
    assert west.accuracy > 0.8 + Z * west.accuracy_se  # which recommending no one would score
    trial = fkjax.replay(run, scenario="null", method="bma", trial=0)
    first, last = trial.data(1), trial.data(2)
    assert last[:150].equals(first)
    for _, stratum in last.groupby(["site", "z"]):
        blocks = stratum["treatment"].to_numpy()[: len(stratum) // 4 * 4].reshape(-1, 4)
        assert (blocks.sum(axis=1) == 2).all()
    assert len(set(map(tuple, blocks))) > 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"scenarios": {"a": {"effect": "site == 2"}}}, "compare a factor with a level"),
        ({"scenarios": {"a": {"effect": "site == 'wets'"}}}, "Did you mean 'west'"),
        ({"scenarios": {"a": {"effect": "z == 'west'"}}}, "'z' is not a factor"),
        ({"methods": {"a": {"splines": ["site"]}}}, "List it in factors"),
        ({"design": {"looks": [100], "strata": "site"}}, "strata need a block_size"),
        ({"design": {"looks": [100], "strata": "sit", "block_size": 2}}, "Did you mean 'site'"),
        ({"population": {"biomarkers": {"site": SITE | {"probabilities": [0.5] * 3}}}}, "add up"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(InputError, match=message):
        STUDY.replace(**change)


@pytest.mark.filterwarnings("ignore::fkjax.FkjaxWarning")
@pytest.mark.slow
def test_an_export_has_the_columns_of_the_studys_strata():
    study = STUDY.replace(data={"strata": ["centre", "Z"]})
    run = simulate(study, scenarios="null", trials=1, draws=200)
    trial = fkjax.replay(run, scenario="null", method="bma", trial=0)
    data = trial.data(1)
    assert list(data) == ["site", "z", "treatment", "outcome", "centre"]
    assert data.groupby(["site", "z"])["centre"].nunique().tolist() == [1] * 6
    assert data["centre"].nunique() == 6
    p = fkjax.interim(study, data, method="bma", look=1).p_value
    assert abs(trial.looks["p_value"][1] - p) < Z * binomial_error(p, 1024) + 2 / 1024


@pytest.mark.slow
def test_a_replays_posterior_has_the_simulators_model():
    study = STUDY.replace(
        outcome={"sd": 1, "baseline": "5 * z"},
        design={"looks": [200], "block_size": 2, "strata": ["z"], "test": "posterior"},
        scenarios={"some": {"effect": "0.3"}},
        methods={"plain": {"method": "all-comers"}, "by-z": {"binaries": ["z"]}},
        data={"columns": {"z": "SEX"}, "levels": {"z": ["F", "M"]}, "id": "id", "join": "adsl.csv"},
    )
    run = simulate(study, trials=1, draws=2000)
    plain, by_z = (fkjax.replay(run, scenario="some", method=x, trial=0) for x in study.methods)
    data, found = plain.data(), plain.posterior(draws=2000).average_effect()
    # With the stratum in the model, the error would be under two fifths of this.
    error = np.sqrt(data.groupby("treatment")["outcome"].sem().pow(2).sum())
    assert found["sd"] == pytest.approx(error, rel=0.05)
    simulated = plain.looks["prob_efficacy"][1]
    assert abs(found["prob_benefit"] - simulated) < Z * binomial_error(simulated, 1000)
    posterior = by_z.posterior()
    assert np.allclose(posterior.effect(by_z.data())["mean"], posterior.effect()["mean"])

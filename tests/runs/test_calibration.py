import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fkjax
from fkjax import FkjaxWarning, InputError
from fkjax.runs.calibration import threshold_of, unstopped
from fkjax.runs.search import varied
from fkjax.study.spec import design_of
from tests.examples import RANDOMISED, STUDY, Z, binomial_error, simulate

pytestmark = pytest.mark.filterwarnings("ignore:The type I error")


@pytest.fixture(autouse=True)
def _few_hard_nulls(monkeypatch):
    monkeypatch.setattr("fkjax.runs.hard_nulls.TRIALS", 128)


def calibrate(study, method, **options):
    return fkjax.calibrate(study, method=method, workers=1, **options)


def only(*scenarios):
    return STUDY.replace(scenarios={name: STUDY.scenarios[name] for name in scenarios})


@pytest.mark.slow
def test_one_look_with_a_flat_prior_calibrates_to_the_textbook_threshold():
    result = calibrate(
        only("null").vary("all", predictive_scale=100), "all", type1=0.1, trials=3000
    )
    error = binomial_error(0.1, 3000)
    assert result.efficacy[0] == pytest.approx(0.9 + 1.645 * error, abs=Z * error)
    row = result.errors.iloc[0]
    exact = stats.binomtest(round(row["type1"] * 3000), 3000).proportion_ci()
    assert (row["lower"], row["upper"]) == pytest.approx(tuple(exact))


@pytest.mark.slow
def test_the_paths_give_the_errors_that_real_stopping_gives(tmp_path):
    study = STUDY.vary("cutoff", efficacy=[1, 0.99, 0.96])
    result = calibrate(study, "cutoff", trials=250, out=tmp_path)
    first, second, last = result.efficacy
    assert (first, (1 - last) / (1 - second)) == (1, pytest.approx(4, rel=0.01))

    chosen = threshold_of(result)
    assert list(chosen.errors["scenario"]) == ["null", "noisy null"]
    written = fkjax.load_study(tmp_path / "study.toml")
    assert written == result.study
    same_trials = {"methods": "cutoff", "scenarios": ["null", "noisy null"], "trials": 250}
    same_trials["draws"] = 1000  # as the paths have
    stopped = simulate(written, seed=chosen.seed, **same_trials).summary["power"]
    np.testing.assert_allclose(stopped, chosen.errors["type1"])
    assert stats.binom.cdf(round(250 * stopped.max()), 250, 0.05) <= 0.05

    lower = written.vary("cutoff", efficacy=[1, second - 1e-4, last - 4e-4])
    looser = simulate(lower, seed=chosen.seed, **same_trials).summary["power"]
    assert stats.binom.cdf(round(250 * looser.max()), 250, 0.05) > 0.05
    assert list(pd.read_csv(tmp_path / "summary.csv")["trials"]) == [250] * 5
    assert result.confirmation.seed not in (chosen.seed, 0)
    assert "Calibration" in (tmp_path / "report.html").read_text(encoding="utf-8")
    with pytest.raises(InputError, match="method differs"):
        calibrate(study, "all", trials=250, out=tmp_path)


@pytest.mark.parametrize(
    ("study", "options", "message"),
    [
        (only("step"), {}, "no null scenario"),
        (STUDY, {"trials": 40}, "at least 59"),
        (STUDY, {"type1": 5}, "type1"),
        (STUDY.vary("cutoff", efficacy=1), {}, "no look tests efficacy"),
    ],
)
def test_what_cannot_be_calibrated(study, options, message):
    with pytest.raises(InputError, match=message):
        calibrate(study, "cutoff", **options)


def test_a_target_that_no_threshold_reaches(monkeypatch):
    monkeypatch.setattr("fkjax.runs.calibration.null_scenarios", lambda *a: ["sharp"])
    with pytest.raises(InputError, match=r"'sharp', 100\.0% of trials"):
        calibrate(STUDY, "cutoff", trials=100)


def test_simulate_warns_of_an_error_above_the_target():
    with pytest.warns(FkjaxWarning, match="above the target of 0.05. Calibrate"):
        simulate(STUDY.vary("all", efficacy=0.7), methods="all", scenarios="null", trials=128)


@pytest.mark.slow
def test_search_finds_the_textbook_sample_size(tmp_path, compilations):
    study = only("null", "flat").vary("all", predictive_scale=100)
    options = {"method": "all", "power": 0.62, "trials": 500, "null_trials": 1000, "workers": 1}
    for draws in (None, 1000):  # the paths that calibrate a design take a fixed number
        simulate(study, methods="all", trials=1, draws=draws)
    compilations.clear()
    result = fkjax.search(study, grid={"sample_size": [500, 90, 330]}, out=tmp_path, **options)
    assert compilations == []
    for _, row in result.table.iterrows():
        shift = 0.3 * np.sqrt(row["sample_size"] / 4) - stats.norm.ppf(float(row["efficacy"]))
        assert abs(row["power"] - stats.norm.cdf(shift)) < Z * row["power_se"]
    assert design_of(result.smallest, "all").looks == (330,)
    assert fkjax.load_study(tmp_path / "study.toml") == result.smallest
    assert "at most 330 patients" in repr(result)
    with pytest.raises(InputError, match="Did you mean 'alpha'"):
        fkjax.search(study, grid={"alfa": [0.1]}, **options)


def test_a_threshold_is_found_as_if_predictive_power_never_stopped_a_trial():
    """Without a threshold that power is 0, and every trial would stop at its first look."""
    study = only("null").vary("cutoff", accrual_rate=10)
    designs = [
        design_of(unstopped(each, "cutoff"), "cutoff")
        for each in (study, study.vary("cutoff", futility_power=0.1))
    ]
    assert designs[0].model_dump() == designs[1].model_dump()
    with pytest.raises(InputError, match="cannot be calibrated"):
        unstopped(study.vary("cutoff", time_cost=0.01), "cutoff")


def test_a_grid_can_vary_the_kind_of_model():
    assert varied(STUDY, "bma", {"method": "fk"}).methods["bma"].method == "fk"


def test_a_threshold_that_fails_on_hard_nulls_says_where(tmp_path):
    """A tight prognostic prior leaves a strong baseline to the treatment's terms."""
    study = only("null").replace(outcome={"sd": 1}).vary("cutoff", prognostic_scale=0.02)
    result = calibrate(study, "cutoff", trials=128, out=tmp_path)
    assert not result.hard_nulls.set_index("scenario").loc["strong baseline", "holds"]
    for text in (repr(result), (tmp_path / "report.html").read_text(encoding="utf-8")):
        assert re.search("The threshold fails on harder nulls.*strong baseline", text)


@pytest.mark.slow
def test_a_randomisation_test_needs_no_threshold_and_no_null_trials(tmp_path):
    study = RANDOMISED.replace(scenarios=only("null", "flat").scenarios)
    result = calibrate(study, "all", trials=256, type1=0.1, out=tmp_path / "level")
    assert (result.efficacy, design_of(result.study, "all").type1) == ((), 0.1)
    assert "needs no calibration" in repr(result)
    assert abs(result.errors["type1"].item() - 0.1) < Z * binomial_error(0.1, 256)

    options = {"method": "all", "power": 0.62, "trials": 256, "workers": 1, "out": tmp_path / "s"}
    found = fkjax.search(study, grid={"sample_size": [90, 330]}, **options)
    assert design_of(found.smallest, "all").looks == (330,)
    assert len(list(options["out"].glob("*/batches/*"))) == 3  # each design's, and a fresh one


def test_the_level_is_part_of_a_randomised_runs_identity(tmp_path):
    cell = {"methods": "all", "scenarios": "null", "trials": 1, "out": tmp_path}
    simulate(RANDOMISED, **cell)
    with pytest.raises(InputError, match="type1 differs"):
        simulate(RANDOMISED.vary("all", type1=0.01), **cell)

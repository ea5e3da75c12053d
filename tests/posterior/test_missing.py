"""A fit is for all who were randomised, and says what that rests on."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import fkjax
from fkjax.analyses.posterior import fit_of
from tests.examples import DATA, TRIALS, fit, visits

pytestmark = pytest.mark.filterwarnings("ignore::fkjax.FkjaxWarning")

EARLIER = {"earlier": ["y0", "y1", "y2"], "lower_is_better": False}
MENU = {"subgroups": ["x > 0.4", "x > 0.7"]}
REFERENCES = {
    next(DATA.rglob("dropout.csv")): (
        {"id": "USUBJID", "where": {"AVISIT": "Week 12"}, "outcome": "CHG", "treatment": "TRT01P"}
        | {"treated": "Drug", "splines": ["BASE", "AGE"]},
        (-0.10, 0.64),
    ),
    TRIALS / "antidepressant.csv": (
        {"id": "PATIENT", "where": {"VISIT": 7}, "outcome": "CHANGE", "treatment": "THERAPY"}
        | {"treated": "DRUG", "splines": ["BASVAL"]},
        (-2.80, 1.11),
    ),
}


@pytest.mark.parametrize("path", REFERENCES, ids=lambda path: path.stem)
def test_the_average_effect_is_that_of_r_s_mmrm(path):
    if not path.exists():
        pytest.skip("the published trials are absent")
    options, (right, error) = REFERENCES[path]
    found = fkjax.fit(path, **options, lower_is_better=True).average_effect()
    assert found["mean"] == pytest.approx(right, abs=error / 4)
    assert found["sd"] == pytest.approx(error, rel=0.15)


@pytest.fixture(scope="module", params=["gaussian", "binary"])
def case(request):
    data = visits(effect=1.2)
    if request.param == "binary":
        data["y"] = (data["y"] > 1.5).where(data["y"].notna()) * 1.0
    return data, fit(data, **EARLIER, **MENU, family=request.param)


def test_the_forest_the_average_and_the_claim_agree(case):
    data, posterior = case
    row, outcomes = posterior.forest().loc["everyone"], posterior.outcomes()
    assert row["patients"] == posterior.n == len(data)
    assert outcomes["recorded"].equals(data["y"].astype(float))
    means = outcomes["analysed"].groupby(data["arm"]).mean()
    plain = np.diff(special.logit(means) if "events" in row else means).item()
    assert row["plain"] == pytest.approx(plain)
    # A conditional odds ratio is further from 1 than the plain one.
    assert row["model"] == pytest.approx(plain, rel=0.3 if "events" in row else 0.1)
    assert posterior.to_dict()["claim_estimate"] == pytest.approx(np.diff(means).item(), rel=0.2)


def test_the_claim_says_what_it_rests_on_and_keeps_that_when_saved(case, tmp_path):
    data, posterior = case
    found, lacking = posterior.to_dict(), data["y"].isna().groupby(data["arm"]).sum()
    assert found["missing"] == {"treated": lacking[1], "control": lacking[0]}
    assert found["earlier"] == ["y0", "y1", "y2"]
    for words in (f"missing for {lacking[1]} of", "leaving depends only on", "the tipping point"):
        assert words in posterior.summary()
    assert "or who is observed does" in posterior.summary()
    posterior.save(tmp_path)
    assert fkjax.load(tmp_path).to_dict() == found
    line = fkjax.plots.tipping(fkjax.load(tmp_path)).axes[0].lines[0]
    drawn = np.divide(line.get_data(), 100 if found["family"] == "binary" else 1)  # from points
    assert np.interp(found["tipping_point"], *drawn) == pytest.approx(0, abs=1e-4)
    assert posterior.to_arviz().log_likelihood.sizes["patient"] == data["y"].notna().sum()


@pytest.mark.parametrize("sign", [1, -1])
def test_shifting_the_data_by_hand_to_the_tipping_point_brings_the_bound_to_the_margin(sign):
    data = visits(effect=0.8)
    data[["y0", "y1", "y2", "y"]] *= sign
    options = EARLIER | MENU | {"lower_is_better": sign < 0}
    posterior = fit(data, **options)
    found, shifted = posterior.to_dict(), data["y"].isna() & (data["arm"] == 1)
    assert found["claim"] == "everyone"

    def certified(share):
        y = posterior.outcomes()["analysed"] - sign * share * found["tipping_point"] * shifted
        return fit(data.assign(y=y), **options).to_dict()["certified"]

    assert "everyone" in certified(0.98)
    assert "everyone" not in certified(1.02)


def test_the_noise_is_that_of_real_outcomes():
    """The completed ones vary more."""
    posterior = fit(visits(n=500, leaving=2), **EARLIER)
    assert posterior.outcomes()["analysed"].std() > 1.35  # against 1.15
    assert posterior.to_dict()["sigma"] == pytest.approx(1, abs=0.12)


def test_complete_data_give_what_they_gave():
    data = visits(effect=1, leaving=0)
    assert fit(data, **EARLIER).to_dict() == fit(data, lower_is_better=False).to_dict()


def test_the_randomisation_test_takes_what_was_seen():
    data = visits()
    assert fit(data, **EARLIER).p_value == fit(data.dropna(subset="y"), **EARLIER).p_value


def test_an_arm_that_has_lost_most_of_its_patients_has_no_claim():
    data = visits(effect=3, leaving=0)
    data.loc[(data["arm"] == 0) & (data["id"] % 3 > 0), "y"] = np.nan
    posterior = fit(data, **EARLIER, **MENU)
    assert (posterior.to_dict()["certified"], posterior.mean_p_value) == ([], None)
    assert "No method can stand in for more than half" in posterior.summary()


def test_strata_speak_for_their_missing_patients():
    """The treated leave the sites that do badly, which are too many to be in the model."""
    rng, data = np.random.default_rng(0), visits(n=500, leaving=0)
    data["site"], data["arm"] = data["id"] // 20, data["id"] % 2
    level = rng.normal(0, 2, 25)[data["site"]]
    whole = data["y"] + level
    data["y"] = whole.mask((data["arm"] == 1) & (rng.random(500) < special.expit(-2 - level)))
    found = fit_of(fit(data, strata="site")).data
    gaps = pd.DataFrame({"found": found.outcome, "seen": data["y"], "whole": whole})
    gaps = gaps.groupby(data["arm"]).mean().diff().iloc[1]
    assert gaps["seen"] - gaps["whole"] > 0.4
    assert gaps["found"] == pytest.approx(gaps["whole"], abs=0.12)

"""The table of the menu, the patients outside the claim, and the names of the estimates."""

from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import fkjax
from fkjax.data.record import Coding
from fkjax.families.family import family_named
from fkjax.monitoring.chronicle import interval_text
from fkjax.posterior.claim import Claim, Row
from fkjax.posterior.menu import outside_text
from tests.examples import CERTIFIED, fit, simulate, trial
from tests.runs.test_protocol import words

pytestmark = pytest.mark.filterwarnings("ignore::fkjax.FkjaxWarning")

DATA = trial(lambda x, z: 2.0 * (x > 0.7) - 0.5, n=900, sd=0.5)
PLAN = CERTIFIED.vary("bma", spending=[0, 0.04, 0.05])


def adjusted(rows):
    """The least-squares effect, and its standard error."""
    found = smf.ols("y ~ arm + x + z", rows).fit()
    return found.params["arm"], found.bse["arm"]


@pytest.mark.parametrize("sign", [1, -1])
def test_each_row_is_its_own_patients_comparison(sign, tmp_path):
    data = DATA[:300].assign(y=sign * DATA["y"])
    posterior = fit(data, subgroups=["x > 0.4", "x > 0.7"], lower_is_better=sign < 0)
    menu = posterior.menu()
    assert (menu["verdict"] == "certified").tolist() == (menu["bound"] > 0).tolist()
    assert menu.loc["x > 0.7", "bound"] == posterior.to_dict()["claim_bound"]
    for name, query in {"everyone": "x >= 0", "x > 0.7": "x > 0.7", "outside": "x <= 0.7"}.items():
        row, own = menu.loc[name], data.query(query)
        arms = own.groupby("arm")["y"]
        assert [row["control"], row["treated"]] == arms.size().tolist()
        assert [row["control_outcome"], row["treated_outcome"]] == pytest.approx([*arms.mean()])
        effect, error = adjusted(own)
        assert row["estimate"] == pytest.approx(sign * effect, abs=error)
    assert row["upper"] - row["bound"] == pytest.approx(2 * 1.96 * error, rel=0.25)

    text = posterior.summary()
    assert f"Nothing is certified for the other {len(own)} patients." in text
    assert "That suggests harm." in text
    assert (
        f"{sum(menu['bound'] > 0)} of the 3 subgroups that could be claimed are certified." in text
    )
    assert text.index("Direct estimate") < text.index("Appendix") < text.index("R-hat")
    posterior.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(fkjax.load(tmp_path / "fit.nc").menu(), menu)


def test_a_dropped_subgroup_is_not_judged_on_the_enriched_patients(tmp_path):
    options = {"method": "bma", "treated": 1}
    first = fkjax.interim(PLAN, DATA[:100], look=1, **options)
    data = pd.concat([DATA[:100], DATA[100:].query("x > 0.7")[:100]])
    menu = fkjax.interim(PLAN, data, look=2, previous=first, out=tmp_path, **options).menu()
    assert menu["verdict"].tolist()[:3] == [*["dropped at look 1"] * 2, "certified"]
    effect, error = adjusted(DATA[:100])
    assert abs(menu["estimate"].iloc[0] - effect) < error < abs(adjusted(data)[0] - effect) / 3
    assert menu["bound"][:2].isna().all()
    page = words(tmp_path / "report.html")
    assert "After look 1, enrolment was open only to patients with x > 0.7." in page
    assert page.index("Outside the claim") < page.index("Appendix") < page.index("R-hat")
    assert not any(x in words(tmp_path / "open-report.html") for x in ("Outside", "certified"))


def test_a_built_menu_shows_the_claim_among_its_rivals():
    posterior = fit(DATA[:300], certify=True, lower_is_better=False)
    menu, found = posterior.menu(), posterior.to_dict()
    assert [*menu.index[:2], menu.index[-1], len(menu)] == [
        "everyone",
        found["claim"],
        "outside",
        8,
    ]
    assert set(menu.index[menu["verdict"] == "certified"]) <= set(found["certified"])
    assert f"{len(found['certified'])} of the" in posterior.summary()


def test_those_outside_are_not_called_uncertified_if_they_are_a_certified_subgroup():
    # So little weight is on everyone that a part is claimed, although all gain.
    weights = {"everyone": 1e-9, "x > 0.1": 1e9, "x <= 0.1": 1e9}
    posterior = fit(trial(lambda x, z: 3.0, sd=0.5), subgroups=weights)
    assert posterior.to_dict()["claim"] == "x > 0.1"
    assert posterior.menu().loc["outside", "verdict"] == "certified"
    assert "Nothing is certified" not in posterior.summary()


@pytest.mark.parametrize(
    ("estimate", "reading"),
    [(0.1, "allows benefit or harm"), (-1.5, "leans toward harm"), (2.5, "suggests benefit")],
)
def test_those_outside_lean_only_beyond_a_standard_error(estimate, reading):
    row = Row("outside", 50, 50, 0.0, 0.0, estimate, estimate - 2, estimate + 2, "not certified")
    claim = Claim("x > 0.7", False, ["x > 0.7"], 3.0, 1.0, 0.025, menu=[row])
    assert f"That {reading}" in outside_text(claim, Coding("y", "arm"))


@pytest.mark.parametrize(
    ("family", "benefit", "text"),
    [
        ("gaussian", [0.7679, 4.061], "-4.07 to -0.767"),
        ("gaussian", [12345.0, None], "below -12300"),
        ("survival", [np.log(1 / 0.5501), np.log(1 / 0.2499)], "0.249 to 0.551"),
    ],
)
def test_a_repeated_interval_is_rounded_outward(family, benefit, text):
    coding = Coding("y", "arm", lower_is_better=True, family=family_named(family))
    assert interval_text(Mock(**{"fit.data.coding": coding}), benefit) == text


def test_a_fit_that_tested_nothing_has_no_menu():
    with pytest.raises(fkjax.InputError, match="certify=True"):
        fit(DATA[:300]).menu()


def test_a_simulation_opens_with_its_results(tmp_path):
    run = simulate(CERTIFIED, scenarios=["null", "step"], trials=128, out=tmp_path)
    power = run.summary.query("scenario == 'step'").set_index("method")["power"]
    page = words(tmp_path / "report.html")
    opening = page[: page.index("The results in full")]
    assert all(f"Its power is {x:.0%} in scenario 'step'." in opening for x in power)
    assert f"{power.idxmax()!r} has" in opening.partition("Method 'bma' has 3 looks")[0]
    assert page.index("Appendix") < page.index("R-hat")

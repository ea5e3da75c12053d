"""What a real look says of the rest of the trial, and the sizes that it sets."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fkjax
from fkjax import FkjaxWarning, InputError
from tests.engine import planning
from tests.examples import CERTIFIED, STUDY, trial

pytestmark = pytest.mark.filterwarnings("ignore::fkjax.FkjaxWarning")

RULE = {"between": [150, 450], "conditional_power": 0.8}


def stage(each, difference, sd=1.0):
    """Exactly that difference and SD, with so many in `each` arm."""
    noise = stats.norm.ppf((np.arange(each) + 0.5) / each)
    noise *= sd / noise.std(ddof=1)
    return pd.DataFrame(
        {"treatment": np.repeat([0, 1], each), "outcome": [*noise, *noise + difference]}
    )


def first_look(study, data, **options):
    return fkjax.interim(study, data, method="all", look=1, **options)


@pytest.mark.parametrize(
    ("test", "times", "within"),
    [
        ("subgroups", 1, 0.01),
        ("randomisation", 1, 0.01),
        pytest.param("subgroups", 30, 0.001, marks=pytest.mark.slow),
    ],
)
def test_conditional_power_and_error_are_rpacts(test, times, within):
    study = planning.textbook(test, times, assumed_benefit=0.4)
    found = first_look(study, stage(75 * times, 0.25, times**0.5)).decision
    figures = found.conditional_error, found.conditional_power, found.conditional_power_assumed
    assert figures == pytest.approx((0.1051, 0.6094, 0.8842), abs=within)
    assert found.next_size == 300 * times


def test_predictive_power_under_a_flat_prior_has_its_closed_form():
    study = planning.textbook("subgroups").vary("all", predictive_scale=100, prognostic_scale=100)
    found = first_look(study, stage(75, 0.25)).decision
    right = stats.norm.cdf((found.z + 1.5309 - 1.9686 * 2**0.5) / 2**0.5)
    assert found.predictive_power == pytest.approx(right, abs=0.02)  # 4 Monte Carlo errors


def test_the_direction_of_benefit_changes_nothing():
    study, data = planning.textbook("subgroups", assumed_benefit=0.4), stage(75, 0.25)
    turned = study.replace(outcome={"sd": 1, "lower_is_better": True})
    one, other = first_look(study, data), first_look(turned, data.assign(outcome=-data["outcome"]))
    assert other.decision.alternatives[0] == pytest.approx(one.decision.alternatives[0], abs=0.02)
    assert "at a difference of -0.4, as the plan assumed" in other.summary()


@pytest.mark.parametrize(("difference", "size"), [(0.45, 300), (0.25, None), (-0.1, 600)])
def test_the_next_stage_is_the_smallest_that_has_the_power(difference, size):
    found = first_look(planning.reestimating("subgroups"), stage(75, difference)).decision
    needed = 4 * ((1.9686 * 2**0.5 - found.z + stats.norm.ppf(0.8)) / difference) ** 2
    assert found.next_size == pytest.approx(size or 150 + needed, abs=1.1)


def test_the_next_look_expects_the_size_that_was_set(tmp_path):
    study, first = planning.reestimating("subgroups"), stage(75, 0.25)
    one = first_look(study, first, out=tmp_path / "1")
    size = json.loads((tmp_path / "1" / "decision.json").read_text())["next_size"]
    assert size == one.decision.next_size > 400
    assert fkjax.load(tmp_path / "1").decide(study.design, 1).next_size == size
    closed, opened = (
        (tmp_path / "1" / n).read_text("utf-8") for n in ("report.html", "open-report.html")
    )
    assert all(f"The next look is at {size} patients" in page for page in (closed, opened))
    assert "predictive power" in closed
    assert "power" not in opened

    def second(each):
        data = pd.concat([first, stage(each, 0.2)])
        options = {"previous": tmp_path / "1", "rows_are_patients": True}
        return fkjax.interim(study, data, method="all", look=2, **options)

    two = second((size - 150) // 2)
    assert not [note for note in two.notes if "was planned for" in note]
    assert (two.decision.next_size, two.decision.predictive_power) == (None, None)
    equal_weights = (1.5309 + 0.1 * (size - 150) ** 0.5) / 2**0.5
    assert two.decision.z == pytest.approx(equal_weights, rel=0.015)
    with pytest.warns(FkjaxWarning, match=f"Look 2 was planned for about {size} outcomes"):
        second(75)


@pytest.mark.parametrize(("limit", "action"), [(0.4, "continue"), (0.7, "futility")])
def test_a_low_predictive_power_stops_the_trial(limit, action):
    found = first_look(planning.textbook("subgroups", futility_power=limit), stage(75, 0.25))
    assert (found.decision.action, found.decision.settled) == (action, True)
    assert f"(futility if below {limit})" in found.summary()


def test_a_cap_on_the_duration_lowers_the_power_and_then_ends_the_trial():
    study = planning.textbook("subgroups", accrual_rate=10, max_duration=24)
    data = stage(75, 0.25)
    for elapsed, left in ((None, 90), (20, 40)):
        found = first_look(study, data, elapsed=elapsed).decision
        right = stats.norm.cdf(found.z + 0.125 * left**0.5 - 1.9686 * 2**0.5)
        assert found.conditional_power == pytest.approx(right, abs=0.002)
        assert (found.alternatives[0]["screened"], found.alternatives[0]["time"]) == pytest.approx(
            (left, left / 10)
        )
    ended = first_look(study, stage(75, 0.35), elapsed=24)
    assert (ended.decision.action, ended.decision.look) == ("efficacy", 2)
    assert "reached its max_duration" in " ".join(ended.to_dict()["departures"])


def test_the_alternatives_have_their_screening_and_time_and_a_cost_of_time_widens():
    data = trial(lambda x, z: 1.2 * (x > 0.7), n=100, seed=3)
    data["arm"] = np.where(data["arm"], "drug", "placebo")
    study = CERTIFIED.vary(
        "cutoff", looks=[100, 300], spending=[0, 0.05], accrual_rate=10, alpha=0.2
    )
    found = fkjax.interim(study, data, method="cutoff", look=1).decision
    rows = {row["enrolment"]: row for row in found.alternatives}
    assert next(iter(rows)) == found.eligibility == "x > 0.7"
    for name, share in {
        "everyone": 1,
        "x > 0.4": np.mean(data.x > 0.4),
        "x > 0.7": np.mean(data.x > 0.7),
    }.items():
        assert (rows[name]["screened"], rows[name]["time"]) == pytest.approx(
            (200 / share, 20 / share)
        )
    assert rows["x > 0.7"]["predictive_power"] > rows["everyone"]["predictive_power"]
    for cost in (0.0001, 0.05):
        best = max(rows.values(), key=lambda row, c=cost: row["predictive_power"] - c * row["time"])
        costly = fkjax.interim(study.vary("cutoff", time_cost=cost), data, method="cutoff", look=1)
        assert costly.decision.eligibility == best["enrolment"]
    assert (costly.decision.action, costly.decision.eligibility) == ("continue", "everyone")


def test_a_decision_never_rests_on_a_guessed_clock():
    study = planning.textbook("subgroups", accrual_rate=4, max_duration=40, futility_power=0.1)
    with pytest.raises(InputError, match="--elapsed"):
        first_look(study, stage(75, 0.4))
    assert first_look(study, stage(75, 0.4), elapsed=5).decision.action == "continue"


def test_a_late_look_does_not_carry_the_trial_beyond_its_largest_size():
    assert first_look(planning.reestimating("subgroups"), stage(85, 0.0)).decision.next_size == 600


def test_saving_time_is_no_ground_for_a_stop():
    data = trial(lambda x, z: 2.4 * (x > 0.7) - 1.4, n=100, seed=3)
    data["arm"] = np.where(data["arm"], "drug", "placebo")
    design = {"looks": [100, 300], "spending": [0, 0.05], "accrual_rate": 10, "alpha": 0.2}
    study = CERTIFIED.vary("cutoff", **design, subgroups=["x > 0.2", "x > 0.7"], time_cost=0.05)
    found = fkjax.interim(study, data, method="cutoff", look=1).decision
    assert (found.action, found.eligibility) == ("enrich", "x > 0.7")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"test": "posterior", "reestimation": RULE}, "would raise the posterior test's type I"),
        ({"looks": [100], "reestimation": RULE}, "needs a look before the last"),
        ({"reestimation": RULE | {"predictive_power": 0.8}}, "either the conditional_power or"),
        ({"reestimation": RULE | {"between": [450, 150]}}, "smallest stage first"),
        ({"reestimation": RULE | {"conditional_power": 80}}, "less than 1"),
        ({"reestimation": RULE}, "plans a stage of 100, which is not between"),
        ({"looks": [100, 300], "reestimation": RULE, "patients": 400}, "550 events can never come"),
        ({"max_duration": 10}, "max_duration needs accrual_rate"),
        ({"accrual_rate": 5, "outcome_delay": 3, "max_duration": 3}, "no time to enrol"),
        ({"max_screened": 50}, "below the size of the first look"),
    ],
)
def test_what_a_design_refuses(settings, message):
    with pytest.raises(InputError, match=message):
        fkjax.Design(**{"looks": [100, 200, 300], "test": "subgroups"} | settings)


def test_a_method_of_one_look_inherits_nothing_that_needs_two():
    study = CERTIFIED.replace(
        design=CERTIFIED.design.replace(
            reestimation=RULE | {"between": [50, 200]}, futility_power=0.1
        )
    )
    assert fkjax.study.spec.design_of(study, "all").reestimation is None
    with pytest.raises(InputError, match="events_in_subgroup does not apply to a gaussian"):
        STUDY.vary("cutoff", events_in_subgroup=True)

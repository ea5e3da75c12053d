"""Looks at a trial that loses patients, and has others who are not yet due."""

import numpy as np
import pytest

import fkjax
from fkjax import InputError
from fkjax.analyses.interim import look_of
from tests.examples import CERTIFIED, simulate, visits

pytestmark = pytest.mark.filterwarnings("ignore::fkjax.FkjaxWarning")

PLAN = CERTIFIED.replace(
    outcome=CERTIFIED.outcome.replace(visits={"y1": 0.5, "y2": 0.8}),
    design=CERTIFIED.design.replace(
        looks=[150, 300], futility=1, dropout=0.2, accrual_rate=10, outcome_delay=4
    ),
    scenarios={"step": {"effect": "0.7 * (x > 0.4)", "leaving": "-treated * last"}},
    methods={"cutoff": {"cutoffs": {"x": 0.7}, "design": {"spending": [0.001, 0.05]}}},
)
STEADY = PLAN.vary("cutoff", enrichment=False, spending=[0, 0.05])
DATA = visits(effect=0.8).assign(arm=lambda data: np.where(data["arm"], "drug", "placebo"))
FIRST = DATA[:190].assign(due=DATA["id"] < 150, y=DATA["y"].where(DATA["id"] < 150))


def look(data, number, previous=None, study=STEADY, **options):
    return fkjax.interim(study, data, method="cutoff", look=number, previous=previous, **options)


@pytest.fixture(scope="module")
def first():
    return look(FIRST, 1, id="id")


def test_replayed_trials_give_the_simulators_decisions():
    run = simulate(PLAN, trials=32)
    trials = run.trials.query("looks == 2").groupby(["enriched", "efficacy"]).head(1)
    assert {*trials["enriched"]} == {0, 1}
    for number in trials["trial"]:
        trial, found = fkjax.replay(run, scenario="step", method="cutoff", trial=number), None
        for place, row in trial.looks.iterrows():
            data = trial.data(place)
            assert (data["due"] == "yes").sum() == PLAN.design.looks[place - 1]
            # Another sampler may choose another subgroup, so the simulator's enrolment is stated.
            entered = {"enrolled": trial.looks["eligibility"][1]} if found else {}
            found = look(data, place, found, PLAN, **entered)
            test, tested = look_of(found).test, look_of(found).state.tested[-1]
            chosen = row["claim"] or row["eligibility"]
            assert (found.decision.action == "efficacy") == (row["action"] == "efficacy")
            if chosen:
                assert tested.carried["z"][test.place_of(chosen)] == pytest.approx(row["z"])
    assert trial.posterior(1).to_dict()["earlier"] == ["y1", "y2"]


def test_it_asks_who_is_due_where_that_matters(first):
    unmarked = FIRST.drop(columns="due")
    with pytest.raises(InputError, match="nothing says whose is missing and whose is not yet due"):
        look(unmarked, 1)
    assert look(unmarked, 1, due="id", due_by=149).decision == first.decision
    assert look(unmarked, 1, due="observed").n == FIRST["y"].notna().sum()
    assert look(unmarked, 1, study=STEADY.vary("cutoff", outcome_delay=0)).n == 190
    assert look(DATA, 2, first, id="id").n == 300  # at the last look, everyone is


def test_the_early_visits_of_those_who_are_not_due_steer_nothing(first):
    wild = FIRST.copy()
    wild.loc[150:, ["y1", "y2", "y"]] = 50.0 * (
        wild.loc[150:, ["arm"]] == "drug"
    ).to_numpy().repeat(3, 1)
    assert look(wild, 1, id="id").decision == first.decision


@pytest.mark.parametrize("named", [{"id": "id"}, {}], ids=["id", "no id"])
@pytest.mark.parametrize(
    ("column", "change"), [("y", "outcome reported late"), ("y2", "earlier visit corrected")]
)
def test_what_comes_late_is_a_correction_of_its_own_stage(column, change, named):
    lacking = FIRST.copy()
    lacking.loc[FIRST.dropna().index[:6], column] = np.nan
    right, found = (look(DATA, 2, look(each, 1, **named), **named) for each in (FIRST, lacking))
    assert sum(look_of(found).entry.changes[change]) == 6
    assert found.decision == right.decision


def test_the_tipping_point_shifts_every_stage(first, tmp_path):
    last = look(DATA, 2, first, id="id", out=tmp_path)
    point, shifted = last.decision.tipping_point, DATA["y"].isna() & (DATA["arm"] == "drug")
    assert fkjax.load(tmp_path).decide(last.design, 2).tipping_point == pytest.approx(point)
    assert "tipping point" in (tmp_path / "report.html").read_text("utf-8")
    assert "tipping" not in (tmp_path / "open-report.html").read_text("utf-8")

    def by_hand(analysis):
        y = analysis.outcomes()["analysed"] - point * shifted[: analysis.n]
        return DATA[: analysis.n].assign(y=y)

    # By hand, the first stage has the outcomes as the last look completed them, and so differs.
    found = look(by_hand(last), 2, look(by_hand(last)[:150], 1, id="id"), id="id")
    test, tested = look_of(found).test, look_of(found).state.tested[-1]
    bound = tested.carried["bound"][test.place_of(last.decision.claim)]
    assert abs(bound) < 0.1 * last.decision.claim_bound


def test_a_posterior_threshold_decides_nothing_once_an_arm_is_mostly_lost():
    lost = FIRST.assign(y=FIRST["y"].where((FIRST["arm"] == "drug") | (FIRST["id"] % 3 == 0)))
    with pytest.raises(InputError, match="cannot allow for so many missing outcomes"):
        look(
            lost,
            1,
            study=PLAN.replace(
                methods={"cutoff": {"cutoffs": {"x": 0.7}, "design": {"test": "posterior"}}}
            ),
        )


def test_planned_visits_that_the_file_lacks_are_asked_for():
    with pytest.raises(InputError, match=r"earlier visits \(y1, y2\) are not all among"):
        look(FIRST.drop(columns="y2"), 1)


def test_the_protocol_states_the_estimand_and_the_assumption(tmp_path):
    text = fkjax.protocol(PLAN, method="cutoff", out=tmp_path / "p.html").read_text("utf-8")
    assert "all who were randomised and whose outcome is due" in text
    assert "the visits seen (y1, y2)" in text

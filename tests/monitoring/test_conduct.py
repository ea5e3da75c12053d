"""A trial as it really goes: each rule for a departure from the plan."""

import json
import re
from dataclasses import replace
from functools import cache
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings, strategies as st
from scipy import stats

import fkjax
from fkjax import FkjaxWarning, InputError
from fkjax.analyses.interim import look_of
from fkjax.model.patients import Patients, Times
from fkjax.monitoring import conduct
from fkjax.monitoring.changes import changes_of
from fkjax.monitoring.stages import Stages, carried
from fkjax.study.files import study_text
from fkjax.study.spec import family_of
from tests.examples import (
    BINARY,
    CERTIFIED,
    DATA,
    RANDOMISED,
    STUDY,
    SURVIVAL,
    Z,
    binomial_error,
    trial,
)
from tests.monitoring import messy

pytestmark = pytest.mark.filterwarnings("ignore::fkjax.FkjaxWarning")

CASES = DATA / "cases" / "looks"
PLANS = {"posterior": STUDY, "randomisation": RANDOMISED, "subgroups": CERTIFIED}
NULL = trial(lambda x, z: 0 * x, seed=5).assign(id=range(300))
STEP = trial(lambda x, z: 3 * (x > 0.7) - 1, n=900, seed=1).assign(id=range(900))


def look(study, data, number=None, previous=None, **options):
    options = {"method": "cutoff", "treated": 1, "id": "id"} | options
    return fkjax.interim(study, data, look=number, previous=previous, **options)


def case(study, file, number=None, previous=None, **options):
    files = CASES / f"{study}.toml", CASES / f"{file}.csv"
    return fkjax.interim(*files, method="fk", look=number, previous=previous, **options)


@cache
def opening(study, file):
    return case(study, file, 1)


@pytest.mark.slow
def test_the_command_takes_each_departure_as_python_does(command, tmp_path):
    (tmp_path / "s.toml").write_text(
        study_text(study := CERTIFIED.vary("cutoff", futility=1)), "utf-8"
    )
    (first := look(study, NULL[:100], 1)).save("1")
    NULL[:160].to_csv("more.csv", index=False)
    given = "s.toml", "more.csv", "--method", "cutoff", "--treated", 1, "--id", "id"
    given += "--previous", "1", "--enrolled", "everyone", "--reason", "Asked for", "--json"
    for kind in ("extra", "final"):
        found = json.loads(command("interim", *given, f"--{kind}", "--out", kind)[1])
        right = look(study, NULL[:160], None, first, enrolled="everyone", **{kind: True}).decision
        assert (found["action"], found["prob_futility"]) == (right.action, right.prob_futility)
        assert (found["action"] == "no-efficacy") == (kind == "final")
        assert "Asked for" in str(found["history"][-1])


@pytest.mark.slow
def test_the_cases_of_means():
    corrected = case("means", "corrected-2", 2, first := opening("means", "wrong-1"))
    assert (corrected.decision.action, round(corrected.decision.z, 1)) == ("no-efficacy", 0.7)
    one, two = corrected.to_dict()["history"]
    assert (one["z"], two["changes"]) == (first.decision.z, {"outcome corrected": [20, 0]})
    assert re.search(rf"{one['z']:.3f} +{one['now']['z']:.3f}", corrected.summary())

    with pytest.warns(FkjaxWarning, match="an overrun, as they are under a tenth"):
        overrun = case("means", "overrun", 2, opening("means", "stopped-1"))
    assert (overrun.decision.action, overrun.decision.look, overrun.n) == ("efficacy", 1, 252)
    assert overrun.decision.z == pytest.approx(4, abs=0.3)

    with pytest.warns(FkjaxWarning, match="--enrolled everyone"):
        assumed = case("means", "overruled-2", 2, first := opening("means", "enrich-1"))
    told = case("means", "overruled-2", 2, first, enrolled="everyone")
    shares = [each.decision.prevalence for each in (assumed, told)]
    assert shares == pytest.approx([0.11, 0.29], abs=0.03)


@pytest.mark.slow
def test_the_cases_of_times():
    first = opening("times", "events-80")
    whole = case("times", "events-160", 2, first)
    withdrawn = case("times", "events-160-withdrawn", 2, first)
    assert whole.decision.z == pytest.approx(1.94, abs=0.04)
    assert withdrawn.decision.z == pytest.approx(1.94, abs=0.12)
    assert look_of(withdrawn).entry.changes == {"withdrawn or missing": [1, 0]}

    revoked = case("times", "events-160-revoked", 2, first)
    assert look_of(revoked).entry.changes == {"event taken back": [1, 8]}
    then, now = (pd.read_csv(CASES / f"events-{name}.csv") for name in ("80", "160-revoked"))
    mended = then.assign(died=then["died"] * now["died"])  # as look 1 should have had it
    right = fkjax.interim(CASES / "times.toml", mended, method="fk", look=1)
    assert revoked.to_dict()["earlier_p_values"] == [pytest.approx(right.p_value)]

    late = case("times", "events-160", 2, opening("times", "events-80-late"))
    assert sum(look_of(late).entry.changes["event reported late"]) == 19
    assert late.decision.z == pytest.approx(1.94, abs=0.1)


@pytest.mark.slow
def test_the_cases_of_skipped_and_extra_looks():
    first = opening("times-three", "events-60")
    skipping = case("times-three", "events-160", 3, first)
    stages = stats.norm.isf([first.p_value, skipping.p_value])
    assert skipping.decision.z == pytest.approx(np.sqrt([60 / 160, 100 / 160]) @ stages)
    assert skipping.decision.boundary == look_of(first).test.boundaries[2]

    extra = case("times-three", "events-80", 2, first, extra=True)
    assert (extra.decision.action, extra.decision.z, extra.decision.look) == ("continue", None, 1)
    assert case("times-three", "events-160", 3, extra).decision == skipping.decision


@pytest.mark.parametrize(
    "study",
    [RANDOMISED, CERTIFIED, BINARY.vary("cutoff", test="subgroups", subgroups=["x > 0.7"])],
    ids=["randomisation", "subgroups", "binary"],
)
@pytest.mark.slow
def test_corrections_and_withdrawals_give_the_trial_that_never_had_them(study, tmp_path):
    study = study.vary("cutoff", futility=1, enrichment=False, spending=[0, 0, 0.05])
    right = NULL.assign(y=NULL["y"] > 1) if study.outcome.family == "binary" else NULL
    wrong = right.copy()
    wrong.loc[:5, "y"], wrong.loc[6, "x"] = right["y"].max(), 0.99
    wrong.loc[[7, 107], "arm"] = 1 - right["arm"][[7, 107]]
    exports = {"wrong": [wrong[:100], wrong[:200].drop(8), right.drop([8, 150])]}
    exports["right"] = [right[:size].drop([8, 150], errors="ignore") for size in (100, 200, 300)]
    found = {}
    for name, files in exports.items():
        for number, data in enumerate(files, 1):
            found[name] = look(study, data, number, found.get(name), seed=number)
            if name == "wrong":
                found[name].save(tmp_path / f"{number}.nc")
                found[name] = fkjax.load(tmp_path / f"{number}.nc")
    assert found["wrong"].decision == found["right"].decision
    mended, clean = (found[name].to_dict()["history"] for name in exports)
    assert [each["now"] for each in mended[1:]] == [each["now"] for each in clean[1:]]
    assert mended[0]["z"] != mended[0]["now"]["z"]
    assert sum(mended[2]["changes"]["arm corrected"]) == 2


def test_an_event_stays_in_the_stage_that_saw_it():
    # Redated, taken back, reported late, after the look, on its last day, and still followed.
    then = Times(np.array([3.0, 3, 5, 5, 5, 5]), np.array([1, 1, 0, 0, 0, 0]) == 1)
    now = Times(np.array([8.0, 9, 4, 7, 5, 9]), np.array([1, 0, 1, 1, 1, 0]) == 1)
    patients = Patients(np.zeros((6, 1)), np.zeros(6), now, np.ones(6, bool))
    time, event = family_of(SURVIVAL).clock.as_at(patients, *then).outcome
    assert (time.tolist(), event.tolist()) == ([8, 3, 4, 5, 5, 5], [1, 0, 1, 0, 0, 0])


def test_new_labels_for_the_strata_are_no_correction():
    data = NULL.assign(site=NULL["id"] % 3)
    first = look(RANDOMISED, data[:100], 1, strata="site")
    data = data[:200].assign(site=np.array(list("cab"))[(data["site"] + (data["id"] == 4))[:200]])
    assert sum(look_of(look(RANDOMISED, data, 2, first)).entry.changes["stratum corrected"]) == 1


@pytest.mark.slow
def test_no_route_certifies_everyone_from_an_enriched_cohort():
    """The mean benefit of everyone is 0."""
    study = CERTIFIED.vary("cutoff", spending=[0, 0, 0.05], futility=1)
    pool = trial(lambda x, z: 2 * (x > 0.7) - 0.6, n=1500, seed=2).assign(id=range(1500))
    inside = pool[300:][pool["x"][300:] > 0.7]
    narrow = pd.concat([pool[:100], inside[:100]])

    plain = study.vary("cutoff", enrichment=False)
    second = look(plain, narrow, 2, look(plain, pool[:100], 1), enrolled="x > 0.7")
    assert look(plain, pd.concat([narrow, pool[100:200]]), 3, second).decision.certified == [
        "x > 0.7"
    ]

    first, mixed = look(study, pool[:100], 1), pd.concat([narrow, pool[100:120]])
    with pytest.warns(FkjaxWarning, match="only the subgroups within both"):
        assert look(study, mixed, 3, first, enrolled="everyone").decision.certified == ["x > 0.7"]

    with pytest.raises(InputError, match="--previous"):
        look(study, narrow, extra=True)
    with pytest.raises(InputError, match="--previous"):
        look(study, narrow, 3, look(study, pool[:50], extra=True))


def test_a_look_that_an_extra_one_may_have_prompted_is_warned_of():
    study = RANDOMISED.vary("cutoff", futility=1)
    extra = look(study, NULL[:140], previous=look(study, NULL[:100], 1), extra=True)
    for flags in ({"number": 2}, {"final": True}):
        text = " ".join(look(study, NULL[:140], previous=extra, **flags).notes)
        assert "The level holds only if" in text
        assert "though the level holds" not in text


def test_an_event_that_is_restored_returns_to_its_stage():
    database = messy.Database(family_of(SURVIVAL), np.random.default_rng(0), slanted=False)
    database.enrol(50, 0)
    right = database.export()
    revoked = replace(right, outcome=right.outcome._replace(event=right.complete & False))
    stages = Stages.none(right).closing(right)
    stages = carried(stages, right, changes_of(right, revoked), revoked).stages.closing(revoked)
    stages = carried(stages, revoked, changes_of(revoked, right), right).stages
    assert [x.outcome.event.sum() for x in stages.seen(right)[1:]] == [right.complete.sum()] * 2


_STEPS = st.fixed_dictionaries(
    {"count": st.sampled_from([0, 3, 40, 100])},
    optional={
        "look": st.integers(1, 3),
        **dict.fromkeys(["overrun", "extra", "final"], st.sampled_from([False, False, True])),
        "enrolled": st.sampled_from([*messy.CUTS, "x < 0.2"]),
        "reason": st.just("It went so."),
    },
)


@pytest.mark.slow
@pytest.mark.parametrize("family", messy.STUDIES)
@settings(max_examples=15, phases=[Phase.generate])
@given(
    test=st.sampled_from(list(PLANS)),
    steps=st.lists(_STEPS, min_size=3, max_size=6),
    seed=st.integers(0, 99),
)
def test_any_departures_end_in_a_decision_or_a_way_on(family, test, steps, seed):
    study, last = messy.plan(family, test, 0.2, (0.5, 0.8, 1)), None
    database = messy.Database(family_of(study), np.random.default_rng(seed), slanted=False)
    database.enrol(60, 0)

    def hold(count, **flags):
        database.enrol(count, 0)
        data = database.export()
        columns = {
            "id": data.ids,
            "x": data.x[:, 0],
            "arm": data.arm.astype(int),
        }
        columns |= dict(zip(["y", "event"], data.outcome_columns.values(), strict=False))
        return look(study, columns, flags.pop("look", None), last, **flags)

    with messy.quickly():
        for step in steps:
            try:
                found = hold(**step)
            except InputError as error:
                assert re.search(r"--\w+|\. Give ", str(error))  # noqa: PT017
                continue
            earlier = look_of(last).history if last else ()
            assert look_of(found).history[:-1] == earlier
            shown = any(entry.action == "efficacy" for entry in earlier)
            if shown or look_of(found).entry.kind != "planned":
                assert (found.decision.action == "efficacy") == shown
            last = found
        stopped = last is not None and last.decision.action in messy.STOPS
        ending = hold(20, reason="The end.", **{"overrun" if stopped else "final": True})
        assert ending.decision.action in messy.STOPS


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "test"), [("gaussian", "subgroups"), ("survival", "randomisation")]
)
def test_the_level_survives_and_stale_stages_break_it(family, test):
    """`benchmarks/conduct.py` has the long version."""
    study, level = messy.plan(family, test, 0.2, (0, 0.5, 1)), 0.2

    def limit(count):
        return level + Z * binomial_error(level, count)

    wins, kinds = zip(*messy.trials(study, 250, slanted=True), strict=True)
    assert level / 4 < np.mean(wins) < limit(250)
    assert {"skipped", "final", "extra", "overrun", "overruled", "enrolled"} <= set().union(*kinds)
    with mock.patch.object(conduct, "_reworked", lambda previous, *_: previous.onward.tested):
        assert np.mean([won for won, _ in messy.trials(study, 100, slanted=True)]) > limit(100)

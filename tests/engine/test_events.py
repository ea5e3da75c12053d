"""Simulated trials with binary and censored outcomes. `benchmarks/` has the long versions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats

import fkjax
from fkjax import FkjaxWarning, InputError
from fkjax.study.spec import direction_of
from fkjax.study.world import World
from tests.examples import BINARY, SURVIVAL, Z, binomial_error, simulate

pytestmark = pytest.mark.filterwarnings("ignore:.*(Too close|arm has|not proportional)")


def replays(study, scenario, trials):
    run = simulate(study, methods="cutoff", scenarios=scenario, trials=1)
    return [fkjax.replay(run, scenario=scenario, method="cutoff", trial=n) for n in range(trials)]


@pytest.mark.slow
def test_times_follow_the_stated_hazards():
    """Events less their cumulative hazard have mean 0, and that hazard as their variance."""
    data = pd.concat(each.data() for each in replays(SURVIVAL, "late", 8))
    whole, early = (np.log(2) * (t / 10) ** 1.5 for t in (data["y"], np.minimum(data["y"], 5)))
    treated, late = data["arm"] == "drug", data["y"] > 5
    for rows, events, hazard in (
        (~treated, data["event"], whole),
        (treated, data["event"] * ~late, early),
        (treated, data["event"] * late, 0.4 * (whole - early)),
    ):
        assert abs((events - hazard)[rows].sum()) < Z * np.sqrt(hazard[rows].sum())


def test_looks_fall_at_their_events_and_wait_for_the_follow_up():
    for trial in replays(SURVIVAL, "null", 3):
        assert [trial.data(k)["event"].sum() for k in trial.looks.index] == [60, 150][
            : len(trial.looks)
        ]
    patient = SURVIVAL.vary("cutoff", min_follow_up=2, dropout_rate=0)
    first = replays(patient, "null", 1)[0].data(1)
    assert first["event"].sum() > 60
    assert first.query("event == 0")["y"].min() == pytest.approx(2)


def test_no_one_enters_after_a_look_that_falls_as_the_trial_fills():
    study = SURVIVAL.vary("cutoff", looks=[115, 150])
    trials = simulate(
        study.vary("cutoff", futility=1e-9), methods="cutoff", scenarios="null", trials=32
    ).trials
    assert trials["n"].between(257, 299).any()  # within the last block of candidates
    assert trials["n"].equals(trials["observed"])


def test_a_trial_that_cannot_reach_its_events_ends_and_is_counted():
    study = SURVIVAL.vary("cutoff", looks=[150, 200], dropout_rate=0.5)
    with pytest.warns(FkjaxWarning, match="100.0% of the trials .* could never reach"):
        run = simulate(study, methods="cutoff", scenarios="null", trials=16)
    row, grid = run.summary.iloc[0], np.linspace(0, 60, 6001)
    share = np.trapezoid(
        stats.weibull_min(1.5, scale=10 / np.log(2) ** (1 / 1.5)).pdf(grid) * np.exp(-grid / 2),
        grid,
    )
    assert abs(row["expected_events"] - 300 * share) < Z * row["expected_events_se"]
    assert (row["failed"], row["expected_n"], run.stopping["share"].sum()) == (
        0,
        300,
        pytest.approx(1),
    )


@pytest.mark.slow
def test_binary_outcomes_have_the_stated_odds():
    data = pd.concat(each.data(1) for each in replays(BINARY, "step", 12))
    odds = (
        special.logit(0.3)
        + (data["z"] == "F")
        + (data["arm"] == "drug") * (2.5 * (data["x"] > 0.7) - 0.5)
    )
    found = sm.Logit(data["y"], sm.add_constant(odds.to_numpy())).fit(disp=0)
    assert np.all(abs(found.params - [0, 1]) < Z * found.bse)


@pytest.mark.slow
@pytest.mark.parametrize("study", [BINARY, SURVIVAL], ids=["binary", "survival"])
def test_replayed_trials_get_the_simulators_p_values(study, tmp_path):
    study, later = study.vary("cutoff", futility=1), 0
    for trial in replays(study, "null", 2) + replays(study, "step", 2):
        real = None
        for look, simulated in trial.looks.iterrows():
            data = trial.data(look).sample(frac=1, random_state=0)
            data = data.drop(columns="id", errors="ignore") if later % 2 else data
            real = fkjax.interim(study, data, method="cutoff", look=look, previous=real)
            assert (
                abs(simulated["p_value"] - real.p_value)
                < Z * binomial_error(real.p_value, 1024) + 2 / 1024
            )
            if simulated["widened"] == real.decision.widened:
                assert simulated["delta"] == pytest.approx(real.decision.delta, abs=0.1)
            later += look > 1
            real.save(tmp_path, overwrite=True)
            real = fkjax.load(tmp_path)
    assert later > 1


def test_a_look_cannot_reverse_the_event_or_change_the_unit():
    trial = replays(SURVIVAL.vary("cutoff", futility=1), "null", 1)[0]
    options = {
        "method": "cutoff",
        "look": 2,
        "previous": fkjax.interim(SURVIVAL, trial.data(1), method="cutoff", look=1),
    }
    data = trial.data(2)
    for spoiled, flags, message in [
        (data.assign(event=1 - data["event"]), {}, "have another outcome now"),
        (data.assign(y=30 * data["y"]), {}, "have another outcome now"),
        (data, {"censored": "event"}, "not that of the study"),
        (data, {"event_level": 0}, "the event was event = 1"),
    ]:
        with pytest.raises(InputError, match=message):
            fkjax.interim(SURVIVAL, spoiled, **options | flags)


def test_the_direction_of_benefit_follows_the_family():
    unstated = SURVIVAL.replace(outcome=SURVIVAL.outcome.replace(lower_is_better=None))
    assert direction_of(unstated) == (True, False)
    assert direction_of(BINARY.replace(outcome={"family": "binary"})) == (False, False)


def test_a_pilots_times_are_read_by_their_own_column():
    rng = np.random.default_rng(0)
    pilot = {"x": rng.random(200), "t": rng.weibull(2, 200), "died": 1 * (np.arange(200) > 19)}
    study = SURVIVAL.replace(
        population={"pilot": {"data": pilot, "continuous": ["x"]}},
        outcome={"family": "survival", "pilot_column": "t", "pilot_event": "died"},
        methods={"cutoff": SURVIVAL.methods["cutoff"]},
        data={"censored": "CNSR", "event_level": 0},
    )
    with pytest.warns(FkjaxWarning, match="Weibull shape near [12]"):
        assert World(study).source.patients[:, -1].tolist() == pilot["died"].tolist()


@pytest.mark.filterwarnings("ignore:.*(Weibull shape|the event is CNSR = 0)")
def test_a_pilots_censoring_is_read_as_such_and_a_bare_flag_is_refused():
    rng, died = np.random.default_rng(0), 1 * (np.arange(200) > 19)
    pilot = {"x": rng.random(200), "t": rng.weibull(2, 200), "CNSR": 1 - died}
    pilot["DTHFL"] = np.where(died, "Y", "")

    def events(column):
        study = SURVIVAL.replace(
            population={"pilot": {"data": pilot, "continuous": ["x"]}},
            outcome={"family": "survival", "pilot_column": "t", "pilot_event": column},
            methods={"cutoff": SURVIVAL.methods["cutoff"]},
            data={},
        )
        return World(study).source.patients[:, -1].tolist()

    assert events("CNSR") == died.tolist()
    with pytest.raises(InputError, match="for 20 patients, blank"):
        events("DTHFL")


def test_censored_patients_who_cannot_be_told_apart_need_an_identifier():
    trial = replays(SURVIVAL.vary("cutoff", futility=1), "null", 1)[0]
    first, second = (trial.data(look).drop(columns="id").round({"x": 1}) for look in (1, 2))
    previous = fkjax.interim(SURVIVAL, first, method="cutoff", look=1)
    with pytest.raises(InputError, match="name their identifier"):
        fkjax.interim(SURVIVAL, second, method="cutoff", look=2, previous=previous)


@pytest.mark.parametrize(
    ("study", "changes", "message"),
    [
        (SURVIVAL, {"looks": [100, 301]}, "301 events can never come from 300 patients"),
        (SURVIVAL, {"patients": None}, "needs patients and accrual_rate"),
        (SURVIVAL, {"dropout": 0.1}, "dropout does not apply to a survival outcome"),
        (BINARY, {"patients": 400}, "patients does not apply to a binary outcome"),
        (BINARY, {"efficacy_margin": 0.1}, 'cannot take.*Use test = "subgroups"'),
        (BINARY, {"test": "subgroups", "efficacy_margin": -10}, "worse by 10 points"),
        (SURVIVAL, {"test": "subgroups", "efficacy_margin": 1.3}, "benefit in log hazard"),
    ],
)
def test_designs_that_do_not_suit_the_family(study, changes, message):
    with pytest.raises(InputError, match=message):
        study.vary("cutoff", **changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"outcome": {"family": "binary", "sd": 1}}, "sd does not apply to the binary family"),
        ({"outcome": {"family": "survival"}}, "'median' is missing"),
        ({"outcome": {"family": "survival", "pilot_column": "t"}}, "need both"),
        (
            {"scenarios": {"late": {"effect": "1", "delay": 2}}},
            "scenarios.late: delay does not apply",
        ),
    ],
)
def test_outcomes_that_do_not_suit_the_family(changes, message):
    with pytest.raises(InputError, match=message):
        BINARY.replace(**changes)


@pytest.mark.parametrize("family", ["binary", "survival"])
def test_the_starters_are_valid(command, family):
    assert command("init", "--family", family)[0] == 0
    assert fkjax.load_study("study.toml").outcome.family == family
    assert command("check", "study.toml", "--no-timing")[::2] == (0, "")


@pytest.mark.slow
@pytest.mark.parametrize("study", [BINARY, SURVIVAL], ids=["binary", "survival"])
def test_calibrate_and_search_hold_the_level(study, monkeypatch, tmp_path):
    monkeypatch.setattr("fkjax.runs.hard_nulls.TRIALS", 64)
    study = study.replace(scenarios={name: study.scenarios[name] for name in ("null", "step")})
    options = {"method": "cutoff", "type1": 0.1, "trials": 256, "workers": 1}
    tuned = fkjax.calibrate(study.vary("cutoff", test="posterior"), out=tmp_path, **options)
    assert tuned.errors["type1"].item() < 0.1 + Z * binomial_error(0.1, 256)
    assert 0.9 < tuned.efficacy[0] < 1
    table = fkjax.search(study, grid={"sample_size": [60, 400]}, **options).table
    assert table["power"].diff()[1] > Z * np.linalg.norm(table["power_se"])

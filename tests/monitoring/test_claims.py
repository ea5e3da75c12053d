"""Certified subgroups at real looks, and in finished trials."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import logit

import fkjax
from fkjax import FkjaxWarning, InputError
from fkjax.families.family import family_named
from fkjax.study.files import study_text
from fkjax.study.spec import direction_of
from fkjax.study.world import World
from fkjax.wording.efficacy import words_for
from fkjax.wording.families import WORDINGS
from tests.engine import menus
from tests.examples import CERTIFIED, fit, simulate, trial

pytestmark = pytest.mark.filterwarnings("ignore:.*(Too close|no one is eligible|was planned)")

PLAN = CERTIFIED.vary("bma", spending=[0, 0.04, 0.05])
DATA = trial(lambda x, z: 2.0 * (x > 0.7) - 0.5, n=900, sd=0.5)
CANDIDATES = {"x": [0.69, 0.71, None], "z": [None, None, "F"]}


def look(data, number=1, study=PLAN, **options):
    return fkjax.interim(study, data, method="bma", look=number, treated=1, **options)


@pytest.fixture(scope="module")
def first():
    return look(DATA[:100])


@pytest.mark.filterwarnings("ignore:.*missing values")
def test_a_trial_enriches_to_one_subgroup_and_its_report_claims_it(first, tmp_path):
    assert (first.decision.eligibility, first.decision.claim) == ("x > 0.7", None)
    assert "Continue, enrolling only patients with x > 0.7." in first.summary()
    assert fkjax.screen(first, CANDIDATES)["eligible"].tolist() == [False, True, pd.NA]
    data = pd.concat([DATA[:100], DATA[100:].query("x > 0.7")[:100]])
    second = look(data, 2, previous=first, out=tmp_path)
    found = json.loads((tmp_path / "decision.json").read_text("utf-8"))
    # "x > 0.4" benefits too, but enrichment has cut through it.
    assert [found[key] for key in ("claim", "eligibility", "certified")] == [
        "x > 0.7",
        None,
        ["x > 0.7"],
    ]
    assert 1.1 < found["claim_bound"] < 1.5
    assert found["claim_estimate"] == pytest.approx(1.5, abs=0.3)
    sentence = second.summary().split("\n")[0]
    assert sentence.startswith("The treatment benefits patients with x > 0.7, raising y by 1.")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.index("The treatment benefits") < page.index("Look 2 of 3")
    assert "subspace" not in page + second.summary()
    assert fkjax.screen(tmp_path, CANDIDATES)["in_subspace"].tolist() == [False, True, pd.NA]
    drawn = [line.get_ydata()[-1] for line in fkjax.plots.effect(second).axes[0].lines]
    assert {found["claim_estimate"], found["claim_bound"]} <= set(drawn)


def test_the_menu_cannot_change(first):
    with pytest.raises(InputError, match="menu of subgroups cannot change"):
        look(DATA[:200], 2, PLAN.vary("bma", subgroups=["x > 0.6"]), previous=first)
    with pytest.raises(InputError, match="keeps its menu"):
        first.decide(first.design.replace(subgroups=["z"]))


@pytest.mark.slow
def test_a_margin_moves_the_null_and_lower_outcomes_mirror_it():
    study = CERTIFIED.vary("bma", looks=[300], subgroups=["x > 0.7"])
    plain = look(DATA[:300], study=study).decision
    for step, claim in ((-0.05, "x > 0.7"), (0.05, None)):
        margin = study.vary("bma", efficacy_margin=plain.claim_bound + step)
        assert look(DATA[:300], study=margin).decision.claim == claim
    lower = study.replace(outcome=study.outcome.replace(lower_is_better=True))
    mirror = look(DATA[:300].assign(y=-DATA["y"]), study=lower)
    assert mirror.decision.claim_bound == pytest.approx(plain.claim_bound)
    assert "lowering y by 1." in mirror.summary()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "words", "null"),
    [
        ("binary", r"no worse by more than [\d.]+ percentage points", "is at most -0.1"),
        ("survival", "no worse than a hazard ratio of 1.3: it has a", "ratio is at least 1.3"),
    ],
)
def test_risks_and_times_can_be_shown_no_worse(family, words, null):
    study = menus.at_the_margin(family).vary("cutoff", spending=[0, 0.025], enrichment=False)
    run = simulate(study, scenarios="same", trials=8)
    number = run.trials.query("claim != '' and claim_bound < 0")["trial"].iloc[0]
    replay = fkjax.replay(run, scenario="same", method="cutoff", trial=number)
    first = fkjax.interim(study, replay.data(1), method="cutoff", look=1)
    assert first.decision.conditional_error < first.decision.predictive_power
    if family == "binary":  # the posterior has the margin as a log odds ratio
        risk = replay.data(1).query("treatment == 0")["outcome"].mean()
        assert first.subspace().margin == pytest.approx(logit(risk - 0.1) - logit(risk), abs=1e-3)
    last = fkjax.interim(study, replay.data(2), method="cutoff", look=2, previous=first)
    assert last.decision.action == "efficacy"
    assert last.decision.claim_bound > study.design.efficacy_margin
    assert re.search(words, last.summary().splitlines()[0])
    if family == "binary":
        legend = [text.get_text() for text in fkjax.plots.effect(last, "x").legends[0].texts]
        assert any("by at most" in text for text in legend)
    words = words_for(World(study).test("cutoff"), family_named(family), direction_of(study))
    assert null in words.meaning()["Null hypotheses"]


def test_subgroups_that_overlap_less_than_planned_get_higher_boundaries():
    study = CERTIFIED.vary("bma", looks=[300], subgroups=["x > 0.05", "x > 0.1", "x > 0.15"])
    planned = look(DATA[:300], study=study)
    assert not any("raised" in note for note in planned.notes)
    with pytest.warns(FkjaxWarning) as caught:
        moved = look(DATA[:300].assign(x=0.18 * DATA["x"]), study=study, despite_doubts="It is so.")
    assert any("They have been raised" in str(each.message) for each in caught)
    assert moved.decision.boundary > planned.decision.boundary + 0.1


def test_a_finished_trial_is_certified(command):
    DATA[:400].to_csv("data.csv", index=False)
    given = "fit data.csv --outcome y --treatment arm --spline x --binary z --candidate-knots 3"
    listed = "--subgroup", "x >= 0.7 and z", "--subgroup", "x < 0.7"
    found = json.loads(command(*given.split(), *listed, "--json")[1])
    assert (found["claim"], found["eligibility"]) == ("x >= 0.7 and z", None)
    assert "x < 0.7" not in found["certified"]
    assert "patients with x ≥ 0.7 and z = M," in command(*given.split(), *listed)[1].split("\n")[0]
    assert "names 'y'" in command(*given.split(), "--subgroup", "y > 1")[2]


@pytest.mark.slow
def test_the_default_menu_finds_the_step_and_is_saved(tmp_path):
    posterior = fit(DATA[:400], certify=True)
    name, sign, cut = posterior.to_dict()["claim"].split()
    assert (name, sign, float(cut)) == ("x", ">=", pytest.approx(0.7, abs=0.1))
    posterior.save(tmp_path)
    assert fkjax.load(tmp_path).summary() == posterior.summary()
    harmed = fit(DATA[:400].assign(y=DATA["y"] - 2 * DATA["arm"]), subgroups=["x > 0.7"])
    assert harmed.summary().startswith("No subgroup is certified")
    assert not fkjax.screen(harmed, DATA[:50])["eligible"].any()


def test_an_allocation_that_differs_by_a_stratum_outside_the_model_stops_a_look():
    site = np.arange(300) % 2
    arm = 1 * (np.random.default_rng(1).random(300) < np.where(site, 0.8, 0.2))
    with pytest.warns(FkjaxWarning), pytest.raises(InputError, match="differs between the strata"):
        look(DATA[:300].assign(arm=arm, site=site), strata="site")


@pytest.mark.parametrize(
    ("family", "figures", "words"),
    [
        ("gaussian", (5.14, 2.39, 1), "raising y by 5.1 on average, and by at least 2.3"),
        ("gaussian", (5140, 239, -1), "lowering y by 5140 on average, and by at least 230"),
        ("binary", (0.214, 0.0899, -1), "by 21.4 percentage points, and by at least 8.9"),
        ("survival", (np.log(2), -np.log(0.801), -1), "hazard ratio of 0.50, and of at most 0.81"),
    ],
)
def test_a_bound_is_never_rounded_in_its_own_favour(family, figures, words):
    assert WORDINGS[family]().claim_text(*figures, "y").endswith(words)


def test_check_prints_the_menu(command, tmp_path):
    (tmp_path / "plan.toml").write_text(study_text(CERTIFIED))
    output = command("check", "plan.toml", "--no-timing")[1]
    assert ["x", ">", "0.7", "0.300", "0.33"] in [line.split()[:5] for line in output.split("\n")]

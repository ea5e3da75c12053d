"""Steps in a trial's course at which work is easily lost, or the advice is wrong."""

import os
import shutil

import docx
import numpy as np
import pandas as pd
import pytest

import fkjax
from fkjax import InputError
from fkjax.analyses.posterior import fit_of
from fkjax.model.formula import Formula
from fkjax.model.words import TwoLevels, in_words
from fkjax.runs.search import varied, with_one_size
from fkjax.study.calibrated import controls_error
from fkjax.study.files import BUNDLED, study_text
from fkjax.study.spec import design_of
from tests.examples import CERTIFIED, DATA, STUDY, simulate, trial

pytestmark = pytest.mark.filterwarnings("ignore::fkjax.FkjaxWarning")

CASES = DATA / "cases" / "course"
PLAN = CASES / "study.toml"
SMALL = CERTIFIED.replace(
    scenarios={"flat": STUDY.scenarios["flat"]}, methods={"all": STUDY.methods["all"]}
)


def case(name):
    return pd.read_csv(CASES / f"{name}.csv")


def look(data, study=PLAN, **options):
    return fkjax.interim(study, data, method="fk", **options)


def quick(study=SMALL, **options):
    return fkjax.interim(study, trial(), method="all", look=1, treated=1, **options)


@pytest.fixture(scope="module")
def first():
    return look(CASES / "look-1.csv", look=1)


@pytest.fixture(scope="module")
def second(first):
    return look(CASES / "look-2.csv", look=2, previous=first, enrolled="marker ≥ 20")


# Files


@pytest.mark.slow
def test_a_search_takes_no_file_that_is_not_its_own_and_unchanged(command, tmp_path):
    (tmp_path / "design-a.toml").write_text(text := study_text(SMALL))
    given = "search design-a.toml --method all --power 0.1 --trials 8 --workers 1 --out ."
    (tmp_path / "design-1.toml").write_text("mine")
    assert "design-1.toml exists" in command(*given.split(), "--vary", "sample_size=200,300")[2]
    (tmp_path / "design-1.toml").rename("design-7.toml")
    assert command(*given.split(), "--vary", "sample_size=200,300")[0] == 0
    assert command(*given.split(), "--vary", "sample_size=300")[0] == 0
    assert sorted(path.stem for path in tmp_path.glob("design-*.toml")) == [
        f"design-{each}" for each in "07a"
    ]
    (tmp_path / "study.toml").write_text("edited")
    assert "study.toml is not as" in command(*given.split(), "--vary", "sample_size=300")[2]
    kept = [(tmp_path / f"{name}.toml").read_text() for name in ("study", "design-a", "design-7")]
    assert kept == ["edited", text, "mine"]


@pytest.mark.slow
def test_a_command_does_not_write_over_its_own_input(command, first):
    first.save("look.nc")
    shutil.copy(CASES / "look-1.csv", "a.csv")
    given = "screen", "look.nc", "a.csv", "--out", "./a.csv", "--overwrite"
    assert "is read by this command" in command(*given)[2]


@pytest.mark.skipif(os.name == "nt", reason="Windows has neither such names nor such modes")
def test_a_look_of_any_name_is_its_owners_alone(tmp_path):
    trial().to_csv(data := tmp_path / os.fsdecode(b"caf\xe9.csv"), index=False)
    (study := tmp_path / os.fsdecode(b"\xe9tude.toml")).write_text(
        study_text(SMALL).replace('name = "small"', "")
    )
    out, options = tmp_path / "out", {"method": "all", "look": 1, "treated": 1}

    def modes():
        names = "analysis.nc", "decision.json", "report.html", "eligibility.json"
        return [(out / name).stat().st_mode & 0o777 for name in names]

    fkjax.interim(study, data, out=out, **options)
    assert modes() == [0o600] * 3 + [data.stat().st_mode & 0o777]
    assert "caf\\udce9.csv" in (out / "report.html").read_text("utf-8")
    for name in ("report.html", "eligibility.json"):
        (out / name).chmod(0o640)
    fkjax.interim(study, data, out=out, overwrite=True, **options)
    assert modes() == [0o600, 0o600, 0o640, 0o640]


@pytest.mark.slow
def test_digests_are_salted_for_each_trial(first, second):
    ids = [fit_of(each).data.ids for each in (first, second, look(case("look-1"), look=1))]
    assert np.array_equal(ids[0], ids[1][:250])
    assert not np.intersect1d(ids[0], ids[2]).size


# Advice


@pytest.mark.slow
def test_a_look_keeps_within_the_caps_and_the_trial_can_end():
    capped, data = CASES / "capped.toml", case("look-1")
    closed = look(data, capped, look=1, elapsed=22)
    assert (closed.decision.look, closed.decision.next_size) == (2, None)
    assert "This look is the last, as enrolment has closed" in closed.summary()

    # Five months are left, in which 100 candidates come.
    early = look(data, capped, look=1, elapsed=16)
    assert early.decision.next_size == 250 + int(100 * early.decision.prevalence + 1e-6)
    assert "so the next look is the last" in early.summary()
    ended = look(data, capped, final=True, previous=early, elapsed=22)
    assert (ended.decision.action, ended.decision.certified) == ("no-efficacy", [])

    waiting = pd.concat([data, case("look-2")[250:280].assign(score=None)])
    assert look(waiting, capped, look=1, elapsed=22, due="observed").decision.next_size == 280


@pytest.mark.slow
def test_a_look_says_that_it_is_past_the_next():
    assert "already past the 200 of look 2" in quick(SMALL.vary("all", looks=[100, 200])).summary()


@pytest.mark.slow
def test_an_overrun_is_held_to_the_rule_of_its_stage(first, second):
    assert (first.decision.eligibility, second.decision.claim) == ("marker >= 20", "marker >= 25")
    assert second.to_dict()["departures"] == []
    data = case("overrun")
    late = look(data, overrun=True, previous=second, enrolled="20 <= marker")
    assert (late.notes, len(late.to_dict()["departures"])) == ((), 1)

    helped = (data["arm"] == "drug") & (data["marker"] >= 20) & (data["score"] < 21)
    fewer = look(data[~helped], overrun=True, previous=second, reason="They withdrew.")
    assert fewer.decision.z < fewer.decision.boundary
    assert len(fewer.decision.certified) == 3
    assert "3 of the 5 subgroups that could be claimed are certified" in fewer.summary()
    assert "The verdicts are as decided at the stop" in fewer.summary()


NAMES = "hb", "PD-L1 (%)", "sex", "site"
LEVELS = {"sex": TwoLevels(("1", "2"), (1.0, 2.0), False), "site": ("St John's", "a, b", ">=65")}
X = np.random.default_rng(0).integers([100, 100, 2, 3], size=(300, 4)).astype(float)


def members(text):
    return Formula.of(text, NAMES, LEVELS).on_host(X) == 1


@pytest.mark.parametrize(
    "formula",
    [
        "everyone",
        "20 <= hb < 60 and `PD-L1 (%)` >= 50",
        "sex == 1 or hb != 3 and sex != 1",
        "sex == '2' and site != '>=65'",
        'site == "St John\'s"',
    ],
)
def test_a_formula_is_read_as_we_print_it(formula):
    assert members(formula).any()
    for bare in (False, True):
        assert np.array_equal(members(in_words(formula, LEVELS, bare)), members(formula))


def test_so_are_the_words_for_a_subspace():
    words = (
        "roughly hb ≤ 10 or hb in [30, 60] when sex = 2; or PD-L1 (%) ≥ 50 when site in "
        "{St John's, a, b} (observed: hb 0 to 99; this wording misplaces 1.0% of patients)"
    )
    hb, score, sex, site = X.T
    right = ((hb <= 10) | (hb >= 30) & (hb <= 60)) & (sex == 1) | (score >= 50) & (site < 2)
    assert np.array_equal(members(words), right)


@pytest.mark.slow
def test_a_look_reads_what_replay_exports(command, tmp_path):
    labels = {"levels": {"z": ["-ve", "+ve"]}, "treated": ["+10 mg", "+20 mg"], "control": "=none"}
    study = STUDY.replace(data=STUDY.data.replace(**labels))
    run = simulate(study, methods="bma", scenarios="null", trials=1, out=tmp_path / "run")
    command(
        *[
            "replay",
            "run",
            "--scenario",
            "null",
            "--method",
            "bma",
            "--trial",
            "0",
            "--out",
            "exports",
        ]
    )
    assert ",'-ve," in (tmp_path / "exports" / "look-1.csv").read_text()
    right = fkjax.replay(run, scenario="null", method="bma", trial=0).data(1)
    read = fit_of(fkjax.interim(study, "exports/look-1.csv", method="bma", look=1)).data
    assert read.x[:, 1].tolist() == (right["z"] == "+ve").tolist()
    assert read.arm.tolist() == (right["arm"] != "=none").tolist()


def test_zero_is_a_seed_like_any_other():
    with pytest.raises(InputError, match="fixes the seed at 7"):
        quick(SMALL.vary("all", seed=7), seed=0)
    with pytest.raises(InputError, match="fixes the seed at 0"):
        quick(SMALL.vary("all", seed=0), seed=7)
    assert quick(SMALL.vary("all", seed=7)).seed == 7


@pytest.mark.parametrize("letter", ["\ufffe", "\uffff"])
def test_any_letter_goes_into_a_protocol(tmp_path, letter):
    study = SMALL.replace(description=f"before{letter}after")
    path = fkjax.protocol(study, method="all", out=tmp_path / "a.docx")
    assert "before after" in [each.text for each in docx.Document(path).paragraphs]


@pytest.mark.parametrize(
    "weights",
    [{"subgroups": {"everyone": 1e308, "x > 0.5": 1e308}}, {"stage_weights": [1e308] * 3}],
)
def test_weights_that_would_overflow_are_refused(weights):
    with pytest.raises(InputError, match=r"1e9|1000000000"):
        CERTIFIED.vary("bma", **weights)


# No control that we lack, and a fair comparison


@pytest.mark.slow
def test_only_the_design_that_was_calibrated_is_said_to_be(tmp_path):
    def openings(study):
        page = fkjax.protocol(study, method="all", out=tmp_path / "a.html", overwrite=True)
        found = quick(study, out=tmp_path / "look", overwrite=True)
        report = (tmp_path / "look" / "report.html").read_text("utf-8")
        texts = page.read_text("utf-8").partition("<h2>")[0], report.partition("<h2>")[0]
        texts += (fkjax.load(tmp_path / "look").summary().splitlines()[0],)
        said = ["type I error is not controlled" in text for text in texts]
        return {*said, not found.to_dict()["error_controlled"]}

    study = STUDY.replace(scenarios={"null": STUDY.scenarios["null"]}, methods=SMALL.methods)
    assert openings(study) == {True}
    made = fkjax.calibrate(study, method="all", trials=128, workers=1).study
    (tmp_path / "made.toml").write_text(study_text(made))
    assert openings(tmp_path / "made.toml") == {False}
    assert controls_error(made.vary("all", seed=3), "all")
    for changed in (
        made.vary("all", efficacy=0.9),
        made.vary("all", looks=[200]),
        made.vary("all", predictive_scale=3),
        made.replace(outcome=made.outcome.replace(noise="cauchy")),
    ):
        assert not controls_error(changed, "all")


@pytest.mark.parametrize("family", ["gaussian", "binary", "survival"])
def test_a_starters_comparator_has_the_same_variables_and_size(family):
    study = fkjax.load_study(BUNDLED / "starters" / f"{family}.toml")
    assert study.methods["all-comers"].biomarkers == study.methods["fk"].biomarkers
    last = study.design.looks[-1]
    for own in ({"interim_looks": False}, {"looks": [last]}):
        methods = study.methods | {"all-comers": {"method": "all-comers", "design": own}}
        methods |= {"double": {"method": "all-comers", "design": {"looks": [last // 2]}}}
        stated = study.replace(methods=methods)
        found = with_one_size(varied(stated, "fk", {"sample_size": 1000}), stated, "fk")
        assert found.design.looks == tuple(2 * each for each in study.design.looks)
        assert found.design.patients == (1000 if family == "survival" else None)
        designs = [method.design for method in found.methods.values()]
        assert designs == [{}, {"interim_looks": False}, {"looks": [last]}]
        assert design_of(found, "all-comers").looks == (2 * last,)

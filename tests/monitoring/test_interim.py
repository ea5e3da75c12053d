"""Real looks: the simulator's decisions, from exported files."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import fkjax
from fkjax import FkjaxWarning, InputError
from fkjax.analyses.interim import look_of
from fkjax.analyses.posterior import fit_of
from fkjax.data.reader import Request, read_data
from fkjax.monitoring.changes import changes_of
from fkjax.monitoring.continuity import altered, require_sequel
from fkjax.monitoring.enrichment import admitted
from fkjax.study.files import study_text
from fkjax.tables.levels import Levels
from fkjax.tables.table import read_table
from fkjax.trial.design import rules_at
from tests.examples import DATA, MODEL, STUDY, Z, simulate, trial

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(missing values|Too close|too tight|no one is eligible)"
)

SLOW = STUDY.vary("bma", efficacy=[1, 0.97, 0.9], accrual_rate=10, outcome_delay=2, dropout=0.1)


def look(data, number=1, study=STUDY, **options):
    arms = {"treated": 1} if data["arm"].dtype.kind == "i" else {}
    return fkjax.interim(study, data, method="bma", look=number, **arms | options)


@pytest.mark.slow
def test_replayed_trials_get_the_simulators_decisions(tmp_path):
    run, seen = simulate(SLOW, methods="bma", scenarios="step", trials=1), []
    for scenario, number in [("step", n) for n in range(6)] + [("null", n) for n in range(4)]:
        replayed, previous = fkjax.replay(run, scenario=scenario, method="bma", trial=number), None
        for index, simulated in replayed.looks.iterrows():
            replayed.data(index).to_csv(path := tmp_path / "export.csv", index=False)
            if previous and previous.decision.action == "enrich":
                entered = pd.read_csv(path)[len(fit_of(previous).data.enrolled) :]
                screened = fkjax.screen(previous, entered)
                assert (screened["prob_benefit"] > 0.95 - Z * np.sqrt(0.95 * 0.05 / 1000)).all()
                assert screened["eligible"].mean() > 0.8
            previous = fkjax.interim(SLOW, path, method="bma", look=index, previous=previous)
            real, rules = previous.decision, rules_at(previous.design, index - 1)
            ratio = np.sqrt(
                1 + fit_of(previous).draws.parameters["sigma"].size / 1000
            )  # to the simulator's error
            limits = {
                "prevalence": [rules.min_prevalence, rules.max_prevalence],
                "prob_efficacy": [rules.efficacy] * (rules.efficacy < 1),
                "prob_futility": [rules.futility] * (rules.futility < 1),
            }
            close = any(
                abs(getattr(real, name) - limit)
                < Z
                * max(
                    ratio * getattr(real, f"{name}_se"),
                    np.sqrt(limit * (1 - limit) / 1000) * (name != "prevalence"),
                )
                for name in limits
                for limit in limits[name]
            )
            if not close:
                assert real.action == simulated["action"]
                seen.append(real.action)
            elif real.action != simulated["action"]:
                break
    assert {"continue", "enrich", "efficacy", "futility", "no-efficacy"} <= set(seen)


def test_prevalence_is_weighted_for_earlier_enrichment(tmp_path):
    study = STUDY.vary("cutoff", efficacy=1)
    run = simulate(study, methods="cutoff", scenarios="sharp", trials=1)
    replayed, previous = fkjax.replay(run, scenario="sharp", method="cutoff", trial=0), None
    for index in (1, 2, 3):
        options = {"look": index, "previous": previous, "out": tmp_path / str(index)}
        result = fkjax.interim(study, replayed.data(index), method="cutoff", **options)
        previous = options["out"]
    first_cohort = np.mean(replayed.data(1)["x"] > 0.7)
    assert result.decision.prevalence == pytest.approx(first_cohort)
    assert replayed.looks["prevalence"][3] == pytest.approx(first_cohort)
    assert fkjax.load(previous).subspace().prevalence == pytest.approx(first_cohort)
    assert result.decide(result.design, 3) == result.decision
    assert fkjax.load(previous).summary() == result.summary()
    assert "weighted for enrichment" in result.summary()
    assert replayed.posterior(3).n == 300


def test_the_commands(command, tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    (tmp_path / "s.toml").write_text(study_text(STUDY.vary("bma", efficacy=1)))
    data = trial(n=100, sd=0.3).assign(arm=lambda d: np.where(d["arm"], "Drug", "Placebo"))
    data.to_csv("data.csv", index=False, sep=";", decimal=",")
    arguments = "interim", "s.toml", "data.csv", "--method", "bma", "--look", 1, "--out", "look-1"
    status, output, errors = command(*arguments, "--json")
    found = json.loads(output)
    assert (status, found["action"], found["treated"]) == (0, "enrich", "Drug")
    assert "Treated is arm = Drug" in errors
    page = (tmp_path / "look-1" / "report.html").read_text(encoding="utf-8")
    assert all(part in page for part in (found["checksum"], found["subspace"], "numpyro"))

    saved = (tmp_path / "look-1" / "analysis.nc").read_bytes()
    status, _, errors = command(*arguments)
    assert (status, "--overwrite" in errors) == (2, True)
    onto_itself = "--look", 2, "--previous", "~/look-1/analysis.nc", "--overwrite"
    unnumbered = (*arguments[: (k := arguments.index("--look"))], *arguments[k + 2 :])
    assert "a folder of its own" in command(*unnumbered, *onto_itself)[2]
    assert (tmp_path / "look-1" / "analysis.nc").read_bytes() == saved

    refit = "fit", "data.csv", "--outcome", "y", "--treatment", "arm", "--overwrite"
    assert "holds an interim decision" in command(*refit, "--out", "look-1")[2]

    (tmp_path / "new.csv").write_text(
        "id,X ,z,note\n007,0.1,F,=1+1\n008,0.95,m,\n009,7,F,b\n010,,F,c\n"
    )
    assert command("screen", "look-1", "new.csv", "--out", "~/screened.csv")[0] == 0
    table = pd.read_csv("screened.csv", dtype=str, keep_default_na=False)
    assert table["id"].tolist() == ["007", "008", "009", "010"]
    assert table["note"][0] == "'=1+1"
    assert table["eligible"].tolist() == ["False", "True", "True", ""]
    assert table["outside_range"].tolist() == ["False", "False", "True", "False"]
    assert table["borderline"].tolist() == ["False", "False", "False", ""]

    (tmp_path / "neu.csv").write_text("id;x;z;form\n007;0,1;F;1.5\n008;0,95;M;1.5\n")
    status, output, errors = command("screen", "look-1", "neu.csv")
    assert "Eligible: 1 of 2. Outside the fitted range: 0." in errors
    local = pd.read_csv(io.StringIO(output), sep=";", decimal=",")
    assert local["x"].tolist() == [0.1, 0.95]
    assert local["effect"].tolist() == table["effect"][:2].astype(float).tolist()


@pytest.mark.slow
def test_a_close_call_samples_more_and_says_so():
    data = trial(lambda x, z: 0.25, n=100)
    always_widen = STUDY.vary("bma", alpha=1e-9)
    clear = look(data, study=always_widen.vary("bma", efficacy=1, futility=1), draws=8000)
    assert (clear.decision.settled, fit_of(clear).draws.parameters["sigma"].size) == (True, 32_000)
    on_the_line = always_widen.vary("bma", efficacy=clear.decision.prob_efficacy)
    with pytest.warns(FkjaxWarning, match="Too close to call: even with 32,000 draws"):
        close = look(data, study=on_the_line, draws=500)
    assert not close.decision.settled
    p = close.decision.prob_efficacy
    assert 0.5 < close.decision.prob_efficacy_se / np.sqrt(p * (1 - p) / 32_000) < 2


def test_unconverged_chains_give_no_decision(monkeypatch):
    monkeypatch.setattr("fkjax.posterior.convergence.MIN_ESS", 1e9)
    with pytest.warns(FkjaxWarning, match="withheld"):
        result = look(trial(n=100), draws=50)
    assert result.decision.action == "withheld"
    with pytest.raises(InputError, match="withheld"):
        fkjax.screen(result, trial())


def test_eligibility_follows_the_decision():
    candidates = {"x": [0.1, 0.9], "z": ["F", "F"], "effect": ["mine", "too"]}
    stopped = look(trial(n=100))
    with pytest.warns(FkjaxWarning) as caught:
        table = fkjax.screen(stopped, candidates)
    assert "stop for efficacy" in str(caught[0].message)
    assert table["effect"].tolist() == ["mine", "too"]
    assert table["fkjax_eligible"].tolist() == [False, False]
    assert table["fkjax_in_subspace"].tolist() == [False, True]
    going_on = look(trial(n=100), study=STUDY.vary("bma", efficacy=1, enrichment=False))
    assert fkjax.screen(going_on, trial(n=9))["eligible"].all()


def test_looks_that_do_not_fit_the_plan():
    study = STUDY.vary("bma", efficacy=1)
    with pytest.warns(FkjaxWarning, match="planned for about 100 outcomes.*Is this look 3"):
        look(trial(n=300))
    first = look(trial(n=100), study=study)
    with pytest.warns(FkjaxWarning, match="100 patients have entered"):
        look(pd.concat([trial(n=100), trial(n=100, seed=1)]), 2, study, previous=first)
    for options, message in [
        (
            {"number": 2, "previous": first, "data": trial(n=100)[::-1]},
            "very patients and outcomes",
        ),
        (
            {"data": trial(n=100).assign(arm=["drug", "placebo"] * 50), "treated": "placebo"},
            "reverse those of the study",
        ),
        (
            {"data": trial(n=100).assign(arm=["DRUG", "pbo"] * 50), "treated": "pbo"},
            "reverse those of the study",
        ),
        ({"number": 1.0}, "an integer"),
        (
            {"study": study.vary("bma", coef_variance=1), "data": trial().eval("y = y + 140")},
            "could rest on a false effect",
        ),
        ({"number": 4}, "from 1 to 3"),
        ({"number": 2}, "needs the folder of look 1"),
        ({"number": 1, "previous": first}, "cannot follow look 1"),
        ({"number": 2, "previous": first, "treated": 0}, "reverses the previous"),
        ({"number": 2, "previous": first, "data": trial(n=90)}, "not just the new ones"),
    ]:
        with pytest.raises(InputError, match=message):
            look(**{"data": trial(n=200), "study": study} | options)


def test_what_changed_between_looks_is_noticed():
    def read(frame, outcome="y", **options):
        return read_data(
            read_table(frame),
            fkjax.Model(**MODEL),
            Request(outcome=outcome, treatment="arm", **options),
        )[0]

    data = trial(n=200)
    before = read(data[:100])

    def check_sequel(before, now):
        require_sequel(before, now)
        return {name: sum(arms) for name, arms in changes_of(before, now).counts.items()}

    assert check_sequel(before, read(data[::-1].astype({"x": "float32"}))) == {}
    assert check_sequel(before, read(data.assign(arm=1 - data["arm"]))) == {"arm corrected": 100}
    assert check_sequel(before, read(data[7:])) == {"withdrawn or missing": 7}
    first, renamed = look_of(look(data[:100])), read(data.rename(columns={"y": "w"}), "w")
    assert "it was 'y'" in dict(altered(first, renamed, first.test))["outcome"]
    spelled_out = data.replace({"z": {"F": "Female", "M": "Male"}})
    assert check_sequel(before, read(spelled_out, levels={"z": Levels("Female", "Male")})) == {}
    with pytest.raises(InputError, match="coded 'z' as 0 for 'F'"):
        check_sequel(before, read(data, levels={"z": Levels("m", "f")}))
    with pytest.raises(InputError, match="reverses the previous"):
        check_sequel(before, read(data.assign(arm="0" + data["arm"].astype(str)), treated=0))
    by_case = data.assign(arm=np.where(data["arm"], "A", "a"))
    assert check_sequel(read(by_case[:100], treated="A"), read(by_case, treated="A")) == {}


def test_format_1_still_opens():
    stored = json.loads((DATA / "formats" / "analysis-1.json").read_text())
    result = fkjax.load(DATA / "formats" / "analysis-1.nc")
    found = result.to_dict({"x": [0.2, 0.9], "z": ["F", "M"]})
    for name in ("action", "look", "prevalence", "inclusion", "checksum", "treated", "notes"):
        assert found[name] == stored[name]
    assert found["effect"]["mean"] == pytest.approx(stored["effect"]["mean"])
    criterion = look_of(result).state.criteria[1]
    assert admitted(criterion, np.array([[0.1, 0], [0.9, 0]])).tolist() == [False, True]


def test_the_study_says_how_its_files_are_written(command, tmp_path):
    stated = STUDY.data.replace(treated="léč", decimal=",", encoding="cp1250", sheet="Look 1")
    study = STUDY.replace(data=stated)
    (tmp_path / "s.toml").write_text(study_text(study), "utf-8")
    data = trial(n=100).assign(arm=lambda d: np.where(d["arm"], "léč", "placebo"))
    data["y"] = 1 + data["y"].round(3).abs()  # such as 1,234, which could be either number
    data.to_csv("data.csv", index=False, sep=";", decimal=",", encoding="cp1250")
    with pd.ExcelWriter("data.xlsx") as book:
        data[:50].to_excel(book, sheet_name="Old", index=False)
        data.to_excel(book, sheet_name="Look 1", index=False)

    def outcomes(file, **options):
        return fit_of(
            fkjax.interim("s.toml", file, method="cutoff", look=1, **options)
        ).data.outcome

    with pytest.warns(FkjaxWarning, match="not a workbook"):
        np.testing.assert_allclose(outcomes("data.csv"), data["y"])
    assert [len(outcomes("data.xlsx")), len(outcomes("data.xlsx", sheet="Old"))] == [100, 50]

    run = simulate(study, methods="cutoff", scenarios="step", trials=1, out="run")
    which = "--scenario", "step", "--method", "cutoff", "--trial", 0
    assert command("replay", "run", *which, "--out", "export")[0] == 0
    simulated = fkjax.replay(run, scenario="step", method="cutoff", trial=0).data(1)
    np.testing.assert_allclose(outcomes("export/look-1.csv"), simulated["y"])

"""What a release stored opens whole in later ones, and the work can go on from it."""

import json
import shutil

import pandas as pd
import pytest

import fkjax
from fkjax.study.spec import design_of
from tests.compatibility import RELEASES
from tests.compatibility.record import BATCH, CALIBRATION, CELL, SEARCH

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(The type I error|The replay differs|Too close|too tight|older fkjax|fkjax 0.3)"
)


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def stored(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "stored")


def assert_holds(found, recorded):
    """`found` may have more keys."""
    for key, value in recorded.items():
        if isinstance(value, dict):
            assert_holds(found[key], value)
        elif isinstance(value, list):
            assert len(found[key]) == len(value), key
            assert_holds(found[key], dict(enumerate(value)))
        else:
            assert found[key] == pytest.approx(value), key


def add_to_design(study, lines):
    """The step that a refusal names, for a study that leaned on the defaults of its day."""
    study.write_text(study.read_text("utf-8").replace("[design]", f"[design]\n{lines}"), "utf-8")


def assert_starts_with(path, recorded):
    """The file may have more rows and columns."""
    pd.testing.assert_frame_equal(pd.read_csv(path)[recorded.columns][: len(recorded)], recorded)


@pytest.mark.parametrize("look", [1, 2])
def test_a_look_keeps_its_decision_and_its_criterion(stored, look):
    folder = stored / f"look-{look}"
    recorded = json.loads((folder / "decision.json").read_text(encoding="utf-8"))
    result = fkjax.load(folder)
    assert_holds(result.to_dict(), recorded)

    # These are worked out afresh, from the draws and from any earlier criterion.
    again = result.decide(result.design, look)
    assert again.action == result.decision.action == "enrich"
    for name in ("prevalence", "prob_efficacy", "delta"):
        assert getattr(again, name) == pytest.approx(recorded[name])
    admitted = pd.read_csv(stored / "patients.csv")[100 * look : 100 * (look + 1)]
    assert fkjax.screen(folder, admitted)["eligible"].all()
    assert not fkjax.screen(folder, admitted.assign(x=0.1))["eligible"].any()


@pytest.mark.filterwarnings("error:.*previous look")
@pytest.mark.parametrize("look", [2, 3])
def test_the_next_look_follows_a_stored_one(stored, look):
    patients = pd.read_csv(stored / "patients.csv")[: 100 * look]
    options = {"method": "unstopped", "look": look, "previous": stored / f"look-{look - 1}"}
    result = fkjax.interim(stored / "study.toml", patients, **options)
    assert (result.decision.look, result.n) == (look, 100 * look)

    # Only weights from the stored criteria undo the enrichment.
    members = patients["x"] > 0.7
    assert result.decision.prevalence == pytest.approx(members[:100].mean())
    assert members[100:].all()


@pytest.mark.parametrize(
    "times", [each / "times" for each in RELEASES[1:]], ids=lambda path: path.parent.name
)
def test_a_stored_test_goes_on_to_the_decision_that_its_release_reached(times):
    recorded = json.loads((times / "look-3" / "decision.json").read_text(encoding="utf-8"))
    options = {"method": "cutoff", "look": 3, "previous": times / "look-2"}
    found = fkjax.interim(times / "times.toml", times / "look-3.csv", **options).to_dict()
    assert_holds(found, {name: recorded[name] for name in ("action", "earlier_p_values")})
    assert found["z"] == pytest.approx(recorded["z"], abs=0.1)  # JAX may draw other arrangements
    assert found["prevalence"] == pytest.approx(recorded["prevalence"])
    stored = fkjax.load(times / "look-2")
    assert_holds(stored.to_dict(), json.loads((times / "look-2" / "decision.json").read_bytes()))
    assert stored.decide(stored.design, 2).z == stored.decision.z


@pytest.mark.filterwarnings("ignore::fkjax.FkjaxWarning")
def test_corrections_follow_a_stored_look():
    times = RELEASES[1] / "times"

    def after(look, revoked, **options):
        data = pd.read_csv(times / "look-3.csv")
        seen = pd.read_csv(times / "look-1.csv").query("event == 1").index
        data.loc[seen[:revoked], "event"] = 0
        options |= {"method": "cutoff", "look": 3, "previous": times / f"look-{look}"}
        return fkjax.interim(times / "times.toml", data, **options).to_dict()

    first = after(1, revoked=5)["history"][0]
    assert abs(first["z"] - first["now"]["z"]) > 0.05
    with pytest.raises(fkjax.InputError, match=r"kept too little of looks 1 to 2.*--reason"):
        after(2, revoked=5)
    history = after(2, revoked=5, reason="Their exports are lost.")["history"]
    assert [entry["z"] for entry in history] == [entry["now"]["z"] for entry in history]


def test_a_run_is_extended_and_replayed(stored):
    folder = stored / "run"
    recorded = pd.read_csv(folder / "trials.csv")
    written = {path: path.stat().st_mtime_ns for path in folder.glob("batches/*/*.npz")}
    assert (len(recorded), len(written)) == (BATCH, 1)

    replay = fkjax.replay(folder, scenario="step", method="cutoff", trial=3)
    assert len(replay.data(1)) == 100

    with pytest.raises(fkjax.InputError, match=r'add `test = "posterior"` to \[design\]'):
        fkjax.simulate(stored / "study.toml", out=folder, **CELL)
    add_to_design(stored / "study.toml", 'test = "posterior"')
    run = fkjax.simulate(stored / "study.toml", out=folder, trials=BATCH + 8, **CELL)
    assert list(run.trials["trial"]) == list(range(BATCH + 8))
    assert_starts_with(folder / "trials.csv", recorded)
    assert {path: path.stat().st_mtime_ns for path in written} == written


def test_a_calibration_resumes_without_running_its_trials_again(stored):
    folder = stored / "calibration"
    study, summary = fkjax.load_study(folder / "study.toml"), pd.read_csv(folder / "summary.csv")
    written = {path: path.stat().st_mtime_ns for path in folder.glob("*/batches/*/*.npz")}
    add_to_design(stored / "study.toml", 'test = "posterior"\ntype1 = 0.05')
    result = fkjax.calibrate(stored / "study.toml", out=folder, **CALIBRATION)
    assert {path: path.stat().st_mtime_ns for path in written} == written
    kinds = {path.parts[-4].rpartition("-")[0] for path in written}  # the first had no hard nulls
    batches = [path for kind in kinds for path in folder.glob(f"{kind}-*/batches/*/*.npz")]
    assert len(batches) == len(written) > 0
    assert design_of(result.study, "all") == design_of(study, "all")
    (kept,) = folder.glob("replaced/study-*.toml")  # which had no mark of its calibration
    assert fkjax.load_study(kept) == study
    assert_starts_with(folder / "summary.csv", summary)


@pytest.fixture
def certified(tmp_path):
    """It states no level, has a margin, and has a formula that saw the codes 1 and 2 as 0 and 1."""
    return shutil.copytree(RELEASES[2] / "certified", tmp_path / "certified")


def test_a_trial_keeps_the_defaults_that_it_began_with(certified):
    recorded = json.loads((certified / "look-3" / "decision.json").read_bytes())
    given = certified / "certified.toml", certified / "look-3.csv"
    options = {"method": "bma", "look": 3, "previous": certified / "look-2"}
    lines = "type1 = 0.05", "margin = 0", "futility_margin = 0"
    with pytest.raises(fkjax.InputError, match=" and ".join(f"`{line}`" for line in lines)):
        fkjax.interim(*given, **options)
    add_to_design(given[0], "\n".join(lines))
    found = fkjax.interim(*given, **options).to_dict()
    assert_holds(found, {name: recorded[name] for name in ("action", "claim")})
    assert found["history"][-1]["changes"] == {}  # so every patient was found by their digest
    for entry, earlier in zip(found["history"][:2], recorded["history"], strict=False):
        assert entry | {"now": None} == earlier | {"now": None}


@pytest.mark.filterwarnings("ignore::fkjax.FkjaxWarning")
@pytest.mark.slow
def test_stages_of_the_earlier_statistic_are_tested_again(certified):
    """The trial then stands where it would have, had it begun today."""
    study, options = certified / "certified.toml", {"method": "bma"}
    add_to_design(study, "type1 = 0.05\nmargin = 0\nfutility_margin = 0")

    def after(previous, look):
        data = certified / f"look-{look}.csv"
        return fkjax.interim(study, data, look=look, previous=previous, **options)

    afresh, resumed = after(after(None, 1), 2), after(certified / "look-1", 2)
    assert resumed.decision.z == pytest.approx(afresh.decision.z)
    (then, _), (today, _) = (each.to_dict()["history"] for each in (resumed, afresh))
    assert then["now"]["z"] == pytest.approx(today["z"]) != then["z"]
    assert "z now" in resumed.summary()
    notes = ("".join(each.to_dict()["departures"]) for each in (resumed, after(resumed, 3)))
    assert ["subgroups test of fkjax 0.3" in each for each in notes] == [True, False]


def test_a_trial_keeps_its_test(stored):
    options = {"method": "cutoff", "look": 2, "previous": stored / "look-1"}
    with pytest.raises(fkjax.InputError, match='put `test = "posterior"` in'):
        fkjax.interim(stored / "study.toml", pd.read_csv(stored / "patients.csv")[:200], **options)


@pytest.mark.parametrize("look", [1, 2])
def test_a_certifying_look_and_its_sites_file_open_whole(certified, look):
    folder, patients = certified / f"look-{look}", pd.read_csv(certified / "look-3.csv")
    assert_holds(fkjax.load(folder).to_dict(), json.loads((folder / "decision.json").read_bytes()))
    by_file, by_folder = (
        fkjax.screen(each, patients)["eligible"] for each in (folder / "eligibility.json", folder)
    )
    assert by_file.tolist() == by_folder.tolist()
    assert by_file[100 * look : 100 * (look + 1)].all()


def test_a_claim_that_saw_our_own_codes_is_worded_by_the_patients_that_it_had(certified):
    posterior, recorded = fkjax.load(certified / "fit.nc"), (certified / "fit.json").read_bytes()
    derived = "mean_p_value", "heterogeneity"  # which are not stored, and have today's tests
    kept = {name: x for name, x in json.loads(recorded).items() if not name.startswith(derived)}
    assert_holds(posterior.to_dict(), kept)
    assert posterior.to_dict()["claim"] == "z == 1"
    assert "patients with z = 2," in posterior.summary().splitlines()[0]
    candidates = {"x": [0.5, 0.5], "z": [1, 2]}
    assert fkjax.screen(posterior, candidates)["eligible"].tolist() == [False, True]


def test_a_run_whose_formula_saw_our_own_codes_is_replayed_but_not_extended(certified):
    study, recorded = certified / "certified.toml", pd.read_csv(certified / "run" / "trials.csv")
    replay = fkjax.replay(certified / "run", scenario="step", method="bma", trial=0)
    assert replay.study.design.type1 == 0.05
    assert replay.looks["boundary"].notna().all()
    assert len(replay.data()) == recorded["n"][0]
    add_to_design(study, "type1 = 0.05\nmargin = 0\nfutility_margin = 0")
    with pytest.raises(fkjax.InputError, match=r"leave out the levels in \[data\]"):
        fkjax.simulate(study, out=certified / "run", trials=8, workers=1)
    study.write_text(study.read_text("utf-8").replace("levels = ", "# "), "utf-8")
    written = {path: path.stat().st_mtime_ns for path in certified.glob("**/*.npz")}
    with pytest.warns(fkjax.FkjaxWarning, match="simulated with the subgroups test of fkjax 0.3"):
        fkjax.simulate(study, out=certified / "run", trials=8, workers=1)
    assert "subgroups test of fkjax 0.3" in (certified / "run" / "report.html").read_text("utf-8")
    with pytest.raises(fkjax.InputError, match="none can be added"):
        fkjax.simulate(study, out=certified / "run", trials=9, workers=1)
    fkjax.search(study, out=certified / "search", **SEARCH)
    assert {path: path.stat().st_mtime_ns for path in certified.glob("**/*.npz")} == written
    assert_starts_with(certified / "run" / "trials.csv", recorded)

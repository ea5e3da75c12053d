"""What a release stored opens whole in later ones, and the work can go on from it."""

import json
import shutil

import pandas as pd
import pytest

import fkjax
from tests.compatibility import RELEASES
from tests.compatibility.record import BATCH, CALIBRATION, CELL

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(The type I error|The replay differs|Too close|too tight)"
)


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def stored(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "stored")


def assert_holds(found, recorded):
    """`found` may have more keys."""
    for key, value in recorded.items():
        if isinstance(value, dict):
            assert_holds(found[key], value)
        else:
            assert found[key] == pytest.approx(value), key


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
    options = {"method": "cutoff", "look": 3, "previous": times / "look-2", "draws": 200}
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
        options |= {"method": "cutoff", "look": 3, "previous": times / f"look-{look}", "draws": 200}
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

    run = fkjax.simulate(stored / "study.toml", out=folder, trials=BATCH + 8, **CELL)
    assert list(run.trials["trial"]) == list(range(BATCH + 8))
    assert_starts_with(folder / "trials.csv", recorded)
    assert {path: path.stat().st_mtime_ns for path in written} == written


def test_a_calibration_resumes_without_running_its_trials_again(stored):
    folder = stored / "calibration"
    study, summary = fkjax.load_study(folder / "study.toml"), pd.read_csv(folder / "summary.csv")
    written = {path: path.stat().st_mtime_ns for path in folder.glob("*/batches/*/*.npz")}
    result = fkjax.calibrate(stored / "study.toml", out=folder, **CALIBRATION)
    assert {path: path.stat().st_mtime_ns for path in written} == written
    kinds = {path.parts[-4].rpartition("-")[0] for path in written}  # the first had no hard nulls
    batches = [path for kind in kinds for path in folder.glob(f"{kind}-*/batches/*/*.npz")]
    assert len(batches) == len(written) > 0
    assert result.study == study
    assert_starts_with(folder / "summary.csv", summary)

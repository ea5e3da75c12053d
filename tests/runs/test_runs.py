"""Run folders: the same trials however they are run, and nothing lost."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
import zipfile
from concurrent import futures

import loky
import numpy as np
import pandas as pd
import psutil
import pytest

import fkjax
from fkjax import FkjaxWarning, InputError
from fkjax.io.locks import locked
from fkjax.processes import worker
from fkjax.study.files import study_text
from tests.examples import CERTIFIED, DATA, OWN, STUDY, simulate

TRIALS = 700  # five batches and part of a sixth
CELL = {"scenarios": "step", "methods": "cutoff", "trials": TRIALS}
CHOICE = ["--scenario", "step", "--method", "cutoff"]
FLAGS = [*CHOICE, "--trials", str(TRIALS)]


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    folder = tmp_path_factory.mktemp("one-core")
    simulate(out=folder, **CELL)
    return folder


@pytest.fixture(autouse=True)
def _no_pictures(request, monkeypatch):
    if "report" not in request.node.name:
        monkeypatch.setattr("fkjax.report.simulation.simulation_report", lambda *a: "")


@pytest.fixture
def study_file(tmp_path):
    (tmp_path / "small.toml").write_text(study_text(STUDY))
    return tmp_path / "small.toml"


def same(folder, reference):
    return (folder / "trials.csv").read_bytes() == (reference / "trials.csv").read_bytes()


def batches(folder):
    return sorted(folder.glob("batches/*/*.npz"))


def once_started(folder, act):
    deadline = time.monotonic() + 300
    while not batches(folder) and time.monotonic() < deadline:
        time.sleep(0.01)
    act()
    return len(batches(folder))


def test_extending_a_run_leaves_its_stored_trials_alone(tmp_path, reference):
    stored = {}
    for trials in (150, 200, TRIALS):
        run = simulate(out=tmp_path, **CELL | {"trials": trials})
        assert len(run.trials) == trials
        assert {path: path.read_bytes() for path in stored} == stored
        stored = {path: path.read_bytes() for path in batches(tmp_path)}
    assert same(tmp_path, reference)


def test_a_runs_own_settings_repeat_and_extend_it(tmp_path, reference):
    run = simulate(out=tmp_path, **CELL | {"trials": 10})
    assert run.draws is None
    simulate(seed=run.seed, draws=run.draws, out=tmp_path, **CELL)
    assert same(tmp_path, reference)


@pytest.mark.slow
def test_two_cores_and_a_lost_worker(tmp_path, reference, monkeypatch):
    pools, make = [], loky.get_reusable_executor

    def watched(*arguments, **options):
        pools.append(make(*arguments, **options))
        return pools[-1]

    monkeypatch.setattr(loky, "get_reusable_executor", watched)
    simulate(out=tmp_path / "two", workers=2, **CELL)
    assert same(tmp_path / "two", reference)

    victim = next(iter(pools[0]._processes))
    kill = threading.Thread(
        target=once_started, args=(tmp_path / "lost", lambda: os.kill(victim, signal.SIGKILL))
    )
    kill.start()
    simulate(out=tmp_path / "lost", workers=2, **CELL)
    kill.join()
    assert pools[-1] is not pools[0]
    pools[-1].shutdown()
    assert same(tmp_path / "lost", reference)


@pytest.mark.slow
def test_so_it_is_with_the_users_own_functions(tmp_path):
    cell = {"scenarios": ["step"], "trials": 768}
    simulate(OWN, out=tmp_path / "one", **cell)
    others = set(psutil.Process().children())

    def kill():
        workers = set(psutil.Process().children()) - others
        max(workers, key=lambda each: each.memory_info().rss).kill()

    killer = threading.Thread(target=once_started, args=(tmp_path / "two", kill))
    killer.start()
    simulate(OWN, out=tmp_path / "two", workers=2, **cell)
    killer.join()
    loky.get_reusable_executor().shutdown()
    assert same(tmp_path / "two", tmp_path / "one")


@pytest.mark.slow
def test_dask_with_a_lost_worker(command, tmp_path, reference, study_file):
    from distributed import LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster:
        victim, done = cluster.workers[0].pid, []
        kill = threading.Thread(
            target=lambda: done.append(
                once_started(tmp_path / "run", lambda: os.kill(victim, signal.SIGKILL))
            )
        )
        kill.start()
        status, *_ = command(
            "simulate", study_file, "--out", "run", *FLAGS, "--scheduler", cluster.scheduler_address
        )
        kill.join()
    assert status == 0
    assert done[0] < len(batches(reference))
    assert same(tmp_path / "run", reference)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
@pytest.mark.slow
def test_a_stopped_run_leaves_no_workers_and_resumes(tmp_path, reference, study_file, number):
    main = "import signal, fkjax.cli as cli; signal.signal(2, signal.SIG_DFL); cli.main()"
    arguments = ["-c", main, "simulate", study_file, "--out", tmp_path / "run", *CHOICE]
    run = subprocess.Popen(
        [sys.executable, *arguments, "--workers", "2", "--trials", "100000"],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    # A terminal signals the whole group.
    send = os.killpg if number == signal.SIGINT else os.kill
    once_started(tmp_path / "run", lambda: send(run.pid, number))
    errors = run.communicate(timeout=120)[1]  # which ends when no process holds the pipe
    if number != signal.SIGKILL:
        assert run.returncode == 128 + number
        assert errors.splitlines()[1:] == [
            "Stopped. Finished trials are kept: run the same command to resume."
        ]
    kept = {path: path.stat().st_mtime_ns for path in batches(tmp_path / "run")}
    assert kept
    found = simulate(out=tmp_path / "run", **CELL).trials
    pd.testing.assert_frame_equal(found[:TRIALS], simulate(out=reference, **CELL).trials)
    assert kept == {path: path.stat().st_mtime_ns for path in kept}


@pytest.mark.parametrize("own", [True, False])
def test_a_stop_cancels_jobs_on_a_users_executor_and_kills_our_own_pool(monkeypatch, own):
    waiting, endings = [], []

    class Stalled(futures.Executor):
        def submit(self, *arguments):
            if waiting:
                raise KeyboardInterrupt
            waiting.append(futures.Future())
            return waiting[0]

        def shutdown(self, **options):
            endings.append(options["kill_workers"])

    monkeypatch.setattr(loky, "get_reusable_executor", lambda *_, **options: Stalled())
    with pytest.raises(KeyboardInterrupt):
        simulate(workers=2, device="cpu", executor=None if own else Stalled(), **CELL)
    assert (waiting[0].cancelled(), endings) == (not own, [True] * own)


def test_a_full_disk_gets_one_line_and_the_run_resumes(
    command, tmp_path, reference, study_file, monkeypatch
):
    def fsync(descriptor):
        if len(batches(tmp_path / "run")) == 2:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as full:
        full.setattr(os, "fsync", fsync)
        status, _, errors = command("simulate", study_file, "--out", "run", "--workers", 1, *FLAGS)
    (line,) = errors.splitlines()[1:]
    assert status == 1
    assert line.endswith(
        "000000256.npz: No space left on device. Free some space. Finished trials are kept in run: "
        "run again to resume."
    )
    simulate(out=tmp_path / "run", **CELL)
    assert same(tmp_path / "run", reference)


def test_batches_in_which_numpy_stored_an_argument_still_open(tmp_path, reference, monkeypatch):
    monkeypatch.setattr(worker, "run_batch", None)
    folder = shutil.copytree(reference, tmp_path / "run")
    for path in batches(folder):
        with zipfile.ZipFile(path, "a") as batch, batch.open("allow_pickle.npy", "w") as array:
            np.save(array, False)
    (folder / "trials.csv").unlink()
    simulate(out=folder, **CELL)
    assert same(folder, reference)


def test_a_run_extends_and_mends(tmp_path, reference):
    first = simulate(out=tmp_path, **CELL | {"trials": 200}).trials
    pd.testing.assert_frame_equal(simulate(out=tmp_path, **CELL).trials[:200], first)
    assert same(tmp_path, reference)
    cut, altered = batches(tmp_path)[2:4]
    cut.write_bytes(cut.read_bytes()[:-100])
    with np.load(altered) as batch:
        figures = batch["ess"].tobytes()
    altered.write_bytes(altered.read_bytes().replace(figures, figures[::-1]))
    with pytest.warns(FkjaxWarning, match="damaged") as caught:
        simulate(out=tmp_path, **CELL)
    assert len(caught) == 2
    assert same(tmp_path, reference)


@pytest.mark.slow
def test_a_run_extends_with_the_draws_that_it_began_with(tmp_path):
    simulate(out=tmp_path / "part", draws=1000, **CELL | {"trials": 130})
    extended = simulate(out=tmp_path / "part", **CELL | {"trials": 300})
    simulate(out=tmp_path / "whole", draws=1000, **CELL | {"trials": 300})
    assert same(tmp_path / "part", tmp_path / "whole")
    assert extended.trials["ess"].min() >= 1000


def test_a_finished_run_is_not_run_again(reference, monkeypatch):
    monkeypatch.setattr(worker, "run_batch", None)
    reworded = STUDY.replace(description="New words.").vary("cutoff", alpha=0.05)
    assert simulate(reworded, out=reference, **CELL | {"trials": 10}).summary["trials"][0] == TRIALS


@pytest.mark.parametrize(
    ("changes", "place"),
    [
        ({"seed": 1}, "seed"),
        ({"draws": 1000}, "draws"),
        ({"study": STUDY.vary("cutoff", efficacy=0.99)}, "methods.cutoff.design.efficacy"),
        ({"study": STUDY.replace(outcome={"sd": 2, "baseline": "x + z"})}, "scenarios.null.sd"),
    ],
)
def test_another_study_is_refused(reference, changes, place):
    before = (reference / "trials.csv").read_bytes()
    with pytest.raises(InputError, match=f"different study: {place} differs"):
        simulate(out=reference, **CELL | changes)
    assert (reference / "trials.csv").read_bytes() == before


def test_no_trials_are_added_under_boundaries_that_were_planned_for_another_outcome(tmp_path):
    def run(sd, trials):
        study = CERTIFIED.replace(outcome={"sd": sd}, scenarios={"step": {"effect": 1, "sd": 1}})
        return simulate(study, out=tmp_path, **CELL | {"trials": trials})

    run(1, 2)
    with pytest.raises(InputError, match=r"outcome\.sd differs"):
        run("exp(3 * x)", 4)
    assert len(run(1, 4).trials) == 4


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_functions_are_told_apart_by_their_values(tmp_path, unit):
    def run(size):
        step = {"effect": lambda patient: unit * size * patient["x"], "sd": unit}
        return simulate(
            STUDY.replace(scenarios={"step": step}), out=tmp_path, **CELL | {"trials": 2}
        )

    run(1.0), run(1.0)
    with pytest.raises(InputError, match=r"scenarios\.step\.effect differs"):
        run(1.01)


def test_a_folder_in_use_or_with_other_files_is_refused(tmp_path):
    def second_run():
        with pytest.raises(InputError, match="another run is using") as caught:
            simulate(out=tmp_path, **CELL)
        refusals.append(caught)

    refusals = []
    with locked(tmp_path):
        thread = threading.Thread(target=second_run)
        thread.start()
        thread.join()
    assert refusals
    (tmp_path / "summary.csv").write_text("mine")
    with pytest.raises(InputError, match="not from this run"):
        simulate(out=tmp_path, **CELL)


def test_format_1_still_opens(tmp_path, monkeypatch):
    monkeypatch.setattr(worker, "run_batch", None)
    folder = shutil.copytree(DATA / "formats" / "run-1", tmp_path / "run")
    stored = pd.read_csv(folder / "trials.csv")
    study = fkjax.load_study(DATA / "formats" / "study-1.toml")
    simulate(study, out=folder, scenarios="threshold", methods="fk", trials=4)
    pd.testing.assert_frame_equal(pd.read_csv(folder / "trials.csv")[stored.columns], stored)

    header = json.loads((folder / "run.json").read_text())
    assert (header["format"], header["draws"]) == (1, 1000)
    (folder / "run.json").write_text(json.dumps(header | {"format": 99}))
    with pytest.raises(InputError, match="Upgrade fkjax"):
        simulate(study, out=folder)


def test_labels_stay_text_in_the_report_and_the_tables(tmp_path):
    scenario, method = "=SUM(A1)<script>alert(1)</script>", r"@$\frac$ <b>"
    study = STUDY.replace(
        name="<i>name",
        scenarios={scenario if name == "step" else name: s for name, s in STUDY.scenarios.items()},
        methods={method: STUDY.methods["cutoff"]},
    )
    simulate(study, out=tmp_path, scenarios=scenario, trials=4)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "&lt;script&gt;" in page
    assert not any(mark in page for mark in ("<script", "<b>", "<i>", "http://", "https://"))
    assert page.count('src="data:image/png') == 5
    for name in ("summary", "trials", "stopping", "sizes"):
        row = pd.read_csv(tmp_path / f"{name}.csv").iloc[0]
        assert (row["scenario"], row["method"]) == (f"'{scenario}", f"'{method}")


def test_a_run_records_each_version_that_adds_trials_in_its_report(tmp_path, monkeypatch):
    def recorded(version, trials):
        monkeypatch.setattr("fkjax.runtime.machine.__version__", version)
        simulate(out=tmp_path, **CELL | {"trials": trials})
        header = json.loads((tmp_path / "run.json").read_text("utf-8"))
        return [each["fkjax"] for each in (header["versions"], *header.get("later_versions", ()))]

    assert recorded("7.0", 4) == recorded("7.1", 4) == ["7.0"]
    assert recorded("7.2", 8) == ["7.0", "7.2"]
    assert "the trials were run with 7.0, then 7.2" in (tmp_path / "report.html").read_text("utf-8")


def test_an_old_run_whose_beta_ignored_its_limits_opens_as_it_ran(tmp_path):
    def study(**limits):
        beta = {"distribution": "beta", "a": 2, "b": 2} | limits
        return STUDY.replace(population={"biomarkers": STUDY.population.biomarkers | {"x": beta}})

    options = {"methods": "cutoff", "scenarios": "step", "trials": 4, "out": tmp_path}
    trials = simulate(study(), **options).trials
    header = json.loads((tmp_path / "run.json").read_text())
    header["identity"]["population"]["biomarkers"]["x"]["upper"] = 100.0
    header["study"] = header["study"].replace("b = 2.0", "b = 2.0\nupper = 100.0")
    assert "upper = 100" in header["study"]
    (tmp_path / "run.json").write_text(json.dumps(header | {"format": 2}))

    assert fkjax.replay(tmp_path, scenario="step", method="cutoff", trial=0).data()["x"].max() < 1
    pd.testing.assert_frame_equal(simulate(study(), **options).trials, trials)
    with pytest.raises(InputError, match=r"population\.biomarkers\.x\.upper differs"):
        simulate(study(upper=100), **options)


def test_a_folder_is_replayed_unless_its_study_holds_a_function(tmp_path):
    cell, choice = CELL | {"trials": 1}, {"scenario": "step", "method": "cutoff", "trial": 0}
    described = STUDY.replace(description="<the Python function f> is only text here")
    run = simulate(described, out=tmp_path, **cell)
    assert len(fkjax.replay(tmp_path, **choice).looks) == run.trials["looks"].item()

    header = json.loads((tmp_path / "run.json").read_text())
    step = STUDY.scenarios["step"].replace(effect=lambda x: x)
    header["study"] = study_text(STUDY.replace(scenarios={"step": step}))
    (tmp_path / "run.json").write_text(json.dumps(header))
    with pytest.raises(InputError, match="holds Python functions"):
        fkjax.replay(tmp_path, **choice)

"""The device and workers that are asked for are used, or refused with the reason."""

import io
import multiprocessing
import os
import platform
import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import CancelledError, ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace

import jax
import pandas as pd
import pytest

import fkjax
from fkjax import InputError
from fkjax.engine.batch import Cell, programs_of
from fkjax.processes import hardware, pools, worker
from fkjax.runs import run_time
from fkjax.runs.runner import Runner
from fkjax.runtime import cache, progress
from fkjax.runtime.compiler import on_host
from fkjax.runtime.progress import Display
from fkjax.study.files import study_text
from fkjax.study.world import World
from tests.examples import STUDY, simulate

CELL = {"scenarios": "step", "methods": "cutoff", "trials": 300}


@pytest.fixture
def gpu(monkeypatch):
    """The CPU stands in for one."""
    monkeypatch.setattr(hardware, "gpus", jax.local_devices)


@pytest.fixture
def tasks(monkeypatch):
    seen, run = [], worker.run_batch
    for module in (worker, pools):
        monkeypatch.setattr(module, "run_batch", lambda *a, **k: seen.append(a[1:]) or run(*a, **k))
    return seen


@pytest.mark.slow
def test_a_gpu_takes_many_batches_at_once_and_a_cpu_goes_on_from_them(gpu, tasks, tmp_path, capsys):
    simulate(out=tmp_path, **CELL)
    assert "Running on 1 GPU" in capsys.readouterr().err
    assert [(cell.pool, *rest) for cell, *rest in tasks] == [(384, 0, 300)]
    mixed = simulate(out=tmp_path, device="cpu", **CELL | {"trials": 500}).trials
    assert "Running on the CPU, with 1 worker." in capsys.readouterr().err
    assert [(cell.pool, *rest) for cell, *rest in tasks[1:]] == [(0, 256, 128), (0, 384, 116)]
    plain = simulate(device="cpu", **CELL | {"trials": 500}).trials
    pd.testing.assert_frame_equal(mixed, plain, atol=1e-3)


@pytest.mark.slow
def test_one_cell_is_shared_among_the_gpus(monkeypatch, tasks):
    monkeypatch.setattr(hardware, "gpus", lambda: jax.local_devices() * 2)
    simulate(workers=2, **CELL | {"trials": 700})
    assert sorted((cell.pool, *rest) for cell, *rest in tasks) == [(384, 0, 384), (384, 384, 316)]


@pytest.mark.slow
def test_a_pool_shrinks_to_what_the_compiler_says_will_fit(x64):
    world, cell = World(STUDY), Cell("step", "cutoff", 0, None, pool=384)

    def needed(pool):
        steps = programs_of(world, replace(cell, pool=pool)).values()
        return pools.bytes_needed(step.compile() for step in steps)

    whole = needed(384)
    assert pools.fitting_pool(world, cell, whole) == 384
    assert whole / 8 < needed(pools.fitting_pool(world, cell, whole / 4)) <= whole / 4


@pytest.mark.slow
def test_a_pool_that_still_runs_out_is_halved_and_gives_the_same_trials(gpu, monkeypatch, capsys):
    whole, run, most = simulate(**CELL).trials, pools.run_batch, 200

    def short_of_memory(world, cell, *args, **options):
        if cell.pool > most:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return run(world, cell, *args, **options)

    monkeypatch.setattr(pools, "run_batch", short_of_memory)
    pd.testing.assert_frame_equal(simulate(**CELL).trials, whole, atol=1e-3)
    assert "its pool shrinks to 192" in capsys.readouterr().err
    most = 0
    with pytest.raises(InputError, match="cannot hold one trial"):
        simulate(**CELL)


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the settings are glibc's")
def test_a_worker_that_others_started_keeps_its_memory():
    """A large buffer is freed before and after, and only the second stays with the process."""
    script = """
from fkjax.runtime import machine
for _ in range(2):
    b"x" * 10**8
    print(open("/proc/self/statm").read().split()[1])
    machine.keep_memory()
"""
    plain = {name: value for name, value in os.environ.items() if "MALLOC" not in name}
    pages = subprocess.check_output([sys.executable, "-c", script], env=plain).split()
    assert (int(pages[1]) - int(pages[0])) * os.sysconf("SC_PAGE_SIZE") > 0.9e8


def test_the_time_estimate_leaves_out_compiling_and_workers_without_cores(monkeypatch):
    clock, compiled = [0.0], set()

    def run_job(world, job):
        (task,) = job
        clock[0] += 0.06 * task.count + 1000 * (task not in compiled)
        compiled.add(task)

    monkeypatch.setattr(run_time, "run_job", run_job)
    monkeypatch.setattr(run_time, "time", SimpleNamespace(perf_counter=lambda: clock[0]))
    monkeypatch.setattr(run_time, "cpu_count", lambda: 3)
    runner = Runner(trials=1000, hardware=hardware.Hardware(32))
    # Five scenarios by three methods, at a minute each, on three cores.
    assert run_time.expected_time(World(STUDY), runner).endswith("about 5.0 minutes.")


def test_more_workers_than_gpus_are_refused(gpu):
    with pytest.raises(InputError, match="one for each GPU, and JAX finds 1"):
        simulate(workers=2, **CELL)
    assert hardware.choose_hardware("cpu", 2, None).workers == 2


def test_an_executor_is_asked_for_its_device(gpu):
    with ThreadPoolExecutor(2) as threads:
        found = hardware.choose_hardware("auto", None, threads)
        assert found.memory > 0
        assert "executor's GPU" in str(found)
        assert hardware.choose_hardware("cpu", 3, threads) == hardware.Hardware(3, threads)


def test_a_wait_for_the_first_worker_is_announced(monkeypatch, capsys):
    monkeypatch.setattr(hardware, "_PROMPT", 0)
    with ThreadPoolExecutor(1) as threads:
        threads.submit(time.sleep, 0.5)
        hardware.choose_hardware("auto", None, threads)
    assert "Waiting for one of the executor's workers" in capsys.readouterr().err


@pytest.mark.parametrize(("device", "message"), [("gpu", "finds no GPU here"), ("tpu", "'cpu'")])
def test_a_device_that_is_not_there_is_refused(command, device, message):
    fit = ["fit", "trial.csv", "--outcome", "y", "--treatment", "t"]
    look = ["interim", "osa", "trial.csv", "--method", "fk", "--out", "run"]
    for verb in (["simulate", "osa", "--out", "run"], ["check", "osa"], fit, look):
        status, _, error = command(*verb, "--device", device)
        assert status == 2
        assert message in error
    assert not os.path.exists("run")


def test_the_display_says_when_it_is_compiling(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setenv("TERM", "xterm")
    with Display("the CPU")("Trials", 10) as advance:
        assert "Trials: compiling" in terminal.getvalue()
        advance(5, False)
    assert "compiling" not in terminal.getvalue().rpartition("Trials")[2]


@pytest.mark.slow
def test_two_workers_compile_nothing_twice_whatever_the_host_devices(tmp_path):
    (tmp_path / "small.toml").write_text(study_text(STUDY))
    settings = {
        "JAX_NUM_CPU_DEVICES": "4",
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"),
        "JAX_LOG_COMPILES": "1",
        "JAX_EXPLAIN_CACHE_MISSES": "1",
    }
    flags = "--scenario", "step", "--method", "bma", "--workers", "2", "--out", "run"
    log = subprocess.run(
        [sys.executable, "-m", "fkjax", "simulate", "small.toml", *flags],
        cwd=tmp_path,
        env=os.environ | settings,
        capture_output=True,
        text=True,
        check=True,
    ).stderr.splitlines()
    assert "Running on the CPU, with 2 workers." in log
    missed = Counter(line.split()[-1] for line in log if "CACHE MISS for 'jit_sample'" in line)
    assert set(missed.values()) == {1}
    assert any("cache hit for 'jit_sample'" in line for line in log)


@pytest.mark.skipif(sys.platform == "win32", reason="it cannot fork")
def test_a_pool_that_forks_is_refused_with_the_remedy():
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with pool, pytest.raises(InputError, match=r'forks.*get_context\("spawn"\)'):
        simulate(executor=pool, **CELL)


@pytest.mark.slow
def test_the_remedy_works():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        pd.testing.assert_frame_equal(
            simulate(executor=pool, **CELL).trials, simulate(**CELL).trials
        )


@pytest.mark.parametrize("device", ["cpu", "auto"])
@pytest.mark.parametrize("message", ["worker processes keep dying", "its scheduler ends"])
def test_a_dead_dask_worker_or_scheduler_gets_one_line(device, message):
    def die():
        if "scheduler" in message:
            raise CancelledError
        raise pytest.importorskip("distributed").KilledWorker("task", None, 3)

    class Dying(ThreadPoolExecutor):
        def submit(self, *arguments):
            return super().submit(die)

    with Dying() as executor, pytest.raises(InputError, match=message):
        simulate(executor=executor, device=device, **CELL)


def test_the_workers_are_as_many_as_the_cores_that_are_allowed(monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    assert hardware.choose_hardware("cpu", None, None).workers == 1


def test_the_cpu_that_was_asked_for_does_all_the_work(monkeypatch):
    """As if the default were a GPU. The run ends once the study has been prepared."""

    def prepared(*_):
        raise StopIteration(jax.config.jax_default_device)

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr("fkjax.workflows.running.load_study", prepared)
    for verb, options in (
        (fkjax.simulate, {}),
        (fkjax.calibrate, {"method": "all"}),
        (fkjax.search, {"method": "all", "grid": {}}),
    ):
        for device, right in (("cpu", jax.local_devices(backend="cpu")[0]), ("auto", None)):
            with pytest.raises(StopIteration) as stop:
                verb(STUDY, device=device, **options)
            assert stop.value.value == right


def test_a_real_analysis_and_the_reading_of_it_leave_a_gpu_alone(monkeypatch):
    def started(*_, **__):
        raise StopIteration(jax.config.jax_default_device)

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    for module in ("analyses.fit", "workflows.looks"):
        monkeypatch.setattr(f"fkjax.{module}.choose_hardware", started)
    for call in (
        lambda: fkjax.fit(None, outcome="y", treatment="t", device="cpu"),
        lambda: fkjax.interim(STUDY, None, method="all", device="cpu"),
        on_host(started),
    ):
        with pytest.raises(StopIteration) as stop:
            call()
        assert stop.value.value == jax.local_devices(backend="cpu")[0]


@pytest.mark.parametrize(
    ("verb", "platforms"),
    [
        ("fit x --outcome y --treatment t --device cpu", "cpu"),
        ("interim x y --method m --out z --device cpu", "cpu"),
        ("protocol x --method m --out z.html", "cpu"),
        ("replay x --scenario s --method m --trial 0", "None"),  # where its run was, by default
    ],
)
def test_the_commands_hide_an_unused_gpu_before_jax_starts(verb, platforms, tmp_path):
    script = "import atexit, sys, fkjax.cli\n"
    script += "atexit.register(lambda: print(sys.modules['jax'].config.jax_platforms))\n"
    line = [sys.executable, "-c", script + "fkjax.cli.main()", *verb.split()]
    plain = {name: value for name, value in os.environ.items() if name != "JAX_PLATFORMS"}
    done = subprocess.run(line, env=plain, cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout == f"{platforms}\n"


def test_without_a_terminal_progress_is_a_line_now_and_then(monkeypatch, capsys):
    clock = iter([0, 10, 60, 70, 120])
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    with progress.showing("Sampling", 4) as advance:
        for _ in range(4):
            advance(1, False)
    assert capsys.readouterr().err == "Sampling: 50% done, with about 1.0 minutes to go.\n"


def test_our_cache_has_a_limit_and_the_users_is_left_alone(tmp_path, monkeypatch):
    assert "JAX_COMPILATION_CACHE_MAX_SIZE" not in cache.environment()
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.setattr("platformdirs.user_cache_dir", lambda name: tmp_path)
    settings = cache.environment()
    assert settings["JAX_COMPILATION_CACHE_DIR"].startswith(str(tmp_path))
    assert int(settings["JAX_COMPILATION_CACHE_MAX_SIZE"]) == 10**9

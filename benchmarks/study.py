"""The whole osa study: CPU time per analysis, compiling, scaling, and peak memory."""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import Executor, Future
from contextlib import ExitStack
from typing import Any

import jax
import loky
import numpy as np
import pandas as pd

import fkjax
from benchmarks.processes import command, python
from benchmarks.trials import world
from benchmarks.yardstick import Meter, against
from fkjax.engine.batch import Cell, batch_size, simulate_batch
from fkjax.runtime import cache, machine

_BATCH = 128


class Metered(Executor):
    """Runs each batch here and now, so that C is measured beside it."""

    def __init__(self) -> None:
        self.meters: dict[str, Meter] = defaultdict(Meter)

    def submit(self, work: Callable[..., Any], /, *args: Any) -> "Future[Any]":  # type: ignore[override]
        future: Future[Any] = Future()
        future.set_result(self.meters[args[-1][0].cell.method].run(work, *args))
        return future


def cost(draws: int | None = None) -> None:
    """A batch of every cell. The first run compiles, and the second has another seed."""
    executor, compiled = Metered(), []
    options: dict[str, Any] = {"device": "cpu", "draws": draws}
    fkjax.simulate("osa", trials=1, scenarios=["1"], executor=Metered(), **options)
    for method in world("osa").study.methods:  # and the sampler for trials that would not mix
        cell = Cell("1", method, 0, draws)
        size = batch_size(world("osa"), cell)
        with jax.enable_x64(True):
            simulate_batch(world("osa"), cell, np.arange(size), np.zeros(size, bool), True)
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **details: compiled.append(event.endswith("to_mlir_module_duration"))
    )
    start = time.process_time()
    trials = fkjax.simulate("osa", trials=_BATCH, seed=1, executor=executor, **options).trials
    total = time.process_time() - start - sum(m.overhead for m in executor.meters.values())

    analyses = trials.groupby("method")["looks"].sum()
    costs = pd.Series({name: meter.cost for name, meter in executor.meters.items()})
    metered = sum(meter.seconds for meter in executor.meters.values())
    print(f"C for each analysis (C = {1e6 * metered / costs.sum():.1f} µs):")
    print((costs / analyses).round().to_string())
    print("The study:", against(costs.sum() * total / metered / analyses.sum(), 800, " C"))
    print(f"Compilations for other scenarios and another seed: {sum(compiled)}")


def fixed() -> None:
    """The same with `--draws 1000`."""
    cost(1000)


def cells() -> None:
    """What 1,024 more trials cost in two cells, and 128 more in each scenario of one study."""

    def each(study: str, method: str, scenarios: list[str] | None, trials: int) -> float:
        options: dict[str, Any] = {"methods": [method], "scenarios": scenarios, "workers": 1}
        fkjax.simulate(study, trials=trials + _BATCH, **options)  # compiles all that they need
        meters, looks = (Meter(), Meter()), []
        for meter, count in zip(meters, (_BATCH, trials + _BATCH), strict=True):
            looks.append(
                meter.run(fkjax.simulate, study, trials=count, **options).trials["looks"].sum()
            )
        return float((meters[1].cost - meters[0].cost) / (looks[1] - looks[0]))

    for title, given, target in [
        ("osa-certified, scenario 2", ("osa-certified", "certified", ["2"], 1024), 500),
        ("osa-certified, all scenarios", ("osa-certified", "certified", None, 128), 600),
        ("osa by fk-bma-3, scenario 4", ("osa", "fk-bma-3", ["4"], 1024), 1500),
    ]:
        print(f"{title}:", against(each(*given), target, " C"), flush=True)


def first() -> None:
    """What the README's first command takes longer the first time, against importing."""
    cells, ratios = ["--scenario", "1", "--scenario", "4", "--trials", "200"], []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            line = "import jax, numpyro, pandas, matplotlib.pyplot"
            unit = np.median([python("-c", line, cache=folder).seconds for _ in range(3)])
            cold, warm = (
                command("simulate", "osa-certified", *cells, "--out", out, cache=folder).seconds
                for out in (f"{folder}/cold", f"{folder}/warm")
            )
        print(f"cold {cold:.1f} s, warm {warm:.1f} s, importing {unit:.1f} s", flush=True)
        ratios.append((cold - warm) / unit)
    print("Cold less warm:", against(float(np.median(ratios)), 3.5, "x"))


def scaling() -> None:
    """Workers are started and warmed first. One-core runs flank the other, against drift."""
    script = """
import sys, time, fkjax
options = dict(scenarios=["4"], methods=["fk"], workers=int(sys.argv[1]))
fkjax.simulate("osa", trials=512, **options)
print(flush=True)
for line in sys.stdin:
    start = time.perf_counter()
    fkjax.simulate("osa", trials=int(line), seed=1, **options)
    print(time.perf_counter() - start, flush=True)
"""
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with ExitStack() as running:
        runs: dict[int, Any] = {}
        for cores in (1, 2):
            arguments = [sys.executable, "-c", script, str(cores)]
            environment = os.environ | machine.KEEP_MEMORY | cache.environment()
            runs[cores] = running.enter_context(
                subprocess.Popen(arguments, env=environment, **pipes)
            )
            runs[cores].stdout.readline()

        def seconds(cores: int, trials: int) -> float:
            print(trials, file=runs[cores].stdin, flush=True)
            return float(runs[cores].stdout.readline())

        times = [seconds(cores, 2048) for cores in (1, 2, 2, 1)]
        speedup = (times[0] + times[3]) / (times[1] + times[2])
        print("Two cores against one:", against(speedup, 1.8, "x", at_least=True))
        times = [seconds(2, trials) for trials in (512, 5120, 512)]
        print("Ten times the trials:", against(2 * times[1] / (times[0] + times[2]), 11, "x"))


def dask() -> None:
    """One of Dask's workers against one process that starts with our allocator's settings."""
    from distributed import Client

    os.environ.update(machine.ONE_THREAD | cache.environment())
    options: dict[str, Any] = {"scenarios": ["2"], "trials": 1024, "device": "cpu"}
    with (
        Client(n_workers=1, threads_per_worker=1, dashboard_address=None) as client,
        loky.ProcessPoolExecutor(1, env=machine.KEEP_MEMORY) as ours,
    ):
        seconds = []
        for executor in (client.get_executor(pure=False), ours) * 3:  # the first two compile
            start = time.perf_counter()
            fkjax.simulate("osa-certified", executor=executor, **options)
            seconds.append(time.perf_counter() - start)
    print("Dask's worker against ours:", against(sum(seconds[2::2]) / sum(seconds[3::2]), 1.1, "x"))


def nulls() -> None:
    """100,000 null trials of `osa-certified` against 10,000, by the command, after compiling."""
    seconds = {}
    with tempfile.TemporaryDirectory() as folder:
        for seed, trials in enumerate((256, 10_000, 100_000)):
            flags = "--scenario", "1", "--trials", trials, "--seed", seed
            run = command(
                "simulate", "osa-certified", *flags, "--out", f"{folder}/{seed}", cache=folder
            )
            error = pd.read_csv(f"{folder}/{seed}/summary.csv")["familywise_error"].item()
            print(f"{trials:,}: {run.seconds:.0f} s, {run.gigabytes:.2f} GB, error {error:.4f}")
            seconds[trials] = run.seconds
    print("Ten times the trials:", against(seconds[100_000] / seconds[10_000], 12, "x"))


def memory() -> None:
    """Of the command and its two workers together, with an empty compilation cache."""
    cell = ["--scenario", "4", "--method", "cutoff", "--trials"]
    cases = {name: [name, "--trials", "128"] for name in ("osa", "osa-vcb", "osa-tuned")}
    cases |= {f"osa, one cell of {n} trials": ["osa", *cell, n] for n in ("2000", "20000")}
    for name, arguments in cases.items():
        with tempfile.TemporaryDirectory() as folder:
            run = command("simulate", *arguments, "--workers", "2", "--out", folder, cache=folder)
        print(f"Peak memory of {name}: {against(run.gigabytes, 1.5, ' GB')}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fkjax.FkjaxWarning)
    for part in (cost, fixed, cells, first, scaling, dask, nulls, memory):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()

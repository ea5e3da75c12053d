"""The GPU layout: how much of its work is useful, and a GPU's speed against the CPU beside it."""

import time
import warnings
from dataclasses import replace

import numpy as np

import fkjax
from benchmarks.trials import world
from benchmarks.yardstick import against
from fkjax.engine.batch import Cell, pool_size, settled_batch
from fkjax.processes.hardware import choose_hardware
from fkjax.study.world import World

_TRIALS = 2000
_MEMORY = 12e9  # what JAX takes of a 16 GB card, where there is no GPU to ask


def cases() -> dict[str, tuple[World, Cell]]:
    """The last re-estimates its second stage, with accrual that ramps up and a cap on its time."""
    certified = world("osa-certified")
    rule = {"between": [100, 212], "predictive_power": 0.8}
    calendar = {"accrual_rate": 30, "accrual_ramp": 4, "max_duration": 36}
    planning = World(certified.study.vary("certified", reestimation=rule, **calendar))
    return {
        "osa": (world("osa"), Cell("4", "fk-bma-2", 0, None)),
        "osa-certified": (certified, Cell("2", "certified", 0, None)),
        "with re-estimation and a calendar": (planning, Cell("2", "certified", 0, None)),
    }


def useful_share(study: World, cell: Cell, memory: float) -> float:
    """Of the sweeps that the lanes compute. Any device counts the same."""
    cell = replace(cell, pool=(pool := pool_size(study, cell, memory, _TRIALS)))
    batches = (
        settled_batch(study, cell, first, np.arange(min(pool, _TRIALS - first)))
        for first in range(0, _TRIALS, pool)
    )
    useful, computed = zip(*(look for batch in batches for look in batch.sweeps), strict=True)
    return float(np.sum(useful) / np.sum(computed))


def trials_a_second(device: str, trials: int = 10 * _TRIALS) -> float:
    """The first run compiles."""
    for seed in (0, 1):
        start = time.perf_counter()
        fkjax.simulate(
            "osa", scenarios=["4"], methods=["fk-bma-2"], trials=trials, seed=seed, device=device
        )
    return trials / (time.perf_counter() - start)


def main() -> None:
    hardware = choose_hardware("auto", None, None)
    for name, case in cases().items():
        share = 100 * useful_share(*case, hardware.memory or _MEMORY)
        print(f"Useful lane-sweeps, {name}:", against(share, 80, "%", at_least=True), flush=True)
    if not hardware.gpu:
        print("JAX finds no GPU, so there is no speed to compare.")
        return
    gpu, cpu = map(trials_a_second, ("gpu", "cpu"))
    print(f"Trials a second: {gpu:,.0f} on {hardware}, and {cpu:,.0f} on all the CPU's cores.")
    print(f"The GPU has {gpu / cpu:.2f} times the CPU's speed.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", fkjax.FkjaxWarning)
    main()

"""How long a study will take, from a few timed trials."""

import time

import loky

from fkjax.engine.batch import batch_size, run_batch
from fkjax.runs.running import Runner
from fkjax.study.world import World

_TIMED = 32


def expected_time(world: World, runner: Runner) -> str:
    """Times the first scenario and the last, since some stop much earlier than others."""
    scenarios, cores, seconds = list(world.study.scenarios), loky.cpu_count(), {}
    for method in world.study.methods:
        cells = [runner.cell(name, method) for name in (scenarios[0], scenarios[-1])]
        count = min(_TIMED, batch_size(world, cells[0]))
        run_batch(world, cells[0], 0, 1)  # compiles
        start = time.perf_counter()
        for cell in cells:
            run_batch(world, cell, 0, count)
        seconds[method] = (time.perf_counter() - start) / (2 * count)
    total = sum(seconds.values()) * len(scenarios) * runner.trials / cores
    each = ", ".join(f"{method} {1000 * value:.0f} ms" for method, value in seconds.items())
    size = f"{total / 3600:.1f} hours" if total > 5400 else f"{total / 60:.1f} minutes"
    return (
        f"One trial takes: {each}.\nExpected run time for {runner.trials:,} trials a cell on "
        f"{cores} core{'s' * (cores > 1)}: about {size}."
    )

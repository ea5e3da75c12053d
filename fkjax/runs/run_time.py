"""How long a study will take, from a few timed trials."""

import time

from loky import cpu_count

from fkjax.engine.batch import batch_size
from fkjax.processes.worker import Task, run_job
from fkjax.runs.runner import Runner
from fkjax.study.world import World

_TIMED = 32  # trials on a CPU. A GPU has its speed only when its pool is full.


def expected_time(world: World, runner: Runner) -> str:
    """Times the first scenario and the last, since some stop much earlier than others."""
    scenarios, seconds, tasks = list(world.study.scenarios), {}, 0
    everything = len(scenarios) * len(world.study.methods) * runner.trials
    for method in world.study.methods:
        ends = (runner.cell(name, method) for name in (scenarios[0], scenarios[-1]))
        cells = [runner.placed(world, cell, runner.trials, everything) for cell in ends]
        size = cells[0].pool or batch_size(world, cells[0])
        count = min(size, runner.trials if cells[0].pool else _TIMED)
        for _ in range(2):  # the first time compiles all that these trials need
            start = time.perf_counter()
            for cell in cells:
                run_job(world, (Task(cell, 0, count),))
        seconds[method] = (time.perf_counter() - start) / (2 * count)
        tasks += len(scenarios) * -(-runner.trials // size)
    workers = min(runner.hardware.workers or 1, tasks)
    if not runner.hardware.gpu:
        workers = min(workers, cpu_count())
    total = sum(seconds.values()) * len(scenarios) * runner.trials / workers
    each = ", ".join(f"{method} {1000 * value:,.1f} ms" for method, value in seconds.items())
    length = f"{total / 3600:.1f} hours" if total > 5400 else f"{total / 60:.1f} minutes"
    return (
        f"One trial takes: {each}.\nExpected run time for {runner.trials:,} trials a cell on "
        f"{runner.hardware}: about {length}."
    )

"""Where a simulated analysis spends its CPU time: in each compiled program, and in Python.

The arguments are a study, a method and a scenario. The study may also be a family of
`benchmarks.families`, or `means` or `times` of `benchmarks.rpact`.
"""

import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

import jax

import fkjax
from benchmarks.yardstick import Meter
from fkjax.runtime import compiler

_SECONDS: Counter[str] = Counter()
_BATCHES = 3


def _timing(function: Any, *rest: Any, real: Any = compiler._jitted, **options: Any) -> Any:
    def timed(*args: Any, **named: Any) -> Any:
        start = time.process_time()
        result = jax.block_until_ready(real(function, *rest, **options)(*args, **named))
        _SECONDS[function.__name__] += time.process_time() - start
        return result

    return timed


def profile(study: fkjax.Study, method: str, scenario: str) -> None:
    from fkjax.engine.batch import Cell, batch_size, run_batch
    from fkjax.study.world import World

    world, cell, meter = World(study), Cell(scenario, method, 0, None), Meter()
    size = batch_size(world, cell)
    for number in range(_BATCHES):  # which compile all that these trials need
        run_batch(world, cell, number * size, size)
    _SECONDS.clear()
    records = [meter.run(run_batch, world, cell, k * size, size) for k in range(_BATCHES)]
    analyses = sum(record["looks"].sum() for record in records)
    sweeps = sum(record["sweeps"].sum() for record in records) / analyses
    print(
        f"{meter.cost / analyses:,.0f} C an analysis, of {sweeps:.0f} sweeps; "
        f"{1000 * meter.seconds / size / _BATCHES:.2f} ms a trial (C = {meter.microseconds:.1f} µs)"
    )
    _SECONDS["Python"] = meter.seconds - _SECONDS.total()  # type: ignore[assignment]
    shares = ((name.strip("_"), part / meter.seconds) for name, part in _SECONDS.most_common())
    print(", ".join(f"{name} {share:.0%}" for name, share in shares if share >= 0.01))


if __name__ == "__main__":
    warnings.simplefilter("ignore", fkjax.FkjaxWarning)
    compiler._jitted = _timing  # type: ignore[assignment]  # before any program is made
    from benchmarks import families, rpact

    made: dict[str, Callable[[Any], fkjax.Study]] = dict.fromkeys(
        families.OUTCOMES, families.study_of
    )
    made |= dict.fromkeys(["means", "times"], lambda name: rpact.studies()[name])
    profile(made.get(sys.argv[1], fkjax.load_study)(sys.argv[1]), *sys.argv[2:])

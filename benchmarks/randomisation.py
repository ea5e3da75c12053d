"""What the randomisation test and the adjusted estimate add to an analysis, and how that grows."""

import warnings
from functools import partial
from typing import Any
from unittest import mock

import jax

import fkjax
from benchmarks.yardstick import Meter, against
from fkjax.engine.lanes import Lanes


def cost(study: fkjax.Study, method: str, trials: int, **options: Any) -> tuple[float, float]:
    """In C for each analysis: the test's, and the conclusion's, which has the adjusted estimate."""
    options |= {"methods": [method], "workers": 1}
    fkjax.simulate(study, trials=1, **options | {"scenarios": ["1"]})  # compiles
    meters, run = {"step": Meter(), "_conclude": Meter()}, Lanes.run

    def metered(lanes: Lanes, step: Any, **shared: Any) -> Any:
        mapped, meter = run(lanes, step, **shared), meters.get(step.__name__)
        if meter is None:
            return mapped
        return lambda **own: meter.run(partial(mapped, **jax.block_until_ready(own)))

    with mock.patch.object(Lanes, "run", metered):
        analyses = fkjax.simulate(study, trials=trials, seed=1, **options).trials["looks"].sum()
    return meters["step"].cost / analyses, meters["_conclude"].cost / analyses


if __name__ == "__main__":
    warnings.simplefilter("ignore", fkjax.FkjaxWarning)
    guaranteed = fkjax.load_study("osa-guaranteed")
    paper = fkjax.load_study("osa").vary("fk", test="randomisation", spending="pocock")
    for study, method in ((guaranteed, "guaranteed"), (paper, "fk")):
        parts = cost(study, method, 64)
        print(f"{method}: {parts[0]:.0f} + {parts[1]:.0f} =", against(sum(parts), 700, " C"))
    sized = (guaranteed.vary("guaranteed", looks=[3 * n // 5, n]) for n in (500, 5000))
    small, large = (cost(study, "guaranteed", 64, scenarios=["1"])[0] for study in sized)
    print("The test with ten times the patients:", against(large / small, 10, "x"))

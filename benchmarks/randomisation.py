"""What the randomisation test and the adjusted estimate add to an analysis, and how that grows."""

import warnings
from typing import Any
from unittest import mock

import jax

import fkjax
from benchmarks.yardstick import Meter, against
from fkjax.engine import scoring, stages


def cost(study: fkjax.Study, method: str, trials: int, **options: Any) -> tuple[float, float]:
    """In C for each analysis: the test's, and the adjustment's."""
    options |= {"methods": [method], "workers": 1}
    fkjax.simulate(study, trials=1, **options | {"scenarios": ["1"]})  # compiles
    test, adjustment = Meter(), Meter()

    def metered(meter: Meter, stage: Any) -> Any:
        return lambda *args: meter.run(stage, *jax.block_until_ready(args))

    with (
        mock.patch.object(stages, "randomise", metered(test, stages.randomise)),
        mock.patch.object(scoring, "estimate", metered(adjustment, scoring.estimate)),
    ):
        analyses = fkjax.simulate(study, trials=trials, seed=1, **options).trials["looks"].sum()
    return test.cost / analyses, adjustment.cost / analyses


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

"""The level and the power when outcomes are missing, and what three visits add to an analysis.

The arguments are `cost`, or the families to simulate.
"""

import sys
import warnings

import fkjax
from benchmarks.yardstick import Meter, against
from tests.engine import dropouts

TRIALS, FEWER = 20_000, 4000


def levels(family: str) -> None:
    one, three = (dropouts.study(family, looks) for looks in (1, 3))
    for scenario in one.scenarios:
        promised = not scenario.startswith(("both", "on the unseen", "it works"))
        trials = TRIALS if promised or scenario == "it works" else FEWER
        found = {"one look": dropouts.certified(one, scenario, trials)}
        if scenario in dropouts.NULLS:
            found["three looks"] = dropouts.certified(three, scenario, TRIALS)
        with dropouts.completers(family):
            trials = TRIALS if scenario == "it works" else FEWER
            found["completers"] = dropouts.certified(one, scenario, trials)
        figures = ", ".join(f"{name} {share:.4f}" for name, share in found.items())
        print(f"{family}, {scenario}: {figures}", flush=True)


def cost(trials: int = 256) -> None:
    """The three visits are those of `osa-visits`, with one more. The two studies take turns."""
    study = fkjax.load_study("osa-visits").vary("certified", looks=[300, 500])
    study = study.replace(scenarios={"2": study.scenarios["2"]})
    studies = [
        study.replace(outcome=study.outcome.replace(visits={"sbp2": 0.5, "sbp4": 0.8})),
        study.replace(outcome=study.outcome.replace(visits={})).vary("certified", dropout=0),
    ]
    meters, analyses = [Meter(), Meter()], [0, 0]
    for seed in range(4):
        for k, each in enumerate(studies):
            meter = meters[k] if seed else Meter()  # the first compiles
            run = meter.run(
                lambda s=each, seed=seed: fkjax.simulate(s, trials=trials, seed=seed, workers=1)
            )
            analyses[k] += run.trials["looks"].sum() * bool(seed)
    visits, plain = (meter.seconds / count for meter, count in zip(meters, analyses, strict=True))
    print(
        f"An analysis takes {1000 * plain:.2f} ms. With three visits:",
        against(visits / plain, 1.5, "x"),
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", fkjax.FkjaxWarning)
    for name in sys.argv[1:] or ("cost", "gaussian", "binary"):
        cost() if name == "cost" else levels(name)

"""CPU time per effective draw, in C, on a batch of eight data sets of 500 patients."""

import arviz
import numpy as np
import pandas as pd

from benchmarks import batched
from benchmarks.batched import Batch, ess
from benchmarks.trials import data_sets, world
from benchmarks.yardstick import against

_BATCH = 8


def costs(batch: Batch) -> dict[str, float]:
    """The batch's cost over the sum of its trials' ESS, by several meanings of ESS."""

    def measures(trial: int) -> dict[str, float]:
        effects, included = batch.effects(trial), batch.included[trial]
        tails = np.quantile(effects, [0.05, 0.95], axis=(0, 1))
        doubtful = np.abs(included.mean(axis=(0, 1)) - 0.5) < 0.48
        in_doubt, chances = included[..., doubtful], batch.inclusion[trial][..., doubtful]
        return {
            "median patient": np.median(ess(effects)),
            "worst patient": np.min(ess(batch.effects(trial, slice(None)))),
            "tails": np.median(np.minimum(*(ess(effects <= tail) for tail in tails))),
            "unmirrored": np.median(ess(batch.effects(trial, mirrored=False))),
            "worst indicator": np.min(ess(in_doubt)) if in_doubt.size else np.nan,
            "worst inclusion": min(map(_as_draws, np.moveaxis(chances, 2, 0)), default=np.nan),
            "sweep": included[..., 0].size,
        }

    found = pd.DataFrame(map(measures, range(len(batch.coef))))
    return dict(batch.meter.cost / len(found) / found.mean()) | {"C, µs": batch.meter.microseconds}


def _as_draws(chances: np.ndarray) -> float:
    """The independent indicators whose mean would be as precise as that of these probabilities."""
    share = chances.mean()
    return float(arviz.ess(chances, method="mean") * share * (1 - share) / chances.var())


def main() -> None:
    osa, vcb = world("osa").study.methods, world("osa-vcb").study.methods
    cases = {
        "osa FK": ("osa", osa["fk"]),
        "osa FK-BMA": ("osa", osa["fk-bma-3"]),
        "osa-vcb FK": ("osa-vcb", vcb["fk"]),
        "osa FK, cubic, 9 knots": ("osa", osa["fk"].replace(degree=3, candidate_knots=9)),
    }
    rows = [costs(batched.sample(model, data_sets(s, _BATCH))) for s, model in cases.values()]
    table = pd.DataFrame(rows, list(cases))
    print(f"C for each effective draw:\n{table.to_string(float_format='{:.2f}'.format)}\n")
    cost = table["median patient"]
    for name in table.index[:2]:
        print(f"{name}: {against(cost[name], 1.5, ' C')}")
    for name in ("worst indicator", "worst inclusion"):
        print(f"Its {name}:", against(table[name]["osa FK-BMA"], 5, " C"))
    for name in table.index[2:]:
        print(f"{name}, against osa FK: {against(cost[name] / cost['osa FK'], 8, 'x')}")


if __name__ == "__main__":
    main()

"""How the cost of an effective draw grows with patients, variables, knots and batch size."""

import numpy as np

from benchmarks import batched
from benchmarks.trials import data_sets, world
from benchmarks.yardstick import against

_OSA = {"patients": 500, "variables": 3, "knots": 5, "batch": 8}
_CHANGES = {
    "patients": [5000, 50_000],
    "variables": [1, 7, 15],
    "knots": [3, 10, 20],
    "batch": [1, 64],
}
_TARGETS = {("knots", 10): 5, ("knots", 20): 20, ("variables", 15): 12}


def cost(patients: int, variables: int, knots: int, batch: int) -> float:
    """The osa FK model. Variables past its three are noise."""
    model, rng = world("osa").study.methods["fk"], np.random.default_rng(0)
    noise = [f"noise{i}" for i in range(variables - len(model.splines))]
    data = [
        trial.assign(**{name: rng.normal(size=patients) for name in noise})
        for trial in data_sets("osa", batch, patients)
    ]
    model = model.replace(splines=[*model.splines[:variables], *noise], candidate_knots=knots)
    return batched.sample(model, data, calls=2).cost_per_effective_draw()


def main() -> None:
    cases = [_OSA, *(_OSA | {name: v} for name, values in _CHANGES.items() for v in values)]
    for case in cases:
        target = next((most for part, most in _TARGETS.items() if part in case.items()), np.inf)
        print(f"{case}: an effective draw costs {against(cost(**case), target, ' C')}", flush=True)


if __name__ == "__main__":
    main()

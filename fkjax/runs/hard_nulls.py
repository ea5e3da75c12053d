"""Standard nulls that are harder than normal noise on a mild baseline, to try a design on."""

from typing import Any

import numpy as np

from fkjax.study.spec import Outcome, Study, outcome_of
from fkjax.study.world import World

TRIALS = 2000


def hard_nulls(world: World, method: str, null: str) -> Study:
    """A study of them, each with the level and the noise of the scenario `null`."""
    study, known, design = world.study, world.known(null), world.design(method)
    model, outcome, unit = study.methods[method], outcome_of(study, null), 1.0
    if not isinstance(outcome.baseline, str):
        outcome = outcome.model_copy(update={"baseline": f"{known.baseline.mean():.6g}"})
    names = model.predictive_biomarkers or model.biomarkers or world.names
    ranks = [f"`{n}`" if n in study.population.binary else f"cdf(`{n}`)" for n in names[:3]]
    changes: dict[str, dict[str, Any]] = {"trend over time": {"drift": 2.0}}
    if "sd" in world.family.generator.settings:
        unit, baseline = float(np.sqrt(np.mean(known.sd**2))), outcome.baseline
        if outcome.pilot_column is not None:
            real = known.baseline + world.outside[:, -1]
            unit, baseline = float(np.hypot(unit, real.std())), f"{real.mean():.6g}"
        outcome = Outcome(sd=unit, baseline=baseline, lower_is_better=outcome.lower_is_better)
        uneven = f"{unit:.6g} * 0.26 * exp(2.1 * {ranks[0]})"  # the same, in root mean square
        changes = {
            "heavy tails": {"noise": "student-t"},
            "uneven noise": {"sd": uneven},
            "skewed and uneven": {"sd": uneven, "noise": "lognormal"},
        }
    strong = " + ".join(f"{1.5 * unit:.6g} * tanh(8 * ({rank} - 0.6))" for rank in ranks)
    changes["strong baseline"] = {"baseline": f"({outcome.baseline}) + {strong}"}
    effect: dict[str, Any] = {"effect": repr(world.sign * design.efficacy_margin + 0.0)}
    effect |= {"adherence": 1} if outcome.adherence < 1 else {}
    scenarios = {name: effect | change for name, change in changes.items()}
    return study.replace(outcome=outcome, scenarios=scenarios, methods={method: model})

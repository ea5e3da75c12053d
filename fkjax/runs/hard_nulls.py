"""Standard nulls that are harder than normal noise on a mild baseline, to try a design on."""

import numpy as np

from fkjax.study.spec import Outcome, Study, design_of, outcome_of
from fkjax.study.world import World

TRIALS = 2000


def hard_nulls(world: World, method: str, null: str) -> Study:
    """A study of them, each as noisy as the scenario `null` and with the same mean outcome."""
    study, known, design = world.study, world.known(null), design_of(world.study, method)
    model, outcome = study.methods[method], outcome_of(study, null)
    level, sd = known.baseline.mean(), float(np.sqrt(np.mean(known.sd**2)))
    baseline = outcome.baseline if isinstance(outcome.baseline, str) else f"{level:.6g}"
    if outcome.pilot_column is not None:
        baseline, sd = f"{level:.6g}", float(np.hypot(sd, known.baseline.std()))

    names = model.predictive_biomarkers or model.biomarkers or world.names
    ranks = [f"`{n}`" if n in study.population.binary else f"cdf(`{n}`)" for n in names[:3]]
    uneven = f"{sd:.6g} * 0.26 * exp(2.1 * {ranks[0]})"  # about sd, in root mean square
    strong = " + ".join(f"{1.5 * sd:.6g} * tanh(8 * ({rank} - 0.6))" for rank in ranks)
    changes = {
        "heavy tails": {"noise": "student-t"},
        "uneven noise": {"sd": uneven},
        "skewed and uneven": {"sd": uneven, "noise": "lognormal"},
        "strong baseline": {"baseline": f"({baseline}) + {strong}"},
    }
    effect = {"effect": repr(world.sign * design.efficacy_margin + 0.0)}
    return study.replace(
        outcome=Outcome(sd=sd, baseline=baseline, lower_is_better=outcome.lower_is_better),
        scenarios={name: effect | change for name, change in changes.items()},
        methods={method: model},
    )

"""What looks of earlier formats lack, rebuilt from what they kept."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from fkjax.monitoring.analysis import decided
from fkjax.monitoring.decision import Decision
from fkjax.monitoring.history import PLANNED, Entry
from fkjax.monitoring.match import unsalted
from fkjax.monitoring.stages import Stages
from fkjax.posterior.record import Fit
from fkjax.posterior.saved import Stored
from fkjax.tables.joins import new_salt, salted
from fkjax.trial.design import Design, rules_at
from fkjax.trial.efficacy.base import EfficacyTest, Tested
from fkjax.trial.efficacy.sequential import combine
from fkjax.trial.look import TrialState


def state_of(stored: Stored, design: Design, decision: Decision, fit: Fit) -> dict[str, Any]:
    """As format 3 stores it, from the criteria and any p-values of the earlier looks."""
    criteria: list[dict[str, Any]] = [{}]
    for number, values in enumerate(stored.record["earlier"], start=1):
        own = {name: values.get(name) for name in ("enrolled", "prevalence", "margin", "alpha")}
        everyone = f"fkjax_look_{number}" not in stored.groups
        criteria.append(own | {"everyone": everyone, "model": values.get("model")})
    everyone = bool(decision.widened or not design.enrichment or np.isnan(decision.prob_efficacy))
    last = {"enrolled": len(fit.data.enrolled), "margin": design.margin, "alpha": design.alpha}
    criteria.append(
        last | {"everyone": everyone, "prevalence": 1.0 if everyone else decision.prevalence}
    )

    tested = [Tested(z=0.0)]
    with jax.enable_x64(True):
        for look, p in enumerate(stored.record.get("p_values", ())):
            tested.append(Tested(p, float(combine(rules_at(design, look), tested[-1].z, p))))
    own_test = decision.p_value, decision.z, decision.arrangements, decision.settled
    tested.append(Tested() if decision.p_value is None else Tested(*own_test))
    return {"sizes": design.looks, "criteria": criteria, "tested": [t._asdict() for t in tested]}


def past_of(
    stored: Stored, test: EfficacyTest, state: TrialState, decision: Decision, fit: Fit
) -> tuple[Stages, tuple[Entry, ...]]:
    """They knew who had been analysed, but not at which of the earlier looks."""
    data, earlier, history = fit.data, state.criteria[1:-1], []
    for k, criterion in enumerate(earlier):
        figures = test.figures(k, state.tested[k + 1]) if test.needs_earlier(k + 1) else {}
        known = {name: figures.get(name) for name in ("p_value", "z", "boundary")}
        entry = Entry(PLANNED, decision.look - len(earlier) + k, settings={"seed": None})
        history.append(entry.filled(enrolled=criterion.enrolled, **known))
    origin = {"settings": {"seed": fit.seed}, "checksums": {"data": data.checksum}}
    history.append(Entry(PLANNED, decision.look).filled(**decided(decision, data), **origin))

    stages = Stages.none(data).closing(data)._replace(unknown=len(earlier))
    if absent := stored.groups.get("fkjax_absent"):
        gone = unsalted(absent["rows"].to_numpy(), data.ids is not None)
        stages = stages._replace(withdrawn=gone)
    return stages, tuple(history)


def with_salt(fit: Fit, stages: Stages) -> tuple[Fit, Stages]:
    """Up to format 3 the digests had none."""
    data, salt = fit.data, new_salt()
    data = replace(data, salt=salt, ids=None if data.ids is None else salted(data.ids, salt))
    return replace(fit, data=data), stages._replace(withdrawn=salted(stages.withdrawn, salt))

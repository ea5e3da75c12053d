"""What a saved look holds beyond its fit: the plan, the decision, and the earlier criteria."""

from dataclasses import asdict, replace
from typing import Any

import xarray as xr

from fkjax.io.files import PathLike
from fkjax.model.spec import Settled, layout_of, settled
from fkjax.monitoring.enrichment import Criterion
from fkjax.monitoring.look import Look, Plan
from fkjax.monitoring.stages import History
from fkjax.posterior.deciding import Decision
from fkjax.posterior.record import Fit
from fkjax.posterior.saved import Stored, curves_group, restore_curves, save
from fkjax.trial.design import Design


def save_look(look: Look, path: PathLike, overwrite: bool) -> None:
    plan, groups = look.plan, {}
    record = {
        "earlier": list(map(_plain, plan.earlier)),
        "study": plan.study,
        "method": plan.method,
        "design": plan.design.model_dump(),
        "decision": asdict(look.decision),
        "p_values": plan.history.p_values,
    }
    if (absent := plan.history.absent) is not None and len(absent):
        groups["fkjax_absent"] = xr.Dataset({"rows": (("absent_patient", "value"), absent)})
    for number, criterion in enumerate(plan.earlier, start=1):
        if criterion.curves:
            benefit = ("sample", "effect_coefficient"), criterion.benefit
            groups[f"fkjax_look_{number}"] = curves_group(criterion.curves).assign(benefit=benefit)
    save(look.fit, path, overwrite, Stored(record, groups))


def _plain(criterion: Criterion) -> dict[str, Any]:
    own = isinstance(criterion.model, Settled) and criterion.model.model_dump(
        include={"levels", "imputed"}
    )
    return asdict(replace(criterion, curves=None, benefit=None, model=None)) | {
        "model": own or None
    }


def restore_look(stored: Stored, fit: Fit) -> Look:
    record, earlier = stored.record, []
    for number, values in enumerate(record["earlier"], start=1):
        if group := stored.groups.get(f"fkjax_look_{number}"):
            model = settled(fit.model, **values.get("model") or {"levels": {}})
            curves, benefit = restore_curves(layout_of(model), group), group["benefit"].to_numpy()
            values = values | {"curves": curves, "benefit": benefit, "model": model}
        earlier.append(Criterion(**values))
    absent = stored.groups.get("fkjax_absent")
    history = History(
        tuple(record.get("p_values", ())), absent["rows"].to_numpy() if absent else None
    )
    design = Design(**record["design"])
    plan = Plan(record["study"], record["method"], design, tuple(earlier), history)
    return Look(fit, plan, Decision(**record["decision"]))

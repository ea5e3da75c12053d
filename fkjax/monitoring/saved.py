"""What a saved look holds beyond its fit: the design, the decision, and the trial's state."""

import json
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import jax
import numpy as np
import xarray as xr

from fkjax.io.files import PathLike
from fkjax.model.layout import Layout
from fkjax.model.spec import Model, indicator_of, layout_of, settled
from fkjax.monitoring.look import Look
from fkjax.posterior.decision import Decision
from fkjax.posterior.record import Fit
from fkjax.posterior.saved import Stored, basis_group, restore_basis, save
from fkjax.trial.design import Design, efficacy_test, rules_at
from fkjax.trial.efficacy.base import Tested
from fkjax.trial.efficacy.menu import Menu
from fkjax.trial.efficacy.sequential import combine
from fkjax.trial.enrichment import Criterion
from fkjax.trial.look import TrialState
from fkjax.trial.subspace import Benefit

# The dimensions of a menu's arrays.
_MENU: dict[str, Any] = dict.fromkeys(("weights", "rest", "shares"), "subgroup") | {
    "conditions": ("subgroup", "condition"),
    "inside": ("subgroup", "within"),
    "boundaries": ("look", "subgroup"),
}


def save_look(look: Look, path: PathLike, overwrite: bool) -> None:
    """The last criterion rests on the fit's own draws, and the earlier ones keep theirs."""
    criteria, groups = (
        [_plain(each._replace(benefit=None, menu=None)) for each in look.state.criteria],
        {},
    )
    for number, each in enumerate(look.state.criteria[:-1]):
        if each.benefit and not each.everyone:
            layout, basis, draws, _ = each.benefit
            benefit = ("sample", "effect_coefficient"), draws
            groups[f"fkjax_look_{number}"] = basis_group(basis).assign(benefit=benefit)
            criteria[number]["model"] = _settled_by(layout, look.fit.model)
    if menu := look.test.menu:
        arrays = {name: (dims, getattr(menu, name)) for name, dims in _MENU.items()}
        texts = {name: json.dumps(getattr(menu, name)) for name in ("names", "formulas")}
        groups["fkjax_menu"] = xr.Dataset(arrays, attrs=texts)
    if look.absent is not None and len(look.absent):
        groups["fkjax_absent"] = xr.Dataset({"rows": (("absent_patient", "value"), look.absent)})
    state = {"sizes": look.state.sizes.tolist(), "criteria": criteria}
    record = {
        "study": look.study,
        "method": look.method,
        "design": look.design.model_dump(),
        "decision": asdict(look.decision),
        "state": state | {"tested": list(map(_plain, look.state.tested))},
    }
    save(look.fit, path, overwrite, Stored(record, groups))


def restore_look(stored: Stored, fit: Fit) -> Look:
    record, groups = stored
    design, decision = Design(**record["design"]), Decision(**record["decision"])
    saved = record.get("state") or _state_before_format_3(stored, design, decision, fit)
    criteria = []
    for number, values in enumerate(saved["criteria"]):
        known = values.pop("model", None) or {"levels": {}}
        if group := groups.get(f"fkjax_look_{number}"):
            layout = layout_of(settled(fit.model, **known))
            draws: Any = group["benefit"].to_numpy()
            values["benefit"] = Benefit(layout, restore_basis(group), draws)
        criteria.append(Criterion(**values))
    test = efficacy_test(design)
    if kept := groups.get("fkjax_menu"):
        texts = {name: tuple(json.loads(text)) for name, text in kept.attrs.items()}
        fields: Any = texts | {name: kept[name].to_numpy() for name in _MENU}
        test = replace(test, menu=Menu(**fields)).coded(fit.model, fit.data.coding.factors)
    else:
        criteria[-1] = criteria[-1]._replace(benefit=fit.benefit)
    arrays = partial(jax.tree.map, np.array, is_leaf=lambda each: isinstance(each, list))
    tested = [Tested(**each | {"carried": arrays(each["carried"])}) for each in saved["tested"]]
    state = TrialState(arrays(list(saved["sizes"])), tuple(criteria), tuple(tested)).under(test)
    absent = groups["fkjax_absent"]["rows"].to_numpy() if "fkjax_absent" in groups else None
    return Look(record["study"], record["method"], test, fit, state, decision, absent)


def _plain(fields: Any) -> dict[str, Any]:
    return dict(jax.tree.map(lambda each: np.asarray(each).tolist(), fields._asdict()))


def _settled_by(layout: Layout, model: Model) -> dict[str, Any]:
    """The levels that a look knew, and the variables that it imputed."""
    imputed = [name for name in model.biomarkers if indicator_of(name) in layout.biomarkers]
    return {"levels": {v.name: v.levels for v in layout.variables if v.levels}, "imputed": imputed}


def _state_before_format_3(stored: Stored, design: Design, decision: Decision, fit: Fit) -> Any:
    """Those formats kept the criteria and any p-values of the earlier looks alone."""
    criteria: list[dict[str, Any]] = [{}]
    for number, values in enumerate(stored.record["earlier"], start=1):
        own = {name: values.get(name) for name in ("enrolled", "prevalence", "margin", "alpha")}
        everyone = f"fkjax_look_{number}" not in stored.groups
        criteria.append(own | {"everyone": everyone, "model": values.get("model")})
    everyone = decision.widened or not design.enrichment or np.isnan(decision.prob_efficacy)
    share = 1.0 if everyone else decision.prevalence
    last = len(fit.data.enrolled), bool(everyone), share, design.margin, design.alpha
    criteria.append(_plain(Criterion(*last)))

    tested = [Tested(z=0.0)]
    with jax.enable_x64(True):
        for look, p in enumerate(stored.record.get("p_values", ())):
            tested.append(Tested(p, float(combine(rules_at(design, look), tested[-1].z, p))))
    own_test = decision.p_value, decision.z, decision.arrangements, decision.settled
    tested.append(Tested() if decision.p_value is None else Tested(*own_test))
    return {"sizes": design.looks, "criteria": criteria, "tested": list(map(_plain, tested))}

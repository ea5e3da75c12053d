"""What a saved look holds beyond its fit: the design, the decision, and the trial's state."""

import json
from dataclasses import asdict, replace
from datetime import UTC, datetime
from functools import partial
from typing import Any

import jax
import numpy as np
import xarray as xr

from fkjax.errors import InputError
from fkjax.io.files import PathLike
from fkjax.model.layout import Layout
from fkjax.model.spec import Model, indicator_of, layout_of, settled
from fkjax.monitoring import migration
from fkjax.monitoring.decision import Decision
from fkjax.monitoring.enrichment import stated
from fkjax.monitoring.history import Entry
from fkjax.monitoring.look import Look
from fkjax.monitoring.stages import Stages
from fkjax.posterior.record import Fit
from fkjax.posterior.saved import Stored, basis_group, file_of, opened, restore, restore_basis, save
from fkjax.trial.design import Design, efficacy_test
from fkjax.trial.efficacy.base import Tested
from fkjax.trial.efficacy.menu import Menu
from fkjax.trial.enrichment import Criterion
from fkjax.trial.look import TrialState
from fkjax.trial.subspace import Benefit

# The names and dimensions of the arrays of the stages, and of a menu.
_STAGES = dict.fromkeys(("outcomes", "complete"), ("stage", "patient")) | {
    "withdrawn": ("withdrawn_patient",)
}
_MENU: dict[str, Any] = dict.fromkeys(("weights", "rest", "shares"), "subgroup") | {
    "conditions": ("subgroup", "condition"),
    "inside": ("subgroup", "within"),
    "boundaries": ("look", "subgroup"),
}


def save_look(look: Look, path: PathLike, overwrite: bool) -> None:
    """The last criterion rests on the fit's own draws, and the earlier ones keep theirs."""
    criteria, stages = [], look.stages
    seen = {name: (dims, each) for (name, dims), each in zip(_STAGES.items(), stages, strict=False)}
    groups = {"fkjax_stages": xr.Dataset(seen, attrs={"unknown": stages.unknown})}
    for number, each in enumerate(look.state.criteria):
        values = _plain(each._replace(benefit=None, menu=None, stated=None))
        criteria.append(values | {"stated": each.stated and each.stated.each[0].text})
        if each.benefit and not each.everyone and number < len(look.state.criteria) - 1:
            layout, basis, draws, _ = each.benefit
            benefit = ("sample", "effect_coefficient"), draws
            groups[f"fkjax_look_{number}"] = basis_group(basis).assign(benefit=benefit)
            criteria[number]["model"] = _settled_by(layout, look.fit.model)
    if menu := look.test.menu:
        arrays = {name: (dims, getattr(menu, name)) for name, dims in _MENU.items()}
        texts = {name: json.dumps(getattr(menu, name)) for name in ("names", "formulas")}
        groups["fkjax_menu"] = xr.Dataset(arrays, attrs=texts)
    state = {"sizes": look.state.sizes.tolist(), "criteria": criteria}
    record = {
        "study": look.study,
        "method": look.method,
        "design": look.design.model_dump(),
        "decision": asdict(look.decision),
        "state": state | {"tested": list(map(_plain, look.state.tested))},
        "error_controlled": look.error_controlled,
        "skipped": look.test.skipped,
        "history": list(map(asdict, look.history)),
    }
    save(look.fit, path, overwrite, Stored(record, groups))


def restore_look(stored: Stored, fit: Fit) -> Look:
    record, groups = stored
    design, decision = Design(**record["design"]), Decision(**record["decision"])
    saved = record.get("state") or migration.state_of(stored, design, decision, fit)
    criteria = []
    for number, values in enumerate(saved["criteria"]):
        known = values.pop("model", None) or {"levels": {}}
        if group := groups.get(f"fkjax_look_{number}"):
            layout = layout_of(settled(fit.model, **known))
            draws: Any = group["benefit"].to_numpy()
            values["benefit"] = Benefit(layout, restore_basis(group), draws)
        if text := values.get("stated"):
            values["stated"] = stated(text, fit.model, fit.data)
        if values.get("open") is not None:
            values["open"] = np.array(values["open"])
        criteria.append(Criterion(**values))
    test = replace(efficacy_test(design), skipped=tuple(record.get("skipped", ())))
    if kept := groups.get("fkjax_menu"):
        texts = {name: tuple(json.loads(text)) for name, text in kept.attrs.items()}
        fields: Any = texts | {name: kept[name].to_numpy() for name in _MENU}
        test = replace(test, menu=Menu(**fields)).coded(fit.model, fit.data.coding.written)
    criteria[-1] = criteria[-1].resting_on(test.subgroups, fit.benefit)
    arrays = partial(jax.tree.map, np.array, is_leaf=lambda each: isinstance(each, list))
    tested = [Tested(**each | {"carried": arrays(each["carried"])}) for each in saved["tested"]]
    state = TrialState(arrays(list(saved["sizes"])), tuple(criteria), tuple(tested)).under(test)
    if "history" in record:
        kept, history = groups["fkjax_stages"], tuple(Entry(**each) for each in record["history"])
        follow_up, complete, withdrawn = (kept[name].to_numpy() for name in _STAGES)
        stages = Stages(follow_up, complete.astype(bool), withdrawn, int(kept.attrs["unknown"]))
    else:
        stages, history = migration.past_of(stored, test, state, decision, fit)
    if not fit.data.salt:
        fit, stages = migration.with_salt(fit, stages)
    return Look(
        study=record["study"],
        method=record["method"],
        test=test,
        fit=replace(fit, claim=fit.claim and replace(fit.claim, margin=design.efficacy_margin)),
        state=state,
        decision=decision,
        stages=stages,
        history=history,
        error_controlled=record.get("error_controlled", test.holds_level),
    )


def traced(look: Look, path: PathLike) -> Look:
    """With a trace of any other look that is saved there, and is about to be replaced."""
    if not (file := file_of(path)).exists():
        return look
    try:
        with opened(file) as stored:
            if "decision" not in stored.record:
                return look
            old = restore_look(stored, restore(stored)).entry
    except InputError:
        old = Entry("unreadable", look.entry.look)
    known = [each["checksum"] for each in look.entry.replaced]
    if old.checksum in (*known, *(entry.checksum for entry in look.history)):
        return _replacing(look, max(old.replaced, look.entry.replaced, key=len))
    when = datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC")
    trace = replace(old, replaced=[]).as_dict() | {"replaced": when}
    return _replacing(look, [*old.replaced, trace])


def _replacing(look: Look, traces: list[dict[str, Any]]) -> Look:
    return replace(look, history=(*look.history[:-1], replace(look.entry, replaced=traces)))


def _plain(fields: Any) -> dict[str, Any]:
    return dict(jax.tree.map(lambda each: np.asarray(each).tolist(), fields._asdict()))


def _settled_by(layout: Layout, model: Model) -> dict[str, Any]:
    """The levels that a look knew, and the variables that it imputed."""
    imputed = [name for name in model.biomarkers if indicator_of(name) in layout.biomarkers]
    return {"levels": {v.name: v.levels for v in layout.variables if v.levels}, "imputed": imputed}

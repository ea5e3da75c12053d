"""How much of a fit is its prior: the same patients under a few others."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from fkjax.model.spec import Model, settled
from fkjax.monitoring.single import certified, certifying
from fkjax.posterior.chains import fit_data
from fkjax.posterior.record import Fit
from fkjax.posterior.subspace import ALPHA, Subspace

STATED = "as stated"


def sensitivity(fit: Fit) -> pd.DataFrame:
    fit.require_likelihood("refits")
    (chains, draws, _), rows = fit.draws.coef.shape, {}
    members = fit.members(fit.data.x, ALPHA, 0.0)
    for name, model in [(STATED, None), *_priors(fit)]:
        own = fit if model is None else fit_data(model, fit.data, chains, draws, fit.seed)
        subspace, average = Subspace(own, ALPHA, 0.0, fit.data.weights), own.average()
        row: dict[str, Any] = {"average_effect": average["mean"], **average[["lower", "upper"]]}
        row["prevalence"] = subspace.prevalence
        row["moved"] = np.mean(own.members(fit.data.x, ALPHA, 0.0) != members)
        row["subspace"] = str(subspace)
        if fit.claim:
            test = certifying(fit.subgroups, fit.claim.level)
            claim = (own if model is None else certified(own, test)).claim
            row["claim"] = claim and claim.figures["claim"]
        rows[name] = row | {"converged": not own.convergence.problem}
    return pd.DataFrame.from_dict(rows, "index").rename_axis("prior")


def _priors(fit: Fit) -> Iterator[tuple[str, Model]]:
    """Each is named by the one setting that it changes."""
    model, changes = settled(fit.model, {}), list[tuple[str, Any]]()
    if model.coef_variance:
        changes += [("coef_variance", model.coef_variance * times) for times in (0.25, 4)]
    else:
        scale = model.predictive_scale or fit.data.coding.family.likelihood.scales[1]
        changes += [("predictive_scale", scale * times) for times in (0.5, 2)]
    if model.method in ("fk", "fk-bma"):
        changes.append(("method", "fk" if model.method == "fk-bma" else "fk-bma"))
    if model.splines and model.candidate_knots:
        changes.append(("knot_rate", model.knot_rate / 3))
    for name, value in changes:
        yield (
            f"{name} = {value if isinstance(value, str) else f'{value:.3g}'}",
            model.replace(**{name: value}),
        )

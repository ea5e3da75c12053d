"""Refitting without the variables that the data do not support."""

from dataclasses import replace
from typing import Any

from fkjax.errors import InputError
from fkjax.model.spec import layout_of, modelled_factors, settled
from fkjax.posterior.chains import fit_data
from fkjax.posterior.record import Fit


def refit_pruned(fit: Fit, threshold: float, p_value: float | None, weights: Any) -> Fit:
    """It keeps the `p_value` and any `weights` of the analysis that it comes from."""
    model, data, layout = fit.model, fit.data, layout_of(fit.model)
    fit.require_likelihood("refits")
    if model.method != "fk-bma":
        raise InputError(f"pruning needs the method 'fk-bma': {model.method!r} keeps every term.")
    passes = fit.inclusion.to_numpy() > threshold
    names = model.splines + model.binaries + modelled_factors(model)
    kept = [name for term, name in enumerate(names) if passes[term]]
    predictive = [names[v] for v in layout.term_variable[passes & layout.is_predictive]]
    staying = {*kept, *model.likelihood_only}
    smaller = settled(model, {}).replace(
        splines=[name for name in model.splines if name in staying],
        binaries=[name for name in model.binaries if name in staying],
        factors=[name for name in model.factors if name in staying],
        prognostic_only=[name for name in kept if name not in predictive],
    )
    columns = [model.biomarkers.index(name) for name in data.coding.settle(smaller).biomarkers]
    x, waiting = data.x[:, columns], data.waiting[:, columns]
    data = replace(data, x=x, waiting=waiting, pruned=True, weights=weights)
    chains, draws, _ = fit.draws.coef.shape
    # The arms chose the smaller model, so a test within it would overstate the evidence.
    return replace(fit_data(smaller, data, chains, draws, fit.seed), known_p=p_value)

"""Refitting without the variables that the data do not support."""

from dataclasses import replace

from fkjax.errors import InputError
from fkjax.model.spec import layout_of
from fkjax.posterior.record import Fit
from fkjax.posterior.sampling import fit_data


def refit_pruned(fit: Fit, threshold: float) -> Fit:
    model, data, layout = fit.model, fit.data, layout_of(fit.model)
    fit.require_likelihood("refits")
    if model.method != "fk-bma":
        raise InputError(f"pruning needs the method 'fk-bma': {model.method!r} keeps every term.")
    passes = fit.inclusion.to_numpy() > threshold
    names = model.splines + model.binaries
    kept = [name for term, name in enumerate(names) if passes[term]]
    predictive = [names[v] for v in layout.term_variable[passes & layout.is_predictive]]
    smaller = model.replace(
        splines=[name for name in model.splines if name in kept],
        binaries=[name for name in model.binaries if name in kept],
        prognostic_only=[name for name in kept if name not in predictive],
    )
    columns = [model.biomarkers.index(name) for name in smaller.biomarkers]
    data = replace(data, x=data.x[:, columns], waiting=data.waiting[:, columns], pruned=True)
    chains, draws, _ = fit.draws.coef.shape
    # The arms chose the smaller model, so a test within it would overstate the evidence.
    return replace(fit_data(smaller, data, chains, draws, fit.seed), known_p=fit.p_value)

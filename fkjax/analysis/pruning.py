"""Refitting without the variables that the data do not support."""

from dataclasses import replace

from fkjax.analysis.fit import fit_data, warn_if_unconverged
from fkjax.analysis.posterior import Posterior
from fkjax.errors import InputError


def refit_pruned(posterior: Posterior, threshold: float) -> Posterior:
    model, data, layout = posterior.model, posterior._data, posterior.model._layout
    posterior._sigma("refits")
    if model.method != "fk-bma":
        raise InputError(f"pruning needs the method 'fk-bma': {model.method!r} keeps every term.")
    passes = posterior.inclusion().to_numpy() > threshold
    names = model.splines + model.binaries
    kept = [name for term, name in enumerate(names) if passes[term]]
    predictive = [names[v] for v in layout.term_variable[passes & layout.is_predictive]]
    smaller = model.replace(
        splines=[name for name in model.splines if name in kept],
        binaries=[name for name in model.binaries if name in kept],
        prognostic_only=[name for name in kept if name not in predictive],
    )
    columns = [model.biomarkers.index(name) for name in smaller.biomarkers]
    data = replace(data, x=data.x[:, columns], waiting=data.waiting[:, columns])
    chains, draws, _ = posterior._draws.coef.shape
    refit = fit_data(smaller, data, chains, draws, posterior.seed)
    warn_if_unconverged(refit)
    return refit

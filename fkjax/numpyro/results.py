"""From numpyro's samples to a posterior object."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from numpyro.infer import MCMC

from fkjax.analysis.data import Data
from fkjax.analysis.draws import Curves, Draws
from fkjax.analysis.fit import warn_if_unconverged
from fkjax.analysis.posterior import Posterior
from fkjax.errors import InputError
from fkjax.numpyro.columns import for_any_likelihood
from fkjax.numpyro.sites import Values
from fkjax.numpyro.standard import noise_site, standard_model
from fkjax.numpyro.terms import Terms, evaluate

_FEWEST_DRAWS = 20


def to_posterior(terms: Terms, mcmc: Any) -> Posterior:
    samples, fields = _collected(mcmc, terms)
    sampler, coef_site = terms._arrays.sampler, f"{terms.name}_coef"
    needed = (*terms.sites, coef_site)
    if missing := [site for site in needed if site not in samples]:
        raise InputError(f"the samples lack the sites {missing}. Are they from these terms?")
    found = {site: np.asarray(samples[site]) for site in needed}
    coef, layout = found[coef_site], sampler.layout
    if coef.ndim != 3 or coef.shape[-1] != layout.columns:
        raise InputError(
            f"{coef_site!r} has the shape {coef.shape}, not (chains, draws, {layout.columns}). "
            "Pass the MCMC that sampled these terms, or its get_samples(group_by_chain=True)."
        )
    if coef.shape[1] < _FEWEST_DRAWS:
        raise InputError(f"a posterior needs at least {_FEWEST_DRAWS} draws from each chain.")
    if not np.isfinite(coef).all():
        raise InputError(
            "some draws are NaN: the data have missing or miscoded values, or the chain found no "
            "point where the model's density is finite. Check the data, or give init_params."
        )
    _check_origin(terms, found, coef)
    sigma = samples[noise_site(terms)] if _is_standard(terms, mcmc, needed) else None
    included, knots = map(np.asarray, terms._values(found).structure)
    draws = Draws(
        coef,
        included,
        knots,
        None if sigma is None else np.asarray(sigma),
        *(_counts(fields, name) for name in ("proposed", "accepted")),
    )
    data = terms._data or _unlabelled(terms)
    if sigma is None:
        data = replace(data, notes=for_any_likelihood(data.notes))
    curves = Curves(layout, jax.device_get(sampler.target.basis))
    posterior = Posterior(terms.model, data, curves, draws, 0)
    warn_if_unconverged(posterior)
    return posterior


def _collected(mcmc: Any, terms: Terms) -> tuple[Mapping[str, Any], Mapping[str, Any]]:
    if isinstance(mcmc, Mapping):
        return mcmc, {}
    if not isinstance(mcmc, MCMC) or mcmc.last_state is None:
        raise InputError("give an MCMC that has been run, or its get_samples(group_by_chain=True).")
    fields, block = mcmc.get_extra_fields(group_by_chain=True), _block_of(terms, mcmc.sampler)
    own = {name: values for name, values in fields.items() if name.startswith(block)}
    return mcmc.get_samples(group_by_chain=True), own


def _block_of(terms: Terms, kernel: Any) -> str:
    """How the fields start that belong to these terms' block of Gibbs, not to another's."""
    specs = [spec for _, spec in getattr(kernel, "blocks", ())]
    named = [i for i, s in enumerate(specs) if isinstance(s, Collection) and terms.sites[0] in s]
    owners = named or [i for i, spec in enumerate(specs) if spec is None]
    return f"block_states.{owners[0]}." if owners else ""


def _check_origin(terms: Terms, found: Mapping[str, np.ndarray], coef: np.ndarray) -> None:
    """Terms of other data have other knots and scales, on which these draws would mislead."""
    (_, design, sampler), values = terms._arrays, terms._values(found)
    for draw in np.linspace(0, coef.shape[1] - 1, _FEWEST_DRAWS).astype(int):
        with jax.enable_x64(True):
            one = Values(*(each[0, draw] for each in values))
            again = np.asarray(evaluate(sampler.layout, sampler.target, one, design)[0])
        if np.abs(again - coef[0, draw]).max() > 1e-6 * np.abs(again).max():
            raise InputError("these samples are from terms with other data or another prior.")


def _is_standard(terms: Terms, mcmc: Any, own: tuple[str, ...]) -> bool:
    """A site of the user's may share the name of the standard model's noise."""
    if isinstance(mcmc, Mapping):
        return set(mcmc) == {*own, noise_site(terms)}
    return getattr(mcmc.sampler, "model", None) is standard_model


def _counts(fields: Mapping[str, Any], name: str) -> np.ndarray | None:
    """Moves since the draw before, if just one block's running totals were collected."""
    totals = [np.asarray(fields[field]) for field in fields if field.split(".")[-1] == name]
    return np.diff(totals[0], axis=1, prepend=totals[0][:, :1]) if len(totals) == 1 else None


def _unlabelled(terms: Terms) -> Data:
    x, arm, outcome, _ = map(np.asarray, terms._arrays.patients)
    return Data(terms._coding, x, arm, outcome, np.arange(len(x)), x[:0])

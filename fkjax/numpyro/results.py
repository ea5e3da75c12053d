"""From numpyro's samples to a posterior object."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from numpyro.infer import MCMC

from fkjax.analyses.posterior import Posterior, posterior_of
from fkjax.data.record import Data
from fkjax.errors import InputError, warn
from fkjax.notes import Kind, notes_of
from fkjax.numpyro.block import Block, evaluate
from fkjax.numpyro.columns import for_any_likelihood
from fkjax.numpyro.sites import Values
from fkjax.numpyro.visits import doubted
from fkjax.posterior.diagnostics import ess_and_r_hat
from fkjax.posterior.draws import Curves, Draws
from fkjax.posterior.record import Fit

_FEWEST_DRAWS = 20
_MAX_R_HAT, _MIN_ESS = 1.05, 50  # of the user's sites, on which no decision rests directly
_WATCHED = 100  # of one site's values


def to_posterior(block: Block, data: Data | None, mcmc: Any, standard_model: Any) -> Posterior:
    """`data` is None if the terms were built or passed under a JAX transformation."""
    samples, fields = _collected(mcmc, block)
    sampler, coef_site = block.sampler, f"{block.name}_coef"
    needed = (*block.names.values(), coef_site)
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
    _check_origin(block, found, coef)
    standard = _is_standard(block, mcmc, needed, standard_model)
    noisy = standard and block.noise_site in samples
    own = {"sigma": np.asarray(samples[block.noise_site])} if noisy else {}
    included, knots = map(np.asarray, block.values(found).structure)
    moves = _counts(fields, "proposed"), _counts(fields, "accepted")
    draws = Draws(coef, included, knots, own, *moves, not standard)
    data = data or _unlabelled(block)
    if not standard and block.likelihood.quadratic:
        data = replace(data, notes=for_any_likelihood(data.notes))
    theirs = {name: x for name, x in samples.items() if name not in needed and not standard}
    data = data.cautioned(notes_of(Kind.PRECISION, _unsettled(theirs)))
    curves = Curves(layout, jax.device_get(sampler.target.basis))
    return posterior_of(Fit(block.model, data, curves, draws, 0))


def _unsettled(sites: Mapping[str, Any]) -> Iterator[str]:
    """The user's sites whose chains disagree, or hardly move."""
    found = []
    for name, values in sites.items():
        flat = np.reshape(np.asarray(values, float), (*np.shape(values)[:2], -1))
        flat = flat[..., :: -(-flat.shape[-1] // _WATCHED) or 1]
        if np.isfinite(flat).all() and np.ptp(flat, axis=(0, 1)).any():
            ess, r_hat = ess_and_r_hat(flat)
            if (worst := np.nanmax(r_hat)) > _MAX_R_HAT or np.nanmin(ess) < _MIN_ESS:
                found.append(f"{name} (R-hat {worst:.2f}, ESS {np.nanmin(ess):.0f})")
    if found:
        yield (
            f"The chains have not converged for your sites {', '.join(found)}. If one trades off "
            "with the intercept, as cutpoints do, give Terms intercept=False. Otherwise ask for "
            "more draws."
        )


def _collected(mcmc: Any, block: Block) -> tuple[Mapping[str, Any], Mapping[str, Any]]:
    if isinstance(mcmc, Mapping):
        return mcmc, {}
    if not isinstance(mcmc, MCMC) or mcmc.last_state is None:
        raise InputError("give an MCMC that has been run, or its get_samples(group_by_chain=True).")
    fields, prefix = mcmc.get_extra_fields(group_by_chain=True), _field_prefix(block, mcmc.sampler)
    own = {name: values for name, values in fields.items() if name.startswith(prefix)}
    return mcmc.get_samples(group_by_chain=True), own


def _field_prefix(block: Block, kernel: Any) -> str:
    """How the fields start that belong to these terms' block of Gibbs, not to another's."""
    site = next(iter(block.names.values()))
    specs = [spec for _, spec in getattr(kernel, "blocks", ())]
    named = [i for i, s in enumerate(specs) if isinstance(s, Collection) and site in s]
    owners = named or [i for i, spec in enumerate(specs) if spec is None]
    return f"block_states.{owners[0]}." if owners else ""


def _check_origin(block: Block, found: Mapping[str, np.ndarray], coef: np.ndarray) -> None:
    """Terms of other data have other knots and scales, on which these draws would mislead."""
    design, sampler, values = block.design, block.sampler, block.values(found)
    for draw in np.linspace(0, coef.shape[1] - 1, _FEWEST_DRAWS).astype(int):
        with jax.enable_x64(True):
            one = Values(*(each[0, draw] for each in values))
            again = np.asarray(evaluate(sampler.layout, sampler.target, one, design)[0])
        if np.abs(again - coef[0, draw]).max() > 1e-6 * np.abs(again).max():
            raise InputError("these samples are from terms with other data or another prior.")


def _is_standard(block: Block, mcmc: Any, own: tuple[str, ...], standard_model: Any) -> bool:
    """A site of the user's may share the name of the standard model's noise."""
    if isinstance(mcmc, Mapping):
        return set(mcmc) == {*own, block.noise_site}
    return getattr(mcmc.sampler, "model", None) is standard_model


def _counts(fields: Mapping[str, Any], name: str) -> np.ndarray | None:
    """Moves since the draw before, if just one block's running totals were collected."""
    totals = [np.asarray(fields[field]) for field in fields if field.split(".")[-1] == name]
    return np.diff(totals[0], axis=1, prepend=totals[0][:, :1]) if len(totals) == 1 else None


def _unlabelled(block: Block) -> Data:
    x, arm, outcome, _, stratum, _ = jax.device_get(block.patients)
    data = Data(block.coding, x, arm, outcome, np.arange(len(x)), x[:0], strata=stratum)
    if block.patient is not None:
        return replace(data, visits=len(block.patient))
    data = doubted(data)
    warn(*(note.text for note in data.notes))
    return data

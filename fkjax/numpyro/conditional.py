"""The user's model as a function of one linear predictor, given every other site.

This is also where a model is refused if its posterior is not the terms' own prior times such a
function, since both kinds of step rest on that.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from numpyro import distributions, handlers
from numpyro.distributions import constraints
from numpyro.infer.gibbs import GIBBS_SITES_KWARG, latent_sample_sites, subsample_plate_sizes
from numpyro.infer.util import compute_log_probs
from numpyro.primitives import Messenger

from fkjax.errors import InputError, warn
from fkjax.numpyro.dependence import Degree, Dependence
from fkjax.numpyro.priors import Indicators
from fkjax.numpyro.terms import PREDICTOR, block_of

_LINEAR = (Degree.UNIFORM, Degree.AFFINE)
_REMEDY = "Gibbs([(FreeKnotKernel(model), terms.sites), (NUTS(model), None)])"


class Call(NamedTuple):
    model: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: Mapping[str, Any]  # within Gibbs, these hold the other blocks' sites


class _Tap(Messenger):
    """Records each call of `Terms.sample`, and can replace what one of them returns."""

    def __init__(self, model: Any, replace: Mapping[str, Array] | None = None) -> None:
        super().__init__(model)
        self.replace = replace or {}
        self.calls: dict[str, dict[str, Any]] = {}

    def process_message(self, msg: Any) -> None:
        if msg["type"] == PREDICTOR:
            name = msg["terms"].name
            self.calls[name] = dict(msg)
            msg["value"] = self.replace.get(name, msg["value"])


class Conditional:
    """Sites that are not among the `values` are drawn from their priors."""

    def __init__(self, call: Call, values: Mapping[str, Any], key: Array) -> None:
        tap = _Tap(handlers.substitute(handlers.seed(call.model, key), dict(values)))
        trace = handlers.trace(tap).get_trace(*call.args, **call.kwargs)
        found = _own_call(tap.calls, trace)
        self.block = block_of(found["terms"])
        self.design, self.predictor = found["design"], found["value"]
        self.sites = {site: trace[site]["value"] for site in self.block.names.values()}
        self._call, self._trace = call, trace
        self._reached = self._analyse()
        degrees = list(self._reached.values())
        self.gaussian = all(degree in _LINEAR for degree in degrees)
        # With the trial's own patients and one noise level, only the response ever changes.
        self.uniform = degrees == [Degree.UNIFORM] and found["own_patients"]
        self.uniform &= self.block.likelihood.quadratic
        self.uniform &= self.block.sampler.target.means is None

    @property
    def offset(self) -> Float[Array, " n"]:
        """The predictor where all the coefficients are 0."""
        return self.block.sampler.target.centre * self.design[0]

    def log_density(self, predictor: Float[Array, " n"]) -> Float[Array, ""]:
        """Up to a constant, and without the terms' own prior."""
        densities = self._replay(predictor)["densities"]
        return sum((densities[site] for site in self._reached), jnp.zeros(()))

    def residuals(self, predictor: Float[Array, " n"]) -> Float[Array, " rows"]:
        """If `gaussian`, these are affine, and the log density is minus half their squares."""
        residuals = self._replay(predictor)["residuals"]
        return jnp.concatenate([jnp.zeros(0), *(residuals[site].ravel() for site in self._reached)])

    def warn_of_units(self) -> None:
        if self.block.model.coef_variance is not None or not self.block.likelihood.quadratic:
            return
        if linked := [site for site in self._reached if self._suggests_link(site)]:
            warn(
                f"The site {linked[0]!r} seems to take the terms through a link function, but "
                "their prior is centred and scaled to the outcome, which can hide any effect. "
                "Give the Terms their family, or the Model a coef_variance on the scale of the "
                "link."
            )

    def _suggests_link(self, site: str) -> bool:
        """A discrete or bounded outcome, or a normal one whose mean is not linear in the terms."""
        support = self._trace[site]["fn"].support
        while isinstance(support, constraints.independent):
            support = support.base_constraint
        normal = _site_residuals(self._trace[site]) is not None
        return support != constraints.real or (normal and self._reached[site] not in _LINEAR)

    def _analyse(self) -> dict[str, Degree]:
        """The sites that the predictor reaches, and how their residuals depend on it."""
        others = self._call.kwargs.get(GIBBS_SITES_KWARG, {})
        program = Dependence(self._replay, predictor=self.predictor, own=self.sites, others=others)
        for site in others:
            if any(program.on("others", site)["terms"]):
                raise InputError(
                    f"the data of the Terms depend on the latent site {site!r}, so their knots and "
                    "priors would move. Build them from fixed data; latent biomarkers can go in "
                    "terms.sample(at=...)."
                )
        for site in self.sites:
            degrees = program.on("own", site)
            if not degrees["predictor"] or any(degrees["densities"].values()):
                raise InputError(
                    f"the site {site!r} must act through the value of terms.sample() and in no "
                    "other way. Remove the handler that reads or replaces it."
                )
        degrees = program.on("predictor")
        reached = [site for site, degree in degrees["densities"].items() if degree]
        return {site: degrees["residuals"].get(site, Degree.OTHER) for site in reached}

    def _replay(self, predictor: Array, own: Any = None, others: Any = None) -> dict[str, Any]:
        model, args, kwargs = self._call
        if others:
            kwargs = {**kwargs, GIBBS_SITES_KWARG: others}
        tap = _Tap(model, {self.block.name: predictor})
        densities, trace = compute_log_probs(tap, args, dict(kwargs), own or self.sites)
        rest = [site for site in densities if site not in self.sites]
        residuals = {site: _site_residuals(trace[site]) for site in rest}
        call = tap.calls[self.block.name]
        return {
            "densities": {site: densities[site] for site in rest},
            "residuals": {site: each for site, each in residuals.items() if each is not None},
            "predictor": call["value"],
            "terms": jax.tree.leaves(call["terms"]),
        }


def _own_call(calls: Mapping[str, Any], trace: Any) -> dict[str, Any]:
    """The call of `Terms.sample` whose sites are just the ones left to sample."""
    if plates := subsample_plate_sizes(trace):
        raise InputError(
            f"the plate {next(iter(plates))!r} is subsampled, but the kernel needs the whole "
            "likelihood. Remove its subsample_size."
        )
    latent = latent_sample_sites(trace)
    free = [call for call in calls.values() if set(call["terms"].sites) & set(latent)]
    if not free:
        raise InputError(
            "the kernel found no terms to sample. The model must call terms.sample(), with its "
            "sites not renamed, hidden or conditioned, and Gibbs must give the kernel terms.sites."
        )
    if len(free) > 1:
        names = [call["terms"].name for call in free]
        raise InputError(
            f"one kernel samples one Terms, not {names}. Give each its own block of Gibbs."
        )
    own = free[0]["terms"].sites
    if taken := [site for site in own if site not in latent]:
        raise InputError(
            f"the sites {taken} are conditioned, reparameterised or in another block, but the "
            f"kernel must own all of {list(own)}. Use {_REMEDY}."
        )
    if summed := [site for site in latent if trace[site]["infer"].get("enumerate") == "parallel"]:
        raise InputError(
            f"FreeKnotKernel cannot sum out the sites {summed}, and no block of Gibbs takes a site "
            "that is marked for enumeration. Remove that mark from its infer=, and sample it: "
            f"Gibbs([(FreeKnotKernel(model), terms.sites), (DiscreteGibbs(model), {summed}), "
            "(NUTS(model), None)]). Or sum it out yourself, as MixtureSameFamily does."
        )
    if others := [site for site in latent if site not in own]:
        raise InputError(
            f"FreeKnotKernel cannot sample the latent sites {others}. Observe them, or give them "
            f"to another kernel: {_REMEDY}."
        )
    for site in own:
        prior = trace[site]["fn"]
        unchanged = isinstance(prior, Indicators | distributions.Independent)
        if not unchanged or trace[site]["scale"] is not None:
            raise InputError(
                f"the prior of {site!r} is masked or scaled. Call terms.sample() outside the "
                "handler, which then applies to the likelihood alone."
            )
    return free[0]


def _site_residuals(site: Any) -> Array | None:
    residuals = _residuals(site["fn"], site["value"])
    if residuals is None or site["scale"] is None:
        return residuals
    return residuals * _by_event(jnp.sqrt(site["scale"]), site["fn"])


def _residuals(distribution: Any, value: Any) -> Array | None:
    """Standardised, or None if the distribution is not normal. A subclass might not be."""
    kind = type(distribution)
    if kind is distributions.Normal:
        return (jnp.asarray(value) - distribution.loc) / distribution.scale
    masked = kind is distributions.MaskedDistribution
    if not (masked or kind in (distributions.Independent, distributions.ExpandedDistribution)):
        return None
    residuals = _residuals(distribution.base_dist, value)
    if residuals is None:
        return None
    if masked:
        mask = distribution._mask  # noqa: SLF001  (numpyro gives it no public name)
        residuals = jnp.where(_by_event(mask, distribution), residuals, 0)
    return residuals + jnp.zeros(distribution.shape())


def _by_event(values: Any, distribution: Any) -> Array:
    return jnp.reshape(values, jnp.shape(values) + (1,) * distribution.event_dim)

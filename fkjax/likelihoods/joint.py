"""A numpyro function as a density of the predictor and of its own parameters, freed of limits."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from fkjax.likelihoods.surrogate import secant
from fkjax.model.function import OUTCOME, Function, Trace

jax.tree_util.register_static(Function)


class Joint(NamedTuple):
    function: Function
    patients: dict[str, Array]
    y: Array
    weights: Array  # 0 for padding, and truth values if the rest are equal
    held: Any = None  # the free parameters, wherever none are given
    order: Any = ()

    def log_density(self, predictor: Float[Array, "n *draws"], free: Any = None) -> Array:
        """With the prior of the parameters. Any draws are in the last axis of both."""
        if predictor.ndim > 1:
            return jax.vmap(self.log_density)(predictor.T, free.T)
        sites, total, _ = self.traced(predictor, self.held if free is None else free)
        if self.weights.dtype == bool and hasattr(law := sites[OUTCOME]["fn"], "total"):
            total += law.total(sites.pop(OUTCOME)["value"], self.weights)
        for name, each in log_probs(sites).items():
            if name in self.function.by_patient:
                each = jnp.where(self.weights > 0, each, 0) @ self.weights
            total += jnp.sum(each)
        return total

    def quadratic(self, design: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        weight, slope = secant(self.log_density, mean, variance)
        return (design * weight) @ design.T, design @ slope

    def parameters(self, predictor: Float[Array, " n"], free: Array) -> dict[str, Array]:
        """The latent and the deterministic sites, but for any that each patient has."""
        sites, function = self.traced(predictor, free)[0], self.function
        return {
            name: jnp.asarray(site["value"], float)
            for name, site in sites.items()
            if name in function.latent
            or (site["type"] == "deterministic" and name not in function.by_patient)
        }

    @property
    def size(self) -> int:
        """The number of free parameters."""
        return self.traced(jnp.zeros(len(self.y)), None)[2]

    def traced(self, predictor: Array, free: Any) -> tuple[Trace, Array, int]:
        """The sites, the log Jacobian of their values, and how many free numbers those took."""
        jacobians, sizes = [jnp.zeros(())], [0]

        def value_of(site: Any) -> Array:
            transform = _from_free(site["fn"])
            shape = transform.inverse_shape(site["fn"].shape(site["kwargs"]["sample_shape"]))
            sizes.append(sizes[-1] + math.prod(shape))
            own = jnp.zeros(shape) if free is None else free[slice(*sizes[-2:])].reshape(shape)
            jacobians.append(jnp.sum(transform.log_abs_det_jacobian(own, value := transform(own))))
            return value

        sites = self.function.trace(value_of, predictor, self.patients, self.y)
        return sites, sum(jacobians[1:], jacobians[0]), sizes[-1]


def log_probs(sites: Trace) -> dict[str, Array]:
    from fkjax.likelihoods.distributions import quickened

    return {
        name: quickened(site["fn"]).log_prob(site["value"])
        * (1 if site["scale"] is None else site["scale"])
        for name, site in sites.items()
        if site["type"] == "sample"
    }


def _from_free(distribution: Any) -> Any:
    """A site with a location and a scale is standardised, which undoes random effects' funnel."""
    from numpyro import distributions as laws

    base = distribution
    while isinstance(base, laws.ExpandedDistribution | laws.Independent | laws.MaskedDistribution):
        base = base.base_dist
    if type(base) in (laws.Normal, laws.StudentT, laws.Cauchy, laws.Laplace, laws.Logistic):
        return laws.transforms.AffineTransform(base.loc, base.scale)
    return laws.biject_to(distribution.support)

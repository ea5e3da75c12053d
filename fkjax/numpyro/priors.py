"""The priors of term sets and knot sets, as normalised numpyro distributions."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import Distribution, constraints
from scipy.stats import binom

from fkjax.kernels.choice import lowest
from fkjax.model.layout import Layout
from fkjax.model.prior import StructurePrior


class Indicators(Distribution):
    """Zeros and ones that depend on each other. Samplers may flip them one at a time."""

    has_enumerate_support = True
    pytree_data_fields = ("prior",)
    pytree_aux_fields = ("layout",)

    def __init__(self, layout: Layout, prior: StructurePrior) -> None:
        self.layout, self.prior = layout, prior
        axes = layout.terms, layout.candidates  # of which a set of terms has only the first
        super().__init__(event_shape=axes[: self.support.event_dim])

    def enumerate_support(self, expand: bool = True) -> Array:
        """The values of one indicator, which is what `DiscreteGibbs` asks for."""
        if expand:
            raise NotImplementedError("term sets and knot sets are too many to enumerate.")
        return jnp.arange(2).reshape(2, *(1 for _ in self.event_shape))


class TermSet(Indicators):
    support = constraints.independent(constraints.boolean, 1)

    @jax.jit(static_argnames="sample_shape")
    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        layout = self.layout
        weights, variables = _size_weights(layout, self.prior), len(layout.variables)
        u = jax.random.uniform(key, (*sample_shape, variables + 1))
        sizes = jnp.unravel_index(_pick(u[..., 0], weights.ravel())[..., None], weights.shape)
        paired, lots = np.isin(np.arange(variables), layout.predictive), u[..., 1:]
        prognostic = lowest(lots, paired, sizes[0]) | lowest(lots, ~paired, sizes[2])
        predictive = lowest(lots, paired, sizes[1])[..., layout.predictive]
        return jnp.concatenate([prognostic, predictive], axis=-1).astype(int)

    @jax.jit
    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        layout, prior, included = self.layout, self.prior, value == 1
        orphans = included & layout.is_predictive & ~included[..., layout.partner]
        total = jax.nn.logsumexp(_size_weights(layout, prior))
        weight = prior.term_set[included.sum(axis=-1)] - total
        return jnp.where(orphans.any(axis=-1), -jnp.inf, weight)


class KnotSets(Indicators):
    """Every term has knots here. Those of an absent term act on nothing."""

    support = constraints.independent(constraints.boolean, 2)

    @jax.jit(static_argnames="sample_shape")
    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        u = jax.random.uniform(key, (*sample_shape, *self.prior.knot_count.shape))
        count = _pick(u[..., 0], self.prior.knot_count)
        return lowest(u[..., 1:], self.prior.usable, count[..., None]).astype(int)

    @jax.jit
    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        prior, knots = self.prior, value == 1
        weights = prior.knot_set[np.arange(len(prior.usable)), knots.sum(axis=-1)]
        misplaced = jnp.any(knots & ~prior.usable, axis=(-1, -2))
        return jnp.where(misplaced, -jnp.inf, weights.sum(axis=-1))


def _size_weights(layout: Layout, prior: StructurePrior) -> Float[Array, "a b c"]:
    """The log weight of all the sets with `a` prognostic terms that have partners, `b` of those
    partners, and `c` prognostic-only terms."""

    def log_choose(n: Any, k: Any) -> Any:
        return binom.logpmf(k, n, 0.5) + n * np.log(2)

    paired = len(layout.predictive)
    single = len(layout.variables) - paired
    a, b, c = np.ogrid[: paired + 1, : paired + 1, : single + 1]
    sets = log_choose(paired, a) + log_choose(a, b) + log_choose(single, c)
    return prior.term_set[a + b + c] + sets


def _pick(u: Array, log_weights: Array) -> Array:
    totals = jnp.cumsum(jax.nn.softmax(log_weights), axis=-1)
    return jnp.sum(totals <= u[..., None] * totals[..., -1:], axis=-1)

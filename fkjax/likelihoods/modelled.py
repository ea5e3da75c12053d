"""A likelihood that is a numpyro function, and may have parameters of its own.

One Gaussian is fitted to the coefficients and those parameters together. The sampler runs on its
margin for the coefficients, and the parameters are then drawn given those. Weights or accept steps
correct both.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float

from fkjax.errors import InputError
from fkjax.likelihoods.base import FREE_SD, Likelihood, Parameters
from fkjax.likelihoods.gram import ridge_inverse
from fkjax.likelihoods.joint import Joint, log_probs
from fkjax.likelihoods.surrogate import Correction, secant, slopes_of
from fkjax.likelihoods.variational import Gaussian, best_gaussian
from fkjax.model.function import OUTCOME, Function
from fkjax.model.patients import Patients
from fkjax.model.target import Own, Target
from fkjax.runtime.compiler import on_host

_LONGEST_STEP = 3.0, 2.0  # of any predictor, in its units, and of any free parameter
_FIRST_SPREAD = 0.1  # of the free parameters
_SKEW_AT, _SKEW_GAIN = 1.5, 1.2  # standard deviations; the skew that a unit of bend calls for
_HELD = 2**22  # points times patients


class Modelled(Likelihood):
    function: Function
    has_parameters = True

    def known_of(self, patients: Patients) -> dict[str, Any]:
        """Their biomarkers, as the function is given them."""
        return {}

    def guess(self, patients: Patients) -> Any:
        """Of the free parameters, if a better one than zeros is known."""
        return None

    def density(self, patients: Patients) -> Joint:
        """Rows that do not count become copies of a treated patient, so no control is made up."""
        weights = patients.weights
        rows = jnp.where(weights > 0, np.arange(len(weights)), jnp.argmax(weights * patients.arm))
        joint = self.joint(jax.tree.map(lambda each: jnp.asarray(each)[rows], patients.observed))
        held, weights = self.guess(patients), weights if patients.visits else patients.used
        return joint._replace(weights=weights, held=jnp.zeros(joint.size) if held is None else held)

    def surrogate(self, true: Correction, patients: Patients) -> tuple[Array, Array, Own]:
        count, (mean, root) = len(true.design), self._best_gaussian(true, patients)
        root = jnp.linalg.cholesky(root @ root.T)
        inverse = jax.scipy.linalg.solve_triangular(root[:count, :count], np.eye(count), lower=True)
        slopes = root[count:, :count] @ inverse
        skew = _skew(true, mean, root[count:, count:])
        own = Own(mean[count:] - slopes @ mean[:count], slopes, root[count:, count:], skew)
        # No direction may be wider than the prior, or some structure would have no posterior.
        precisions, axes = jnp.linalg.eigh(inverse.T @ inverse)
        information = axes * jnp.maximum(precisions - 1, 0) @ axes.T
        return information, information @ mean[:count] + mean[:count], own

    def residuals(self, design: Array, patients: Patients) -> tuple[Array, Array]:
        design = self.columns(design, patients.used) * FREE_SD
        true = Correction.of(self.density(patients), design, self.origin(patients)[0])
        coef, free = jnp.split(self._best_gaussian(true, patients).mean, [len(design)])
        joint, predictor = self.density(patients)._replace(held=free), true.offset + coef @ design
        return slopes_of(joint, predictor), secant(joint.log_density, predictor, jnp.array(1e-8))[0]

    def observe(self, predictor: Array, target: Target, site: str, seen: Patients | None) -> None:
        raise InputError(
            "this family's likelihood has parameters of its own, which FreeKnotKernel alone cannot "
            "sample. Use fkjax.fit, or write the model and give those to NUTS within Gibbs."
        )

    def by_patient(self, predictor: np.ndarray, parameters: Parameters, patients: Patients) -> Any:
        return _by_draw(Partial(_logs), self, predictor, parameters, patients, 0)

    def fitted(self, predictor: np.ndarray, parameters: Parameters, patients: Patients) -> Any:
        return _by_draw(Partial(_means), self, predictor, parameters, patients, 0)

    def predict(
        self, predictor: np.ndarray, parameters: Parameters, patients: Patients, rng: Any
    ) -> Any:
        return _by_draw(Partial(_draws), self, predictor, parameters, patients, rng.integers(2**31))

    def joint(self, patients: Patients) -> Joint:
        y, known = self.as_modelled(patients.outcome)
        known = known | {"treated": patients.arm} | self.known_of(patients)
        return Joint(self.function, {x: known[x] for x in self.function.reads}, y, patients.arm)

    def _best_gaussian(self, true: Correction, patients: Patients) -> Gaussian:
        joint: Any = true.density
        design, count, unit = true.design, len(true.design), self.origin(patients)[1]

        def log_density(point: Array) -> Array:
            coef, free = point[:count], point[count:]
            return joint.log_density(true.offset + coef @ design, free) - coef @ coef / 2

        def length(step: Array) -> Array:
            moves = step[:count] @ design / unit / _LONGEST_STEP[0], step[count:] / _LONGEST_STEP[1]
            return jnp.max(jnp.abs(jnp.concatenate(moves)))

        if self.guess(patients) is None:
            coef, information = jnp.zeros(count), design @ design.T / unit**2
        else:  # the coefficients can first be fitted alone, which costs far less
            coef, variance = true.settle(averaged=True)
            information = true.quadratic(coef, variance)[0]
        root = jnp.linalg.cholesky(ridge_inverse(information))
        root = jax.scipy.linalg.block_diag(root, _FIRST_SPREAD * jnp.eye(len(joint.held)))
        start = Gaussian(jnp.append(coef, joint.held), root)
        return best_gaussian(log_density, start, length, max(_HELD // design.shape[1], 8))


def _skew(true: Correction, mean: Array, axes: Float[Array, "size size"]) -> Array:
    """Along each axis of the free parameters, from how their density's slope bends.

    A dispersion, for one, has a long tail toward none.
    """
    joint: Any = true.density
    coef, free = jnp.split(mean, [len(true.design)])
    slope = jax.grad(partial(joint.log_density, true.offset + coef @ true.design))
    points = jnp.vstack([free, free + _SKEW_AT * axes.T, free - _SKEW_AT * axes.T])
    middle, above, below = jnp.split(jax.vmap(slope)(points) @ axes, [1, 1 + len(free)])
    bend = (jnp.diagonal(above + below) - 2 * middle[0]) / _SKEW_AT**2
    return jnp.copysign(
        jnp.clip(jnp.nan_to_num(jnp.abs(_SKEW_GAIN * bend)), 1e-6, 0.7), jnp.nan_to_num(bend)
    )


def mean_of(distribution: Any, values: Any) -> Float[Array, " n"]:
    """The outcome's mean. One with few levels has their `values`."""
    if values is None:
        return jnp.asarray(distribution.mean, float)
    return np.array(values) @ jnp.exp(distribution.log_prob(np.arange(len(values))[:, None]))


@on_host
def _by_draw(
    read: Partial, likelihood: Modelled, predictor: Array, drawn: Any, patients: Patients, seed: Any
) -> Array:
    """What `read` finds in the outcomes' site, for each chain, draw and patient."""
    function, known, y, *_ = likelihood.joint(patients)

    def one(predictor: Array, drawn: Parameters, key: Array) -> Array:
        sites = function.trace(lambda site: drawn[site["name"]], predictor, known, y)
        return read(likelihood, sites[OUTCOME], key)

    keys = jax.random.split(jax.random.key(seed), predictor.shape[:2])
    found = lax.map(lambda chain: jax.vmap(one)(*chain), (predictor, drawn, keys))
    return jnp.where(jnp.isnan(predictor), jnp.nan, found)


def _logs(likelihood: Modelled, site: Any, key: Array) -> Array:
    return log_probs({OUTCOME: site})[OUTCOME]


def _means(likelihood: Modelled, site: Any, key: Array) -> Array:
    try:
        return mean_of(site["fn"], likelihood.values)
    except NotImplementedError:
        raise InputError("numpyro has no mean for 'y'. Average the predictive draws.") from None


def _draws(likelihood: Modelled, site: Any, key: Array) -> Array:
    drawn, values = site["fn"].sample(key), likelihood.values
    return drawn if values is None else jnp.array(values)[drawn]

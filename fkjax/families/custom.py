"""A numpyro function that makes a study's outcomes, and the truth that it implies.

Each patient is drawn alone, so that no one's outcome changes as others enter. Their mean outcomes
in the two arms are put on the family's own scale, where they serve as the baseline and the effect.
"""

import zlib
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import checkify
from jaxtyping import Array, Float

from fkjax.families.family import Family
from fkjax.families.generators import Generator, Simulated, Timing, censored
from fkjax.likelihoods.joint import log_probs
from fkjax.likelihoods.modelled import mean_of
from fkjax.model.function import OUTCOME, Function, Trace
from fkjax.model.patients import Counts, Graded, Times
from fkjax.runtime.compiler import on_host

_REPEATS = 64  # draws for each patient's mean, where their distribution does not give it
_TRIED = 256  # patients


@jax.tree_util.register_static
@dataclass(frozen=True)
class Custom:
    function: Function
    family: Family  # with its own generator
    biomarkers: tuple[str, ...]
    factors: tuple[str, ...]

    @property
    def generator(self) -> Generator:
        own = self.family.generator
        varies = bool({*self.function.latent} - {*self.function.by_patient})
        return own._replace(draw=self, settings=(), custom=self, varies=varies)

    def __call__(self, key: Array, patients: Simulated, timing: Timing) -> Any:
        known = self.known(patients.x, patients.arm, patients.exposure)
        predictor, keys = patients.baseline + patients.effect, _keys(key, len(patients.arm))
        y = jax.vmap(partial(self._outcome, key))(keys, predictor, known)
        record, values = self.family.record, self.family.likelihood.values
        if record is Times:
            return censored(y, True, patients, timing)
        if record is Graded:
            return Graded(jnp.array(values)[y.astype(int)], y * 1.0)
        return Counts(y * 1.0, patients.exposure) if record is Counts else y * 1.0

    def truth(
        self, shared: Array, x: Array, baseline: Array, effect: Array
    ) -> tuple[Array, Array, Array]:
        """The baseline, the effect and each arm's SD with which the family would give such means.

        Each patient has a key for the sites that a trial's patients share, unless one serves all.
        """
        keys = _keys(jax.random.key(0), len(x))
        predictors = jnp.array([baseline, baseline + effect])
        by_patient = partial(jax.vmap, in_axes=(0 if shared.ndim else None, 0, 0, 0))
        time = None
        if self.family.record is Times:  # hazards are compared up to the controls' median
            time = jnp.median(by_patient(self._outcome)(shared, keys, baseline, self.known(x, 0)))

        def of_arm(arm: Array, predictor: Array) -> tuple[Array, Array]:
            moments = partial(self._moments, time)
            return by_patient(moments)(shared, keys, predictor, self.known(x, arm))

        means, variances = jax.vmap(of_arm)(jnp.arange(2.0), predictors)
        level, sd = self.family.generator.matching(means, variances)
        return level[0], jnp.round(level[1] - level[0], 12), sd

    def require_sound(self, x: np.ndarray, predictor: np.ndarray) -> None:
        """For the biomarkers of a population, of whom every other is treated."""
        error, (y, alone, together) = _probed(self, x[:_TRIED], predictor[:_TRIED])
        self.function.require_in_bounds(error.get())
        values, record = self.family.likelihood.values, self.family.record
        wanted, sound = "finite numbers", np.isfinite(y)
        if values or record is Counts:
            wanted = "whole numbers from 0" + (f" to {len(values) - 1}" if values else "")
            sound &= (y % 1 == 0) & (y >= 0) & (y < (len(values) if values else np.inf))
        elif record is Times:
            wanted, sound = "times above 0", sound & (y > 0)
        if not sound.all():
            raise self.function.refusal(
                f"gives the outcome {y[~sound][0]:g}, but the {self.family.name} family needs "
                f"{wanted}. Change the distribution of 'y', or the family."
            )
        if not np.allclose(alone, together):
            raise self.function.refusal(
                "makes one patient's outcome depend on the others, as by a mean over them. Each "
                "is drawn alone, so use fixed numbers."
            )

    def shares(self) -> np.ndarray:
        """Of ordered levels, where the predictor is 0."""
        return np.nan_to_num(_shares(self), nan=1) + 1e-3  # type: ignore[no-any-return]

    def sites(self, shared: Array, own: Array, predictor: Array, known: Any) -> Trace:
        """One patient's."""

        def value_of(site: Any) -> Array:
            key = own if site["name"] in self.function.by_patient else shared
            key = jax.random.fold_in(key, zlib.crc32(site["name"].encode()))
            return site["fn"].sample(key, site["kwargs"]["sample_shape"])

        predictor, known = jax.tree.map(jnp.atleast_1d, (predictor, known))
        return self.function.trace(value_of, predictor, known, None)

    def known(self, x: Array, arm: Any, exposure: Any = 1.0) -> dict[str, Array]:
        supplied = {"treated": arm, "exposure": exposure}
        return {name: jnp.broadcast_to(each, len(x)) * 1.0 for name, each in supplied.items()} | {
            name: column.astype(int) if name in self.factors else column
            for name, column in zip(self.biomarkers, x.T, strict=False)
        }

    def _outcome(self, shared: Array, own: Array, predictor: Array, known: Any) -> Array:
        return self.sites(shared, own, predictor, known)[OUTCOME]["value"][0]

    def _moments(
        self, time: Any, shared: Array, own: Array, predictor: Array, known: Any
    ) -> tuple[Array, Array]:
        """A mean and a variance. For a time, the mean is the chance of an event by `time`."""
        exact = [not {*self.function.latent} & {*self.function.by_patient}]

        def moments(key: Array) -> Float[Array, " 2"]:
            site = self.sites(shared, key, predictor, known)[OUTCOME]
            law, values = site["fn"], self.family.likelihood.values
            try:
                mean = mean_of(law, values) if time is None else law.cdf(time)
                variance = law.variance if time is None and values is None else 0 * mean
            except NotImplementedError:
                exact[0] = False
                mean, variance = site["value"] if time is None else site["value"] <= time, 0.0
            return jnp.array([jnp.sum(mean), jnp.sum(variance)], float)

        mean, variance = moments(own)
        if not exact[0]:
            means, variances = lax.map(moments, jax.random.split(own, _REPEATS)).T
            mean, variance = means.mean(), variances.mean() + means.var()
        return mean, jnp.nan_to_num(variance, nan=1, posinf=1)


def _keys(key: Array, count: int) -> Array:
    return jax.vmap(jax.random.fold_in, (None, 0))(jax.random.fold_in(key, 0), jnp.arange(count))


@on_host
def _probed(custom: Custom, x: Array, predictor: Array) -> Any:
    """The outcomes, with their log densities as each patient is taken alone, and all together."""
    key, function = jax.random.key(0), custom.function
    known = custom.known(x, np.arange(len(x)) % 2)

    def one(own: Array, predictor: Array, known: Any) -> tuple[Any, Array]:
        sites = custom.sites(key, own, predictor, known)
        values = {name: sites[name]["value"] for name in (*function.latent, OUTCOME)}
        return values, log_probs(sites)[OUTCOME][0]

    drawn, alone = jax.vmap(one)(_keys(key, len(x)), predictor, known)

    def value_of(site: Any) -> Array:
        values = drawn[site["name"]]
        return (
            values.reshape(site["fn"].shape()) if site["name"] in function.by_patient else values[0]
        )

    def together() -> Array:
        return log_probs(function.trace(value_of, predictor, known, None))[OUTCOME]

    error, logs = checkify.checkify(together, checkify.index_checks)()
    return error, (drawn[OUTCOME].ravel() * 1.0, alone, logs)


@on_host
def _shares(custom: Custom) -> Array:
    levels = np.arange(len(custom.family.levels))
    known = custom.known(jnp.ones((1, len(custom.biomarkers))), 0)

    def one(key: Array) -> Array:
        return jnp.exp(custom.sites(key, key, jnp.zeros(()), known)[OUTCOME]["fn"].log_prob(levels))

    return jax.vmap(one)(_keys(jax.random.key(0), _TRIED)).mean(axis=0)

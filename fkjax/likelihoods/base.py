"""What fkjax asks of a likelihood. A new one needs only each patient's `log_density`.

The sampler runs on a quadratic surrogate, and its draws are corrected to the true likelihood.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from fkjax.errors import InputError
from fkjax.likelihoods.gram import Smoothed, baseline_design, masked_design, ridge_inverse, sandwich
from fkjax.likelihoods.surrogate import Correction, Density, secant, slopes_of, surrogate_gram
from fkjax.model.basis import Basis, place_knots
from fkjax.model.layout import Layout
from fkjax.model.patients import Patients
from fkjax.model.prior import Prior, coefficient_sd, structure_prior
from fkjax.model.spec import Model
from fkjax.model.target import Own, Statistics, Target, require_float64

_BLIND_SD = 0.5  # of the coefficients in the fit without the arms
FREE_SD = 10.0  # which only keeps a fit finite

Parameters = Mapping[str, Any]  # a likelihood's own, such as the noise's SD, by name


@dataclass(frozen=True)
class Likelihood:
    scales: ClassVar[tuple[float, float]] = 1.0, 1.0  # default prior SDs: prognostic, predictive
    values: ClassVar[tuple[float, ...] | None] = None  # what each `y` from 0 counts as, if few
    has_parameters = False  # of its own, that the sampler does not draw
    centred = False  # whether it has no use for an intercept
    quadratic = False  # whether a Gram matrix is the whole likelihood
    pointwise = True  # whether it has a factor for each patient
    stratified = False  # whether the strata are part of it
    shifts = False  # whether a margin can be taken off the outcomes
    gives_risks = False  # whether its `fitted` value is the probability of an event
    most_patients = 200_000  # in one analysis

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    def log_density(self, predictor: Any, parameters: Parameters, outcome: Any) -> Any:
        """Of each patient's outcome. The patients are in the last axis."""
        raise NotImplementedError

    def total(self, predictor: Float[Array, "n *draws"], outcome: Any, used: Array) -> Array:
        return jnp.sum(self.log_density(predictor.T, {}, outcome), axis=-1, where=used)

    def as_modelled(self, outcome: Any) -> tuple[Any, dict[str, Any]]:
        """As a numpyro function is given it: `y`, and what else it may know of the patients."""
        y, *others = jax.tree.leaves(outcome)
        return y, dict(zip(getattr(outcome, "_fields", ())[1:], others, strict=True))

    def density(self, patients: Patients) -> Density:
        """The rows that are not used get a sound outcome, which then counts for nothing."""
        used = patients.used
        outcome = jax.tree.map(lambda y: jnp.where(used, y, y[jnp.argmax(used)]), patients.outcome)
        return _Independent(self, outcome, used, patients.visits and patients.worth)

    def centre(self, patients: Patients) -> Array:
        """The mean of the intercept's default prior."""
        return jnp.zeros(())

    def origin(self, patients: Patients) -> tuple[Any, Any]:
        """The centre and unit of the default prior, for a numpyro function of these outcomes."""
        return self.centre(patients), 1.0

    def columns(self, design: Array, used: Array) -> Array:
        """The design as the likelihood takes it."""
        if self.centred:
            design -= jnp.mean(design, axis=1, where=used, keepdims=True)
        return design * used

    def prior_too_tight(self, model: Model, size: float) -> bool:
        """Whether the coefficients cannot reach a baseline of that size."""
        return model.coef_variance is not None and size > 5 * model.coef_variance**0.5

    def fingerprint(self, patients: Patients) -> list[float]:
        """What shows a change in a likelihood that is the user's."""
        return []

    # The posterior

    def target(self, layout: Layout, prior: Prior, patients: Patients) -> Target:
        """The likelihood, or a surrogate, and the prior, reduced to what the sampler needs."""
        require_float64(patients.x)
        basis = place_knots(layout, patients.x, patients.used)
        centre, unit = self.origin(patients) if self.has_parameters else (self.centre(patients), 1)
        coef_sd = coefficient_sd(layout, prior) * jnp.where(prior.adaptive, unit, 1)
        centre = jnp.where(prior.adaptive, centre, 0)
        true = self._of_coefficients(layout, basis, patients, coef_sd, centre)
        information, shift, own = self.surrogate(true, patients)
        gram = surrogate_gram(layout, information, shift)
        statistics = Statistics(gram, jnp.sum(patients.used, dtype=float))
        structures = structure_prior(layout, prior, basis.knots)
        target = Target(statistics, basis, structures, None, None, coef_sd, centre, own)
        if self.centred and self.pointwise:
            return target.without_intercept(masked_design(layout, basis, patients), patients.used)
        return target

    def surrogate(self, true: Correction, patients: Patients) -> tuple[Array, Array, Own | None]:
        """The coefficients' information and its product with their mean, and any own parameters."""
        coef, variance = true.settle(averaged=True)
        information, slope = true.quadratic(coef, variance)
        return information, slope + information @ coef, None

    def correction(self, layout: Layout, target: Target, patients: Patients) -> Correction | None:
        """What leads from the surrogate to the true posterior, if they differ."""
        if self.quadratic:
            return None
        true = self._of_coefficients(layout, target.basis, patients, target.coef_sd, target.centre)
        return true._replace(own=target.own)

    def smooth(self, layout: Layout, target: Target, patients: Patients) -> Smoothed:
        """What tells the adjusted estimate how much of the fitted curve is noise."""
        gram = target.statistics.gram
        bread = ridge_inverse(gram[:-1, :-1])
        return sandwich(layout, target, bread @ gram[:-1, -1], bread, gram[:-1, :-1])

    def observe(self, predictor: Array, target: Target, site: str, seen: Patients | None) -> None:
        """Inside a numpyro model: declare any noise as `site`, and the outcomes."""
        import numpyro

        if seen is not None:
            density = self.density(seen)
            numpyro.factor("outcome", density.log_density(predictor[density.order]))

    # The predictors of these three, and the parameters, are by chain and draw.

    def by_patient(self, predictor: np.ndarray, parameters: Parameters, patients: Patients) -> Any:
        """The log density of each outcome."""
        return self.log_density(predictor, parameters, patients.outcome)

    def fitted(self, predictor: np.ndarray, parameters: Parameters, patients: Patients) -> Any:
        return predictor

    def predict(
        self, predictor: np.ndarray, parameters: Parameters, patients: Patients, rng: Any
    ) -> Any:
        raise InputError("this family's model leaves the outcomes' own distribution open.")

    # The tests

    def events(self, patients: Patients) -> Any:
        """Their number, for an outcome that has events."""
        return np.nan

    def effective_size(self, outcome: Any) -> float:
        """The number that limits how many coefficients these outcomes can bear."""
        return len(jax.tree.leaves(outcome)[0])

    def residuals(self, design: Array, patients: Patients) -> tuple[Array, Array]:
        """The log likelihood's slope and curvature in each predictor, at a fit of this design."""
        predictor = self._fitted(self.columns(design, patients.used) * FREE_SD, patients)
        slopes = slopes_of(self.density(patients), predictor)
        return slopes, self.curvature(patients, predictor, slopes)

    def curvature(self, patients: Patients, predictor: Array, slopes: Array) -> Array:
        return secant(self.density(patients).log_density, predictor, jnp.array(1e-8))[0]

    def scores(
        self, layout: Layout, basis: Basis, patients: Patients, before: Patients, shift: Any
    ) -> tuple[Array, Any]:
        """Residuals from a fit without the arms, and what `before` had seen of those that are new.

        `shift` is the effect that the null hypothesis gives every treated patient.
        """
        return slopes_of(self.density(patients), self.blind_fit(layout, basis, patients)), 0.0

    def blind_fit(self, layout: Layout, basis: Basis, patients: Patients) -> Float[Array, " n"]:
        """Each patient's predictor by a ridge fit without the arms."""
        design = self.columns(baseline_design(layout, basis, patients), patients.used)
        scales = np.where(np.arange(len(design)) == 0, FREE_SD, _BLIND_SD)
        return self._fitted(design * scales[:, None], patients)

    def _fitted(self, design: Array, patients: Patients) -> Array:
        fit = Correction.of(self.density(patients), design, self.centre(patients))
        return fit.offset + fit.settle(averaged=False)[0] @ design

    def _of_coefficients(
        self, layout: Layout, basis: Basis, patients: Patients, coef_sd: Array, centre: Array
    ) -> Correction:
        design = self.columns(masked_design(layout, basis, patients), patients.used)
        return Correction.of(self.density(patients), design * coef_sd[:, None], centre)


class _Independent(NamedTuple):
    """The density of patients who are independent, given their predictors."""

    likelihood: Likelihood
    outcome: Any
    used: Bool[Array, " n"]
    worth: Any = None  # of each outcome, if they were completed
    order: Any = ()

    def log_density(self, predictor: Float[Array, "n *draws"]) -> Float[Array, "*draws"]:
        total = self.likelihood.total(predictor, self.outcome, self.used)
        return total if self.worth is None else total * self.worth.astype(total.dtype)

    def quadratic(self, design: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        weight, slope = secant(self.log_density, mean, variance)
        return (design * weight) @ design.T, design @ slope

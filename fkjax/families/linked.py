"""What the families share whose likelihood is not quadratic in the predictor."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fkjax.errors import InputError
from fkjax.families.family import Family, Smoothed
from fkjax.families.gram import baseline_design, ridge_inverse, sandwich
from fkjax.families.surrogate import Correction, Likelihood, surrogate_gram
from fkjax.model.basis import Basis, design_matrix, place_knots
from fkjax.model.layout import Layout
from fkjax.model.prior import Prior, coefficient_sd, structure_prior
from fkjax.model.spec import Model
from fkjax.model.target import Patients, Statistics, Target, require_float64
from fkjax.notes import Kind, Note

_FEW_EVENTS = 10
_BLIND_SD = 0.5  # of the coefficients in the fit without the arms
_FREE_SD = 10.0  # which only keeps a fit finite


class Linked(Family):
    """The sampler runs on a surrogate, and its draws are corrected to the true likelihood."""

    @abstractmethod
    def likelihood(self, patients: Patients) -> Likelihood: ...

    @abstractmethod
    def centre(self, patients: Patients) -> Array:
        """The mean of the intercept's default prior."""

    @abstractmethod
    def curvature(self, patients: Patients, slopes: Array) -> Array:
        """Of the log likelihood in each predictor, where it has these slopes."""

    def columns(self, design: Array, used: Array) -> Array:
        """The design as the likelihood takes it."""
        return design * used

    def target(self, layout: Layout, prior: Prior, patients: Patients) -> Target:
        require_float64(patients.x)
        basis = place_knots(layout, patients.x, patients.used)
        coef_sd, centre = (
            coefficient_sd(layout, prior),
            jnp.where(prior.adaptive, self.centre(patients), 0),
        )
        true = self._likelihood_of(layout, basis, patients, coef_sd, centre)
        coef, variance = true.settle(averaged=True)
        information, slope = true.quadratic(coef, variance)
        gram = surrogate_gram(layout, information, slope + information @ coef)
        statistics = Statistics(gram, jnp.sum(patients.used, dtype=float))
        structures = structure_prior(layout, prior, basis.knots)
        return Target(statistics, basis, structures, None, None, coef_sd, centre)

    def correction(self, layout: Layout, target: Target, patients: Patients) -> Correction:
        return self._likelihood_of(layout, target.basis, patients, target.coef_sd, target.centre)

    def smooth(self, layout: Layout, target: Target, patients: Patients) -> Smoothed:
        gram = target.statistics.gram
        bread = ridge_inverse(gram[:-1, :-1])
        return Smoothed(*sandwich(layout, target, bread @ gram[:-1, -1], bread, gram[:-1, :-1]))

    def blind_fit(self, layout: Layout, basis: Basis, patients: Patients) -> Float[Array, " n"]:
        """Each patient's predictor by a ridge fit without the arms."""
        design = self.columns(baseline_design(layout, basis, patients), patients.used)
        design *= np.where(np.arange(len(design)) == 0, 10, _BLIND_SD)[:, None]
        likelihood, centre = self.likelihood(patients), self.centre(patients)
        coef, _ = Correction(likelihood, likelihood.arrange(design.T).T, centre).settle(
            averaged=False
        )
        return centre + coef @ design

    def residuals(self, design: Array, patients: Patients) -> tuple[Array, Array]:
        design, likelihood = (
            self.columns(design, patients.used) * _FREE_SD,
            self.likelihood(patients),
        )
        centre = self.centre(patients)
        coef, _ = Correction(likelihood, likelihood.arrange(design.T).T, centre).settle(
            averaged=False
        )
        slopes = jax.grad(lambda each: likelihood.log_density(likelihood.arrange(each)))
        return (found := slopes(centre + coef @ design)), self.curvature(patients, found)

    def describe_prior(self, model: Model) -> dict[str, str]:
        prior = self.prior(model)
        return {
            "Coefficients": f"Normal, with SD {prior.prognostic_sd:.3g} (prognostic) and "
            f"{prior.predictive_sd:.3g} (predictive) on the scale of the {self.wording.contrast}"
        }

    def _likelihood_of(
        self, layout: Layout, basis: Basis, patients: Patients, coef_sd: Array, centre: Array
    ) -> Correction:
        used, likelihood = patients.used, self.likelihood(patients)
        x, arm = jnp.where(used[:, None], patients.x, 0), jnp.where(used, patients.arm, 0)
        design = self.columns(design_matrix(layout, basis, x, arm), used) * coef_sd[:, None]
        return Correction(likelihood, likelihood.arrange(design.T).T, centre)


def check_counts(name: str, arm: Any, counted: Any, what: str = "events") -> Iterator[Note]:
    if not counted.any():
        raise InputError(
            f"there are no {what} in {name!r} among the patients analysed, so the arms cannot be "
            "compared. Check how the event is coded. If a blank is one of the two outcomes, say "
            "which (blank_as= / --blank-as)."
        )
    for code, label in enumerate(["control", "treated"]):
        if (count := int(np.sum(counted[arm == code]))) < _FEW_EVENTS:
            yield Note(
                Kind.VALUES,
                f"The {label} arm has {f'only {count}' if count else 'no'} {what}, so the size of "
                "the effects rests on the prior.",
            )

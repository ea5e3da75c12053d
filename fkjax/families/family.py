"""What the rest of fkjax may ask of a kind of outcome. Nothing outside asks which kind it has."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from fkjax.model.basis import Basis
from fkjax.model.layout import Layout
from fkjax.model.prior import Prior
from fkjax.model.spec import Model
from fkjax.model.target import Patients, Target
from fkjax.notes import Note

if TYPE_CHECKING:
    from fkjax.io.table import Table


class Wording(NamedTuple):
    contrast: str  # what an effect is
    simulated: str  # how a simulated patient's outcome comes about
    noise: str  # the name of its scale
    wild_values: str  # what they can do to a fit


class Smoothed(NamedTuple):
    """The effect's coefficients by a fit with every term and knot, in their own units."""

    coef: Float[Array, " effect_columns"]
    covariance: Float[Array, "effect_columns effect_columns"]  # robust to uneven noise

    def signed(self, sign: ArrayLike) -> "Smoothed":
        return Smoothed(self.coef * sign, self.covariance)


class Family(Protocol):
    """Hashable and registered as static, so that it passes through `jit` like a layout."""

    wording: ClassVar[Wording]

    def read(self, table: "Table", column: str) -> np.ndarray:
        """The outcomes, NaN where missing."""

    def cautions(self, name: str, outcome: np.ndarray, model: Model) -> Iterator[Note]:
        """Where the outcomes do not suit this likelihood or the model's prior."""

    def require_decidable(self, name: str, outcome: np.ndarray, model: Model) -> None:
        """Refuse outcomes on which a fit may be explored, but no decision should rest."""

    def typical_size(self, baseline: np.ndarray, noise: Any) -> float:
        """Of a scenario's outcomes, on the scale of the coefficients."""

    def prior_too_tight(self, model: Model, size: float) -> bool:
        """Whether the coefficients cannot reach outcomes of that size."""

    def target(self, layout: Layout, prior: Prior, patients: Patients) -> Target:
        """The likelihood and the prior, reduced to what the sampler needs."""

    def smooth(self, layout: Layout, target: Target, patients: Patients) -> Smoothed:
        """What tells the adjusted estimate how much of the fitted curve is noise."""

    def scores(
        self, layout: Layout, basis: Basis, patients: Patients, new: Array, shift: ArrayLike
    ) -> tuple[Array, Array]:
        """Residuals from a fit without the arms: those of earlier stages, and those of this one.

        `shift` is the effect that the null hypothesis gives every treated patient.
        """

    def simulate(self, predictor: Any, noise: Any, scores: Any) -> Any:
        """Outcomes, from a standardised random score for each."""

    def log_likelihood(self, outcome: np.ndarray, predictor: Any, noise: Any) -> np.ndarray:
        """Of each patient."""

    def observe(self, predictor: Array, target: Target, site: str, outcome: Array | None) -> None:
        """Inside a numpyro model: declare the noise as `site`, and the outcomes."""

    def describe_prior(self, model: Model) -> dict[str, str]:
        """Rows for a report."""

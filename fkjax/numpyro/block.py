"""What the public `Terms` stands in front of: one trial's arrays, and the sites that they have."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from fkjax.data.record import Coding
from fkjax.errors import InputError
from fkjax.kernels.sampler import Sampler, build_sampler
from fkjax.likelihoods.base import Likelihood
from fkjax.model.basis import design_matrix
from fkjax.model.patients import Patients
from fkjax.model.spec import Model
from fkjax.numpyro.sites import Values, to_coef
from fkjax.trial.inputs import Analyst


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Block:
    model: Model = field(metadata={"static": True})
    name: str = field(metadata={"static": True})
    coding: Coding = field(metadata={"static": True})
    patients: Patients
    design: Float[Array, "columns n"]
    sampler: Sampler
    # If a patient has several rows: those, and each one's place among the `patients`.
    rows: Patients | None = None
    patient: Any = None

    @property
    def likelihood(self) -> Likelihood:
        return self.coding.family.likelihood

    @property
    def noise_site(self) -> str:
        """The site of the noise's SD in the standard model."""
        return f"{self.name}_sigma"

    @property
    def names(self) -> dict[str, str]:
        """The site of each of the `Values` that can vary."""
        layout = self.sampler.layout
        varies = layout.terms and self.model.method == "fk-bma", layout.candidates, True
        fields = zip(Values._fields, varies, strict=True)
        return {part: f"{self.name}_{part}" for part, wanted in fields if wanted}

    def values(self, sites: Mapping[str, Any]) -> Values:
        layout, found = self.sampler.layout, {f: sites[s] for f, s in self.names.items()}
        shape = (*np.shape(found["raw"])[:-1], layout.terms)
        fixed: dict[str, Any] = {
            "included": np.ones(shape, int),
            "knots": np.zeros((*shape, 0), int),
        }
        return Values(**(fixed | found))

    def site_values(self, values: Values) -> dict[str, Array]:
        return {site: getattr(values, part) for part, site in self.names.items()}

    def check(self) -> None:
        design = self.design
        if design.dtype != np.float64:
            raise InputError(
                "these terms have been rounded to float32. Call numpyro.enable_x64() before "
                "unpickling or transforming them."
            )
        if design.ndim != 2:
            raise InputError(
                "these terms hold a batch of data sets. Map over them with jax.vmap, or take one "
                "with jax.tree.map(lambda array: array[0], terms)."
            )


def build_block(
    model: Model, name: str, coding: Coding, patients: Patients, intercept: bool
) -> Block:
    return Block(model, name, coding, *_prepare(coding.analyst(model), patients, intercept))


@jax.jit(static_argnums=2)
def _prepare(
    analyst: Analyst, patients: Patients, intercept: bool
) -> tuple[Patients, Array, Sampler]:
    layout, target = analyst.layout, analyst.target(patients)
    design = design_matrix(layout, target.basis, patients.x, patients.arm)
    target = target if intercept else target.without_intercept(design, patients.used)
    return patients, design, build_sampler(layout, target)


@jax.jit
def evaluate(layout: Any, target: Any, values: Values, design: Array) -> tuple[Array, Array]:
    coef = target.in_outcome_units(to_coef(layout, target, values))
    return coef, coef @ design

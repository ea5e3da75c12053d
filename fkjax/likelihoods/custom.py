"""The user's own likelihood. Its prior's centre and unit, and all the tests, stay the family's."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify
from jaxtyping import Array

from fkjax.likelihoods.base import Likelihood
from fkjax.likelihoods.modelled import Modelled
from fkjax.model.function import OUTCOME, Function
from fkjax.model.patients import Patients, padded
from fkjax.model.spec import Model
from fkjax.runtime.compiler import on_host

_MOST_PARAMETERS = 300
_POINTS = 4  # at which the density is kept, so that a change in the function shows


@dataclass(frozen=True)
class Custom(Modelled):
    function: Function
    family: Likelihood
    biomarkers: tuple[str, ...]
    factors: tuple[str, ...]

    @property
    def centred(self) -> bool:  # type: ignore[override]
        return self.family.centred and self.family.pointwise

    @property
    def values(self) -> Any:  # type: ignore[override]
        return self.family.values

    def as_modelled(self, outcome: Any) -> tuple[Any, dict[str, Any]]:
        y, known = self.family.as_modelled(outcome)
        for name in {*self.function.reads} - {"treated", *known, *self.biomarkers}:
            raise self.function.refusal(
                f"reads patients[{name!r}], which this family lacks. Only a count has an exposure, "
                "and only a time an event. If it is a column of your own, give it another name."
            )
        return y, known

    def known_of(self, patients: Patients) -> dict[str, Any]:
        columns = zip(self.biomarkers, patients.x.T, strict=True)
        return {name: x.astype(int) if name in self.factors else x for name, x in columns}

    def origin(self, patients: Patients) -> tuple[Any, Any]:
        return self.family.origin(patients.observed)

    def fingerprint(self, patients: Patients) -> list[float]:
        """Its density at a few fixed points. It is refused if it does not suit these patients."""
        error, found = _probed(self, padded(patients, room=len(patients.x) + 1))
        logs, repadded, observes = found
        self.function.require_in_bounds(error.get())
        if not observes:
            raise self.function.refusal(
                "must observe y as it is given, with obs=y. To model a function of it, use a "
                "TransformedDistribution, such as LogNormal."
            )
        if not np.isfinite(logs[0]):
            raise self.function.refusal(
                "gives these outcomes no finite density. Check that its distribution allows every "
                "outcome, with any value of the predictor."
            )
        if not np.allclose(logs, repadded, rtol=1e-9, equal_nan=True):
            raise self.function.refusal(
                "sums or averages over the treated, or over all the patients, among whom fkjax "
                'puts rows of padding. Take just the controls (where=patients["treated"] == 0), '
                "and use fixed numbers to centre a biomarker."
            )
        return np.nan_to_num(logs, neginf=0).tolist()  # type: ignore[no-any-return]


def likelihood_for(family: Likelihood, model: Model) -> Likelihood:
    """The one by which the posterior chooses."""
    if model.likelihood is None:
        return family
    return Custom(model.likelihood, family, model.biomarkers, model.factors)


@on_host
def _probed(likelihood: Custom, patients: Patients) -> Any:
    joint, (centre, unit) = likelihood.density(patients), likelihood.origin(patients)
    if joint.size > _MOST_PARAMETERS:
        raise likelihood.function.refusal(
            f"has {joint.size:,} parameters, and the limit is {_MOST_PARAMETERS}. Fit it with "
            "fkjax.numpyro.Terms."
        )
    counts, places = joint.weights > 0, np.arange(len(joint.y))
    turns = np.arange(_POINTS)[:, None]
    predictors = centre + unit * (0.1 + turns) / 2 * np.sin(places + turns)
    free = turns / 2 * np.cos(np.arange(joint.size) + turns)
    last = jnp.argmax(counts * patients.arm * places)
    other = jax.tree.map(lambda each: jnp.where(counts, each, each[last]), joint.patients)

    def logs() -> tuple[Array, Array, Array]:
        both = jax.tree.map(lambda *each: jnp.array(each), joint.patients, other)
        moved = jnp.array([predictors, predictors + unit * ~counts])
        each = jax.vmap(lambda known, at: joint._replace(patients=known).log_density(at.T, free.T))
        observed = joint.traced(predictors[0], free[0])[0][OUTCOME]["value"]
        return *each(both, moved), jnp.all(observed == joint.y)  # type: ignore[return-value]

    return checkify.checkify(logs, checkify.index_checks)()

"""The family by which a study's outcomes are made, and some such outcomes to try functions on."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fkjax.families.custom import Custom
from fkjax.families.family import Family, ordinal
from fkjax.families.generators import Simulated
from fkjax.model.patients import Patients
from fkjax.runtime.compiler import on_host
from fkjax.study.spec import Study, family_of
from fkjax.study.truth import Disturbance


def simulated_family(study: Study) -> Family:
    """With the cutpoints of any ordered levels, and with any function of the user's."""
    family, outcome, population = family_of(study), study.outcome, study.population
    custom = outcome.model and Custom(outcome.model, family, population.names, population.factors)
    if family.levels:
        shares = np.cumsum(custom.shares() if custom else outcome.probabilities)
        cutpoints = np.log(shares[:-1] / (shares[-1] - shares[:-1]))
        family = ordinal(family.levels, family.likelihood.values or (), family.utilities, cutpoints)
    return replace(family, generator=replace(custom, family=family).generator) if custom else family


@on_host
def example(
    family: Family, disturbance: Disturbance, x: Array, real: Array, stated: Array
) -> Patients:
    """Every other patient is treated. `real` has the columns of any outcomes of their own."""
    rng, arm = np.random.default_rng(0), np.arange(len(x)) % 2 * 1.0
    patients = Simulated(
        x=x,
        arm=jnp.array(arm),
        baseline=stated[0],
        effect=arm * stated[1],
        sd=stated[2] * disturbance.sd,
        noise=disturbance.noise(jnp.array(rng.normal(size=len(x)))),
        dropout_draw=jnp.array(rng.random(len(x))),
        pilot_outcome=list(real.T),
        exposure=jnp.array(rng.uniform(0.5, 1, len(x))),
    )
    outcome = family.generator.draw(jax.random.key(0), patients, disturbance.timing)
    return Patients(patients.x, patients.arm, outcome, jnp.ones(len(x), bool))

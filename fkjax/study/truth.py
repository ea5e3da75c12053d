"""What is true in each scenario, as one compiled function."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from fkjax.errors import InputError
from fkjax.families.generators import Timing
from fkjax.model.formula import Formula
from fkjax.model.words import Levels
from fkjax.study.noise import noise_quantiles
from fkjax.study.population import SCORES, Source
from fkjax.study.spec import ARM_NAMES, Study, outcome_of


@jax.tree_util.register_static
@dataclass(frozen=True)
class Truth:
    """Every scenario's baseline, effect and formula for the sd, to switch between."""

    biomarkers: tuple[str, ...]
    scenarios: tuple[tuple[Callable[..., Any], ...], ...]
    parameters: tuple[tuple[str, ...], ...]  # of each scenario

    def __call__(
        self,
        scenario: ArrayLike,
        source: Source,
        x: Float[Array, "n columns"],
        arm: Array,
        drawn: Any = None,
    ) -> Float[Array, "3 n"]:
        """Any columns of `x` after the biomarkers play no part. `drawn` has rows of parameters."""
        columns = dict(zip(self.biomarkers, x.T, strict=False))

        def cdf(name: str, values: Array) -> Array:
            if name not in columns:
                raise InputError(f"cdf takes the name of a biomarker, not {name!r}.")
            return source.cdf(self.biomarkers.index(name), values)

        def evaluate(parts: tuple[Callable[..., Any], ...], parameters: tuple[str, ...]) -> Array:
            # The scenarios that are not in use are traced too, and they get zeros.
            own = dict.fromkeys(parameters, jnp.zeros(len(x))) | columns
            own |= {} if drawn is None else dict(zip(parameters, drawn.T, strict=False))
            pairs = zip(parts, (own, own, dict.fromkeys(ARM_NAMES, arm) | own), strict=True)
            values = [f(names, cdf) if isinstance(f, Formula) else f(names) for f, names in pairs]
            return jnp.array([jnp.broadcast_to(value, len(x)) for value in values], float)

        return lax.switch(
            scenario,
            [
                partial(evaluate, *each)
                for each in zip(self.scenarios, self.parameters, strict=True)
            ],
        )


class Known(NamedTuple):
    """What is true of the outside patients in one scenario. Each draws its parameters anew."""

    baseline: np.ndarray
    effect: np.ndarray
    sd: np.ndarray  # of the noise, in each arm
    benefit: np.ndarray
    drivers: tuple[str, ...]  # the biomarkers that the effect depends on, strongest first


class Disturbance(NamedTuple):
    """The traced part of a scenario, so that changing it compiles nothing."""

    scenario: ArrayLike
    sd: ArrayLike  # multiplies the formula's
    quantiles: Any  # of the noise, unless it is normal
    drift: ArrayLike  # from the first patient of the plan to the last
    timing: Timing

    def noise(self, scores: Array) -> Array:
        return scores if self.quantiles is None else jnp.interp(scores, SCORES, self.quantiles)


def truth_of(study: Study, levels: Levels) -> Truth:
    names = study.population.names

    def compiled(expression: Any, *more: str) -> Any:
        if not isinstance(expression, str):
            return expression
        return Formula.of(expression, names + more, levels)

    def parts(scenario: str) -> tuple[Any, ...]:
        outcome, effect = outcome_of(study, scenario), study.scenarios[scenario].effect
        sd = "1" if isinstance(outcome.sd, float | None) else outcome.sd
        own = tuple(study.scenarios[scenario].parameters)
        return (
            compiled(outcome.baseline, *own),
            compiled(effect, *own),
            compiled(sd, *own, *ARM_NAMES),
        )

    parameters = tuple(tuple(each.parameters) for each in study.scenarios.values())
    return Truth(names, tuple(map(parts, study.scenarios)), parameters)


def disturbance_of(study: Study, scenario: str, dropout_rate: float = 0.0) -> Disturbance:
    outcome = outcome_of(study, scenario)
    sd = outcome.sd if isinstance(outcome.sd, float) else float(outcome.sd is not None)
    index = list(study.scenarios).index(scenario)
    timing = Timing(
        outcome.median or 1.0, outcome.shape, study.scenarios[scenario].delay, dropout_rate
    )
    return Disturbance(index, sd, noise_quantiles(outcome.noise), outcome.drift, timing)

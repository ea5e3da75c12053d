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
from fkjax.families.family import Family
from fkjax.families.generators import Timing
from fkjax.model.formula import Formula
from fkjax.model.words import Levels
from fkjax.study.noise import noise_quantiles
from fkjax.study.population import SCORES, Source
from fkjax.study.spec import ARM_NAMES, LEAVING_NAMES, Study, outcome_of


class Formulas(NamedTuple):
    """One scenario's."""

    baseline: Callable[..., Any]
    effect: Callable[..., Any]
    sd: Callable[..., Any]
    leaving: Callable[..., Any]
    parameters: tuple[str, ...]  # that they may use


@jax.tree_util.register_static
@dataclass(frozen=True)
class Truth:
    """Every scenario's formulas, to switch between."""

    biomarkers: tuple[str, ...]
    scenarios: tuple[Formulas, ...]

    def __call__(
        self,
        scenario: ArrayLike,
        source: Source,
        x: Float[Array, "n columns"],
        arm: Array,
        drawn: Any = None,
    ) -> Float[Array, "3 n"]:
        """The baseline, the effect if one adheres, and the sd. `drawn` has rows of parameters."""
        given = {"baseline": {}, "effect": {}, "sd": dict.fromkeys(ARM_NAMES, arm)}
        return self.values(given, scenario, source, x, drawn)

    def values(
        self, given: dict[str, Any], scenario: ArrayLike, source: Source, x: Array, drawn: Any
    ) -> Float[Array, "formulas n"]:
        """Of the formulas that are `given`, each with the further names that it may use.

        Any columns of `x` after the biomarkers play no part.
        """
        columns = dict(zip(self.biomarkers, x.T, strict=False))

        def cdf(name: str, values: Array) -> Array:
            if name not in columns:
                raise InputError(f"cdf takes the name of a biomarker, not {name!r}.")
            return source.cdf(self.biomarkers.index(name), values)

        def evaluate(formulas: Formulas) -> Array:
            # The scenarios that are not in use are traced too, and they get zeros.
            own = dict.fromkeys(formulas.parameters, jnp.zeros(len(x))) | columns
            own |= {} if drawn is None else dict(zip(formulas.parameters, drawn.T, strict=False))
            pairs = ((getattr(formulas, part), more | own) for part, more in given.items())
            values = [f(names, cdf) if isinstance(f, Formula) else f(names) for f, names in pairs]
            return jnp.array([jnp.broadcast_to(value, len(x)) for value in values], float)

        return lax.switch(scenario, [partial(evaluate, each) for each in self.scenarios])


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
    adherence: Any = None  # the share of the treated who adhere, unless all do in every scenario

    def assigned(
        self, family: Family, keys: Array, x: Array, stated: Array, arm: Any = 0
    ) -> Float[Array, "3 n"]:
        """From a scenario's formulas to the baseline, the SD in one arm and the effect of being
        assigned to the treatment, which is what a trial estimates. The `keys` are the trials'."""
        baseline, effect, sd = stated[0], stated[1], stated[2] * self.sd
        if custom := family.generator.custom:
            baseline, effect, both = custom.truth(keys, x, baseline, effect)
            sd = both[arm]
        if self.adherence is not None:
            diluted = family.generator.assigned(baseline, effect, self.adherence)
            effect = jnp.where(self.adherence < 1, diluted, effect)
        return jnp.array([baseline, effect, sd])

    def noise(self, scores: Array) -> Array:
        return scores if self.quantiles is None else jnp.interp(scores, SCORES, self.quantiles)


def truth_of(study: Study, levels: Levels) -> Truth:
    names = study.population.names

    def compiled(expression: Any, *more: str) -> Any:
        if not isinstance(expression, str):
            return expression
        return Formula.of(expression, names + more, levels)

    def parts(scenario: str) -> Formulas:
        outcome, effect = outcome_of(study, scenario), study.scenarios[scenario].effect
        sd = "1" if isinstance(outcome.sd, float | None) else outcome.sd
        own = tuple(study.scenarios[scenario].parameters)
        return Formulas(
            compiled(outcome.baseline, *own),
            compiled(effect, *own),
            compiled(sd, *own, *ARM_NAMES),
            compiled(outcome.leaving or "0", *own, *LEAVING_NAMES),
            parameters=own,
        )

    return Truth(names, tuple(map(parts, study.scenarios)))


def disturbance_of(study: Study, scenario: str, dropout_rate: float = 0.0) -> Disturbance:
    outcome = outcome_of(study, scenario)
    sd = outcome.sd if isinstance(outcome.sd, float) else float(outcome.sd is not None)
    sd = sd or outcome.dispersion**0.5
    index = list(study.scenarios).index(scenario)
    timing = Timing(
        outcome.median or 1.0, outcome.shape, study.scenarios[scenario].delay, dropout_rate
    )
    lapses = study.outcome.adherence < 1 or any(x.adherence for x in study.scenarios.values())
    adherence = outcome.adherence if lapses else None
    return Disturbance(index, sd, noise_quantiles(outcome.noise), outcome.drift, timing, adherence)

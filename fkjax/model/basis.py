"""From biomarkers to the columns of the all-candidates design matrix."""

import operator
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from fkjax.model import spline
from fkjax.model.layout import Layout, Variable
from fkjax.model.ordering import ascending
from fkjax.runtime.compiler import once

_TIE = 1e-12  # knots closer than this share of the range differ by rounding only


class Basis(NamedTuple):
    """Each variable's boundary knots, and its candidate knots as shares of that range."""

    lower: Float[Array, " variables"]
    upper: Float[Array, " variables"]
    knots: Float[Array, "variables candidates"]  # ascending; 1 marks a slot lost to ties


def variable_values(layout: Layout, x: Float[Array, "n biomarkers"]) -> Float[Array, "variables n"]:
    def value(variable: Variable) -> Array:
        parts = [x[:, column] for column in variable.biomarkers]
        if variable.cutoffs:
            parts = [each > cut for each, cut in zip(parts, variable.cutoffs, strict=True)]
        return reduce(operator.mul, parts)

    values = [value(variable) for variable in layout.variables]
    return jnp.array(values, x.dtype).reshape(-1, len(x))


def place_knots(layout: Layout, x: Float[Array, "n biomarkers"], used: Bool[Array, " n"]) -> Basis:
    """Boundaries at the extremes, and candidates at the quantiles, of the rows that are `used`."""
    knotless = np.array([not variable.smooth for variable in layout.variables], bool)
    if knotless.all():
        return Basis(
            jnp.zeros(len(knotless)), jnp.ones(len(knotless)), jnp.ones((len(knotless), 0))
        )
    ordered = ascending(jnp.where(used, variable_values(layout, x), jnp.inf))
    last = jnp.maximum(jnp.sum(used) - 1, 0)
    lower, upper = jnp.where(knotless, 0, ordered[:, 0]), jnp.where(knotless, 1, ordered[:, last])

    parts = layout.candidates + 1
    index, remainder = jnp.divmod(np.arange(1, parts) * last, parts)
    below, above = ordered[:, index], ordered[:, jnp.minimum(index + 1, last)]
    knots = _to_unit(below + (above - below) * remainder / parts, lower, upper)
    distinct = (jnp.diff(knots, axis=1, prepend=0.0) > _TIE) & (knots < 1 - _TIE)
    return Basis(lower, upper, ascending(jnp.where(distinct & ~knotless[:, None], knots, 1)))


def design_matrix(
    layout: Layout, basis: Basis, x: Float[Array, "n biomarkers"], arm: Float[Array, " n"]
) -> Float[Array, "columns n"]:
    """One row for each coefficient and one column for each patient."""
    splines = _splines(layout, basis, x)
    predictive = [splines[variable] * arm for variable in layout.predictive]
    return jnp.concatenate([jnp.ones((1, len(x))), arm[None], *splines, *predictive])


def effect_matrix(
    layout: Layout, basis: Basis, x: Float[Array, "n biomarkers"]
) -> Float[Array, "effect_columns n"]:
    """What multiplies the `layout.effect_columns` to give each patient's treatment effect."""
    splines = _splines(layout, basis, x)
    return jnp.concatenate([jnp.ones((1, len(x))), *(splines[each] for each in layout.predictive)])


def _splines(layout: Layout, basis: Basis, x: Array) -> list[Float[Array, "slots n"]]:
    """Each variable's basis. That of a factor is the indicators of its levels."""
    variables, evaluate = len(layout.variables), jax.vmap(partial(spline.evaluate, layout))
    unit = once(lambda: _to_unit(variable_values(layout, x), *basis[:2]), (variables, len(x)))
    splines = list(once(lambda: evaluate(basis.knots, unit), (variables, layout.width, len(x))))
    for v, variable in enumerate(layout.variables):
        if levels := len(variable.levels):
            slots = np.arange(layout.starts[v + 1] - layout.starts[v])[:, None]
            splines[v] = ((x[:, variable.biomarkers[0]] == slots) & (slots < levels)).astype(
                x.dtype
            )
    return splines


def _to_unit(values: Array, lower: Array, upper: Array) -> Array:
    """Clipping makes every term constant beyond its boundaries."""
    span = jnp.where(upper > lower, upper - lower, jnp.inf)
    return jnp.clip((values - lower[:, None]) / span[:, None], 0, 1)

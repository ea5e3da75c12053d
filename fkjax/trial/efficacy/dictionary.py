"""The subgroups in which the randomisation test looks for benefit. No arm has a part in them.

Each is a sum of a few `features`, which are products of indicators that a variable is above a cut
or has a level. There are far fewer features than subgroups, so only they are summed over patients.
"""

import itertools
from functools import cache, reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from fkjax.model.basis import variable_values
from fkjax.model.layout import Layout

_PARTS = 8  # a continuous variable is cut at its octiles
_FINE_PAIRS, _ANY_PAIRS = 4, 20  # variables up to which pairs are cut at quartiles, and at medians
_MOST_CROSSED = 3  # of a cutoff model's indicators
_WEIGHTS = {"everyone": 0.15, "side": 0.35, "window": 0.15, "tails": 0.1, "crossed": 0.25}

Cut = tuple[int, int]  # a variable, and the parts that lie below, or a level
Product = frozenset[Cut]
Subgroup = dict[Product, int]
_EVERYONE: Subgroup = {frozenset(): 1}


class Dictionary(NamedTuple):
    products: list[Product]
    sums: Float[np.ndarray, "subgroups features"]
    log_weights: Float[np.ndarray, " subgroups"]


@cache
def dictionary_of(layout: Layout) -> Dictionary:
    kinds = {kind: found for kind, found in _subgroups(layout).items() if found}
    subgroups = [each for found in kinds.values() for each in found]
    products = list(dict.fromkeys(product for each in subgroups for product in each))
    sums = np.array([[each.get(product, 0) for product in products] for each in subgroups], float)
    weights = np.array(
        [_WEIGHTS[kind] / len(found) for kind, found in kinds.items() for _ in found]
    )
    return Dictionary(products, sums, np.log(weights / weights.sum()))


def features(
    layout: Layout, x: Float[Array, "n biomarkers"], used: Bool[Array, " n"]
) -> Bool[Array, "features n"]:
    if not len(layout.predictive):
        return used[None]
    values = variable_values(layout, x)
    ordered = jnp.sort(jnp.where(used, values, jnp.inf), axis=1, stable=False)
    cuts = ordered[:, (np.arange(_PARTS) * jnp.sum(used) - 1) // _PARTS]
    inside = [
        values[v] == np.arange(len(variable.levels))[:, None]
        if variable.levels
        else values[v] > jnp.where(variable.binary, 0.5, cuts[v])[:, None]
        for v, variable in enumerate(layout.variables)
    ]
    first, above = np.cumsum([0, *map(len, inside)]), jnp.concatenate([*inside, used[None]])
    # Products are filled up to one length with the last row, which also drops the padding.
    places = [[first[v] + part for v, part in each] for each in dictionary_of(layout).products]
    length = 1 + max(map(len, places))
    return jnp.all(above[np.array([row + [-1] * (length - len(row)) for row in places])], axis=1)


def _subgroups(layout: Layout) -> dict[str, list[Subgroup]]:
    predictive = {v: layout.variables[v] for v in layout.predictive.tolist()}
    cells = any(variable.cutoffs for variable in predictive.values())
    single = [v for v, variable in predictive.items() if len(variable.biomarkers) == 1]

    def sides(v: int, step: int) -> list[Subgroup]:
        parts = [1] if predictive[v].binary else range(step, _PARTS, step)
        parts = range(len(predictive[v].levels)) or parts
        above = [{frozenset([(v, part)]): 1} for part in parts]
        return above + [_without(_EVERYONE, each) for each in above]

    windows = [
        _without(*pair)
        for v, variable in predictive.items()
        if variable.smooth
        for pair in itertools.combinations(sides(v, 1)[: _PARTS - 1], 2)
    ]
    step = _PARTS // (4 if len(single) <= _FINE_PAIRS else 2)
    crossable = [v for v in single if len(predictive[v].levels) <= _PARTS]
    crossed = [
        reduce(_both, chosen)
        for size in range(2, 1 + (_MOST_CROSSED if cells else 2))
        for variables in itertools.combinations(crossable * (len(single) <= _ANY_PAIRS), size)
        for chosen in itertools.product(*(sides(v, step) for v in variables))
    ]
    return {
        "everyone": [_EVERYONE],
        "side": [each for v in (single if cells else predictive) for each in sides(v, 1)],
        "window": windows,
        "tails": [_without(_EVERYONE, each) for each in windows],
        "crossed": crossed,
    }


def _without(whole: Subgroup, part: Subgroup) -> Subgroup:
    return whole | {product: -sign for product, sign in part.items()}


def _both(first: Subgroup, second: Subgroup) -> Subgroup:
    return {a | b: first[a] * second[b] for a in first for b in second}

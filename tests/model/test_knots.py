"""Knot placement against NumPy's quantiles."""

import jax
import numpy as np
import pytest

from fkjax.model.basis import place_knots
from fkjax.model.spec import Model, layout_of
from tests import oracle

ROWS = 60
RNG = np.random.default_rng(0)
VALUES = {
    "distinct": RNG.normal(size=ROWS),
    "skewed": np.exp(4 * RNG.normal(size=ROWS)),
    "tied at the minimum": np.maximum(RNG.normal(size=ROWS), 0.1),
    "tied at the maximum": np.minimum(RNG.normal(size=ROWS), -0.1),
    "tied inside": RNG.permutation(np.repeat([0.1, 0.3, 0.7], [5, 50, 5])),
    "whole numbers": RNG.poisson(2, ROWS).astype(float),
    "constant": np.full(ROWS, 0.3),
}
place = jax.jit(place_knots)


@pytest.mark.parametrize("used", [ROWS, 37, 2])
@pytest.mark.parametrize("candidates", [5, 20])
@pytest.mark.parametrize("name", VALUES)
def test_candidates_are_the_distinct_inner_quantiles_of_the_used_rows(name, candidates, used):
    layout = layout_of(Model(splines=("x",), binaries=("z",), candidate_knots=candidates))
    mask = np.random.default_rng(1).permutation(ROWS) < used
    x = np.column_stack([np.where(mask, VALUES[name], -99), np.arange(ROWS) % 2])
    lower, upper, knots = jax.device_get(place(layout, x, mask))

    values = VALUES[name][mask]
    right, span = oracle.candidate_knots(values, candidates), np.ptp(values)
    assert (list(lower), list(upper)) == ([values.min(), 0], [values.max(), 1])
    np.testing.assert_allclose(lower[0] + span * knots[0, : len(right)], right, atol=1e-14 * span)
    assert np.all(knots[0, len(right) :] == 1)
    assert np.all(knots[1] == 1)

"""The single pass over a linear spline, against the dense algebra."""

import itertools

import jax
import numpy as np
import pytest

from fkjax.kernels import piecewise
from tests.oracle import bsplines


@pytest.mark.parametrize(("pinned", "usable"), list(itertools.product([True, False], [4, 2, 0])))
def test_every_knot_set(x64, pinned, usable):
    rng = np.random.default_rng(0)
    x, candidates = rng.random(30), np.where(np.arange(4) < usable, [0.1, 0.15, 0.5, 0.9], 1)
    full = bsplines(x, 0, 1, candidates[:usable], 1, pinned)
    y, arm = rng.normal(size=30), rng.integers(2, size=30)
    columns = np.column_stack([arm, full * arm[:, None], np.zeros((30, 4 - usable)), y])
    gram = columns.T @ columns
    nodes = piecewise.nodes_of(gram, candidates, pinned)

    @jax.jit
    def solve(included, knots):
        found = piecewise.eliminate(nodes, gram[0, [0, -1]], pinned, included, knots)
        z = np.eye(len(gram), len(gram) - 1, k=-1)
        return found.log_evidence, jax.vmap(lambda z: piecewise.draw(nodes, found, pinned, z))(z)

    sets = [(True, each) for each in itertools.product([False, True], repeat=usable)]
    for included, own in [(False, (False,) * usable), *sets]:
        knots = np.array([*own, *[False] * (4 - usable)])
        basis = bsplines(x, 0, 1, candidates[knots], 1, pinned)[:, : 9 * included]
        design = np.column_stack([arm, basis * arm[:, None]])
        covariance = np.linalg.inv(design.T @ design + np.eye(design.shape[1]))
        mean = covariance @ design.T @ y
        evidence, draws = solve(included, knots)
        assert evidence == pytest.approx(
            (mean @ design.T @ y + np.linalg.slogdet(covariance)[1]) / 2
        )
        fitted = np.asarray(draws) @ columns[:, :-1].T
        np.testing.assert_allclose(fitted[0], design @ mean, atol=1e-12)
        spread = fitted[1:] - fitted[0]
        np.testing.assert_allclose(spread.T @ spread, design @ covariance @ design.T, atol=1e-12)
        assert not np.asarray(draws)[:, 1 + full.shape[1] :].any()

"""B-splines and knot insertion against SciPy."""

import itertools
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest

from fkjax.model import spline
from fkjax.model.basis import design_matrix, effect_matrix, place_knots
from fkjax.model.spec import Model, layout_of
from tests import oracle
from tests.kernels.chains import QUICK, slots

pytestmark = [
    pytest.mark.parametrize("degree", [1, 2, 3]),
    pytest.mark.parametrize("pinned", [True, False], ids=["pinned", "unpinned"]),
]


@partial(jax.jit, compiler_options=QUICK)
def matrices(layout, x, points, arm):
    basis = place_knots(layout, x, np.ones(len(x), bool))
    return design_matrix(layout, basis, points, arm), effect_matrix(layout, basis, points)


def test_design_matrix(degree, pinned):
    """With ties, a product and a binary; at the data, at the knots and beyond the boundaries."""
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=31), rng.integers(2, size=31)
    trial = pd.DataFrame({"x": x, "w": np.repeat([1, 2, 3, 5], [8, 16, 3, 4]), "z": z, "y": x})
    settings = {
        "method": "fk",
        "splines": ("x", "w", "x*w"),
        "binaries": ("z",),
        "prognostic_only": ("x*w", "x"),
        "degree": degree,
        "candidate_knots": 4,
        "pinned": pinned,
    }
    layout, truth = layout_of(Model(**settings)), oracle.Oracle(settings, trial)
    others = pd.DataFrame({"x": np.linspace(-6, 6, 25), "w": np.linspace(0, 6, 25), "z": 1})
    points, names = pd.concat([trial, others]), list(layout.biomarkers)
    arm = rng.integers(2, size=len(points)).astype(float)
    design, effect = matrices(layout, trial[names].to_numpy(), points[names].to_numpy(), arm)

    right = np.zeros((layout.columns, len(points)))
    right[slots(layout, truth)] = truth.design(points, arm).T
    np.testing.assert_allclose(design, right, atol=1e-12)
    right[slots(layout, truth)] = truth.effect_design(points).T
    np.testing.assert_allclose(effect, right[layout.effect_columns], atol=1e-12)


def test_embedding_gives_the_basis_of_the_active_knots(degree, pinned):
    layout = layout_of(Model(splines=("x",), degree=degree, candidate_knots=5, pinned=pinned))
    embed = jax.vmap(partial(spline.embedding, layout), (None, 0))
    embed, x = jax.jit(embed, compiler_options=QUICK), np.linspace(0, 1, 101)
    subsets = np.array(list(itertools.product([False, True], repeat=5)))

    def padded_basis(knots):
        basis = oracle.bsplines(x, 0, 1, knots[knots < 1], degree, pinned)
        return np.pad(basis, ((0, 0), (0, layout.width - basis.shape[1])))

    for candidates in np.array([[0.02, 0.1, 0.5, 0.55, 0.9], [0.3, 0.4, 0.8, 1, 1], [1] * 5]):
        for active, matrix in zip(subsets, np.asarray(embed(candidates, subsets)), strict=True):
            found = padded_basis(candidates) @ matrix
            np.testing.assert_allclose(found, padded_basis(candidates[active]), atol=1e-12)
            assert not np.triu(matrix, 1).any()

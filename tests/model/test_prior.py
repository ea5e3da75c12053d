"""The weights of structures against their enumeration."""

import itertools

import jax
import numpy as np
import pytest
from scipy import special

from fkjax.model.prior import Structure, log_prior, structure_prior
from fkjax.model.spec import Model, layout_of, prior_of
from tests import oracle
from tests.kernels import cases


@jax.jit
def weigh(layout, prior, candidates, structures):
    weights = structure_prior(layout, prior, candidates)
    return jax.vmap(lambda structure: log_prior(layout, weights, structure))(structures)


@pytest.mark.parametrize("method", ["fk", "fk-bma"])
def test_every_mask_has_its_weight_and_the_impossible_have_none(method):
    settings = cases.MIXED | {"method": method}
    model, truth = Model(**settings), oracle.Oracle(settings, cases.trial("weak"))
    candidates = np.array([[0.2, 0.5, 0.7], [0.3, 0.6, 1], [1, 1, 1]])  # as in that trial
    masks = np.array(list(itertools.product([False, True], repeat=4)))  # a term and its knots
    masks = masks[np.indices((16,) * 5).reshape(5, -1).T]
    found = weigh(
        layout_of(model), prior_of(model), candidates, Structure(masks[..., 0], masks[..., 1:])
    )

    listed = np.concatenate([truth.included[..., None], truth.knots], axis=2).reshape(-1, 20)
    positions, found = listed @ 2 ** np.arange(20)[::-1], np.asarray(found)
    np.testing.assert_allclose(special.log_softmax(found[positions]), truth.log_prior, atol=1e-12)
    assert np.all(np.delete(found, positions) == -np.inf)

"""A surrogate's weights are left out only if they are even, and the draws only rank subgroups."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest

from fkjax.engine.collection import _log_weights
from fkjax.engine.effort import Effort


@pytest.mark.parametrize(
    ("spread", "ranks", "draws", "weighed"),
    [
        (0.05, True, None, False),
        (0.5, True, None, True),
        (0.05, False, None, True),
        (0.05, True, 1000, True),
    ],
)
def test_who_is_weighed(x64, spread, ranks, draws, weighed):
    effort = Effort.of(draws, fixed=True)
    reserves = np.random.default_rng(0).normal(size=(1, effort.blocks, 64, 2, 1))
    analysis = SimpleNamespace(
        key=jax.random.key(0),
        sampler=SimpleNamespace(
            layout=SimpleNamespace(columns=1), target=SimpleNamespace(statistics=None)
        ),
        correction=SimpleNamespace(
            with_scores=lambda _, coef: coef, log_weights=lambda _, coef: spread * coef[:, 0]
        ),
    )
    found = _log_weights(effort, analysis, reserves, 0, 2, ranks).reshape(effort.blocks, -1)
    np.testing.assert_allclose(found[:2], weighed * spread * reserves[0, :2].reshape(2, -1))
    assert np.isneginf(found[2:]).all()

"""Data reduced to sufficient statistics, and effects in words."""

import jax
import numpy as np
import pandas as pd

from fkjax.families.family import GAUSSIAN
from fkjax.model.spec import Model, layout_of, prior_of
from fkjax.wording.families import Wording
from tests import oracle
from tests.kernels.chains import QUICK, patients_of


def test_statistics_add_up_over_blocks_and_ignore_unused_rows(x64):
    rng, settings = np.random.default_rng(0), {"splines": ("x",), "candidate_knots": 2}
    x, y, chance = rng.normal(size=(3, 5000))
    trial, used = pd.DataFrame({"x": x, "trt": rng.integers(2, size=5000), "y": y + 9}), chance < 1
    model, kept = Model(**settings), trial[used]
    patients = patients_of(model, kept.reindex(trial.index))._replace(used=used)
    target = jax.jit(GAUSSIAN.likelihood.target, compiler_options=QUICK)(
        layout_of(model), prior_of(model), patients
    )

    design = oracle.Oracle(settings, kept).design(kept, kept.trt.to_numpy())
    prior_sd = kept.y.std() * np.array([2, 1, 2, 2, 2, 1, 1, 1])
    augmented = np.column_stack([design * prior_sd, kept.y - kept.y.mean()])
    np.testing.assert_allclose(target.statistics.gram, augmented.T @ augmented, atol=1e-9)
    np.testing.assert_allclose(target.noise_rate, 0.01 * kept.y.var())
    assert target.statistics.patients == len(kept)


def test_no_benefit_is_shown_without_a_sign():
    assert [Wording().shown(benefit, -1.0) for benefit in (0.0, 2.0)] == ["0", "-2"]

"""The chance of crossing a later boundary, against the multivariate normal distribution."""

import numpy as np
import pytest
from scipy import stats

from fkjax.trial.power import ConditionalPower, Goal
from tests.examples import Z

PATHS = 40_000
INFORMATION, SHARE = np.array([0.3, 0.6, 1]), 0.4
BOUNDARIES = np.array([[3.5, 3.6], [2.7, 2.9], [2.1, 2.3]])
Z_NOW, BENEFIT, UNIT = np.array([0.8, 1.4]), np.array([0.1, 0.3]), 0.25


def power(counts, ends, fixed=True):
    """For everyone, and a subgroup within them, after the first of three looks of 100 patients."""
    overlap = [[1, SHARE**0.5], [SHARE**0.5, 1]]
    noise = np.random.default_rng(0).multivariate_normal([0, 0], overlap, PATHS).T
    goal = Goal(INFORMATION, BOUNDARIES, np.ones((2, 2), bool), fixed)
    groups = Z_NOW, np.ones(2, bool), np.array([1, SHARE]), noise, noise[0]
    conditional = ConditionalPower(goal, 0, *groups, 100, UNIT)
    return float(conditional.at(BENEFIT[:, None] + 0 * noise, np.array(counts, float), ends))


def right(stages, squared_weights, boundaries):
    """The first of the weights is that of the look that has been held."""
    first, *later = squared_weights
    totals, steps = first + np.cumsum(later), np.sqrt(np.multiply(stages, later))
    means = first**0.5 * Z_NOW + np.outer(
        np.cumsum(steps), BENEFIT * np.sqrt(UNIT * np.array([1, SHARE]))
    )
    covariance = np.kron(
        np.minimum.outer(totals, totals) - first, [[1, SHARE**0.5], [SHARE**0.5, 1]]
    )
    limits = boundaries * np.sqrt(totals)[:, None]
    return 1 - stats.multivariate_normal(means.ravel(), covariance).cdf(limits.ravel())


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (([0, 250, 350], 2), ([250, 100], [0.3, 0.3, 0.4], BOUNDARIES[1:])),
        (([0, 80, 80], 1), ([80], [0.3, 0.7], BOUNDARIES[2:])),
        (([0, 250, 350], 2, False), ([250, 100], [100, 250, 100], BOUNDARIES[1:])),
    ],
    ids=["planned weights", "cut short by a cap", "weights by size"],
)
def test_two_overlapping_subgroups_over_two_more_looks(x64, given, expected):
    assert power(*given) == pytest.approx(right(*expected), abs=Z * 0.4 / PATHS**0.5)

import numpy as np
import pytest
from scipy import stats

from fkjax import Design, InputError
from fkjax.trial.design import efficacy_test


def design(**settings):
    return Design(**{"looks": [100, 200, 300], "test": "randomisation", "type1": 0.025} | settings)


def test_listed_errors_are_spent_under_any_weights():
    stated = design(
        looks=[50, 60, 70, 80], spending=[0.004, 0.004, 0.01, 0.025], stage_weights=[1, 3, 1, 2]
    )
    test = efficacy_test(stated)
    shares, limits = np.array(test.information), np.array(test.boundaries)
    np.testing.assert_allclose(shares, np.array([1, 10, 11, 15]) / 15)
    correlation = np.sqrt(np.minimum.outer(shares, shares) / np.maximum.outer(shares, shares))
    assert limits[1] == np.inf
    for k, spent in enumerate(test.errors_spent, start=1):
        staying = stats.multivariate_normal(cov=correlation[:k, :k], seed=0).cdf(limits[:k])
        assert 1 - staying == pytest.approx(spent, abs=5e-5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"spending": "pokock"}, "Did you mean 'pocock'"),
        ({"spending": [0.005, 0.01, 0.01]}, "ends at type1"),
        ({"spending": [0.02, 0.01, 0.025]}, "never falls"),
        ({"spending": [0.01, 0.025]}, "each of the 3 looks"),
        ({"stage_weights": [1, 1]}, "one weight for each"),
        ({"stage_weights": [1, 0.001, 1]}, "less than 0.0001 of the information"),
        ({"test": "randomised"}, "Did you mean 'randomisation'"),
        ({"test": "posterior", "spending": "pocock"}, "needs test"),
    ],
)
def test_mistakes(settings, message):
    with pytest.raises(InputError, match=message):
        design(**settings)


def test_either_spelling():
    assert design(test="randomization") == design()

"""The suite checks the shapes that the source states."""

import jaxtyping
import numpy as np
import pytest

from fkjax.likelihoods.gram import sufficient_statistics
from fkjax.model.target import Statistics, Target, initial_variance


def test_arguments_must_agree():
    with pytest.raises(jaxtyping.TypeCheckError):
        sufficient_statistics(np.ones((3, 5)), np.ones(5), np.ones(1))  # which would broadcast


def test_so_must_the_fields_of_a_record():
    oblong = Statistics(np.ones((3, 4)), np.ones(()))
    with pytest.raises(jaxtyping.TypeCheckError):
        initial_variance(Target(oblong, None, None, 1.0, 1.0, np.ones(2), np.zeros(())))

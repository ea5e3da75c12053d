"""The subspace in words."""

import re

import numpy as np
import pytest

import fkjax
from fkjax.posterior.clauses import Range, best_rule, covered
from tests.examples import ROLES, fit, trial


def test_words_match_the_membership_test():
    subspace = fit(trial(lambda x, z: 4 * (x - 0.5) + 3 * z - 3, n=500, sd=0.3)).subspace()
    lower, upper = map(
        float,
        re.fullmatch(r"x ≥ (.*) when z = F \(observed: x .* to (.*)\)", str(subspace)).groups(),
    )
    at = {"x": [lower - 0.005, lower + 0.005, upper + 9, 0.9], "z": ["F", "F", "F", "M"]}
    assert subspace.contains(at).tolist() == [False, True, True, False]
    (edge,) = subspace.thresholds().itertuples()
    assert abs(edge.crossing - 0.5) < edge.upper - edge.lower < 0.1
    assert edge.crossing < edge.threshold


@pytest.mark.parametrize(("size", "words"), [(3, "everyone"), (-3, "no one")])
def test_all_or_nothing(size, words):
    assert str(fit(trial(lambda x, z: size)).subspace()) == words


def test_cutoffs_are_worded_as_cutoffs(data):
    assert str(fkjax.fit(data, cutoffs={"x": 0.5}, **ROLES).subspace()) == "x > 0.5"


@pytest.mark.parametrize(
    ("truth", "boxes"),
    [
        (lambda a, b, c: (a < 0.2) | (a > 0.7), 2),
        (lambda a, b, c: (a > 0.4) & (b > 0.2) & (b < 0.8), 1),
        (lambda a, b, c: (a > 0.7) | (b < 0.3), 2),
        (lambda a, b, c: np.where(c, a > 0.3, b > 0.6), 2),
    ],
)
def test_simple_shapes_are_found(truth, boxes):
    x = np.random.default_rng(0).random((1000, 3))
    x[:, 2] = x[:, 2].round()
    clauses = best_rule(
        x, truth(*x.T), [0, 1], [[Range(2, -np.inf, 0.5), Range(2, 0.5, np.inf)]], penalty=5
    )
    assert np.array_equal(covered(clauses, x), truth(*x.T))
    assert sum(len(clause.boxes) for clause in clauses) == boxes


def test_words_own_up_to_what_they_cannot_say(posterior, monkeypatch):
    subspace = posterior.subspace()
    monkeypatch.setattr(subspace, "_members", lambda x: np.sin(60 * x[:, 0]) > 0)
    assert str(subspace).startswith("too complex for words")
    assert subspace.thresholds().empty

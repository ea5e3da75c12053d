"""The right answer by brute force, sharing no code with fkjax.

Every structure is listed with SciPy's B-splines on its active knots. Its coefficients are
integrated out in closed form, and the noise variance by quadrature over its logarithm.
"""

import itertools
import json
import math
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats
from scipy.interpolate import BSpline

EXACT = Path(__file__).parents[1] / "fkjax" / "validation" / "cases"
EXACT_CASES = ("one-marker-fk", "two-marker-bma", "cubic-binary-bma")
DEFAULTS = {
    "method": "fk-bma",
    "splines": (),
    "binaries": (),
    "factors": (),
    "prognostic_only": (),
    "degree": 1,
    "candidate_knots": 5,
    "pinned": True,
    "knot_rate": 3,
    "term_rate": 3,
    "coef_variance": None,
    "noise_shape": 0.01,
    "noise_rate": 0.01,
}


def exact_case(name):
    """The model's settings, the trial, the points at which the effect is given, and the answers."""
    answers = json.loads((EXACT / f"{name}.json").read_text())
    settings = {key: value for key, value in answers["settings"].items() if key in DEFAULTS}
    trial, at = (pd.read_csv(EXACT / f"{name}{suffix}.csv") for suffix in ("", "-at"))
    return settings, trial, at, answers


def candidate_knots(values, count):
    knots = np.unique(np.quantile(values, np.arange(1, count + 1) / (count + 1)))
    return knots[(knots > values.min()) & (knots < values.max())]


def bsplines(x, lower, upper, knots, degree, pinned):
    """One row for each point and one column for each basis function."""
    t = np.concatenate([[lower] * (degree + 1), knots, [upper] * (degree + 1)])
    basis = BSpline(t, np.eye(len(t) - degree - 1), degree)(np.clip(x, lower, upper))
    return basis[:, int(pinned) :]


class Term(NamedTuple):
    variable: str
    binary: bool
    predictive: bool
    lower: float
    upper: float
    candidates: np.ndarray


class Draws(NamedTuple):
    included: np.ndarray
    knots: np.ndarray
    coef: np.ndarray  # of the columns of `Oracle.design`, in the outcome's units
    variance: np.ndarray


class Oracle:
    """One model on one trial, whose columns are `y`, `trt` and the biomarkers."""

    def __init__(self, settings, trial):
        self.settings = s = DEFAULTS | settings
        self.trial = trial
        prognostic = [self._term(name) for name in (*s["splines"], *s["binaries"], *s["factors"])]
        self.terms = prognostic + [
            term._replace(predictive=True)
            for term in prognostic
            if s["method"] != "all-comers" and term.variable not in s["prognostic_only"]
        ]
        self.names = [term.variable + ":trt" * term.predictive for term in self.terms]
        if s["coef_variance"]:
            self.centre, unit, self.sd = 0.0, 1.0, [s["coef_variance"] ** 0.5] * 2
        else:
            self.centre, unit = trial.y.mean(), trial.y.std()
            self.sd = [2 * unit, unit]
        self.shape, self.rate = s["noise_shape"], s["noise_rate"] * unit**2
        self._list_structures()

    def design(self, points, arm):
        """Columns for the intercept, phi, and each term with all its candidate knots."""
        arm = np.broadcast_to(arm, len(points))[:, None]
        terms = [
            self._basis(term, _values(term.variable, points), term.candidates)
            * (arm if term.predictive else 1)
            for term in self.terms
        ]
        return np.hstack([np.ones_like(arm), arm, *terms]).astype(float)

    def effect_design(self, points):
        return self.design(points, 1) - self.design(points, 0)

    def summary(self, points):
        """The posterior, in the form of the files of exact answers."""
        grid, joint = self._quadrature
        weight, variance, rows = joint.sum(axis=1), np.exp(grid), self.effect_design(points)
        moments = np.zeros((3, len(points)))
        for index in np.flatnonzero(weight > 1e-13):
            values, shift, to_coef = self._spectra[index]
            loadings, shrink = rows @ to_coef, 1 / (values[:, None] + variance)
            mean, spread = loadings * shift @ shrink, loadings**2 @ shrink * variance
            given = [mean, mean**2 + spread, special.ndtr(mean / np.sqrt(spread))]
            moments += np.array(given) @ joint[index]
        mean, square, benefit = moments
        return {
            "inclusion": dict(zip(self.names, weight @ self.included, strict=True)),
            "mean_knots": dict(zip(self.names, weight @ self.knots.sum(axis=2), strict=True)),
            "sigma": joint.sum(axis=0) @ np.sqrt(variance),
            "effect": {"mean": mean, "sd": np.sqrt(square - mean**2), "prob_benefit": benefit},
        }

    def posterior_draws(self, rng, count):
        grid, joint = self._quadrature
        chosen = rng.choice(len(joint), count, p=joint.sum(axis=1))
        fine = np.linspace(grid[0], grid[-1], 600)
        coef, variance = np.zeros((count, len(self._gram) - 1)), np.zeros(count)
        for index in np.unique(chosen):
            here = np.flatnonzero(chosen == index)
            density = special.softmax(self._log_density(index, fine))
            cdf = np.cumsum(density) - density / 2
            variance[here] = np.exp(np.interp(rng.random(len(here)), cdf, fine))
            values, shift, to_coef = self._spectra[index]
            shrink = 1 / (values + variance[here, None])
            rotated = rng.normal(shift * shrink, np.sqrt(shrink * variance[here, None]))
            coef[here] = rotated @ to_coef.T
        coef[:, 0] += self.centre
        return Draws(self.included[chosen], self.knots[chosen], coef, variance)

    def prior_draws(self, rng, count):
        chosen = rng.choice(len(self.log_prior), count, p=np.exp(self.log_prior))
        coef = np.array([a @ rng.normal(size=a.shape[1]) for a in map(self.to_coef, chosen)])
        coef[:, 0] += self.centre
        variance = self.rate / rng.gamma(self.shape, size=count)
        return Draws(self.included[chosen], self.knots[chosen], coef, variance)

    def _term(self, name):
        """A factor's values number its levels from 0."""
        if name in self.settings["factors"]:
            return Term(name, False, False, 0, self.trial[name].max(), np.zeros(0))
        if name in self.settings["binaries"]:
            return Term(name, True, False, 0, 1, np.zeros(0))
        values = _values(name, self.trial)
        knots = candidate_knots(values, self.settings["candidate_knots"])
        return Term(name, False, False, values.min(), values.max(), knots)

    def _basis(self, term, values, knots):
        degree, pinned = self.settings["degree"], self.settings["pinned"]
        if term.variable in self.settings["factors"]:
            return (values[:, None] == np.arange(term.upper + 1)) * 0.5**0.5
        if term.binary:
            return np.column_stack([1 - values, values])[:, int(pinned) :]
        return bsplines(values, term.lower, term.upper, knots, degree, pinned)

    def _states(self, term):
        """Each state of a term: its knots (None if absent), their log prior, and its basis.

        The basis is written in the all-candidates one by least squares, in prior SDs.
        """
        size, rate = len(term.candidates), self.settings["knot_rate"]
        edges = [term.lower, *term.candidates, term.upper]
        x = np.linspace(edges[:-1], edges[1:], 6).ravel()
        x = np.arange(term.upper + 1) if term.variable in self.settings["factors"] else x
        full = self._basis(term, x, term.candidates)
        if self.settings["method"] == "fk-bma":
            yield None, 0.0, np.zeros((full.shape[1], 0))
        for k in range(size + 1):
            weight = stats.poisson.pmf(k, rate) / stats.poisson.cdf(size, rate) / math.comb(size, k)
            for knots in map(list, itertools.combinations(range(size), k)):
                own = self._basis(term, x, term.candidates[knots])
                embedding = np.linalg.lstsq(full, own)[0]
                assert np.abs(full @ embedding - own).max() < 1e-9
                yield knots, math.log(weight), embedding * self.sd[term.predictive]

    def _list_structures(self):
        total, rate = len(self.terms), self.settings["term_rate"]
        parents = [self.names.index(term.variable) for term in self.terms]
        self._structures = [
            states
            for states in itertools.product(*map(self._states, self.terms))
            if all(states[t][0] is None or states[p][0] is not None for t, p in enumerate(parents))
        ]
        slots = self.settings["candidate_knots"] if self.settings["splines"] else 0
        self.included = np.zeros((len(self._structures), total), bool)
        self.knots = np.zeros((*self.included.shape, slots), bool)
        log_prior = np.zeros(len(self._structures))
        for index, states in enumerate(self._structures):
            for term, (knots, log_weight, _) in enumerate(states):
                if knots is not None:
                    self.included[index, term] = self.knots[index, term, knots] = True
                    log_prior[index] += log_weight
        sizes = [rate**m / math.factorial(m) / math.comb(total, m) for m in range(total + 1)]
        self.log_prior = special.log_softmax(log_prior + np.log(sizes)[self.included.sum(axis=1)])

    def to_coef(self, index):
        """From a structure's own coefficients, whose prior is N(0, I), to those of `design`."""
        blocks = [np.diag(self.sd), *(state[2] for state in self._structures[index])]
        matrix = np.zeros(np.sum([block.shape for block in blocks], axis=0))
        row = column = 0
        for block in blocks:
            matrix[row : row + block.shape[0], column : column + block.shape[1]] = block
            row, column = row + block.shape[0], column + block.shape[1]
        return matrix

    @cached_property
    def _gram(self):
        design = self.design(self.trial, self.trial.trt.to_numpy())
        augmented = np.column_stack([design, self.trial.y - self.centre])
        return augmented.T @ augmented

    @cached_property
    def _spectra(self):
        """Each structure in the eigenbasis of its X'X: eigenvalues, X'y, and the way back."""
        spectra = []
        for to_coef in map(self.to_coef, range(len(self._structures))):
            values, vectors = np.linalg.eigh(to_coef.T @ self._gram[:-1, :-1] @ to_coef)
            to_coef = to_coef @ vectors
            spectra.append((np.maximum(values, 0), self._gram[-1, :-1] @ to_coef, to_coef))
        return spectra

    def _log_density(self, index, log_variance):
        """Of a structure and the log variance jointly, where y ~ N(0, XX' + variance I)."""
        values, shift, _ = self._spectra[index]
        variance = np.exp(log_variance)
        totals = values[:, None] + variance
        log_det = np.log(totals).sum(axis=0) + (len(self.trial) - len(values)) * log_variance
        quadratic = (self._gram[-1, -1] - shift**2 @ (1 / totals)) / variance
        noise_prior = -self.shape * log_variance - self.rate / variance
        return self.log_prior[index] + noise_prior - (log_det + quadratic) / 2

    @cached_property
    def _quadrature(self):
        """A grid of log variances that a first pass finds, and the joint posterior on it."""
        coarse = np.log(self.trial.y.var()) + np.arange(-14, 6, 0.4)
        first = np.array([self._log_density(i, coarse) for i in range(len(self._structures))])
        held = np.flatnonzero(first.max(axis=0) > first.max() - 25)
        assert 0 < held[0] <= held[-1] < len(coarse) - 1, "the grid misses the noise's posterior"
        grid = np.linspace(coarse[held[0] - 1], coarse[held[-1] + 1], 60)
        second = [self._log_density(i, grid) for i in range(len(self._structures))]
        return grid, special.softmax(second)


def _values(variable, points):
    return np.prod([points[name].to_numpy(float) for name in variable.split("*")], axis=0)

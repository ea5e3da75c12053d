"""Posteriors of composed models from the oracle's list of structures, without fkjax or numpyro."""

import numpy as np
from scipy import special, stats

LOG_SD = 0.5  # every scale is log-normal around 1
_GRID = np.arange(-2, 2, 0.08)


def gaussian(truth, at, loadings, group, free):
    """Random effects on `loadings`, and noise by `group`, by quadrature over two of the scales.

    The scales are the random effects' and the two groups'. The one not `free` acts on nothing.
    """
    trial, rows = truth.trial, truth.effect_design(at)
    logs = np.zeros((len(_GRID) ** 2, 3))
    logs[:, free] = np.stack(np.meshgrid(_GRID, _GRID), axis=-1).reshape(-1, 2)
    design, found = truth.design(trial, trial.trt.to_numpy()), []
    base = stats.norm.logpdf(logs, 0, LOG_SD).sum(axis=1) - logs[:, 1 + group].sum(axis=1)
    for index, log_prior in enumerate(truth.log_prior):
        to_coef, random = truth.to_coef(index), loadings.shape[1]
        columns = np.column_stack([loadings, design @ to_coef, trial.y - truth.centre])
        grams = [columns[group == each].T @ columns[group == each] for each in (0, 1)]
        gram = np.tensordot(np.exp(-2 * logs[:, 1:]), grams, 1)
        prior = np.exp(-2 * logs[:, :1] * (np.arange(len(grams[0]) - 1) < random))
        precision = gram[:, :-1, :-1] + prior[:, None] * np.eye(prior.shape[1])
        covariance, shift = np.linalg.inv(precision), gram[:, -1, :-1]
        centre = np.einsum("gij,gj->gi", covariance, shift)
        log_det = np.linalg.slogdet(precision)[1] - np.log(prior).sum(axis=1)
        misfit = gram[:, -1, -1] - np.sum(centre * shift, axis=1)
        effects = np.pad(rows @ to_coef, ((0, 0), (random, 0)))
        mean, variance = centre @ effects.T, np.sum(effects @ covariance * effects, axis=-1)
        moments = [mean, mean**2 + variance, special.ndtr(mean / np.sqrt(variance))]
        found.append((log_prior + base - (log_det + misfit) / 2, moments))
    joint, moments = special.softmax([each[0] for each in found]), [each[1] for each in found]
    answers = _answers(truth, joint.sum(axis=1), np.einsum("sg,smgp->mp", joint, moments))
    return answers | {"log_scales": joint.sum(axis=0) @ logs}


def logistic(truth, at, rng, size):
    """Each structure's evidence and moments, by importance sampling from a t about its mode."""
    trial, rows = truth.trial, truth.effect_design(at)
    design, y = truth.design(trial, trial.trt.to_numpy()), trial.y.to_numpy()
    evidence, moments = [], []
    for index, log_prior in enumerate(truth.log_prior):
        to_coef = truth.to_coef(index)
        x, mode = design @ to_coef, np.zeros(to_coef.shape[1])
        for _ in range(30):
            p = special.expit(x @ mode)
            curvature = x.T * (p * (1 - p)) @ x + np.eye(len(mode))
            mode += np.linalg.solve(curvature, x.T @ (y - p) - mode)
        proposal = stats.multivariate_t(mode, np.linalg.inv(curvature), df=10, seed=rng)
        coef = proposal.rvs(size)
        likelihood = -np.log1p(np.exp(coef @ x.T * (1 - 2 * y))).sum(axis=1)
        weights = likelihood + stats.norm.logpdf(coef).sum(axis=1) - proposal.logpdf(coef)
        effect = coef @ (rows @ to_coef).T
        evidence.append(log_prior + special.logsumexp(weights))
        moments.append(special.softmax(weights) @ np.array([effect, effect**2, effect > 0]))
    weight = special.softmax(evidence)
    return _answers(truth, weight, np.tensordot(weight, moments, 1))


def _answers(truth, weight, moments):
    mean, square, benefit = moments
    return {
        "inclusion": dict(zip(truth.names, weight @ truth.included, strict=True)),
        "mean_knots": dict(zip(truth.names, weight @ truth.knots.sum(axis=2), strict=True)),
        "effect": {"mean": mean, "sd": np.sqrt(square - mean**2), "prob_benefit": benefit},
    }

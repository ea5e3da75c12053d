"""Exact posteriors for likelihoods with parameters of their own, sharing no code with fkjax.

Every structure is listed, and its coefficients and those parameters are integrated by importance
sampling from a t distribution. Random effects are first integrated by quadrature.
`python -m tests.families.references` writes the cases again.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from tests import oracle
from tests.families.functions import CENTRES

OWN = Path(__file__).parents[1] / "data" / "exact"
SETTINGS = {"splines": ["x"], "method": "fk-bma", "candidate_knots": 2, "coef_variance": 2}
AT = pd.DataFrame({"x": [0.05, 0.3, 0.5, 0.7, 0.95]})
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(21)
DRAWS, N = 100_000, 180

# Each takes predictors and free parameters by draw, and gives their log density with its prior,
# and the parameter that is compared.


def counts(predictor, free, trial):
    dispersion, mean = np.exp(free), np.exp(predictor) * trial["years"].to_numpy()
    logs = stats.nbinom.logpmf(trial["y"], 1 / dispersion, 1 / (1 + dispersion * mean))
    return logs.sum(axis=1) + stats.norm.logpdf(free[:, 0], np.log(0.5), 1.5), dispersion[:, 0]


def levels(predictor, free, trial):
    """The shares are uniform, for a patient with the mean predictor."""
    shares = special.softmax(np.pad(free, ((0, 0), (1, 0))), axis=1)
    cuts = special.logit(np.cumsum(shares, axis=1)[:, :-1])
    ends = np.pad(cuts, ((0, 0), (1, 1)), constant_values=((0, 0), (-np.inf, np.inf)))
    centred, y = predictor - predictor.mean(axis=1, keepdims=True), trial["y"].to_numpy()
    chances = special.expit(ends[:, y + 1] - centred) - special.expit(ends[:, y] - centred)
    return np.log(chances).sum(axis=1) + np.log(shares).sum(axis=1), cuts[:, -1]


def student(predictor, free, trial):
    logs = stats.t.logpdf(trial["y"], 4, predictor, np.exp(free))
    return logs.sum(axis=1) + stats.norm.logpdf(free[:, 0], 0, 2), np.exp(free[:, 0])


def centres(predictor, free, trial):
    spread, sign = np.exp(free), 2 * trial["y"].to_numpy() - 1
    odds, members = np.exp(-sign * predictor), np.eye(CENTRES)[trial["centre"]]
    shifts = (np.exp(np.outer(spread * node, [1, -1]))[:, (sign > 0) * 1] for node in NODES)
    logs = [-np.log1p(odds * shift) @ members for shift in shifts]
    total = special.logsumexp(logs, axis=0, b=WEIGHTS[:, None, None]).sum(axis=1)
    return total + stats.halfnorm.logpdf(spread[:, 0]) + free[:, 0], spread[:, 0]


def trials():
    rng = np.random.default_rng(0)
    x, arm, centre = rng.random(N).round(3), np.arange(N) % 2, rng.integers(CENTRES, size=N)
    predictor, years = 0.6 * x - 1.1 * arm * (x > 0.5), rng.uniform(0.3, 1.2, N).round(2)
    trial, noise = pd.DataFrame({"x": x, "t": arm}), rng.logistic(size=N)
    attacks = rng.poisson(np.exp(predictor) * years * rng.gamma(2, 0.5, N))
    yield "count-bma", trial.assign(years=years, y=attacks)
    yield "ordinal-bma", trial.assign(y=np.digitize(predictor + noise, [-1.5, 0, 1, 3.5]))
    yield "student-bma", trial.assign(y=(predictor + rng.standard_t(3, N)).round(3))
    events = predictor + rng.normal(0, 0.7, CENTRES)[centre] + noise > 0
    yield "centres-bma", trial.assign(centre=centre, y=events * 1)


# The density, its number of free parameters, the one that is compared, and the family's roles.
CASES = {
    "count-bma": (counts, 1, "dispersion", {"family": "count", "exposure": "years"}),
    "ordinal-bma": (levels, 4, "cutpoints[3]", {"family": "ordinal"}),
    "student-bma": (student, 1, "scale", {"family": "gaussian"}),
    "centres-bma": (centres, 1, "spread", {"family": "binary"}),
}


def weighted_draws(log_density, size, rng):
    """The proposal starts at the mode, and then takes the moments of its own weighted draws."""
    mode = optimize.minimize(lambda point: -log_density(point[None])[0][0], np.zeros(size))
    mean, shape = mode.x, mode.hess_inv
    for count in (5000, 10_000, DRAWS):
        proposal = stats.multivariate_t(mean, shape, 7, seed=rng)
        points = proposal.rvs(count)
        logs, compared = np.hstack([log_density(x) for x in np.split(points, count // 500)])
        logs = np.nan_to_num(logs - proposal.logpdf(points), nan=-np.inf, neginf=-np.inf)
        weights = special.softmax(logs)
        mean, shape = weights @ points, np.cov(points.T, aweights=weights)
    return special.logsumexp(logs), weights, points, compared


def answers(name, trial, rng):
    (density, extra, parameter, roles), found = CASES[name], []
    listed = oracle.Oracle(SETTINGS, trial.rename(columns={"t": "trt"}))
    design, rows = listed.design(trial, trial["t"].to_numpy()), listed.effect_design(AT)
    for index, log_prior in enumerate(listed.log_prior):
        to_coef = listed.to_coef(index)

        def log_density(points, to_coef=to_coef):
            coef, free = np.split(points, [to_coef.shape[1]], axis=1)
            logs, compared = density(coef @ (design @ to_coef).T, free, trial)
            return logs + stats.norm.logpdf(coef).sum(axis=1), compared

        evidence, weights, points, own = weighted_draws(log_density, to_coef.shape[1] + extra, rng)
        values = np.column_stack([points[:, :-extra] @ (rows @ to_coef).T, own])
        moments = weights @ np.array([values, values**2, values > 0])
        found.append((log_prior + evidence, moments, 1 / (weights @ weights)))
    logs, moments, sizes = map(np.array, zip(*found, strict=True))
    mean, square, positive = np.tensordot(shares := special.softmax(logs), moments, 1)
    sd, terms = np.sqrt(square - mean**2), ["x", "x:t"]
    effect = {"mean": mean, "sd": sd, "prob_positive": positive}
    return {
        "settings": {"outcome": "y", "treatment": "t"} | SETTINGS | roles,
        "models_enumerated": len(logs),
        "least_importance_ess": int(sizes.min()),
        "inclusion": dict(zip(terms, (shares @ listed.included).round(4), strict=True)),
        "mean_knots": dict(zip(terms, (shares @ listed.knots.sum(axis=2)).round(4), strict=True)),
        "effect": {key: values[:-1].round(4).tolist() for key, values in effect.items()},
        "parameter": {"name": parameter, "mean": mean[-1].round(4), "sd": sd[-1].round(4)},
    }


if __name__ == "__main__":
    np.seterr(all="ignore")
    for name, trial in trials():
        folder = oracle.EXACT if name in ("count-bma", "ordinal-bma") else OWN
        folder.mkdir(exist_ok=True)
        trial.to_csv(folder / f"{name}.csv", index=False)
        AT.to_csv(folder / f"{name}-at.csv", index=False)
        found = answers(name, trial, np.random.default_rng(1))
        (folder / f"{name}.json").write_text(json.dumps(found, indent=1) + "\n")
        print(name, found["least_importance_ess"], found["inclusion"], flush=True)

"""The paper's Cutoff trial with no effect, one trial at a time. It shares no code with fkjax.

A patient is one of the subgroups that the cutoffs make. Nothing is sampled but the patients: the
posterior is a mixture of normals, over a grid of noise variances.
"""

import numpy as np
from scipy import special

LOOKS, NOISE_SD, COEF_VARIANCE = (300, 500), 8.4, 20
_VARIANCES = np.geomspace(40, 120, 60)[:, None]


def null_trials(shares_above, trials, rng):
    """Each trial's claim of efficacy and its size. The first biomarker adds 3 above its cutoff."""
    groups = np.arange(2 ** len(shares_above))
    above = (groups[:, None] >> np.arange(len(shares_above))) & 1
    shares = np.where(above, shares_above, 1 - np.array(shares_above)).prod(axis=1)
    factorial = 1.0 * (groups[:, None] & groups == groups)

    def trial():
        group, arm, y, tested = np.zeros(0, int), [], [], groups >= 0
        for size in LOOKS:
            new = rng.choice(groups, size - len(group), p=shares * tested / (shares @ tested))
            group, arm = np.append(group, new), np.append(arm, rng.integers(2, size=len(new)))
            y = np.append(y, rng.normal(3 * above[new, 0], NOISE_SD))
            prob_benefit = _posterior(factorial[group], arm, y)
            tested = prob_benefit(factorial) > 0.95
            if not 0.05 < tested[group].mean() < 0.95:
                tested = groups >= 0
            probability = prob_benefit(factorial[group[tested[group]]].mean(axis=0))
            if probability > 0.98 or 1 - probability > 0.8:
                break
        return probability > 0.98, size

    return np.transpose([trial() for _ in range(trials)])


def _posterior(rows, arm, y):
    """The probability that the effect is positive, as a function of further such rows."""
    design = np.hstack([rows, rows * arm[:, None]])
    values, vectors = np.linalg.eigh(design.T @ design)
    precision = values / _VARIANCES + 1 / COEF_VARIANCE
    mean = y @ design @ vectors / _VARIANCES / precision
    noise = -(len(y) / 2 + 0.01) * np.log(_VARIANCES) - (y @ y / 2 + 0.01) / _VARIANCES
    weight = special.softmax(noise[:, 0] + np.sum(mean**2 * precision - np.log(precision), 1) / 2)

    def prob_benefit(rows):
        loadings = (rows @ vectors[len(vectors) // 2 :]).T
        return weight @ special.ndtr(mean @ loadings / np.sqrt(1 / precision @ loadings**2))

    return prob_benefit

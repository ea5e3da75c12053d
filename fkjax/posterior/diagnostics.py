"""Rank-normalised split R-hat and bulk ESS, as ArviZ defines them, for many quantities at once."""

import numpy as np
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri


def ess_and_r_hat(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The draws are shaped (chains, draws, quantities). A constant quantity gets NaN."""
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    bulk = _normal_scores(split)
    tails = _normal_scores(np.abs(split - np.median(split, axis=(0, 1))))
    varies = np.ptp(split, axis=(0, 1)) > 0
    with np.errstate(all="ignore"):
        ess, r_hat = effective_sample_size(bulk), np.fmax(gelman_rubin(bulk), gelman_rubin(tails))
    return np.where(varies, ess, np.nan), np.where(varies, r_hat, np.nan)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Tied draws share their mean rank. This is several times as fast as SciPy's ranks."""
    quantities = np.ascontiguousarray(draws.reshape(-1, draws.shape[-1]).T)
    count, scores = quantities.shape[1], np.full(quantities.shape, np.nan)
    by_half_rank = ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))
    for row in np.flatnonzero(~np.isnan(quantities).any(axis=1)):
        _, place, ties = np.unique(quantities[row], return_inverse=True, return_counts=True)
        scores[row] = by_half_rank[2 * np.cumsum(ties) - ties - 1][place]
    return scores.T.reshape(draws.shape)

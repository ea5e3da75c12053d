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
    """Tied draws share their mean rank."""
    flat = np.ascontiguousarray(draws.reshape(-1, draws.shape[-1]).T)
    size = flat.shape[1]
    order = np.argsort(flat, axis=1)
    rises = np.diff(np.take_along_axis(flat, order, axis=1), axis=1) > 0
    position = np.arange(1, size)
    first = np.maximum.accumulate(np.pad(rises * position, ((0, 0), (1, 0))), axis=1)
    after = np.pad(np.where(rises, position, size), ((0, 0), (0, 1)), constant_values=size)
    after = np.minimum.accumulate(after[:, ::-1], axis=1)[:, ::-1]
    by_doubled_rank = ndtri((np.arange(1, 2 * size + 1) / 2 - 3 / 8).clip(0) / (size + 1 / 4))
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, by_doubled_rank[first + after], axis=1)
    return scores.T.reshape(draws.shape)

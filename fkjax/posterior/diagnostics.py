"""Rank-normalised split R-hat and bulk ESS, as ArviZ defines them, for many quantities at once."""

import numpy as np
import pandas as pd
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
    ranks = pd.DataFrame(draws.reshape(-1, draws.shape[-1])).rank().to_numpy()
    return ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape)

"""Whether a posterior's chains can be trusted."""

from typing import NamedTuple

import numpy as np

from fkjax.posterior.diagnostics import ess_and_r_hat
from fkjax.posterior.draws import Curves, Draws

MAX_R_HAT = 1.01
MIN_ESS = 400
_SPREAD = 24


class Convergence(NamedTuple):
    """The worst over the effects of some patients, the terms' inclusion and any own parameters."""

    r_hat: float
    ess: float

    @property
    def problem(self) -> str | None:
        if self.r_hat <= MAX_R_HAT and self.ess >= MIN_ESS:
            return None
        return (
            f"The chains have not converged: R-hat reaches {self.r_hat:.3f} (should be at most "
            f"{MAX_R_HAT}) and ESS falls to {self.ess:.0f} (should be at least {MIN_ESS})."
        )


def assess(curves: Curves, draws: Draws, x: np.ndarray) -> Convergence:
    """Watches the patients at each biomarker's extremes, and a spread of the others."""
    spread = np.linspace(0, len(x) - 1, _SPREAD).astype(int)
    probes = x[np.unique([*spread, *x.argmin(axis=0), *x.argmax(axis=0)])]
    effects = draws.coef[..., curves.layout.effect_columns] @ curves.effect_rows(probes)
    in_doubt = np.abs(draws.included.mean(axis=(0, 1)) - 0.5) < 0.48
    own = [each for each in draws.scalars.values() if draws.correction and np.ptp(each)]
    ess, r_hat = ess_and_r_hat(np.dstack([effects, draws.included[..., in_doubt], *own]))
    return Convergence(float(r_hat.max()), float(ess.min()))

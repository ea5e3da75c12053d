"""Effective draws per second of the centre-effects model: our Gibbs block against numpyro's own.

Run as `python -m benchmarks.composition`, on one core. `DiscreteHMCGibbs` runs twice: on the very
model function that our block samples, and on the same posterior rewritten to suit it.
"""

import jax
import numpy as np
import pandas as pd
from numpyro.infer import NUTS, DiscreteHMCGibbs, Gibbs

import fkjax
from benchmarks import numpyro_models
from benchmarks.numpyro_timing import Contender, Timed, time_in_turn
from fkjax.model.basis import effect_matrix
from fkjax.model.spec import layout_of
from fkjax.numpyro import FreeKnotKernel, Terms
from fkjax.numpyro.terms import block_of
from fkjax.posterior.diagnostics import ess_and_r_hat

TARGET = 20
CHAINS, WARMUP, DRAWS = 24, 300, 1500
MODEL = fkjax.Model(
    method="fk", splines=("hb", "dhr", "hb*dhr"), coef_variance=numpyro_models.COEF_VARIANCE
)


def with_terms(trial: pd.DataFrame, ours: bool) -> Contender:
    terms = Terms(MODEL, trial, outcome="y", treatment="trt")

    def model() -> None:
        numpyro_models.observe(terms.sample(), *(trial[n].to_numpy() for n in ("y", "centre")))

    if ours:
        kernel = Gibbs([(FreeKnotKernel(model), terms.sites), (NUTS(model), None)])
    else:
        kernel = DiscreteHMCGibbs(NUTS(model), modified=True)
    patients, sampler = block_of(terms).patients, block_of(terms).sampler
    rows = np.asarray(effect_matrix(layout_of(MODEL), sampler.target.basis, patients.x))
    return Contender(
        kernel, "fk_coef", lambda coef: coef[..., layout_of(MODEL).effect_columns] @ rows
    )


def describe(run: Timed, ours: Timed) -> dict[str, float]:
    ess, r_hat = ess_and_r_hat(run.effects)
    gap = (run.effects - ours.effects).mean(axis=(0, 1)) / ours.effects.std(axis=(0, 1))
    return {
        "compile (s)": run.compile_seconds,
        "sample (s)": run.seconds,
        "worst R-hat": r_hat.max(),
        "worst gap (SDs)": np.abs(gap).max(),
        "ESS": float(np.median(ess)),
        "ESS/s": float(np.median(ess)) / run.seconds,
    }


def main() -> None:
    trial = numpyro_models.osa_trial(centre_sd=3)
    with jax.enable_x64(True):
        peers = {
            "DiscreteHMCGibbs, same function": with_terms(trial, ours=False),
            "DiscreteHMCGibbs, rewritten": numpyro_models.discrete_hmc_gibbs(trial, centres=True),
        }
        contenders = [with_terms(trial, ours=True), *peers.values()]
        ours, *others = time_in_turn(contenders, CHAINS, WARMUP, DRAWS)
    runs = {"FreeKnotKernel": ours} | dict(zip(peers, others, strict=True))
    table = pd.DataFrame({name: describe(run, ours) for name, run in runs.items()}).T
    print(f"{len(trial)} patients; {CHAINS} chains of {WARMUP} warm-up and {DRAWS} kept draws.")
    print(table.round(3).to_string())
    for name in peers:
        ratio = table["ESS/s"]["FreeKnotKernel"] / table["ESS/s"][name]
        verdict = "meets" if ratio >= TARGET else "misses"
        print(f"{ratio:.1f} times {name}, which {verdict} the target of {TARGET}.")


if __name__ == "__main__":
    main()

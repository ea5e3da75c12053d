"""Repeated visits: the test's level, and the manual's recipe beside the obvious one.

That adds each random effect to the terms of its rows, and has no `id`. It gets 2,000 draws, and the
recipe 1,000. Times include compiling. The figures are medians over three data sets.
"""

import time
import warnings

import jax
import numpy as np
import numpyro
import pandas as pd
from numpyro.infer import MCMC, NUTS, Gibbs

import fkjax
from fkjax.numpyro import FreeKnotKernel, Terms
from tests.numpyro import repeated


def run(draws, model, terms, *arguments):
    kernel = Gibbs([(FreeKnotKernel(model), terms.sites), (NUTS(model), None)])
    mcmc, start = (
        MCMC(kernel, num_warmup=300, num_samples=draws, progress_bar=False),
        time.process_time(),
    )
    mcmc.run(jax.random.key(0), terms, *arguments)
    jax.block_until_ready(mcmc.get_samples())
    return time.process_time() - start, terms.posterior(mcmc).diagnostics()["ess"].min()


if __name__ == "__main__":
    warnings.simplefilter("ignore", fkjax.FkjaxWarning)
    numpyro.enable_x64()
    print(
        "Level by patients, and by rows:", repeated.level(2000, True), repeated.level(2000, False)
    )
    found, model, roles = [], fkjax.Model(splines=["x"]), {"outcome": "y", "treatment": "arm"}
    for seed in range(3):
        data = repeated.visits(np.random.default_rng(seed), 200, most=7, effect=1)
        y, patient = data["y"].to_numpy(), pd.factorize(data["subject"])[0]
        one = run(1000, repeated.centred, Terms(model, data, **roles, id="subject"), y)
        other = run(
            2000, lambda t, y, p=patient: repeated.added(t, p, y), Terms(model, data, **roles), y
        )
        found.append([one[1], other[1], one[0] / other[0]])
        print(np.round(found[-1], 2), flush=True)
    print(
        "Worst ESS: {:.0f}, against {:.0f}, in {:.2f} of the time".format(*np.median(found, axis=0))
    )

"""fkjax beside its peers, on one core and the same osa data sets. Needs the extra `peers`.

An optional argument sets the number of data sets, which come from the eight scenarios in turn.
"""

import sys
import time
from importlib.util import find_spec

import jax
import numpy as np
import pandas as pd

from benchmarks import batched, numpyro_models
from benchmarks.batched import WATCHED, ess
from benchmarks.numpyro_timing import time_in_turn
from benchmarks.trials import data_sets, world
from benchmarks.yardstick import against
from fkjax import Model

Fit = tuple[np.ndarray, float]  # effects by chain, draw and patient; seconds, without compilation
_X = ["hb", "dhr"]


def fkjax(model: Model, data: list[pd.DataFrame]) -> list[Fit]:
    batch = batched.sample(model, data, calls=2)
    seconds = batch.meter.seconds / len(data)
    return [(batch.effects(trial, slice(None)), seconds) for trial in range(len(data))]


def discrete_hmc_gibbs(trial: pd.DataFrame) -> Fit:
    renamed = trial.rename(columns={"treatment": "trt", "outcome": "y"})
    with jax.enable_x64(True):
        contender = numpyro_models.discrete_hmc_gibbs(renamed)
        return time_in_turn([contender], chains=1, warmup=500, draws=1000)[0][:2]


def causal_forest(trial: pd.DataFrame) -> Fit:
    """Its defaults, with the known propensity, and 1,000 draws for its 100 so as to measure ESS."""
    from stochtree import BCFModel

    model, start = BCFModel(), time.process_time()
    model.sample(
        X_train=trial[_X].to_numpy(),
        Z_train=trial["treatment"].to_numpy(float),
        y_train=trial["outcome"].to_numpy(),
        propensity_train=np.full(len(trial), 0.5),
        num_mcmc=1000,
        general_params={"propensity_covariate": "none", "random_seed": 0, "num_threads": 1},
    )
    seconds = time.process_time() - start
    arguments = {"Z": np.ones(len(trial)), "propensity": np.full(len(trial), 0.5), "terms": "cate"}
    return model.predict(X=trial[_X].to_numpy(), **arguments).T[None], seconds


def bass(trial: pd.DataFrame) -> Fit:
    """Its defaults: 10,000 iterations, of which the last 1,000 are kept. The arm is an input."""
    import pyBASS

    np.random.seed(0)
    inputs, start = trial[[*_X, "treatment"]].to_numpy(float), time.process_time()
    model = pyBASS.bass(inputs, trial["outcome"].to_numpy(), verbose=False)
    seconds = time.process_time() - start
    arms = np.vstack([trial[_X].assign(treatment=arm) for arm in (1.0, 0.0)])
    # One draw at a time, since `predict` does not keep their order.
    means = np.vstack([model.predict(arms, mcmc_use=np.array([i])) for i in range(model.nstore)])
    return np.subtract(*np.split(means, 2, axis=1))[None], seconds


def measures(fit: Fit, trial: pd.DataFrame) -> dict[str, float]:
    (effects, seconds), truth = fit, trial["effect"].to_numpy()
    draws = effects.reshape(-1, len(trial))
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    # A chain that never moves has no ESS. Counting all its draws favours it.
    sizes = np.nan_to_num(ess(effects[..., :WATCHED]), nan=len(draws))
    return {
        "ESS": np.median(sizes),
        "worst ESS": sizes.min(),
        "seconds": seconds,
        "RMSE": np.sqrt(np.mean((draws.mean(axis=0) - truth) ** 2)),
        "accuracy": np.mean((np.mean(draws > 0, axis=0) > 0.95) == (truth > 0)),
        "coverage": np.mean((lower <= truth) & (truth <= upper)),
    }


def main(count: int = 24) -> None:
    if missing := [name for name in ("stochtree", "pyBASS") if not find_spec(name)]:
        sys.exit(f"Missing {' and '.join(missing)}. Install the peers: pip install -e '.[peers]'")
    data, osa = data_sets("osa", count), world("osa").study.methods
    ours = {"fkjax FK": osa["fk"], "fkjax FK-BMA": osa["fk-bma-3"]}
    ours["fkjax tuned"] = world("osa-tuned").study.methods["tuned"]
    peers = {"stochtree BCF": causal_forest, "pyBASS": bass}
    fits = {name: fkjax(model, data) for name, model in ours.items()}
    fits |= {name: map(peer, data) for name, peer in peers.items()}  # type: ignore[misc]
    # It samples the posterior of fkjax FK, so a few data sets suffice to time it.
    fits["DiscreteHMCGibbs"] = map(discrete_hmc_gibbs, data[1:5])  # type: ignore[assignment]
    runs = {}
    for name, found in fits.items():
        index = range(1, 5) if name == "DiscreteHMCGibbs" else range(count)
        runs[name] = pd.DataFrame(map(measures, found, (data[i] for i in index)), index)
    report(runs, [*peers, "DiscreteHMCGibbs"])


def report(runs: dict[str, pd.DataFrame], peers: list[str]) -> None:
    table = pd.DataFrame({name: run.mean() for name, run in runs.items()}).T
    table.insert(0, "data sets", [len(run) for run in runs.values()])
    for name in ("ESS", "worst ESS"):
        table[f"{name}/s"] = table.pop(name) / table["seconds"]
    print(table.round(3).to_string())
    for name in table.index.drop(peers):
        ratio = table["ESS/s"][name] / table["ESS/s"][peers].max()
        print(f"\n{name} against the fastest peer: {against(ratio, 100, 'x', at_least=True)}")
        for peer in peers:
            gaps = (runs[name] - runs[peer]).dropna()[["RMSE", "accuracy"]]
            shown = [f"{n} {gaps[n].mean():+.3f} ({gaps[n].sem():.3f})" for n in gaps]
            print(f"  minus {peer}, on the same data (standard error): {', '.join(shown)}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

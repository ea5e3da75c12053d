"""The kernel on the standard model. Each exact case is sampled in another of numpyro's ways."""

import gc
import os
import pickle
import subprocess
import sys
import tracemalloc
from pathlib import Path

import arviz
import jax
import numpy as np
import pytest
from numpyro.infer import MCMC
from scipy import stats

from fkjax import InputError, Model
from fkjax.analyses.posterior import fit_of
from fkjax.numpyro import FreeKnotKernel, Terms
from fkjax.runtime.compiler import on_host
from tests import oracle
from tests.numpyro import cases

KEY = jax.random.key(0)


def exact_terms(case):
    settings, trial, _, _ = oracle.exact_case(case)
    return Terms(Model(**settings), trial, **cases.ROLES)


def disagreements(posterior, at, answers):
    sigma = {"sigma": (fit_of(posterior).draws.parameters["sigma"] / answers["sigma"], 1)}
    return cases.disagreements(cases.comparisons(posterior, at, answers) | sigma)


@pytest.fixture(scope="module")
def vectorized():
    terms = exact_terms("two-marker-bma")
    options = {"num_chains": 4, "thinning": 2, "chain_method": "vectorized", "progress_bar": False}
    mcmc = MCMC(FreeKnotKernel(), num_warmup=100, num_samples=8000, **options)
    mcmc.run(KEY, terms, extra_fields=["acceptance"])
    return mcmc, terms


def test_vectorized_thinned_chains_are_exact(vectorized):
    mcmc, terms = vectorized
    posterior = terms.posterior(mcmc)
    assert disagreements(posterior, *oracle.exact_case("two-marker-bma")[2:]) == []
    assert (
        len(np.unique(fit_of(posterior).draws.parameters["sigma"])) > 0.99 * 4 * 4000
    )  # no two chains are alike


@pytest.mark.slow
def test_sequential_chains_are_exact_and_show_progress(monkeypatch, capsys):
    for name in ("CI", "PYTEST_XDIST_WORKER"):  # either makes numpyro hide the bar
        monkeypatch.delenv(name, raising=False)
    terms = exact_terms("one-marker-fk")
    options = {"num_chains": 2, "chain_method": "sequential"}
    mcmc = MCMC(FreeKnotKernel(), num_warmup=100, num_samples=5000, **options)
    mcmc.run(KEY, terms)
    assert "exact terms" in capsys.readouterr().err
    assert disagreements(terms.posterior(mcmc), *oracle.exact_case("one-marker-fk")[2:]) == []


@pytest.mark.slow
def test_parallel_chains_are_exact(tmp_path):
    script = """
import pickle, sys, jax, numpyro
numpyro.set_host_device_count(2)
numpyro.enable_x64()
from fkjax import Model
from fkjax.numpyro import FreeKnotKernel, Terms
from tests.oracle import exact_case
settings, trial, _, _ = exact_case("cubic-binary-bma")
terms = Terms(Model(**settings), trial, outcome="y", treatment="trt")
mcmc = numpyro.infer.MCMC(FreeKnotKernel(), num_warmup=100, num_samples=6000, num_chains=2)
mcmc.run(jax.random.key(0), terms)
assert mcmc.chain_method == "parallel" and mcmc.progress_bar
with open(sys.argv[1], "wb") as file:
    pickle.dump((mcmc, terms), file)
"""
    hiding = ("CI", "PYTEST_XDIST_WORKER")
    environment = {name: value for name, value in os.environ.items() if name not in hiding}
    command = [sys.executable, "-c", script, tmp_path / "fit"]
    subprocess.run(command, check=True, env=environment, cwd=Path(__file__).parents[2])
    mcmc, terms = pickle.loads((tmp_path / "fit").read_bytes())
    assert disagreements(terms.posterior(mcmc), *oracle.exact_case("cubic-binary-bma")[2:]) == []


def test_thinning_loses_no_moves(vectorized):
    mcmc, terms = vectorized
    fields = mcmc.get_extra_fields(group_by_chain=True)
    proposed, accepted = (np.asarray(fields[name])[:, -1] for name in ("proposed", "accepted"))
    assert np.all((accepted > 0) & (accepted < proposed))
    np.testing.assert_allclose(fields["acceptance"][:, -1], accepted / proposed)
    assert np.asarray(fields["proposed"])[:, 0].sum(axis=-1).max() <= 2 * 4  # none from warm-up
    table = terms.posterior(mcmc).acceptance()
    assert tuple(table.index) == FreeKnotKernel.moves
    np.testing.assert_allclose(table["proposed"], proposed.sum(axis=0), atol=4 * 2 * 4)
    assert table["proposed"].sum() > 4 * 4000 * 4  # more than the kept sweeps could have made


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the R-hat of a constant indicator
def test_numpyro_and_arviz_summarise_the_run(vectorized, capsys):
    mcmc, terms = vectorized
    mcmc.print_summary()
    assert "fk_knots[3,2]" in capsys.readouterr().out
    converted, ours = arviz.from_numpyro(mcmc, log_likelihood=True), terms.posterior(mcmc)
    assert converted.posterior["fk_knots"].shape == (4, 4000, 4, 3)
    outcome, sigma = fit_of(ours).data.outcome, fit_of(ours).draws.parameters["sigma"][..., None]
    right = stats.norm.logpdf(outcome, ours.draws("fitted"), sigma)
    np.testing.assert_allclose(converted.log_likelihood["outcome"], right)


@pytest.mark.slow
def test_a_pickled_run_resumes_where_it_stopped(vectorized):
    mcmc, terms = pickle.loads(pickle.dumps(vectorized))
    before = mcmc.post_warmup_state = mcmc.last_state
    mcmc.run(before.rng_key, terms, extra_fields=["acceptance"])
    assert np.all(mcmc.last_state.steps == before.steps + 8000)
    first = np.asarray(mcmc.get_extra_fields(group_by_chain=True)["proposed"])[:, 0]
    assert np.all(first >= before.proposed)
    assert disagreements(terms.posterior(mcmc), *oracle.exact_case("two-marker-bma")[2:]) == []


@on_host
@jax.vmap
def fit_batch(key, data):
    mcmc = MCMC(FreeKnotKernel(), num_warmup=100, num_samples=8000, progress_bar=False)
    mcmc.run(key, cases.terms_of(data))
    return mcmc.get_samples(group_by_chain=True)


def stacked(trials):
    data = {name: np.array([trial[name] for trial in trials], float) for name in trials[0]}
    return jax.random.split(KEY, len(trials)), data


@pytest.mark.slow
def test_jit_and_vmap_fit_each_data_set_and_spoil_only_a_bad_one():
    trials = [cases.trial(seed=seed) for seed in range(3)]
    trials[2].loc[0, "trt"] = 2
    samples = jax.device_get(fit_batch(*stacked(trials)))
    fits = [{site: values[index] for site, values in samples.items()} for index in range(3)]
    for trial, fit in zip(trials[:2], fits, strict=False):
        answers = oracle.Oracle(cases.SETTINGS, trial).summary(cases.AT)
        assert disagreements(cases.terms_of(trial).posterior(fit), cases.AT, answers) == []
    with pytest.raises(InputError, match="some draws are NaN"):
        cases.terms_of(trials[0]).posterior(fits[2])
    with pytest.raises(InputError, match="other data"):
        cases.terms_of(trials[0]).posterior(fits[1])


@pytest.mark.slow
def test_fifty_fits_compile_once_and_hold_no_memory(compilations):
    @on_host
    def fit(key, terms):
        mcmc = MCMC(FreeKnotKernel(), num_warmup=20, num_samples=200, progress_bar=False)
        mcmc.run(key, terms)
        return mcmc.get_samples()

    def held(seeds):
        for seed in seeds:
            samples = fit(jax.random.key(seed), cases.terms_of(cases.trial(seed=seed)))
            means.add(float(np.mean(np.asarray(samples["fk_sigma"]))))
        gc.collect()
        sys._clear_type_cache()  # which keeps thousands of attribute names, and then no more
        return tracemalloc.get_traced_memory()[0], len(jax.live_arrays())

    means = set()
    held([0])
    compilations.clear()
    held(range(1, 40))
    tracemalloc.start()
    before, after = held([40]), held(range(41, 50))
    tracemalloc.stop()
    assert len(means) == 50
    assert compilations == []
    assert after[1] == before[1]
    assert after[0] - before[0] < fit(KEY, cases.terms_of(cases.trial()))["fk_coef"].nbytes

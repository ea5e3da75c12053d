import gc
import json
import tracemalloc

import jax
import numpy as np
import pandas as pd
import polars
import pytest

import fkjax
from fkjax import FkjaxWarning, InputError
from fkjax.analyses.posterior import fit_of
from fkjax.validation.exact import CASES
from tests.examples import TRIALS, Z, fit, slow, trial


@pytest.mark.parametrize(
    "case", [slow("one-marker-fk"), "two-marker-bma", slow("cubic-binary-bma")]
)
def test_the_command_gives_the_exact_posterior(command, case):
    exact, flags = json.loads((CASES / f"{case}.json").read_text()), []
    for name, value in exact["settings"].items():
        flag = "--" + {"splines": "spline", "binaries": "binary"}.get(name, name).replace("_", "-")
        flags += [part for each in np.atleast_1d(value) for part in (flag, each)]
    files = CASES / f"{case}.csv", "--at", CASES / f"{case}-at.csv"
    status, output, errors = command("fit", *files, *flags, "--draws", 10_000, "--json")
    assert (status, errors.split(";")[0]) == (0, "Treated is trt = 1")

    found, least = json.loads(output), 0.15 * 40_000  # the ESS that `fit` runs until
    effect, right = pd.DataFrame(found["effect"]), pd.DataFrame(exact["effect"])
    binomial = np.sqrt(right["prob_benefit"] * (1 - right["prob_benefit"]))
    for name, sd in (("mean", right["sd"]), ("sd", right["sd"]), ("prob_benefit", binomial)):
        assert (abs(effect[name] - right[name]) < Z * sd / np.sqrt(effect["ess"])).all(), name
    for term, share in exact["inclusion"].items():
        assert abs(found["inclusion"][term] - share) <= Z * np.sqrt(share * (1 - share) / least)
        knots = found["mean_knots"][term] - exact["mean_knots"][term]
        assert abs(knots) < Z * 1.5 / np.sqrt(least)  # no count's SD is above 1.5
    assert abs(found["sigma"] / exact["sigma"] - 1) < Z / np.sqrt(2 * found["n"] * least)
    assert (effect["r_hat"] < 1.01).all()


def test_units_and_origins_change_no_conclusion(data, posterior):
    moved = fit(data.assign(y=1e6 + 1e-3 * data["y"], x=1980 + data["x"] / 4))
    np.testing.assert_allclose(1e3 * moved.effect()["mean"], posterior.effect()["mean"], atol=1e-4)
    assert moved.inclusion().equals(posterior.inclusion())
    assert np.array_equal(moved.subspace().contains(), posterior.subspace().contains())


def test_lower_is_better_turns_only_what_counts_as_benefit(data, posterior):
    lower, higher = fit(data, lower_is_better=True).effect(), posterior.effect()
    assert lower["mean"].equals(higher["mean"])
    np.testing.assert_allclose(lower["prob_benefit"], 1 - higher["prob_benefit"], atol=1e-12)


def test_frames_of_any_kind_and_any_labels_give_one_answer(data, posterior):
    labelled = data.assign(
        arm=np.where(data["arm"], "drug", "placebo"), z=data["z"].astype("category")
    )
    for other in (fit(labelled, treated="drug"), fit(polars.DataFrame(data.to_dict("list")))):
        assert other.effect().equals(posterior.effect())
    with pytest.raises(InputError, match="Say which is treated"):
        fit(labelled)


def test_missing_rows_are_counted_by_column_and_labels_are_kept(data):
    holed = data.set_axis([f"P{i}" for i in range(len(data))]).copy()
    holed.loc[["P0", "P1"], "y"], holed.loc["P1", "x"] = np.nan, np.nan
    with pytest.warns(FkjaxWarning, match=r"1 row with missing values left out \(x: 1\)"):
        posterior = fit(holed)
    assert list(posterior.effect().index[:2]) == ["P0", "P2"]  # the first lacks only an outcome
    assert posterior.n == 299


@pytest.mark.slow
def test_fifty_fits_compile_once_and_hold_no_memory(posterior, compilations):
    def held(seeds):
        for seed in seeds:
            fit(trial(n=250 + seed, seed=seed), draws=500, knot_rate=1 + seed / 50).effect()
        gc.collect()
        return tracemalloc.get_traced_memory()[0], len(jax.live_arrays())

    held(range(44))
    tracemalloc.start()
    before, after = held([44]), held(range(45, 50))
    tracemalloc.stop()
    assert compilations == []
    assert after[1] == before[1]
    assert (
        after[0] - before[0] < fit_of(posterior).draws.coef.nbytes / 4
    )  # less than one fit's draws


def test_short_chains_are_warned_of(data):
    with pytest.warns(FkjaxWarning, match="have not converged"):
        fit(data, draws=20)


REAL = {
    "actg175": ("cd420", "treat", {}, "cd40 cd80 age wtkg preanti", "gender symptom"),
    "opt": ("V5.PD.avg", "Group", {"treated": "T"}, "BL.PD.avg BL..BOP Age BMI", "Black Use.Tob"),
    "nsw": ("re78", "treat", {}, "age educ re74 re75", "married"),
    "star": (
        "mathk",
        "stark",
        {"treated": "small", "control": "regular"},
        "birth experiencek",
        "gender lunchk",
    ),
}


@pytest.mark.skipif(not TRIALS.is_dir(), reason="the real trials are not part of the project")
@pytest.mark.filterwarnings("ignore::fkjax.FkjaxWarning")
@pytest.mark.parametrize("name", REAL)
@pytest.mark.slow
def test_real_trials_converge_and_agree_with_least_squares(name):
    outcome, treatment, arms, splines, binaries = REAL[name]
    model = {"splines": splines.split(), "binaries": binaries.split()}
    posterior = fkjax.fit(
        TRIALS / f"{name}.csv", outcome=outcome, treatment=treatment, **arms, **model
    )
    assert posterior.diagnostics()["r_hat"].max() <= 1.01

    data = fit_of(posterior).data
    design = np.column_stack([data.arm, np.ones(posterior.n), data.x - data.x.mean(axis=0)])
    coef, (squares,), *_ = np.linalg.lstsq(design, data.outcome)
    error = np.sqrt(squares / (posterior.n - len(coef)) * np.linalg.inv(design.T @ design)[0, 0])
    assert abs(posterior.average_effect()["mean"] - coef[0]) < error

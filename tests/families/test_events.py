"""Binary and censored outcomes in real data: reading them, and what is said of them."""

import json
from dataclasses import replace

import arviz as az
import jax
import numpy as np
import numpyro
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS, Gibbs
from scipy import special

import fkjax
from fkjax import FkjaxWarning, InputError
from fkjax.analyses.posterior import fit_of
from fkjax.data.reader import Request, checked_data
from fkjax.families.family import family_named
from fkjax.likelihoods.cox import partial_likelihood
from fkjax.likelihoods.surrogate import total_less_logs
from fkjax.model.patients import pad_rows, padded
from fkjax.monitoring.changes import changes_of
from fkjax.numpyro import FreeKnotKernel, Terms
from fkjax.report.fit import fit_report
from fkjax.tables.options import Selection
from fkjax.tables.patients import read_patients
from fkjax.tables.table import read_table
from tests.examples import ROLES, TRIALS, Z, fit

ENDS = "event", "censored"
TIMED = {"family": "survival", "event": "died"}


def timed(n=300, seed=0, late=False):
    rng = np.random.default_rng(seed)
    x, (z, arm) = rng.random(n), rng.integers(2, size=(2, n))
    time = 10 * rng.exponential(size=n) * np.exp(1.5 * arm * (x > 0.5))
    time = 10 * rng.weibull(np.where(arm, 0.5, 2)) if late else time
    return pd.DataFrame(
        {"x": x, "z": z, "arm": arm, "y": np.minimum(time, 20).round(), "died": 1 * (time < 20)}
    )


def read(data, family="survival", **events):
    request = Request(outcome="y", treatment="arm", family=family_named(family), **events)
    return checked_data(read_table(data), fkjax.Model(), request)


@pytest.mark.parametrize("stratified", [False, True])
def test_the_partial_likelihood_is_efrons(x64, stratified):
    data = timed(80)
    strata = data["z"].to_numpy() if stratified else None
    right = sm.PHReg(data["y"], data[["x", "arm"]], data["died"], strata=strata, ties="efron")
    patients = padded(read(data, event="died").patients._replace(stratum=strata))
    design, coef = pad_rows(data[["x", "arm"]].to_numpy(), 512), np.array([0.7, -0.4])

    @jax.jit
    def evaluate(patients):
        likelihood = partial_likelihood(patients)
        rows = jax.numpy.asarray(design)[likelihood.order]
        return likelihood.log_density(rows @ coef), likelihood.quadratic(rows.T, rows @ coef, 0)

    density, (information, slope) = evaluate(patients)
    assert density == pytest.approx(right.loglike(coef))
    np.testing.assert_allclose(slope, right.score(coef))
    np.testing.assert_allclose(information, -right.hessian(coef))


@pytest.mark.parametrize("n", [3, 500, 1023, 4104])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 1e-5)])
def test_factors_are_multiplied_without_underflow_before_their_log(x64, n, dtype, tolerance):
    rng = np.random.default_rng(n)
    terms = -rng.random((n, 3)).astype(dtype)
    # Powers of two have the smallest fractions.
    factors = np.c_[np.full(n, 2.0), np.full(n, 2.0**-100), 1 + rng.random(n)].astype(dtype)
    right = np.sum(terms - np.log(factors.astype(float)), axis=0)
    np.testing.assert_allclose(jax.jit(total_less_logs)(terms, factors), right, rtol=tolerance)


@pytest.mark.parametrize(
    ("recode", "events"),
    [
        (lambda d: d == 1, {"event": "died"}),
        (lambda d: d.map({0: "No", 1: "Yes"}), {"event": "died"}),
        (lambda d: d + 1, {"event": "died", "event_level": 2}),
        (lambda d: d.map({0: "alive", 1: "dead"}), {"event": "died", "event_level": "dead"}),
        (lambda d: 1.0 - d, {"censored": "died"}),
        (lambda d: d == 0, {"censored": "died"}),
        (lambda d: d.map({0: "Y", 1: "N"}), {"censored": "died"}),
        (lambda d: (1 - d) * (1 + d.index % 3), {"censored": "died"}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*(every other number|by its name)")
def test_each_coding_of_the_event_is_read_alike(recode, events):
    data = timed()
    assert (
        read(data.assign(died=recode(data["died"])), **events).complete.tolist()
        == (data["died"] == 1).tolist()
    )


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda d: d.assign(died=d["died"] + 1), {"event": "died"}, "Say which is the event"),
        (lambda d: d.assign(died=d.index % 3), {"event": "died"}, "has 3 values"),
        (lambda d: d.assign(died=d["died"] + 1), {"censored": "died"}, "no events"),
        (lambda d: d.assign(died=0), {"event": "died"}, "no events"),
        (lambda d: d.assign(y=d["y"] - 1), {"event": "died"}, "cannot be negative"),
        (lambda d: d.assign(y=5), {"event": "died"}, "every time in 'y' is 5"),
        (lambda d: d, {}, "needs one column that says how it ended"),
        (lambda d: d, {"event": "died", "censored": "z"}, "needs one column"),
        (lambda d: d, {"event": "y"}, "used twice"),
        (lambda d: d, {"family": "gaussian", "event": "died"}, "does not apply to the gaussian"),
        (lambda d: d, {"family": "binary"}, "should say whether the event happened"),
        (lambda d: d.assign(y=1), {"family": "binary"}, "no patients without the event"),
        (lambda d: d.assign(y=d["z"]), {"family": "binary", "event_level": 2}, "has no value 2"),
        (
            lambda d: d.assign(died=d["died"].map({0: "y", 1: "Y"})),
            {"event": "died"},
            "mean the same",
        ),
        (lambda d: d.assign(died=d["died"].map({1: "Y"})), {"event": "died"}, "--blank-as died=N"),
        (lambda d: d.assign(died=d["died"].map({0: 1})), {"censored": "died"}, "--blank-as died=0"),
        (lambda d: d.assign(y=d["z"].map({1: "Y"})), {"family": "binary"}, "--blank-as"),
        (lambda d: d, {"family": "cox"}, "unknown family"),
    ],
)
def test_refusals(spoil, options, message):
    with pytest.raises(InputError, match=message):
        read(spoil(timed()), **options)


def test_a_flag_of_y_or_blank_is_read_once_its_blank_has_a_meaning():
    data = timed()
    flagged = data.assign(died=data["died"].map({1: "Y"}))
    table = read_patients(flagged, Selection(blank_as={"died": "N"}))
    assert read(table, event="died").complete.tolist() == (data["died"] == 1).tolist()


@pytest.mark.parametrize(("name", "wrong", "right"), [("CNSR", *ENDS), ("died", *ENDS[::-1])])
def test_a_column_that_is_read_against_its_name_is_warned_of(name, wrong, right):
    data = timed().query("x > 0.5").assign(died=lambda d: d["z"], CNSR=lambda d: 1 - d["z"])
    with pytest.warns(FkjaxWarning, match=f"swapped: give it as {right}="):
        read(data, **{wrong: name})
    assert not any("swapped" in note.text for note in read(data, **{right: name}).notes)


@pytest.mark.filterwarnings("ignore::fkjax.FkjaxWarning")
def test_censored_patients_may_be_followed_further_but_not_altered():
    def look(data):
        return replace(read(data, event="died"), x=data[["x"]].to_numpy(), waiting=np.zeros((0, 1)))

    data = timed()
    cut = data["y"] > 10
    before = look(data.assign(y=data["y"].clip(upper=10), died=data["died"] * ~cut))
    assert changes_of(before, look(data)).changed == 0
    assert changes_of(before, look(data.assign(x=data["x"] + cut))).changed == cut.sum()


def test_hazards_that_cross_are_warned_of():
    with pytest.warns(FkjaxWarning, match="clearly not proportional: the arms' ratio falls"):
        read(timed(late=True), event="died")
    assert read(timed().query("x > 0.5"), event="died").notes == ()


def test_separation_gets_a_sound_answer():
    data = timed(60).assign(y=lambda d: d["arm"])
    with pytest.warns(FkjaxWarning, match="control arm has no events"):
        posterior = fkjax.fit(
            data, **ROLES, family="binary", lower_is_better=False, method="all-comers"
        )
    a, b = np.meshgrid(*[np.linspace(-10, 10, 801)] * 2)
    treated, centre = data["arm"].sum(), special.logit((data["y"].sum() + 0.5) / 61)
    prior = -((a - centre) ** 2) / 2 / 1.5**2 - b**2 / 2
    mass = special.softmax(
        prior + treated * special.log_expit(a + b) + (60 - treated) * special.log_expit(-a)
    )
    found, ess = posterior.average_effect(), posterior.diagnostics()["ess"].iloc[0]
    assert abs(found["mean"] - np.sum(mass * b)) < Z * found["sd"] / np.sqrt(ess)


def test_a_binary_posterior(tmp_path):
    data = timed().assign(y=lambda d: np.where(d["died"], "Relapse", "Well"))
    posterior = fit(data, family="binary", event_level="Relapse", lower_is_better=True)
    assert "The event is y = Relapse. Lower odds of the event are better." in posterior.summary()
    control, treated = data.groupby("arm")["died"].sum()
    assert f"with {treated + control} events ({treated} and {control})." in posterior.summary()
    risks = [posterior.draws("fitted", data.assign(arm=arm)) for arm in (1, 0)]
    assert posterior.risk_difference()["mean"] == pytest.approx(np.mean(risks[0] - risks[1]))
    raw = data.groupby("arm")["died"].mean().diff()[1]
    assert abs(posterior.risk_difference()["mean"] - raw) < posterior.risk_difference()["sd"]
    assert posterior.draws("predictive").mean() == pytest.approx(data["died"].mean(), abs=0.01)
    pointwise = posterior.to_arviz()["log_likelihood"]["outcome"].to_numpy()
    fitted = posterior.draws("fitted")
    np.testing.assert_allclose(np.exp(pointwise), np.where(data["died"], fitted, 1 - fitted))
    assert az.loo(posterior.to_arviz()) is not None
    posterior.save(tmp_path)
    assert fkjax.load(tmp_path).to_dict() == posterior.to_dict()
    (a, b), (c, d) = pd.crosstab(data["arm"], data["died"]).to_numpy()
    page = fit_report(posterior, "", {"traces": Figure()}, None)
    assert "Each figure is the odds ratio" in page
    assert f"<td>{a * d / (b * c):.2f} (" in page


@pytest.mark.slow
def test_the_survival_command(command, tmp_path):
    data = timed()
    data.assign(CNSR=1 - data["died"]).to_csv(tmp_path / "data.csv", index=False)
    flags = "--family", "survival", "--outcome", "y", "--censored", "CNSR", "--treatment", "arm"
    flags += ("--lower-is-better",)
    model = "--spline", "x", "--binary", "z", "--candidate-knots", 3
    status, output, errors = command("fit", "data.csv", *flags, *model, "--json", "--out", "fit")
    assert (status, "The event is CNSR = 0. Lower hazards are better." in errors) == (0, True)
    found, posterior = json.loads(output), fkjax.load("fit")
    assert (found["events"], posterior.to_dict()) == (data["died"].sum(), found)
    assert found["average_effect"]["mean"] < 0 < 0.99 < found["average_effect"]["prob_benefit"]
    assert found["p_value"] < 0.01
    assert "log_likelihood" not in posterior.to_arviz()
    screened = fkjax.screen(posterior, {"x": [0.1, 0.9], "z": [0, 0]})
    assert screened["eligible"].tolist() == [False, True]
    np.testing.assert_allclose(screened["hazard_ratio"], np.exp(screened["effect"]))
    assert fkjax.plots.effect(posterior, "x").axes[0].get_yscale() == "log"

    inside = data[posterior.subspace().contains()].query("arm == 0")
    right, ax = (
        sm.SurvfuncRight(inside["y"], inside["died"]),
        fkjax.plots.kaplan_meier(posterior).axes[0],
    )
    times, shares = ax.lines[0].get_data()
    np.testing.assert_allclose(shares[1:][np.isin(times[1:], right.surv_times)], right.surv_prob)
    assert ax.texts[1].get_text() == str(len(inside))
    assert (tmp_path / "fit" / "kaplan-meier.png").exists()

    ratio = np.exp(sm.PHReg(data["y"], data[["arm"]], data["died"], ties="efron").fit().params[0])
    page = (tmp_path / "fit" / "report.html").read_text("utf-8")
    assert "Each figure is the hazard ratio" in page
    assert f"<td>{ratio:.2f} (" in page
    ratios, means = (ax.lines[0].get_xdata() for ax in fkjax.plots.forest(posterior).axes)
    assert ratios[0] == pytest.approx(ratio)
    np.testing.assert_allclose(means, posterior.forest()["rmst"])


@pytest.mark.slow
def test_a_frailty_by_centre_matches_nuts_on_a_plain_model(x64):
    rng, n = np.random.default_rng(1), 150
    centre, (z, arm) = rng.integers(5, size=n), rng.integers(2, size=(2, n))
    time = rng.exponential(size=n) / np.exp(np.linspace(-1, 1, 5)[centre] + 0.5 * z - arm * z)
    data = pd.DataFrame({"z": z, "arm": arm, "y": time, "died": rng.random(n) < 0.8})
    terms = Terms(fkjax.Model(method="fk", binaries=["z"], coef_variance=1), data, **ROLES | TIMED)

    def frailty():
        spread = numpyro.sample("spread", dist.HalfNormal(1))
        return spread * numpyro.sample("scores", dist.Normal(np.zeros(5)))[centre]

    def composed(terms):
        numpyro.factor("cox", terms.log_likelihood(terms.sample() + frailty()))

    def plain():
        coef = numpyro.sample("coef", dist.Normal(np.zeros(3)))
        predictor = np.column_stack([arm, z, arm * z]) @ coef + frailty()
        at_risk = jax.nn.logsumexp(predictor + np.where(time >= time[:, None], 0, -np.inf), axis=1)
        numpyro.factor("cox", data["died"].to_numpy() @ (predictor - at_risk))

    def run(kernel, *arguments):
        mcmc = MCMC(kernel, num_warmup=300, num_samples=4000, progress_bar=False)
        mcmc.run(jax.random.key(0), *arguments)
        return mcmc.get_samples()

    ours = run(Gibbs([(FreeKnotKernel(composed), terms.sites), (NUTS(composed), None)]), terms)
    theirs = run(NUTS(plain))
    means = [
        np.column_stack([c, s["spread"]]).reshape(20, -1, 4).mean(axis=1)
        for c, s in ((ours["fk_coef"][:, 1:], ours), (theirs["coef"], theirs))
    ]
    error = np.sqrt(sum(each.var(axis=0, ddof=1) / 20 for each in means))
    assert np.all(abs(means[0].mean(axis=0) - means[1].mean(axis=0)) < Z * error)
    assert np.all(error < 0.03)


HARM = {"family": "binary", "lower_is_better": True}
REAL = {
    "indo": (HARM | {"outcome": "pancreatitis"}, "age risk", ""),
    "ist": (HARM | {"outcome": "dead_or_dependent"}, "age sbp delay", ""),
    "colon": ({"family": "survival", "outcome": "time", "event": "event"}, "age nodes", ""),
    "prostate": (
        {"family": "survival", "outcome": "time", "event": "event"},
        "age weight",
        "bm hx",
    ),
}
needs_trials = pytest.mark.skipif(
    not TRIALS.is_dir(), reason="the real trials are not part of the project"
)


@needs_trials
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*missing values")
@pytest.mark.parametrize("name", REAL)
def test_real_trials_converge_and_agree_with_the_classical_fit(name):
    roles, splines, binaries = REAL[name]
    model = {"splines": splines.split(), "binaries": binaries.split()}
    found = fit_of(fkjax.fit(TRIALS / f"{name}.csv", treatment="arm", **roles, **model))
    assert found.convergence.problem is None
    data, design = found.data, np.column_stack([found.data.arm, found.data.x])
    if data.coding.family.record is None:
        design = sm.add_constant(design, prepend=False)
        right = sm.Logit(data.y, design, missing="drop").fit(disp=0)
    else:
        right = sm.PHReg(data.y, design, data.complete, ties="efron").fit()
    assert abs(found.average_effect.mean() - right.params[0]) < right.bse[0]


@needs_trials
@pytest.mark.slow
def test_the_younger_prostate_patients_benefit_and_the_oldest_do_not():
    posterior = fkjax.fit(
        TRIALS / "prostate.csv", treatment="arm", splines=["age"], **REAL["prostate"][0]
    )
    assert posterior.subspace().contains({"age": [55, 65, 78, 85]}).tolist() == [
        True,
        True,
        False,
        False,
    ]

"""Counts and ordered levels: read, compared, simulated, and taken through real looks.

`fkjax validate` holds their posteriors against exact ones.
"""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpyro import distributions as dist
from scipy import special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import fkjax
from fkjax.analyses.posterior import fit_of
from fkjax.contrasts import textbook
from fkjax.data.reader import Request, checked_data
from fkjax.families.family import COUNT, ordinal
from fkjax.likelihoods.distributions import ProportionalOdds, quickened
from fkjax.study.world import World
from fkjax.validation.exact import case
from tests.engine import outcomes
from tests.examples import Z, binomial_error, simulate

pytestmark = pytest.mark.filterwarnings("ignore::fkjax.FkjaxWarning")

COUNTS, LEVELS = (case(f"{name}-bma") for name in ("count", "ordinal"))
LABELS = ["None", "Mild", "Some", "Marked", "Worst"]
NAMED = LEVELS.data.assign(y=np.array(LABELS)[LEVELS.data["y"]])


def read(data, family=None, **roles):
    request = Request(outcome="y", treatment="t", family=family or ordinal(), **roles)
    model = fkjax.Model(splines=["x"], candidate_knots=2)
    return checked_data(request.table_of(data, request.names(model)), model, request)


@pytest.mark.parametrize("most", [20, 500])
def test_the_quick_negative_binomial_is_scipys(x64, most):
    y, mean = np.arange(most), np.linspace(0.1, most, most)

    def logs(size):
        return quickened(dist.NegativeBinomial2(mean, size)).log_prob(y)

    def right(size):
        return stats.nbinom.logpmf(y, size, size / (size + mean))

    found, slope = jax.jvp(logs, (1.7,), (1.0,))
    np.testing.assert_allclose(found, right(1.7), rtol=1e-10)
    np.testing.assert_allclose(slope, (right(1.7001) - right(1.6999)) / 2e-4, atol=1e-7)


def test_proportional_odds_are_the_ordered_logits(x64):
    shares, predictor, y = np.array([0.2, 0.5, 0.3]), np.linspace(-6, 6, 9), np.arange(9) % 3
    right = dist.OrderedLogistic(predictor, special.logit([0.2, 0.7]))
    ours = ProportionalOdds(predictor, shares)
    np.testing.assert_allclose(ours.log_prob(y), right.log_prob(y))
    np.testing.assert_allclose(ours.total(y, y > 0), right.log_prob(y)[y > 0].sum())
    drawn = np.mean(ours.sample(jax.random.key(0), (4000,)) == y, axis=0)
    np.testing.assert_allclose(drawn, np.exp(right.log_prob(y)), atol=Z * binomial_error(0.5, 4000))


def test_the_plain_estimates_are_statsmodels():
    data = COUNTS.data
    found = textbook.log_rate_ratio(read(data, COUNT, exposure="years").patients, 0.95)
    model = sm.Poisson(data["y"], sm.add_constant(data["t"]), exposure=data["years"])
    right = model.fit(disp=0, cov_type="HC0")
    assert found["plain"] == pytest.approx(right.params["t"])
    assert (found["plain"] - found["plain_lower"]) / 1.96 == pytest.approx(right.bse["t"], rel=0.01)

    found = textbook.common_log_odds_ratio(read(LEVELS.data).patients, 5, 0.95)
    right = OrderedModel(LEVELS.data["y"], LEVELS.data[["t"]], distr="logit").fit(
        method="bfgs", disp=0
    )
    assert found["plain"] == pytest.approx(right.params["t"], abs=0.1 * right.bse["t"])
    assert (found["plain"] - found["plain_lower"]) / 1.96 == pytest.approx(right.bse["t"], rel=0.05)


def test_levels_are_read_in_each_form(tmp_path):
    NAMED.assign(y=NAMED["y"].str.upper().where(NAMED.index % 2 == 0, NAMED["y"])).to_csv(
        path := tmp_path / "trial.csv", index=False
    )
    factor = NAMED.assign(y=pd.Categorical(NAMED["y"], LABELS, ordered=True))
    for found in (read(path, outcome_levels=LABELS), read(factor), read(LEVELS.data)):
        np.testing.assert_array_equal(found.outcome, [LEVELS.data["y"]] * 2)
    tens = read(LEVELS.data.assign(y=10 * LEVELS.data["y"] ** 2))
    np.testing.assert_array_equal(tens.outcome, [10 * LEVELS.data["y"] ** 2, LEVELS.data["y"]])


@pytest.mark.parametrize(
    ("data", "options", "remedy"),
    [
        (NAMED, {}, "List them in order"),
        (NAMED, {"outcome_levels": LABELS[:-1]}, "'Worst' is not one of the levels"),
        (NAMED.replace("None", np.nan), {"outcome_levels": LABELS}, "pandas.read_csv"),
        (NAMED, {"outcome_levels": [*LABELS, "none"]}, "given twice"),
        (LEVELS.data.assign(y=np.arange(180)), {}, "gaussian family"),
        (LEVELS.data, {"utilities": [0, 1]}, "2 utilities for 5 levels"),
        (LEVELS.data, {"utilities": [0, 2, 1, 3, 4]}, "rise with the levels"),
        (LEVELS.data, {"utilities": [4, 3, 2, 1, 0]}, "--lower-is-better"),
        (LEVELS.data, {"exposure": "x"}, "does not apply to the ordinal"),
        (LEVELS.data, {"lower_is_better": None}, "which direction"),
        (LEVELS.data, {"family": "gaussian", "outcome_levels": LABELS}, "--level does not apply"),
        (COUNTS.data.replace({"y": {1: 0.5}}), {"family": "count"}, "whole number"),
        (COUNTS.data.replace({"y": {1: -9}}), {"family": "count"}, "--missing-code"),
        (COUNTS.data.assign(years=np.log(COUNTS.data["years"])), COUNTS.roles, "not its log"),
    ],
)
def test_bad_input_is_refused(data, options, remedy):
    with pytest.raises(fkjax.InputError, match=remedy):
        fkjax.fit(data, **LEVELS.roles | options)


def test_unequal_follow_up_needs_its_exposure():
    rng, arm = np.random.default_rng(0), COUNTS.data["t"]
    data = COUNTS.data.assign(years=(years := rng.uniform(0.5, 1, 180) - 0.4 * arm))
    data["y"] = rng.poisson(4 * years)
    assert "--exposure years" in read(data, COUNT).doubts[0]
    assert read(data, COUNT, exposure="years").doubts == []


def test_simulated_outcomes_have_the_stated_distributions():
    def example(outcome):
        patients = World(outcomes.reference(outcome, "0.5", 100)).example("works")
        return (patients.take(patients.arm == arm).outcome for arm in (0, 1))

    for (count, exposure), rate in zip(
        example(outcomes.COUNTS), 1.4 * np.exp([0, 0.5]), strict=True
    ):
        law = stats.nbinom(2, 1 / (1 + 0.5 * rate * exposure))
        shares = law.cdf(count) - np.random.default_rng(1).random(len(count)) * law.pmf(count)
        assert stats.kstest(shares, "uniform").pvalue > 1e-4
    cuts = special.logit(np.cumsum(outcomes.SHARES)[:-1])
    for (_, level), effect in zip(example(outcomes.LEVELS), (0, 0.5), strict=True):
        shares = np.diff([0, *special.expit(cuts - effect), 1])
        assert stats.chisquare(np.bincount(level.astype(int)), shares * len(level)).pvalue > 1e-4


def test_adherence_dilutes_the_truth_on_the_claims_scale():
    def truth(outcome, adherence):
        world = World(outcomes.reference(outcome | {"adherence": adherence}, "-0.7", 100))
        return world.mean_benefits("works", "plain").item()

    assert truth(outcomes.COUNTS, 0.6) == pytest.approx(-np.log(0.4 + 0.6 * np.exp(-0.7)))
    assert truth(outcomes.LEVELS, 0.6) == pytest.approx(0.6 * truth(outcomes.LEVELS, 1))


@pytest.mark.slow
def test_a_mean_score_is_tested_as_any_mean_and_utilities_turn_it(tmp_path):
    utilities = np.array([1, 0.8, 0.5, 0, 0])
    data = LEVELS.data.assign(y=np.maximum(LEVELS.data["y"] - LEVELS.data["t"], 0))
    options = {"model": LEVELS.model.replace(coef_variance=None), "subgroups": ["x > 0.5"]}
    roles = LEVELS.roles | {"lower_is_better": True, "outcome_levels": range(5)}
    posterior = fkjax.fit(data, **roles | options, utilities=utilities)
    roles = LEVELS.roles | {"family": "gaussian"}
    means = fkjax.fit(data.assign(y=utilities[data["y"]]), **roles | options)
    assert posterior.mean_p_value == pytest.approx(means.mean_p_value)
    assert posterior.to_dict()["claim_bound"] == pytest.approx(means.to_dict()["claim_bound"])
    assert posterior.to_dict()["claim_estimate"] == pytest.approx(
        means.to_dict()["claim_estimate"], rel=0.1
    )
    assert "raising the mean utility of y" in posterior.summary()
    assert "common odds ratio of a higher level is 0." in posterior.summary()
    assert set(np.unique(posterior.draws("predictive"))) == set(utilities)
    assert fkjax.plots.shift(posterior).axes
    posterior.save(tmp_path)
    assert fkjax.load(tmp_path).summary() == posterior.summary()


@pytest.mark.slow
@pytest.mark.parametrize("known", [COUNTS, LEVELS], ids=["count", "ordinal"])
def test_those_who_stay_stand_for_those_who_leave(known, tmp_path):
    """There is no effect, but the treated leave after a bad visit, which foretells the outcome."""
    rng, n = np.random.default_rng(0), 2000
    arm, state = np.arange(n) % 2, rng.normal(size=n)
    y = np.digitize(state + 0.5 * rng.normal(size=n), [-1, 0, 0.7, 1.5]).astype(float)
    leaves = rng.random(n) < special.expit(-2 + arm * (0.5 + 1.5 * state))
    data = pd.DataFrame({"x": rng.random(n), "t": arm, "early": state, "years": 1.0})
    data["y"] = np.where(leaves, np.nan, y)
    options = known.roles | {"model": known.model, "lower_is_better": True}
    whole, completers = (fkjax.fit(x, **options) for x in (data.assign(y=y), data.dropna()))
    posterior = fkjax.fit(data, **options, earlier="early")
    right, found = whole.average_effect(), posterior.average_effect()
    assert completers.average_effect()["mean"] < right["mean"] - 4 * right["sd"]
    assert found["mean"] == pytest.approx(right["mean"], abs=1.5 * right["sd"])
    assert completers.mean_p_value < 1e-4 < 0.025 < posterior.mean_p_value

    better = data.assign(y=np.maximum(data["y"] - arm, 0))
    claimed = fkjax.fit(better, **options, earlier="early", subgroups=["x > 0.5"])
    shifts, bounds = np.transpose(fit_of(claimed).claim.tipping)
    assert np.interp(claimed.to_dict()["tipping_point"], shifts, bounds) == pytest.approx(
        0, abs=1e-4
    )
    claimed.save(tmp_path)
    assert fkjax.load(tmp_path).to_dict() == claimed.to_dict()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["counts, as the treated leave early", "utilities, as the treated who do badly leave"]
)
def test_real_looks_repeat_the_simulated_ones(name, tmp_path):
    outcome, design = outcomes.NULLS[name]
    design = design | {"accrual_rate": 20, "outcome_delay": 1, "futility_power": 0.001}
    study = outcomes.enriching(outcome, design, method="all-comers").replace(
        scenarios={"works": {"effect": "-0.4"}}
    )
    run = simulate(study, trials=16, out=tmp_path / "run")
    number = run.trials.query("looks == 2")["trial"].iloc[0]
    trial, previous = fkjax.replay(run, scenario="works", method="fk", trial=number), None
    for look in (1, 2):
        trial.data(look).to_csv(path := tmp_path / f"{look}.csv", index=False)
        options = {"look": look, "previous": previous, "out": tmp_path / str(look)}
        decision = fkjax.interim(study, path, method="fk", **options).decision
        previous = options["out"]
        assert (decision.action, decision.z) == (
            trial.looks["action"][look],
            pytest.approx(trial.looks["z"][look]),
        )
        if look == 1:
            simulated = trial.looks["predictive_power"][1]
            assert decision.predictive_power == pytest.approx(simulated, abs=0.1)

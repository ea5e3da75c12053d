"""A new family is its four parts and a reader: this one needs no change to the source.

Its outcome has two columns, a count and the time in which it came about.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from jax.scipy.special import gammaln

import fkjax
from fkjax.clocks.outcomes import Clock
from fkjax.contrasts.differences import MeanDifference
from fkjax.data.outcomes import READERS
from fkjax.data.outcomes.base import Reader
from fkjax.families.family import FAMILIES, Family
from fkjax.families.generators import Generator
from fkjax.likelihoods.base import Likelihood
from fkjax.wording.families import WORDINGS, Wording
from tests.examples import CERTIFIED, Z, binomial_error, simulate

pytestmark = pytest.mark.filterwarnings("ignore::fkjax.FkjaxWarning")


class Counts(NamedTuple):
    count: Any
    exposure: Any


def draw(key, patients, timing):
    exposure = 0.5 + patients.dropout_draw
    rate = jnp.exp(patients.baseline + patients.effect)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, np.arange(len(rate)))
    return Counts(jax.vmap(jax.random.poisson)(keys, rate * exposure) * 1.0, exposure)


class Poisson(Likelihood):
    def log_density(self, predictor, parameters, outcome):
        count, log_mean = outcome.count, predictor + jnp.log(outcome.exposure)
        return count * log_mean - jnp.exp(log_mean) - gammaln(count + 1)


def rates(patients):
    count, exposure = patients.outcome
    return patients._replace(outcome=count / (exposure + ~patients.used))


class RateDifference(MeanDifference):
    is_effect = False

    def of_stage(self, members, now, before, sign, covariates):
        return super().of_stage(members, rates(now), before, sign, covariates)

    def scores(self, members, patients, covariates):
        return super().scores(members, rates(patients), covariates)

    def textbook(self, patients, level, horizon):
        return super().textbook(rates(patients), level, horizon)

    def true_value(self, baseline, effect):
        return np.exp(baseline + effect) - np.exp(baseline)


class RateWords(Wording):
    def outcome_rows(self, outcome):
        return {"Events in a year": f"{outcome.count.sum() / outcome.exposure.sum():.2f}"}


@pytest.fixture(scope="module")
def run():
    family = Family("toy", Generator(draw), Clock(), Poisson(), RateDifference(), Counts)
    with pytest.MonkeyPatch.context() as patch:
        for registry, member in ((FAMILIES, family), (READERS, Reader), (WORDINGS, RateWords)):
            patch.setitem(registry, "toy", member)
        study = CERTIFIED.replace(
            outcome={"family": "toy", "baseline": "x", "lower_is_better": False},
            design=CERTIFIED.design.replace(looks=[150, 300], futility=1),
            scenarios={"null": {"effect": "0"}, "works": {"effect": "0.5"}},
            methods={"cutoff": {"cutoffs": {"x": 0.7}}},
        )
        yield simulate(study, trials=256)


def test_it_is_simulated(run):
    null, works = run.summary["power"]
    assert null < 0.05 + Z * binomial_error(0.05, 256)
    assert works > 0.95  # by normal theory, z is near 5


def test_it_is_fitted_saved_and_loaded(run, tmp_path):
    data = fkjax.replay(run, scenario="works", method="cutoff", trial=0).data()
    roles = {"outcome": "y", "treatment": "arm", "treated": "drug", "family": "toy"}
    posterior = fkjax.fit(data, **roles, method="all-comers", certify=True)
    design = sm.add_constant(1.0 * (data["arm"] == "drug"))
    right = sm.Poisson(data["y"], design, exposure=data["exposure"]).fit(disp=0)
    found, error = posterior.average_effect(), right.bse["arm"]
    assert found["mean"] == pytest.approx(right.params["arm"], abs=0.15 * error)
    assert found["sd"] == pytest.approx(error, rel=0.1)
    posterior.save(tmp_path)
    assert fkjax.load(tmp_path).summary() == posterior.summary()


def test_real_looks_repeat_the_simulated_ones(run, tmp_path):
    trials = run.trials.query("scenario == 'null' and looks == 2 and enriched == 0")
    trial = fkjax.replay(run, scenario="null", method="cutoff", trial=trials["trial"].iloc[0])
    previous = None
    for look in (1, 2):
        options = {"look": look, "previous": previous, "out": tmp_path / str(look)}
        decision = fkjax.interim(run.study, trial.data(look), method="cutoff", **options).decision
        previous = options["out"]
        assert decision.action == trial.looks["action"][look]
    assert "Events in a year" in (previous / "report.html").read_text("utf-8")
    assert fkjax.load(previous).decision == decision

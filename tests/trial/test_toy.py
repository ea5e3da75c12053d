"""A new test of efficacy is a class and its words: this one needs no change to the source."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr
from scipy import stats

import fkjax
from fkjax.trial.efficacy import base
from fkjax.trial.efficacy.members import TESTS
from fkjax.trial.efficacy.sequential import SequentialTest, combine
from fkjax.wording.efficacy import WORDS, Words
from tests.examples import STUDY, Z, binomial_error, simulate

pytestmark = pytest.mark.filterwarnings("ignore::fkjax.FkjaxWarning")


class KnownNoise(SequentialTest):
    """The z test of each stage's new patients, for an SD of 1. It also keeps count of them."""

    name = "toy"

    def opening(self, family):
        return base.Tested(z=0.0, carried=np.zeros(2))

    @staticmethod
    def step(plan, data):
        now, past = data.patients.now, data.past
        arms = jnp.array([now.arm == 0, now.arm == 1]) & now.used & ~data.patients.before.used
        sizes = jnp.sum(arms, axis=1)
        means = jnp.sum(jnp.where(arms, now.outcome, 0), axis=1) / sizes
        p = ndtr(-plan.analyst.sign * (means[1] - means[0]) / jnp.sqrt(jnp.sum(1 / sizes)))
        return base.Tested(p, combine(plan.rules, past.z, p), carried=past.carried + sizes)


class ToyWords(Words):
    def meaning(self):
        return {"A rejection means": "The toy is content."}


@pytest.fixture
def study(monkeypatch):
    monkeypatch.setitem(TESTS, "toy", KnownNoise)
    monkeypatch.setitem(WORDS, "toy", ToyWords)
    design = {"looks": [100, 200], "spending": "pocock", "futility": 1, "enrichment": False}
    return STUDY.vary("cutoff", test="toy", **design)


def test_it_has_its_textbook_power_in_simulated_trials(study):
    row = simulate(study, methods="cutoff", scenarios="flat", trials=1024).summary.iloc[0]
    law = stats.multivariate_normal(0.15 * np.sqrt([100, 200]), [[1, 0.5**0.5], [0.5**0.5, 1]])
    power = 1 - law.cdf([1.866, 1.885])  # Lan and DeMets's Pocock boundaries at 0.05
    assert abs(row["power"] - power) < Z * binomial_error(power, 1024)


def test_real_looks_repeat_the_simulated_ones_and_keep_its_state(study, tmp_path):
    run = simulate(study, methods="cutoff", scenarios="null", trials=8)
    number = run.trials.query("looks == 2")["trial"].iloc[0]
    trial, previous = fkjax.replay(run, scenario="null", method="cutoff", trial=number), None
    for look in (1, 2):
        options = {"look": look, "previous": previous, "out": tmp_path / str(look)}
        decision = fkjax.interim(study, trial.data(look), method="cutoff", **options).decision
        previous = options["out"]
        assert decision.z == pytest.approx(trial.looks["z"][look])
    assert "The toy is content." in (previous / "report.html").read_text("utf-8")
    counts = trial.data(2)["arm"].value_counts()[["placebo", "drug"]]
    assert fkjax.load(previous)._look.state.tested[-1].carried.tolist() == counts.tolist()

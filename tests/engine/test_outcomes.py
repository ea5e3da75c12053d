"""The level and the power of trials with counts, ordered levels or a user's own functions."""

from dataclasses import replace
from unittest import mock

import pytest

from fkjax.contrasts.rates import RateRatio
from fkjax.families.family import COUNT, FAMILIES
from tests.engine import menus, outcomes
from tests.examples import Z, binomial_error

pytestmark = pytest.mark.slow

LEVEL, TRIALS = 0.1, 1536  # a higher level shows a fault in fewer trials
MOST = LEVEL + Z * binomial_error(LEVEL, TRIALS)
EARLY = "counts, as the treated leave early"


def errors(study, trials=TRIALS):
    found = menus.greedy(study.vary("fk", type1=LEVEL), "null", "fk", trials)
    assert found["enriched"].mean() > 0.2
    return found["certifies"].mean()


@pytest.mark.parametrize("name", [EARLY, "utilities, as the treated who do badly leave"])
def test_the_level_holds(name):
    assert errors(outcomes.enriching(*outcomes.NULLS[name])) <= MOST


class Poisson(RateRatio):
    """Wrong: its variance is that of counts with no dispersion."""

    def of_stage(self, members, now, before, sign, covariates):
        stage = super().of_stage(members, now, before, sign, covariates)
        events = members @ (now.outcome.count * now.used * ~before.used)
        return stage.at[:, 1].set((stage[:, 1] > 0) * events**0.5 / 2)


def test_it_does_under_a_wrong_likelihood_and_would_not_if_the_test_trusted_that():
    assert errors(outcomes.misspecified()) <= MOST
    with mock.patch.dict(FAMILIES, count=replace(COUNT, contrast=Poisson())):
        assert errors(outcomes.misspecified(), 256) > LEVEL + Z * binomial_error(LEVEL, 256)


@pytest.mark.parametrize("reference", outcomes.REFERENCES[::2], ids=["count", "ordinal"])
def test_a_reference_design_has_its_power(reference):
    *design, power = reference
    found = menus.plain(outcomes.reference(*design), "works", "plain", 2048)["certifies"].mean()
    assert found == pytest.approx(power, abs=Z * binomial_error(power, 2048))

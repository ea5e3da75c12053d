"""The subgroups test in ordinary trials: a case for each way in which a plainer statistic fails.

`benchmarks/stages.py` has the long version.
"""

import pytest

from tests.engine import bare
from tests.engine.bare import NULLS, POWERS, Setting
from tests.examples import Z, binomial_error

pytestmark = pytest.mark.slow

# Each has a level, and so many trials, as would show the fault.
CAUSES = {
    "blocks within small strata": (NULLS["blocks within 60 sites of 10"], 1000),
    "allocations that differ": (NULLS["strata at 1:1 and 2:1"], 1000),
    "losses by arm": (NULLS["missing by arm and a covariate"]._replace(w=3, lost=(0.25, 0)), 1000),
    "risks near 0 and 1": (NULLS["responses of 5% and 80%"], 500),
    "skew in small subgroups": (NULLS["exponential noise, SDs of 1 and 2"], 2000),
    "overlaps": (NULLS["an SD that varies with the marker"]._replace(level=0.2), 4000),
    "censoring by arm": (Setting("survival", 500, x=1.2, lost=(0, 0.25)), 1000),
}
# With the power of the best test that is known for it.
WASTES = {
    "80% of it": 0.72,
    "a hazard ratio of 0.72, with prognosis": 0.78,
    "the same ratio, seen at visits": 0.76,
}


@pytest.mark.parametrize("cause", CAUSES)
def test_the_level_holds(cause):
    setting, trials = CAUSES[cause]
    error = bare.run(setting, trials)[0].mean()
    assert 0 < error < setting.level + Z * binomial_error(setting.level, trials)


@pytest.mark.parametrize("family", ["gaussian", "survival"])
def test_a_trial_that_is_as_planned_keeps_its_boundaries(family):
    assert bare.raised(Setting(family, 400, x=0.7, fanning=-0.5), 10).item() <= 0.2


@pytest.mark.parametrize("name", WASTES)
def test_prognosis_and_ties_cost_no_power(name):
    assert bare.run(POWERS[name], 2000)[1].mean() > WASTES[name] - Z * binomial_error(0.75, 2000)

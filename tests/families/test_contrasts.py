"""A stage's comparison of the arms, against textbook tests and plain refits."""

import jax
import numpy as np
import pytest
from scipy import stats
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.stats.proportion import confint_proportions_2indep

from fkjax.contrasts import prognosis
from fkjax.contrasts.differences import MeanDifference, RiskDifference
from fkjax.contrasts.log_rank import LogRank
from fkjax.contrasts.strata import Cells
from fkjax.model.patients import Patients, Times

pytestmark = pytest.mark.usefixtures("x64")


def patients(outcome, arm, used=True, event=None, stratum=None):
    used = np.broadcast_to(used, len(arm))
    outcome = 1.0 * outcome if event is None else Times(outcome, event)
    return Patients(np.zeros((len(arm), 0)), 1.0 * arm, outcome, used, stratum)


def compared(contrast, inside, now, boundary, before=None, sign=1.0, covariates=None, margin=0.0):
    """The z and the bound of one subgroup, after one stage."""
    known = np.zeros((0, len(inside))) if covariates is None else covariates
    stage = jax.jit(contrast.of_stage)(inside[None], now, before or now.unseen, sign, known)
    found = jax.jit(contrast.combine)(stage[None], np.ones(1), np.array([boundary]), margin)
    return [float(each[0]) for each in found]


def test_a_stage_of_means_has_welchs_bound_for_its_new_patients():
    rng = np.random.default_rng(0)
    arm, new, inside = rng.random((3, 2000)) < [[0.3], [0.5], [0.5]]
    y = rng.normal(2 * arm, 1 + 2 * arm)
    given = patients(y, arm), stats.norm.isf(0.005), patients(y, arm, ~new)
    right = stats.ttest_ind(y[new & inside & arm], y[new & inside & ~arm], equal_var=False)
    z, bound = compared(MeanDifference(), inside, *given)
    assert z == pytest.approx(right.statistic, rel=0.03)  # less the allowance for small samples
    assert bound == pytest.approx(right.confidence_interval(0.99).low, rel=0.01)
    assert np.isnan(compared(MeanDifference(), np.arange(2000) < 6, *given)[1] * 0)


def test_a_residual_is_what_the_others_fit_leaves():
    rng = np.random.default_rng(0)
    arm, x = rng.random(60) < 0.5, rng.normal(size=(3, 60))
    y = x[0] + 3 * arm + rng.normal(size=60)
    now = patients(y, arm)
    found = np.array(prognosis.residuals(x, now, y, Cells.of(now)))
    design, right = np.vstack([np.ones(60), arm, x]), []
    for k in range(60):
        rest = np.delete(design, k, axis=1)
        coef = np.linalg.solve(rest @ rest.T + np.diag([0, 0, 1, 1, 1]), rest @ np.delete(y, k))
        right.append(y[k] - coef[2:] @ x[:, k])
    np.testing.assert_allclose(found - found.mean(), right - np.mean(right), atol=0.05)


def test_strata_with_other_allocations_give_the_mean_of_their_effects():
    """With no noise. The plain difference would be 5.6."""
    stratum = np.repeat([0, 1], 1000)
    arm = np.arange(2000) % 10 < np.where(stratum, 8, 4)
    now = patients(10 * stratum + arm * (1 + stratum), arm, stratum=stratum)
    estimate = compared(MeanDifference(), np.ones(2000, bool), now, 0.0)[1]
    assert estimate == pytest.approx(1.5, abs=0.01)


@pytest.mark.parametrize("events", [(210, 200), (150, 180), (40, 12)])
def test_a_bound_for_risks_is_near_miettinen_and_nurminens(events):
    arm = np.arange(600) < 300
    y = np.concatenate([np.arange(300) < count for count in events])
    right = confint_proportions_2indep(events[0], 300, events[1], 300, "score", "diff")[0]
    found = compared(RiskDifference(), np.ones(600, bool), patients(y, arm), 1.96)[1]
    assert found == pytest.approx(right, abs=0.002)


@pytest.mark.parametrize("visits", [1e-9, 0.25], ids=["apart", "tied"])
def test_a_stage_of_times_is_the_subgroups_own_adjusted_score_test(visits):
    rng = np.random.default_rng(0)
    arm, inside, stratum, event = rng.random((4, 2000)) < [[0.5], [0.5], [0.5], [0.8]]
    x = rng.normal(size=(1, 2000))
    time = rng.exponential(np.exp(np.where(inside, 0.6, 0.3) * arm + stratum + x[0]))
    time = np.ceil(time / visits)
    now = patients(time, arm, event=event, stratum=1 * stratum)
    own = {"status": event[inside], "strata": stratum[inside], "ties": "efron"}
    cox = PHReg(time[inside], np.vstack([arm, x]).T[inside], **own).fit()
    benefit, error = -cox.params[0], cox.bse[0]
    z, bound = compared(LogRank(), inside, now, 2.0, sign=-1.0, covariates=x, margin=0.4)
    assert bound == pytest.approx(benefit - 2 * error, abs=error / 4)
    assert z == pytest.approx((benefit - 0.4) / error, abs=0.25)

"""By default an analysis takes few draws where it is clear, and many where it is close."""

import numpy as np
import pytest
from scipy import stats

from fkjax.engine.batch import Cell, batch_size, run_batch
from fkjax.engine.effort import Effort
from fkjax.engine.lanes import Lanes
from fkjax.study.world import World
from fkjax.trial.decision import Action
from fkjax.validation.exact import case
from fkjax.validation.samplers import repeated_analyses
from tests.examples import STUDY, Z


def first_looks(scenario, method, draws, trials, study=STUDY):
    world, cell = World(study), Cell(scenario, method, 0, draws)
    size = batch_size(world, cell)
    parts = [run_batch(world, cell, first, size) for first in range(0, trials, size)]
    names = "action", "ess", "prob_efficacy"
    return {name: np.concatenate([part[name][:, 0] for part in parts]) for name in names}


def test_a_clear_analysis_stops_early_unless_draws_are_given():
    assert np.all(first_looks("sharp", "cutoff", None, 128)["ess"] < 500)
    assert np.all(first_looks("sharp", "cutoff", 1000, 128)["ess"] >= 1000)


def test_the_stakes_are_the_same_if_lower_is_better():
    turned = STUDY.replace(
        outcome=STUDY.outcome.replace(lower_is_better=True),
        scenarios=STUDY.scenarios | {"step": {"effect": "0.4 - 1.2 * (x > 0.6)"}},
    )
    plans = (study.vary("cutoff", small_subspace="stop") for study in (STUDY, turned))
    found = [first_looks("step", "cutoff", None, 512, study)["ess"] for study in plans]
    assert abs(stats.ttest_ind(*found).statistic) < Z


@pytest.mark.slow
def test_a_close_analysis_gets_more_and_no_side_is_favoured():
    usual, fixed = (first_looks("step", "cutoff", draws, 2048) for draws in (None, 1000))
    close = abs(fixed["prob_efficacy"] - STUDY.design.efficacy[0]) < 0.002
    assert close.sum() > 20
    assert np.median(usual["ess"][close]) > np.median(fixed["ess"][close])
    assert np.mean(usual["ess"]) < 0.6 * np.mean(fixed["ess"])
    gained, lost = (
        np.sum((a["action"] == Action.EFFICACY) & (b["action"] != Action.EFFICACY))
        for a, b in ((usual, fixed), (fixed, usual))
    )
    assert abs(gained - lost) <= Z * np.sqrt(gained + lost)
    clear = abs(fixed["prob_efficacy"] - STUDY.design.efficacy[0]) > 0.03
    assert not np.any(
        (usual["action"] == Action.EFFICACY)[clear & (fixed["action"] != Action.EFFICACY)]
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["binary-bma", "survival-ties-bma"])
def test_stopping_before_draws_are_weighed_loses_no_precision(name):
    """Many analyses of one trial must agree as closely as the ESS that they report promises."""
    copies, effort = 200, Effort.of(None, averaged=True)
    effects, sampled = repeated_analyses(case(name), Lanes(np.ones(copies, bool), 4, 1), effort)
    assert np.median(sampled.distinct) < effort.kept
    assert np.mean(sampled.ess >= sampled.needed) > 0.5  # the simulator runs the others again
    found = np.mean(effects > 0, axis=1)
    spread = found.mean(axis=0) * (1 - found.mean(axis=0))
    errors = ((found - found.mean(axis=0)) ** 2 * sampled.ess[:, None]).sum(axis=0)
    assert errors.sum() < spread.sum() * stats.chi2.isf(1e-6, copies - 1)

"""By default an analysis takes few draws where it is clear, and many where it is close."""

import numpy as np
import pytest

from fkjax.engine.batch import Cell, batch_size, run_batch, settled_batch
from fkjax.study.world import World
from fkjax.trial.decision import Action
from tests.examples import BINARY, STUDY, SURVIVAL, Z


def first_looks(scenario, method, draws, trials, study=STUDY):
    world, cell = World(study), Cell(scenario, method, 0, draws)
    size = batch_size(world, cell)
    parts = [run_batch(world, cell, first, size) for first in range(0, trials, size)]
    names = "action", "ess", "prob_efficacy"
    return {name: np.concatenate([part[name][:, 0] for part in parts]) for name in names}


def test_a_clear_analysis_stops_early_unless_draws_are_given():
    assert np.all(first_looks("sharp", "cutoff", None, 128)["ess"] < 500)
    assert np.all(first_looks("sharp", "cutoff", 1000, 128)["ess"] >= 1000)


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
@pytest.mark.parametrize("study", [BINARY, SURVIVAL], ids=["binary", "survival"])
def test_stopping_before_draws_are_weighed_loses_no_precision(study):
    study = study.replace(design=study.design.replace(test="posterior", looks=[100]))
    usual, fixed = (
        first_looks("step", "cutoff", draws, 4096, study)["action"] for draws in (None, 1000)
    )
    # The long run is needed only where they differ.
    world, cell, differ = World(study), Cell("step", "cutoff", 0, 8000), usual != fixed
    right, size = usual.copy(), batch_size(world, cell)
    for first in range(0, 4096, size):
        if (places := np.flatnonzero(differ[first : first + size])).size:
            right[first + places] = settled_batch(world, cell, first, places).rows[0]["action"][
                places
            ]
    worse, better = (
        np.sum((a != right) & (b == right)) for a, b in [(usual, fixed), (fixed, usual)]
    )
    assert better > 5
    assert worse - better <= Z * np.sqrt(worse + better)

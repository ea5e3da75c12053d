"""Among many biomarkers, only the terms that are present are factorised."""

from dataclasses import replace

import numpy as np
import pytest

from fkjax import Model
from fkjax.posterior import chains, cost
from tests.posterior import crowd

MODEL = Model(splines=crowd.MODEL["splines"][:8], candidate_knots=2)


def blocks(data, room, exactly, monkeypatch):
    """From one start, with the room that it ends with."""
    monkeypatch.setattr(cost, "FIRST_ROOM", 1)
    run = chains._Chains(MODEL, data, 2, 0)
    layout = run.sampler.layout
    run.sampler = run.sampler._replace(layout=replace(layout, room=room))
    history = run.begin_exactly(run.states, 250) if exactly else run.extend(250, 1)
    return history, run.sampler.layout.room


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "binary"])
def test_the_room_changes_no_draw_even_if_it_overflows(family, monkeypatch):
    data = crowd.trial(family, "step", np.random.default_rng(0), biomarkers=8)
    full, _ = blocks(data, 0, family == "binary", monkeypatch)
    assert full["included"].sum(axis=-1).max() > 2
    gathered, room = blocks(data, 14, family == "binary", monkeypatch)
    assert room == 14
    widened, room = blocks(data, 2, family == "binary", monkeypatch)
    assert room != 2
    for found in (gathered, widened):
        np.testing.assert_array_equal(found["included"], full["included"])
        np.testing.assert_allclose(found["coef"], full["coef"], atol=1e-6)


@pytest.mark.slow
def test_a_surrogate_is_tuned_until_its_weights_serve(monkeypatch):
    data = crowd.trial("binary", "step", np.random.default_rng(0))

    def safe():
        run = chains._Chains(Model(**crowd.MODEL), data, 4, 0)
        return run.weights_are_safe(run.begin(500), 250)

    assert safe()
    monkeypatch.setattr(chains, "_PILOTS", 0)
    assert not safe()

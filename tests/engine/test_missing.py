"""Simulated visits, dropout and adherence, and the level of a claim in such trials."""

import json

import jax
import numpy as np
import pytest
from scipy import special

from fkjax import InputError
from fkjax.engine.enrolment import draw_lots
from fkjax.engine.outcomes import Conditions, attendance_of, outcomes_of
from fkjax.runtime.compiler import on_host
from fkjax.study.truth import disturbance_of
from fkjax.study.world import World
from tests.engine import dropouts
from tests.examples import STUDY, SURVIVAL, Z, binomial_error, simulate

pytestmark = pytest.mark.filterwarnings("ignore::fkjax.FkjaxWarning")

TRIALS, COPIES = 2560, 10


@on_host
def _generated(conditions, x):
    keys = jax.random.split(jax.random.key(1), COPIES)
    lots = jax.vmap(lambda key: draw_lots(key, len(x), None, 0.5))(keys)
    found = lots.arm, *outcomes_of(conditions, 2, keys, jax.numpy.tile(x, (COPIES, 1, 1)), lots)
    return jax.tree.map(lambda each: each.reshape(-1, *each.shape[2:]), found)


def generated(study, scenario):
    """The arms, outcomes and visits of 100,000 patients, and their true effects."""
    world = World(study)
    attendance = attendance_of(world, scenario, next(iter(study.methods)))
    given = world.family, world.truth, disturbance_of(study, scenario), world.source
    arm, outcomes, seen = _generated(Conditions(*given, None, None, attendance), world.outside)
    return arm == 1, outcomes, seen, world.known(scenario)


def test_visits_have_their_share_of_the_effect_and_their_correlation():
    study = dropouts.study(dropout=0.22).replace(
        outcome=STUDY.outcome.replace(baseline="0", visits={"y1": 0.5, "y2": 0.8})
    )
    treated, _, (values, seen, *_), _ = generated(study, "it works")
    gaps = [
        np.mean(values[treated], 0, where=seen[treated]),
        np.mean(values[~treated], 0, where=seen[~treated]),
    ]
    np.testing.assert_allclose(np.subtract(*gaps), 0.24 * np.array([0.5, 0.8, 1]), atol=Z * 0.007)
    found = np.corrcoef(values[~treated & seen[:, -1]].T)[0]
    np.testing.assert_allclose(found, [1, 0.7, 0.49], atol=Z * 0.004)


def test_leaving_follows_its_formula_and_comes_to_the_designs_dropout():
    import statsmodels.api as sm

    treated, _, (values, seen, *_), _ = generated(dropouts.study(), "the treated who do badly")
    assert 1 - seen[:, -1].mean() == pytest.approx(0.22, abs=0.01)  # as it is set on 10,000
    for arm, slope in ((treated, -1.5), (~treated, 0)):
        rows = arm & seen[:, 1]
        fit = sm.Logit(~seen[rows, 2], sm.add_constant(values[rows, 1])).fit(disp=0)
        assert fit.params[1] == pytest.approx(slope, abs=Z * fit.bse[1])


@pytest.mark.parametrize("family", ["gaussian", "binary", "survival"])
def test_the_truth_is_the_effect_of_being_assigned(family):
    outcome = {"gaussian": {"sd": 1}, "binary": {"baseline": "-1"}, "survival": {"median": 1}}
    study = (SURVIVAL if family == "survival" else STUDY).replace(
        outcome=outcome[family] | {"family": family},
        scenarios={"some": {"effect": "1.5", "adherence": 0.6}},
    )
    treated, outcomes, _, known = generated(study, "some")
    scale = {"gaussian": lambda mean: mean, "binary": special.logit}.get(family)
    if family == "survival":
        outcomes, scale = outcomes.time > 1, lambda alive: np.log(-np.log(alive))
    found = scale(outcomes[treated].mean()) - scale(outcomes[~treated].mean())
    np.testing.assert_allclose(known.effect, found, atol=Z * 0.014)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"outcome": {"sd": 1, "leaving": "treated"}}, "Say how many, as design.dropout"),
        ({"outcome": {"sd": 1, "leaving": "lats"}}, "Did you mean 'last'"),
        ({"outcome": {"sd": 1, "correlation": 0.5}}, "needs visits"),
        ({"outcome": {"sd": 1, "visits": {"x": 1}}}, "would be named 'x'"),
        ({"outcome": SURVIVAL.outcome.model_dump() | {"visits": {"y1": 1}}}, "does not apply"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(InputError, match=message):
        STUDY.replace(**changes)


def test_a_run_of_completers_opens_and_gets_no_more_trials(tmp_path):
    study, cell = STUDY.vary("all", dropout=0.1), {"methods": "all", "scenarios": "flat"}
    before = simulate(study, out=tmp_path, trials=8, **cell).trials
    header = json.loads((tmp_path / "run.json").read_text("utf-8"))
    del header["completed"]
    (tmp_path / "run.json").write_text(json.dumps(header), "utf-8")
    assert simulate(study, out=tmp_path, trials=8, **cell).trials.equals(before)
    with pytest.raises(InputError, match="completers alone"):
        simulate(study, out=tmp_path, trials=16, **cell)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "looks"), [("gaussian", 1), ("gaussian", 3), ("binary", 1)])
def test_the_level_holds_and_would_not_among_completers(family, looks):
    study, limit = dropouts.study(family, looks), 0.025 + Z * binomial_error(0.025, TRIALS)
    wrong = ["wrong model of who leaves", "wrong model of the outcomes"] * (looks == 1)
    for scenario in (dropouts.NULLS[-1], *wrong):
        assert dropouts.certified(study, scenario, TRIALS) < limit
    if looks == 1:
        with dropouts.completers(family):
            assert dropouts.certified(study, dropouts.NULLS[-1], 640) > limit

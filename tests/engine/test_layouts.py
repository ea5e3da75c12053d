"""The layout for a GPU: run on the CPU, and lowered for CUDA."""

import re
from dataclasses import replace

import jax
import numpy as np
import pytest

from fkjax.engine.batch import (
    Cell,
    batch_size,
    pool_size,
    prepare,
    run_batch,
    settled_batch,
    simulate_batch,
)
from fkjax.runtime.compiler import once
from fkjax.study.spec import design_of
from fkjax.study.world import World
from tests.engine import planning
from tests.examples import BINARY, CERTIFIED, OWN, RANDOMISED, STUDY, SURVIVAL, slow

TRIALS = 128
FAMILIES = {"gaussian": RANDOMISED, "binary": BINARY, "survival": SURVIVAL}
FAMILIES["menu"] = CERTIFIED
PLANNING = planning.everything("survival", "subgroups", 0.05).vary("cutoff", time_cost=0.002)
CUT = {"cut": {"distribution": "uniform", "lower": 0.4, "upper": 0.8}}
FAMILIES["planning"] = PLANNING.replace(
    scenarios={"step": {"effect": "0.2 - (x > cut)", "parameters": CUT}}
)
FAMILIES["own"] = OWN


@pytest.mark.parametrize(
    ("family", "method"),
    [
        ("gaussian", "cutoff"),
        ("gaussian", "bma"),
        ("binary", "bma"),
        ("survival", "cutoff"),
        ("menu", "cutoff"),
        ("planning", "cutoff"),
        ("own", "cutoff"),
    ],
)
@pytest.mark.slow
def test_both_layouts_give_the_same_trials(family, method):
    world, cell = World(FAMILIES[family]), Cell("step", method, 0, None)
    apart = run_batch(world, cell, 0, count := batch_size(world, cell))
    pooled = run_batch(world, replace(cell, pool=TRIALS), 0, count)
    assert len(np.unique(apart["action"])) > 1
    for name in ("looks", "action", "enrolled", "sweeps"):
        np.testing.assert_array_equal(pooled[name], apart[name], name)
    for name in ("estimate", "accuracy"):
        np.testing.assert_allclose(pooled[name], apart[name], atol=1e-3, err_msg=name)


@pytest.fixture
def gpu_branches(monkeypatch):
    """Gives a function, after which the CPU takes each branch that is meant for a GPU."""

    def take():
        jax.clear_caches()
        monkeypatch.setattr(jax.lax, "platform_dependent", lambda *x, cpu, default: default(*x))

    yield take
    jax.clear_caches()


@pytest.mark.slow
def test_what_a_gpu_does_in_its_own_way_gives_the_same_trials(x64, gpu_branches):
    """The test of times, the loops of full length, and the accept steps."""
    study = FAMILIES["planning"]
    study = study.vary("cutoff", looks=design_of(study, "cutoff").looks[-2:])
    world, cell = World(study), Cell("step", "cutoff", 0, None, pool=16)
    prepare(world, cell)
    given = world, cell, np.arange(16), np.ones(16, bool), True
    usual = jax.device_get(simulate_batch(*given).rows)
    gpu_branches()
    for own, right in zip(simulate_batch(*given).rows, usual, strict=True):
        for name in ("action", "sweeps", "z", "claim_bound", "estimate"):
            np.testing.assert_allclose(own[name], right[name], atol=1e-5, err_msg=name)


@pytest.mark.slow
def test_stopped_trials_take_no_lanes():
    world, cell = World(RANDOMISED), Cell("sharp", "cutoff", 0, None, pool=TRIALS)
    batch = settled_batch(world, cell, 0, np.arange(TRIALS))
    assert 0 < batch.reached[1].sum() < TRIALS / 4
    useful, computed = np.sum([(own.sum(), whole) for own, whole in batch.sweeps], axis=0)
    assert useful == sum(row["sweeps"].sum() for row in batch.rows)
    assert useful <= computed < 1.5 * useful  # sampling them all at every look would triple it


def test_a_pool_is_whole_batches_that_fit_the_memory():
    world, cell = World(STUDY), Cell("step", "bma", 0, None)
    sizes = [pool_size(world, cell, memory, 10**6) for memory in (1, 8e9, 80e9)]
    assert sizes[0] == 128
    assert sizes[2] == pytest.approx(10 * sizes[1], rel=0.05)
    assert pool_size(world, cell, 80e9, 1000) == 1024


@pytest.mark.parametrize(
    ("family", "method", "thorough"),
    [
        ("gaussian", "bma", True),
        slow("survival", "cutoff", False),
        slow("planning", "cutoff", False),
        slow("binary", "cutoff", True),
        slow("menu", "cutoff", False),
        slow("own", "cutoff", True),
    ],
)
def test_it_lowers_for_cuda_with_no_branch_or_call_to_the_host(x64, family, method, thorough):
    study = FAMILIES[family]
    world = World(study.vary(method, looks=design_of(study, method).looks[-2:]))
    prepare(world, Cell("step", method, 0, None))

    def batch(numbers, active):
        return simulate_batch(
            world, Cell("step", method, 0, None, pool=16), numbers, active, thorough
        )

    export = jax.export.export(jax.jit(batch), platforms=["cuda"])
    module = export(np.arange(16), np.ones(16, bool)).mlir_module()
    assert "cusolver" in module
    assert "lapack" not in module
    assert "callback" not in module
    sampling = reachable(module, "sample")
    assert "stablehlo.while" in sampling
    assert ("cusolver" in sampling) == (method == "bma" or thorough)  # or nothing is factorised
    assert branches(sampling) == 0


def test_a_branch_on_the_data_would_be_found(x64):
    def sample(x):
        apart = once(lambda: 2 * x, ())
        return apart + jax.lax.cond(x > 0, jax.numpy.sin, jax.numpy.cos, x)

    module = jax.export.export(jax.jit(sample), platforms=["cuda"])(1.0).mlir_module()
    assert branches(module) == 1


def branches(text):
    """Older JAX leaves a choice of platform in: a case on a constant, and one that it feeds."""
    conditions = re.findall(r'stablehlo\.(?:case|if)"?\((%\w+)', text)
    platforms = sum(name.startswith("%c") for name in conditions)
    return len(conditions) - 2 * platforms


def reachable(module, name):
    """The text of a function and of all that it calls."""
    bodies = {re.search(r"@([^(]+)", text)[1]: text for text in module.split("func.func ")[1:]}
    names = [name]
    for each in names:
        names += set(re.findall(r"\bcall @([^(]+)", bodies[each])) - set(names)
    return "".join(bodies[each] for each in names)

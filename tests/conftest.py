"""Compiling takes most of the tests' time, so they share few layouts and one compilation cache."""

import gc
import os
import time
from importlib import metadata
from pathlib import Path

from fkjax.runtime import machine

os.environ.setdefault(
    "JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".pytest_cache" / "compiled")
)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # which only profilers read
os.environ.update(machine.ONE_THREAD | machine.KEEP_MEMORY | dict(os.environ))
# These halve the time to compile. The manual's pages run without them, as users do.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true"
    + " --xla_cpu_parallel_codegen_split_count=1"
    + " --xla_cpu_use_fusion_emitters=false" * metadata.version("jaxlib").startswith("0.10."),
)

import jax
import pytest
from hypothesis import settings

from tests import shapes

shapes.install()

from fkjax.io import locks  # noqa: E402
from fkjax.runtime import compiler  # noqa: E402
from tests import examples  # noqa: E402

locks._LEASE = 1  # so that a refusal need not be waited for
gc.set_threshold(200_000)  # as the command does: tracing makes many objects and little garbage

SIMULATING = ("engine", "runs", "study", "trial")
FITTING = ("monitoring", "compatibility", "cli", "posterior", "plots")
# The files that hold a level or an exact posterior. They go first, and no deadline skips them.
GUARANTEES = (
    "claims", "conduct", "counts_and_levels", "events", "exact", "functions", "level", "missing",
    "ordinary", "outcomes", "planning", "review", "strata", "wrong_claims",
)  # fmt: skip
BUSY = "_advance", "_advance_exactly", "_resample", "p_value", "exceeds"  # which run for long
DEADLINE = float(os.environ.get("FKJAX_TEST_DEADLINE", "inf"))  # in seconds since 1970

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """The short tests run most of a real trial's programs too briefly for optimising to pay."""
    if "not slow" not in config.option.markexpr:
        return
    jitted = compiler._jitted

    def sparing(function, options, *rest, **named):
        if not (function.__module__.startswith("fkjax.engine") or function.__name__ in BUSY):
            options = tuple((dict(options) | {"xla_backend_optimization_level": 0}).items())
        return jitted(function, options, *rest, **named)

    compiler._jitted = sparing


def pytest_collection_finish():
    gc.freeze()  # so that the collector passes over all that was imported


def pytest_sessionfinish():
    gc.freeze()  # or all that is left would be visited again on the way out


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that run the same compiled code go to one process, so that it is traced only once."""
    for item in items:
        folder = item.path.parent.name
        group = (
            "simulator" if folder in SIMULATING else "fit" if folder in FITTING else item.path.stem
        )
        if not item.get_closest_marker("docs"):
            item.add_marker(pytest.mark.xdist_group(group))
    items.sort(key=lambda item: not (guarantees(item) and item.get_closest_marker("slow")))


def guarantees(item):
    return item.path.stem.removeprefix("test_") in GUARANTEES


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    if time.time() > DEADLINE and not guarantees(item):
        pytest.skip("NOT RUN: this machine did not reach it before the deadline")


@pytest.fixture(autouse=True, scope="module")
def _room_to_compile():
    """Compiled code holds memory maps, and Linux ends a process that has 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()


@pytest.fixture(scope="session")
def data():
    return examples.trial()


@pytest.fixture(scope="session")
def posterior(data):
    return examples.fit(data)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations():
    """The names of the functions that are lowered for compiling, whether cached on disk or not."""
    names = []

    def listen(event, seconds, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs `fkjax ...` in an empty folder, and gives its status, output and error output."""
    from fkjax import cli

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            cli.run([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    return run

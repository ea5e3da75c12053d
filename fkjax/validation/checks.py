"""The list of checks, and their results."""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import pandas as pd

from fkjax.validation import designs, samplers
from fkjax.validation.comparison import Comparison

_ENUMERATED = (
    "A synthetic trial. Its posterior was found without MCMC, by enumerating every model and "
    "integrating over {}."
)
_GAUSSIAN = _ENUMERATED.format("its coefficients and noise")
_WEIGHTED = _ENUMERATED.format("its parameters by importance sampling")
_CASES = {
    "Gaussian": ("two-marker-bma", _GAUSSIAN),
    "Binary": ("binary-bma", _WEIGHTED),
    "Survival": ("survival-ties-bma", _WEIGHTED),
    "Count": ("count-bma", _WEIGHTED),
    "Ordinal": ("ordinal-bma", _WEIGHTED),
}


class Check(NamedTuple):
    name: str
    source: str  # of the expected values
    run: Callable[[], Iterable[Comparison]]


class Result(NamedTuple):
    check: Check
    comparisons: list[Comparison]
    error: str  # that cut the check short
    seconds: float

    @property
    def passed(self) -> bool:
        return not self.error and all(each.passed for each in self.comparisons)


@dataclass(frozen=True, repr=False)
class Validation:
    """What `validate` returns. `checks` has a row for each figure, with its right value."""

    passed: bool
    checks: pd.DataFrame

    def __repr__(self) -> str:
        verdicts = self.checks.groupby("check", sort=False)["passed"].all()
        if self.passed:
            return f"All {len(verdicts)} checks passed, with {len(self.checks)} figures."
        failed = verdicts.index[~verdicts]
        return f"{len(failed)} of {len(verdicts)} checks FAILED: {'; '.join(failed)}."


def all_checks(simulate: designs.Simulate, pooled: bool = False) -> Iterator[Check]:
    """`pooled` asks for the layout of a GPU."""
    for family, (name, source) in _CASES.items():
        yield Check(f"{family} posterior, by fit", source, partial(samplers.fitted, name))
        by_simulator = partial(samplers.simulated, name, pooled)
        yield Check(f"{family} posterior, by the simulator", source, by_simulator)
        stopping = partial(samplers.simulated, name, pooled, draws=None)
        yield Check(f"{family} posterior, by the simulator's default draws", source, stopping)
    rare = partial(samplers.fitted, "binary-rare-fk")
    yield Check("Binary posterior with few events, by fit", _WEIGHTED, rare)
    for title, name, jumps in (
        ("Joint jumps alone", "cubic-binary-bma", 4),
        ("Moves of one cubic term alone", "cubic-binary-bma", 0),
        ("Moves of one linear term alone", "two-marker-bma", 0),
    ):
        yield Check(title, _GAUSSIAN, partial(samplers.moves_alone, name, jumps))
    yield Check(
        "Boundaries",
        "The standard values of Lan and DeMets's spending functions at one-sided 0.025.",
        designs.lan_demets,
    )
    yield Check(
        "Boundaries of two subgroups",
        "Normal theory, with equal weights and O'Brien-Fleming spending of 0.025 at two looks.",
        designs.joint_spending,
    )
    yield Check(
        "The randomisation test on tiny trials",
        "All 924 arrangements listed in NumPy, and SciPy's Fisher test.",
        designs.tiny_trials,
    )
    yield Check(
        "The randomisation test's level",
        "The design's level. The trials enrich, with skewed noise and a misfitted model.",
        partial(designs.level, simulate),
    )
    yield Check(
        "A reference design's power",
        "rpact's analytic figures in the PSIAIMS CAMIS comparison: 397 patients, a hazard ratio of "
        "0.6, looks at 176 and 234 events. Its approximation is allowed 0.02, or 2%.",
        partial(designs.reference_power, simulate),
    )
    yield Check(
        "One worker and two agree",
        "The same trials in one process, on the CPU.",
        partial(designs.workers_agree, simulate),
    )
    yield Check(
        "A saved analysis reloads",
        "The same analysis before it was saved.",
        partial(samplers.reloaded, "two-marker-bma"),
    )


def attempt(check: Check) -> Result:
    """A check that raises has failed, and the others still run."""
    start, comparisons, error = time.perf_counter(), list[Comparison](), ""
    try:
        comparisons.extend(check.run())
    except Exception as fault:
        error = f"{type(fault).__name__}: {fault}"
    return Result(check, comparisons, error, time.perf_counter() - start)


def validation_of(outcomes: list[Result]) -> Validation:
    rows = []
    for check, comparisons, error, _ in outcomes:
        shared = {"check": check.name, "source": check.source}
        rows += [shared | each._asdict() | {"passed": each.passed} for each in comparisons]
        rows += [shared | {"quantity": error, "passed": False}] * bool(error)
    table = pd.DataFrame(rows, columns=["check", *Comparison._fields, "passed", "source"])
    figures = dict.fromkeys(Comparison._fields[1:], float)
    return Validation(all(outcome.passed for outcome in outcomes), table.astype(figures))

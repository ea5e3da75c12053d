"""The report of a validation."""

import hashlib
import os
import platform
import re
from importlib import metadata
from pathlib import Path

import pandas as pd

from fkjax.report.pages import render
from fkjax.runtime.machine import processor_name
from fkjax.validation.checks import Result, Validation

_PACKAGE = Path(__file__).parents[1]


def render_report(result: Validation, outcomes: list[Result], hardware: str) -> str:
    overview = pd.DataFrame(
        {
            "Check": each.check.name,
            "Result": _verdict(each.passed),
            "Figures": len(each.comparisons),
            "Seconds": round(each.seconds),
        }
        for each in outcomes
    )
    return render(
        "validation.html",
        result=result,
        overview=overview,
        sections=[(each, _verdict(each.passed), _table(each)) for each in outcomes],
        machine=_machine() | {"Ran on": hardware},
    )


def _table(outcome: Result) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "Quantity": each.quantity,
            "Expected": f"{each.expected:.5g}",
            "Found": f"{each.found:.5g}",
            "Tolerance": f"{each.tolerance:.2g}",
            "Result": _verdict(each.passed),
        }
        for each in outcome.comparisons
    )


def _verdict(passed: bool) -> str:
    return "passed" if passed else "FAILED"


def _machine() -> dict[str, str]:
    needs = (line for line in metadata.requires("fkjax") or () if ";" not in line)
    names = sorted({"jaxlib", *(re.split("[<>=]", line)[0] for line in needs)})
    sources = sorted(path.read_text("utf-8") for path in _PACKAGE.rglob("*.py"))
    return {
        "Computer": platform.node(),
        "System": platform.platform(),
        "Processor": f"{processor_name()}, {os.cpu_count()} logical cores",
        "Python": f"{platform.python_implementation()} {platform.python_version()}",
        "fkjax": f"{metadata.version('fkjax')}, in {_PACKAGE}",
        "SHA-256 of its source": hashlib.sha256("".join(sources).encode()).hexdigest(),
        "Libraries": ", ".join(f"{name} {metadata.version(name)}" for name in names),
    }

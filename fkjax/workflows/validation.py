"""Showing that this installation gives right answers."""

import sys
from contextlib import redirect_stderr
from dataclasses import replace
from functools import partial
from io import StringIO

import jax

from fkjax.errors import without_warnings
from fkjax.io.files import PathLike, make_folder, write_frame, write_text
from fkjax.io.folders import Outputs
from fkjax.processes.hardware import choose_hardware, gpus
from fkjax.validation.checks import Validation, all_checks, attempt, validation_of
from fkjax.workflows.studies import simulate

_MOST_WORKERS = 4  # so as to leave a shared machine to others


def validate(
    *, out: PathLike | None = None, device: str = "cpu", overwrite: bool = False
) -> Validation:
    """Check this installation against known answers, which takes a few minutes.

    With `out`, that folder gets `report.html` and `checks.csv`. A failed check raises nothing:
    see `passed` on the result. `device` is "cpu", "gpu" or "auto".
    """
    hardware = choose_hardware(device)
    hardware = replace(hardware, workers=min(hardware.workers or 1, _MOST_WORKERS))
    outputs = None if out is None else Outputs(make_folder(out), "validation")
    if outputs:
        outputs.require_free(("report.html", "checks.csv"), overwrite)

    print(f"Running on {hardware}.", file=sys.stderr)
    place, outcomes = (gpus() if hardware.gpu else jax.local_devices(backend="cpu"))[0], []
    run = partial(simulate, device=device, workers=hardware.workers)
    for check in all_checks(run, pooled=bool(hardware.gpu)):
        # The data are hard on purpose.
        with without_warnings(), redirect_stderr(StringIO()), jax.default_device(place):
            outcomes.append(outcome := attempt(check))
        verdict = "passed" if outcome.passed else "FAILED"
        print(f"{verdict}  {check.name} ({outcome.seconds:.0f} s)", file=sys.stderr, flush=True)

    result = validation_of(outcomes)
    if outputs:
        from fkjax.report.validation import render_report

        with outputs.rewritten() as new:
            write_text(new / "report.html", render_report(result, outcomes, str(hardware)))
            write_frame(new / "checks.csv", result.checks)
    return result

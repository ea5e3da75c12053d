"""A design with two subgroups, for means and for times, beside rpact's simulation of it.

Both keep the better subgroup. rpact draws each stage's statistics, and fkjax every patient. The
figures are CPU time for each trial, with compiling and loading left out.
"""

import shutil
import subprocess
import time
import warnings

import fkjax
from benchmarks.yardstick import against
from tests.engine import menus

_TRIALS = 4096
_TARGETS = {"means": 0.8, "times": 4}
_SCRIPT = """
suppressMessages(library(rpact))
design <- getDesignInverseNormal(kMax = 2, alpha = 0.025, typeOfDesign = "asOF")
groups <- list(subGroups = c("S", "R"), prevalences = c(0.4, 0.6))
run <- function(trials) {call}, design = design, intersectionTest = "SpiessensDebois",
    typeOfSelection = "best", maxNumberOfIterations = trials, seed = 1)
invisible(run(50))
seconds <- sum(system.time(found <- run({trials}))[1:2])
cat(as.character(packageVersion("rpact")), seconds, found$rejectAtLeastOne)
"""
_CALLS = {
    "means": "getSimulationEnrichmentMeans(plannedSubjects = c(200, 400), effectList = "
    "c(groups, list(stDevs = c(1, 1), effects = matrix(c(0.4, 0.2), 1)))",
    "times": "getSimulationEnrichmentSurvival(plannedEvents = c(150, 300), directionUpper = FALSE, "
    "effectList = c(groups, list(hazardRatios = matrix(c(0.6, 0.85), 1)))",
}


def studies() -> dict[str, fkjax.Study]:
    means = menus.two_subgroups(enrichment=True)
    means = means.replace(scenarios={"s most": means.scenarios["s most"]})
    timing = {"patients": 500, "accrual_rate": 20, "events_in_subgroup": True}
    times = means.replace(
        outcome={"family": "survival", "median": 8},
        design=means.design.replace(looks=[150, 300], **timing),
        scenarios={"s most": {"effect": "where(s, log(0.6), log(0.85))"}},
    )
    return {"means": means, "times": times}


def ours(study: fkjax.Study) -> tuple[float, float]:
    """The seconds, and the power."""
    fkjax.simulate(study, trials=128, workers=1)
    start = time.process_time()
    run = fkjax.simulate(study, trials=_TRIALS, seed=1, workers=1)
    return time.process_time() - start, run.summary["power"].item()


def theirs(outcome: str) -> tuple[str, float, float] | None:
    if not (rscript := shutil.which("Rscript")):
        return None
    script = _SCRIPT.replace("{call}", _CALLS[outcome]).replace("{trials}", str(_TRIALS))
    done = subprocess.run([rscript, "-"], input=script, capture_output=True, text=True)
    if done.returncode:
        print(done.stderr.strip())
        return None
    version, seconds, power = done.stdout.split()
    return version, float(seconds), float(power)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fkjax.FkjaxWarning)
    for outcome, study in studies().items():
        seconds, power = ours(study)
        print(f"{outcome}: fkjax {1000 * seconds / _TRIALS:.2f} ms, power {power:.3f}")
        if (found := theirs(outcome)) is None:
            print("  rpact was not run: it needs Rscript, with that package.")
            continue
        print(f"  rpact {found[0]}: {1000 * found[1] / _TRIALS:.2f} ms, power {found[2]:.3f}")
        print("  Against it:", against(seconds / found[1], _TARGETS[outcome], "x"))

"""Finding the efficacy threshold that holds the type I error at a target.

Until a trial stops for efficacy, nothing in it depends on the threshold. So one set of null trials
that never stop for efficacy gives the error of every threshold at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fkjax.engine.batch import Record
from fkjax.errors import InputError
from fkjax.runs.measures import binomial_limits
from fkjax.runs.runner import Runner
from fkjax.runs.simulation import Simulation
from fkjax.study.spec import Study, design_of
from fkjax.study.world import World
from fkjax.trial.decision import Action

CONFIDENCE = 0.95  # that each null scenario's true error is within the target
_DECIMALS = 5


class Unreachable(InputError):
    """No threshold holds the type I error at the target."""


@dataclass(frozen=True)
class Threshold:
    efficacy: tuple[float, ...]  # one, or one for each look
    errors: pd.DataFrame  # in each null scenario, on the trials that chose the threshold
    curve: pd.DataFrame  # the error of other thresholds at the last look that tests efficacy
    seed: int


@dataclass(frozen=True, repr=False)
class Calibration:
    """What `calibrate` returns. `study` is ready for `simulate`.

    `errors` has each null scenario's type I error on the fresh trials of `confirmation`, with its
    exact 95% interval, and `hard_nulls` has the same for some standard harder nulls. `efficacy` is
    empty for a randomisation test, which has no threshold.
    """

    study: Study
    method: str
    type1: float
    efficacy: tuple[float, ...]
    errors: pd.DataFrame
    confirmation: Simulation
    hard_nulls: pd.DataFrame
    _threshold: Threshold | None

    @property
    def confirmed(self) -> bool:
        """Whether the error on the fresh trials is within the target in every null scenario.

        A randomisation test aims at the target itself, so it is allowed Monte Carlo error.
        """
        return bool((self.errors["type1" if self.efficacy else "lower"] <= self.type1).all())

    def __repr__(self) -> str:
        errors, hard = (
            table.to_string(index=False, float_format="{:.4f}".format)
            for table in (self.errors, self.hard_nulls)
        )
        parts = verdict_of(self), errors, repr(self.confirmation), hard_verdict_of(self), hard
        return "\n\n".join(parts)


def threshold_of(calibration: Calibration) -> Threshold | None:
    return calibration._threshold  # noqa: SLF001


def verdict_of(calibration: Calibration) -> str:
    if not calibration.efficacy:
        test = design_of(calibration.study, calibration.method).test
        outcome = "confirm that" if calibration.confirmed else "are above that: try another seed"
        return (
            f"Method {calibration.method!r} needs no calibration: its {test} test holds the "
            f"type I error at {calibration.type1:g} by construction. Fresh trials {outcome}."
        )
    if calibration.confirmed:
        outcome = "Fresh trials confirm it."
    elif (calibration.errors["lower"] <= calibration.type1).all():
        outcome = (
            "On fresh trials the error is above the target, though within Monte Carlo error "
            "of it. Calibrate with more trials."
        )
    else:
        outcome = "Fresh trials contradict it. Do not use it: calibrate with more trials."
    thresholds = ", ".join(f"{value:g}" for value in calibration.efficacy)
    return (
        f"Method {calibration.method!r} needs efficacy = {thresholds} for a type I error of at "
        f"most {calibration.type1:g}. {outcome}"
    )


def hard_verdict_of(calibration: Calibration) -> str:
    table, target = calibration.hard_nulls, calibration.type1
    if (failed := table[~table["holds"]]).empty:
        return f"On harder nulls too, the error is at most {target:g}, within Monte Carlo error."
    listed = ", ".join(map("{} ({:.3f})".format, failed["scenario"], failed["type1"]))
    if not calibration.efficacy:
        return f"On harder nulls, the error was above {target:g} with: {listed}. Try another seed."
    return (
        f"The threshold fails on harder nulls, with a type I error above {target:g}: {listed}. "
        'Unless you can rule these out, use test = "subgroups" or "randomisation".'
    )


def null_scenarios(world: World, method: str) -> list[str]:
    if nulls := [name for name in world.study.scenarios if world.is_null(name, method)]:
        return nulls
    raise InputError(
        "the study has no null scenario, so there is no type I error to control. Add one in "
        'which no effect is beyond the efficacy margin, such as effect = "0".'
    )


def find_threshold(
    world: World, method: str, stated: Sequence[float], target: float, runner: Runner, folder: Path
) -> Threshold:
    """`world` is `unstopped`. The `stated` thresholds keep the ratios of their distances from 1."""
    nulls, gaps = null_scenarios(world, method), 1 - np.array(stated)
    if not gaps.any():
        raise InputError("every efficacy threshold is 1, so no look tests efficacy. Lower one.")
    shape, allowed = gaps / gaps[gaps > 0][-1], allowed_errors(target, runner.trials)

    cells, critical = [runner.cell(name, method, scored=False) for name in nulls], {}
    store = runner.fill(folder, world, dict.fromkeys(cells, runner.trials), "Null trials")
    for cell in cells:
        parts = [_critical(record, shape) for record in store.read(cell)]
        critical[cell.scenario] = np.sort(np.concatenate(parts)[: runner.trials])

    worst = min(nulls, key=lambda name: critical[name][allowed])
    gap = min(critical[worst][allowed], 0.5 / shape.max())
    efficacy = np.ceil((1 - gap * shape) * 10**_DECIMALS - 1e-9) / 10**_DECIMALS
    if (efficacy[shape > 0] >= 1).all():
        raise Unreachable(
            f"no threshold holds the type I error at {target:g}: in scenario {worst!r}, "
            f"{np.mean(critical[worst] <= 0):.1%} of trials failed or found efficacy in every one "
            "of their posterior draws. Ask for more draws (draws= / --draws) to resolve higher "
            "thresholds, or use fewer looks or a prior that shrinks more."
        )
    events = np.array([np.sum(critical[name] < gap) for name in nulls])
    bounds = binomial_limits(events, runner.trials, 1 - CONFIDENCE)[1]
    errors = {"trials": runner.trials, "type1": events / runner.trials, "upper": bounds}
    grid = np.geomspace(gap / 8, min(8 * gap, 0.5), 100)
    curve = {name: np.searchsorted(critical[name], grid) / runner.trials for name in nulls}
    return Threshold(
        tuple(efficacy.tolist()),
        pd.DataFrame({"scenario": nulls} | errors),
        pd.DataFrame(curve, 1 - grid),
        runner.seed,
    )


def confirmed_errors(simulation: Simulation, method: str) -> pd.DataFrame:
    """A failed trial counts as an error, since it cannot be shown not to be one."""
    rows = simulation.summary.query("null and method == @method")
    events = (rows["power"].fillna(0) * (rows["trials"] - rows["failed"])).round() + rows["failed"]
    lower, upper = binomial_limits(events, rows["trials"])
    errors = rows[["scenario", "trials"]].assign(
        type1=events / rows["trials"], lower=lower, upper=upper
    )
    return errors.reset_index(drop=True)


def allowed_errors(target: float, trials: int) -> int:
    """The most claims of efficacy whose upper confidence limit is still within the target."""
    counts = np.arange(int(target * trials) + 1)
    within = counts[binomial_limits(counts, trials, 1 - CONFIDENCE)[1] <= target]
    if not len(within):
        needed = int(np.ceil(np.log(1 - CONFIDENCE) / np.log(1 - target)))
        raise InputError(
            f"no threshold can be shown to hold the type I error at {target:g} with {trials:,} "
            f"trials. It takes at least {needed:,}, and {round(500 / target):,} to be efficient."
        )
    return int(within[-1])


def unstopped(study: Study, method: str) -> Study:
    """The study with no stop for efficacy, stripped so that similar designs share its trials.

    A forecast depends on the threshold, so these trials cannot act on one.
    """
    if design_of(study, method).time_cost:
        raise InputError(
            "with a time_cost, the threshold changes who is enrolled, so it cannot be calibrated. "
            'Drop time_cost, or use test = "subgroups" or "randomisation".'
        )
    study = study.vary(method, efficacy=1.0, recommendation_alpha=None, futility_power=None)
    return study.replace(methods={method: study.methods[method]})


def _critical(record: Record, shape: np.ndarray) -> Any:
    """For each trial, the distance of the threshold from 1 beyond which it claims efficacy."""
    reached = np.arange(record["action"].shape[1]) < record["looks"][:, None]
    tested = reached & (shape > 0) & ~np.isnan(record["prob_efficacy"])
    gaps = np.where(tested, (1 - record["prob_efficacy"]) / np.where(shape > 0, shape, 1), np.inf)
    return np.where(reached & (record["action"] == Action.FAILED), 0, gaps).min(axis=1)

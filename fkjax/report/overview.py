"""A simulation's results in a few sentences, for someone who must choose a design."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from fkjax.errors import counted
from fkjax.runs.measures import power_limits
from fkjax.runs.search import mean_measures
from fkjax.runs.simulation import Simulation, run_of, usual_claims
from fkjax.study.calibrated import controls_error
from fkjax.study.world import World
from fkjax.trial.design import most_patients

_MOST_NAMED = 3  # scenarios in one sentence
_CLEAR = 2  # Monte Carlo errors, for a difference to be spoken of


def overview(simulation: Simulation) -> list[str]:
    world, summary = run_of(simulation).world, simulation.summary
    cells = {str(name): rows for name, rows in summary.groupby("method", sort=False)}
    each = [f"Method {name!r} {method_text(simulation, name)}" for name in cells]
    return [*filter(None, [_choice(world, cells)]), *each]


def method_text(simulation: Simulation, method: str) -> str:
    """It follows the method's name."""
    world, summary = run_of(simulation).world, simulation.summary
    rows, design = summary[summary["method"] == method], world.design(method)
    aim = f"{'can' if len(world.test(method).names) > 1 else 'cannot'} certify a subgroup"
    looks = counted(len(design.looks), "look")
    opening = f"has {looks} and at most {most_patients(design):,} patients, and {aim}."
    found = _power(world, rows), _error(world, method, rows), _claims(simulation, rows)
    return " ".join([opening, *(text for part in found for text in part)])


def scenario_title(world: World, name: str) -> str:
    description = world.study.scenarios[name].description.rstrip(".")
    return f"scenario {name!r}" + f" ({description})" * bool(description)


def _power(world: World, rows: pd.DataFrame) -> Iterator[str]:
    if (rows := rows[~rows["null"]].dropna(subset="power")).empty:
        return
    means = mean_measures(world.study, rows)
    if len(rows) <= _MOST_NAMED:
        pairs = zip(rows["power"], rows["scenario"], strict=True)
        each = (f"{power:.0%} in {scenario_title(world, name)}" for power, name in pairs)
        yield f"Its power is {', and '.join(each)}."
    else:
        yield (
            f"Its power is {means['power']:.0%} on average over the {len(rows)} scenarios with an "
            f"effect, and from {rows['power'].min():.0%} to {rows['power'].max():.0%}."
        )
    duration = rows["duration"].mean()
    lasts = f", and lasts {world.wording.time(float(f'{duration:.3g}'))}" * bool(duration > 0)
    screened = rows["screened"].mean()
    screens = f", of {screened:,.0f} screened" * bool(screened > 1.01 * rows["expected_n"].mean())
    yield f"There a trial enrols {means['expected_n']:,.0f} patients on average{screens}{lasts}."


def _error(world: World, method: str, rows: pd.DataFrame) -> Iterator[str]:
    held = f"is planned to be at most {100 * world.design(method).type1:g}%"
    held = held if controls_error(world.study, method) else "is not controlled"
    if (nulls := rows[rows["null"]].dropna(subset="power")).empty:
        yield f"Its type I error {held}, and no scenario here measures it."
        return
    worst: Any = nulls.loc[nulls["power"].idxmax()]
    noise = " (95% interval {:.1%} to {:.1%})".format(*power_limits(worst))
    most = f", in the worst of {len(nulls)} null scenarios" * (len(nulls) > 1)
    yield f"Its type I error {held}, and was {worst['power']:.1%}{noise}{most}."


def _claims(simulation: Simulation, rows: pd.DataFrame) -> Iterator[str]:
    rows, method = rows[~rows["null"]], rows["method"].iloc[0]
    if "utility" not in rows or rows["utility"].isna().all():
        return
    gain = run_of(simulation).world.direction.gain
    yield (
        f"Treating those whom it claims would bring {rows['utility'].mean():.0%} of all the {gain} "
        "to be had, counting a trial without a claim as none."
    )
    if len(rows) == 1 and (top := usual_claims(simulation).get((rows["scenario"].iloc[0], method))):
        yield f"Its commonest claim, in {top[1]:.0%} of trials, is for {top[0]}."


def _choice(world: World, cells: dict[str, pd.DataFrame]) -> str:
    """Among the methods whose error is held, and over the scenarios that they all have."""
    held = {name: rows for name, rows in cells.items() if controls_error(world.study, name)}
    shared = [set(rows["scenario"][~rows["null"]]) for rows in held.values()]
    if len(held) < 2 or not (scenarios := set.intersection(*shared)):
        return ""
    means = {
        name: mean_measures(world.study, rows[rows["scenario"].isin(scenarios)])
        for name, rows in held.items()
    }
    leader, rival, *_ = sorted(means, key=lambda name: -means[name]["power"])
    first, second = means[leader], means[rival]
    among = ", among those whose type I error is held" * (len(held) < len(cells))
    if len({world.design(name).type1 for name in held}) > 1:
        among += ", though they are not held to the same type I error"
    sizes = f"{first['expected_n']:,.0f} patients against {second['expected_n']:,.0f}"
    powers = f"{first['power']:.0%} against {second['power']:.0%} for {rival!r}"
    if first["power"] - second["power"] > _CLEAR * np.hypot(first["power_se"], second["power_se"]):
        lead = f"Method {leader!r} has the most power on average{among}: {powers}."
        return " ".join([lead, *_reversals(world, held, leader)])
    return (
        f"No method clearly has the most power{among}: {leader!r} has {powers}, which is "
        f"within the chance error of these trials. On average it enrols {sizes}. Choose by size, "
        "and by what each can claim."
    )


def _reversals(world: World, cells: dict[str, pd.DataFrame], leader: str) -> Iterator[str]:
    """The scenarios in which another method clearly does better."""
    rows = pd.concat(cells.values()).query("not null").dropna(subset="power")
    own, found = cells[leader].set_index("scenario"), []
    for name, each in rows[rows["scenario"].isin(own.index)].groupby("scenario", sort=False):
        best, ours = each.sort_values("power").iloc[-1], own.loc[name]
        if best["power"] - ours["power"] > _CLEAR * np.hypot(best["power_se"], ours["power_se"]):
            figures = f"{best['power']:.0%} against {ours['power']:.0%}"
            found.append(
                f"{best['method']!r} has more in {scenario_title(world, str(name))}, {figures}"
            )
    if found:
        more = f"; and so on in {len(found) - _MOST_NAMED} more" * (len(found) > _MOST_NAMED)
        yield f"But {'; '.join(found[:_MOST_NAMED])}{more}. Choose by which truth is likelier."

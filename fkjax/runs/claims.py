"""Who is claimed and who is enrolled in simulated trials with a menu of subgroups."""

from typing import Any

import numpy as np

from fkjax.engine.batch import Cell, Record
from fkjax.study.world import World
from fkjax.trial.decision import Action

_WORDS = ("claim", "eligibility")
_FIGURES = (
    "claim_estimate",
    "claim_bound",
    "claim_truth",
    "familywise_error",
    "bounds_hold",
    "utility",
)


def claim_columns(world: World, cell: Cell, record: Record) -> dict[str, np.ndarray]:
    """Blank for a method without a menu, and absent from a study that has none.

    Without a claim, the figures are those of the subgroup that came nearest.
    """
    count, last = len(record["looks"]), record["looks"] - 1
    if not any(world.test(method).names for method in world.study.methods):
        return {}
    if "subgroup" not in record:
        blank: Any = dict.fromkeys(_WORDS, np.full(count, "", object))
        return blank | dict.fromkeys(_FIGURES, np.full(count, np.nan))  # type: ignore[no-any-return]

    def at(name: str, look: np.ndarray = last) -> np.ndarray:
        return record[name][np.arange(count), look]

    names = np.array(world.test(cell.method).names, object)
    wins = at("action") == Action.EFFICACY
    reached = np.arange(record["action"].shape[1]) <= last[:, None]
    enrolled = np.where(last > 0, at("subgroup", np.maximum(last - 1, 0)), 0)
    words = {"claim": np.where(wins, names[at("subgroup")], ""), "eligibility": names[enrolled]}
    figures = {name: at(name) for name in _FIGURES}
    figures["claim_bound"] = np.where(np.isfinite(at("claim_bound")), at("claim_bound"), np.nan)
    figures["bounds_hold"] = np.all(record["bounds_hold"] | ~reached, axis=1)
    figures["utility"] = wins * at("utility")
    return words | {name: figures[name] + 0.0 for name in _FIGURES}


def claim_measures(trials: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    if "claim" not in trials:
        return {}
    error = trials["claim_estimate"] - trials["claim_truth"]
    return {
        "familywise_error": trials["familywise_error"],
        "bound_coverage": trials["bounds_hold"],
        "utility": trials["utility"],
        "claim_bias": error,
        "claim_bias_if_efficacy": error[trials["efficacy"] == 1],
    }

"""Synthetic trials whose posteriors are known, and a sampler's draws held against them."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fkjax.model.spec import Model, layout_of
from fkjax.validation.comparison import Comparison, batch_means

CASES = Path(__file__).parent / "cases"

_ROUNDING = 1e-5  # of the Gaussian answers
_WEIGHTED = 0.004  # twice the error of the others, in standard deviations
_LOOSEST = 0.03  # standard error, likewise


class Case(NamedTuple):
    model: Model
    roles: dict[str, Any]  # the other arguments of `fit`
    data: pd.DataFrame
    at: pd.DataFrame  # the patients whose effects are known
    answers: dict[str, Any]

    def compare(
        self, effects: np.ndarray, included: np.ndarray, knots: np.ndarray | None = None
    ) -> Iterator[Comparison]:
        """Each independent batch has draws by patient, and its means by term."""
        right, slack = self.answers["effect"], _WEIGHTED if "family" in self.roles else _ROUNDING
        mean, sd = np.array(right["mean"]), np.array(right["sd"])
        positive = np.array(right.get("prob_positive") or right["prob_benefit"])
        rows = self.at.to_dict("records")
        places = [", ".join(f"{name} = {x:g}" for name, x in row.items()) for row in rows]
        terms = layout_of(self.model).term_names(self.roles["treatment"])
        inclusion, counts = (
            np.array([self.answers[key][term] for term in terms])
            for key in ("inclusion", "mean_knots")
        )
        variance = np.mean((effects - mean) ** 2, axis=1)
        unseen = 10 / effects[..., 0].size  # batches that all miss a rare event agree too well
        for title, names, expected, batches, unit, more in (
            ("Mean effect at", places, mean, effects.mean(axis=1), sd, _ROUNDING),
            ("Variance of the effect at", places, sd**2, variance, sd**2, _ROUNDING),
            ("P(effect > 0) at", places, positive, np.mean(effects > 0, axis=1), 1, unseen),
            ("Inclusion of", terms, inclusion, included, 1, unseen),
            ("Mean knots of", terms, counts, knots, 1, 0),
        ):
            if batches is not None:
                labels = [f"{title} {name}" for name in names]
                allowed = slack * unit + more, _LOOSEST * unit
                yield from batch_means(labels, expected, batches, *allowed)


def case(name: str, folder: Path = CASES) -> Case:
    answers = json.loads((folder / f"{name}.json").read_text("utf-8"))
    settings = dict(answers["settings"])
    roles = {key: settings.pop(key) for key in [*settings] if key not in Model.model_fields}
    roles["lower_is_better"] = False  # as the answers are of effects above 0
    data, at = (pd.read_csv(folder / f"{name}{end}.csv") for end in ("", "-at"))
    return Case(Model(**settings), roles, data, at, answers)

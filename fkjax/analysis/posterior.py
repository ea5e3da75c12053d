"""The posterior of one data set, and all that can be asked of it."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from fkjax.analysis import summary
from fkjax.analysis.convergence import Convergence, assess
from fkjax.analysis.data import Data
from fkjax.analysis.deciding import Decision, decide_on
from fkjax.analysis.diagnostics import ess_and_r_hat
from fkjax.analysis.draws import Curves, Draws, blocks
from fkjax.analysis.subspace import Subspace
from fkjax.analysis.summary import Part
from fkjax.errors import InputError, unknown, warn
from fkjax.io.coding import Levels, code_binary
from fkjax.io.files import PathLike
from fkjax.io.table import read_table
from fkjax.kernels.state import MOVE_NAMES
from fkjax.model.spec import Model
from fkjax.settings import require_share
from fkjax.trial.design import Design

Quantity = Literal["effect", "fitted", "predictive"]
MAX_DRAWN = 125_000_000  # values that `draws` returns at once: 1 GB


class Posterior:
    """What `fit` returns. Effects are treated minus control, in the outcome's units.

    Wherever a method takes `at`, it is a data frame, mapping or file of patients' biomarkers.
    Without it, the method describes the patients who were analysed.
    """

    _alpha, _margin = 0.05, 0.0

    def __init__(self, model: Model, data: Data, curves: Curves, draws: Draws, seed: int) -> None:
        self.model, self.seed = model, seed
        self._data, self._curves, self._draws = data, curves, draws
        self._terms = pd.Index(curves.layout.term_names(data.coding.treatment), name="term")

    @property
    def n(self) -> int:
        return len(self._data.x)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was left out, assumed or found worrying in the data."""
        return self._data.notes

    def summary(self) -> str:
        return summary.as_text([*self._parts(), *self.notes])

    __repr__ = summary

    def _repr_html_(self) -> str:
        return summary.as_html([*self._parts(), *self.notes])

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """On the basis of all candidate knots. `at` is where in its variable each one acts."""
        slots = self._curves.slots(self._data.coding.treatment)
        table = _describe(self._draws.coef[..., slots["column"]], level).set_index(slots.index)
        return slots[["term", "at"]].join(table)

    def inclusion(self) -> pd.Series:
        """The probability that each term is present."""
        return pd.Series(self._draws.included.mean(axis=(0, 1)), self._terms, name="inclusion")

    def knots(self) -> pd.DataFrame:
        """The probability of each candidate knot. An absent term has none."""
        places = self._curves.knot_values[self._curves.layout.term_variable]
        term, candidate = np.nonzero(~np.isnan(places))
        probability = self._draws.knots.mean(axis=(0, 1))[term, candidate]
        columns = {"knot": places[term, candidate], "probability": probability}
        return pd.DataFrame({"term": self._terms[term]} | columns)

    def acceptance(self) -> pd.DataFrame:
        """Of the reversible-jump moves. The sampler's other steps are exact draws."""
        proposed, accepted = (
            np.zeros(len(MOVE_NAMES), int) if counts is None else counts.sum(axis=(0, 1))
            for counts in (self._draws.proposed, self._draws.accepted)
        )
        table = pd.DataFrame({"proposed": proposed, "accepted": accepted}, list(MOVE_NAMES))
        return table.assign(rate=table["accepted"] / table["proposed"]).rename_axis("move")

    def average_effect(self, level: float = 0.95) -> pd.Series:
        """The mean effect over the patients analysed."""
        draws = self._average_effect[..., None]
        return (
            _describe(draws, level)
            .assign(prob_benefit=self._benefit(draws, 0))
            .iloc[0]
            .rename("average_effect")
        )

    def effect(self, at: Any = None, *, level: float = 0.95, margin: float = 0.0) -> pd.DataFrame:
        """Each patient's effect, and the probability that they benefit by more than `margin`."""
        x, _, index = self._patients(at)
        return self._effects(x, level, margin).set_index(index)

    def diagnostics(self, at: Any = None) -> pd.DataFrame:
        """Bulk ESS and R-hat of each patient's effect."""
        return self._by_patient(
            at, lambda d: pd.DataFrame(np.column_stack(ess_and_r_hat(d)), columns=["ess", "r_hat"])
        )

    def draws(self, quantity: Quantity = "effect", at: Any = None, *, seed: int = 0) -> np.ndarray:
        """Draws shaped (chain, draw, patient). See `draw_blocks`."""
        x, arm, _ = self._patients(at, outcome=quantity != "effect")
        if len(x) * np.prod(self._draws.coef.shape[:2]) > MAX_DRAWN:
            raise InputError(
                f"the draws of {len(x):,} patients would take over 1 GB. Use draw_blocks, which "
                "gives them a block of patients at a time."
            )
        return np.concatenate(list(self._blocks(quantity, x, arm, seed)), axis=-1)

    def draw_blocks(
        self, quantity: Quantity = "effect", at: Any = None, *, seed: int = 0
    ) -> Iterator[np.ndarray]:
        """Draws for consecutive blocks of patients, so that memory stays bounded.

        "fitted" is the mean outcome and "predictive" adds noise; for both, `at` needs the
        treatment column too.
        """
        x, arm, _ = self._patients(at, outcome=quantity != "effect")
        return self._blocks(quantity, x, arm, seed)

    def subspace(self, alpha: float | None = None, margin: float | None = None) -> Subspace:
        """The patients who benefit by more than `margin` with probability above 1 - `alpha`.

        They default to 0.05 and 0, or in an interim analysis to the design's values.
        """
        alpha = self._alpha if alpha is None else require_share("alpha", alpha)
        return Subspace(self, alpha, self._margin if margin is None else margin)

    def credible_band(
        self, at: Any = None, *, level: float = 0.95, margin: float = 0.0
    ) -> pd.DataFrame:
        """Limits that hold for all these patients at once with probability `level`.

        With that probability, all who `surely_benefit` do, and none who `surely_not` do.
        """
        x, _, index = self._patients(at)
        worst, moments = np.zeros(self._draws.coef.shape[:2]), []
        for draws in self._blocks("effect", x):
            mean, sd = draws.mean(axis=(0, 1)), draws.std(axis=(0, 1))
            worst = np.fmax(worst, np.fmax.reduce(np.abs(draws - mean) / sd, axis=-1))
            moments.append([mean, sd])
        mean, sd = np.hstack(moments)
        reach = np.quantile(worst, require_share("level", level), method="higher") * sd
        benefit = self._data.coding.sign * mean
        band = {"mean": mean, "lower": mean - reach, "upper": mean + reach}
        sure = {"surely_benefit": benefit - reach > margin, "surely_not": benefit + reach <= margin}
        return pd.DataFrame(band | sure, index)

    def decide(self, design: Design, look: int = 1) -> Decision:
        """What the design's rules say at a look (from 1), for a sample that was not enriched."""
        return decide_on(self, design, look, earlier=())

    def refit_pruned(self, threshold: float = 0.1) -> "Posterior":
        """Fit the same patients again, without the terms whose inclusion is at most `threshold`.

        A pruned variable no longer affects who benefits. It stays as prognostic-only if its
        prognostic term passes the threshold.
        """
        from fkjax.analysis.pruning import refit_pruned

        return refit_pruned(self, require_share("threshold", threshold))

    def to_dict(self, at: Any = None) -> dict[str, Any]:
        """The main figures as plain Python values, as `fkjax fit --json` prints them."""
        found = {"subspace": str(self.subspace()), "effect": summary.effects(self, at)}
        return summary.plain(summary.overall(self) | found)

    def to_arviz(self, at: Any = None, *, pointwise: bool = True) -> Any:
        """An `xarray.DataTree` for ArviZ 1, or an `InferenceData` for ArviZ 0.

        `at` adds those patients' effects. `pointwise=False` leaves out the log-likelihood and the
        posterior predictive, which grow with the number of patients.
        """
        from fkjax.analysis.datatree import to_arviz

        return to_arviz(self, at, pointwise)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a NetCDF file that `fkjax.load` and ArviZ open."""
        from fkjax.analysis.saved import save

        save(self, path, overwrite)

    def _parts(self) -> list[Part]:
        return summary.parts(self)

    def _population(self) -> tuple[np.ndarray, np.ndarray]:
        """The patients who stand for the population, the analysed first, and their weights."""
        return self._data.x, np.ones(self.n)

    @cached_property
    def _effect_coef(self) -> np.ndarray:
        return np.ascontiguousarray(self._draws.coef[..., self._curves.layout.effect_columns])

    @cached_property
    def _average_effect(self) -> np.ndarray:
        return self._effect_coef @ self._curves.effect_rows(self._data.x).mean(axis=1)

    @cached_property
    def _convergence(self) -> Convergence:
        return assess(self._curves, self._draws, self._data.x)

    def _benefit(self, effects: np.ndarray, margin: float) -> np.ndarray:
        above = np.mean(self._data.coding.sign * effects > margin, axis=(0, 1))
        return np.where(np.isnan(effects[0, 0]), np.nan, above)

    def _probability(self, x: np.ndarray, margin: float) -> np.ndarray:
        return np.concatenate([self._benefit(d, margin) for d in self._blocks("effect", x)])

    def _effects(self, x: np.ndarray, level: float, margin: float) -> pd.DataFrame:
        return pd.concat(
            _describe(draws, level).assign(prob_benefit=self._benefit(draws, margin))
            for draws in self._blocks("effect", x)
        )

    def _by_patient(self, at: Any, describe: Any) -> pd.DataFrame:
        x, _, index = self._patients(at)
        return pd.concat(map(describe, self._blocks("effect", x))).set_index(index)

    def _patients(self, at: Any, outcome: bool = False) -> tuple[np.ndarray, Any, pd.Index]:
        """Biomarkers, arms and labels. An effect needs only the predictive biomarkers."""
        data, coding = self._data, self._data.coding
        if at is None:
            return data.x, data.arm, pd.Index(data.rows)
        needed = self.model.biomarkers if outcome else self.model.predictive_biomarkers
        table = read_table(at, columns=needed)
        x, arm = coding.read(table, self.model.biomarkers, needed), np.ones(len(table))
        if outcome:
            levels = Levels(coding.arms.zero, coding.arms.one)
            arm = code_binary(table, coding.treatment, levels=levels)[0]
        for note in table.notes:
            warn(note)
        if missing := np.sum(np.isnan(x).any(axis=1) | np.isnan(arm)):
            warn(f"{missing:,} of the rows of {table.name} have missing values, and get no result.")
        return x, arm, table.frame.index

    def _blocks(
        self, quantity: str, x: np.ndarray, arm: Any = None, seed: int = 0
    ) -> Iterator[np.ndarray]:
        if quantity == "effect":
            return self._curves.effects(self._effect_coef, x)
        if quantity not in ("fitted", "predictive"):
            raise unknown("quantity", str(quantity), ["effect", "fitted", "predictive"])
        coef, sigma = self._draws.coef, self._sigma(f"{quantity} outcomes")
        generator = np.random.default_rng([seed, self.seed])

        def outcomes(block: slice) -> np.ndarray:
            mean = coef @ self._curves.design(x[block], arm[block])
            if quantity == "fitted":
                return mean
            return mean + sigma[..., None] * generator.standard_normal(mean.shape)

        return map(outcomes, blocks(len(x), coef))

    def _sigma(self, wanted: str) -> np.ndarray:
        if self._draws.sigma is None:
            raise InputError(
                f"this posterior comes from your own numpyro model, so {wanted} depend on sites "
                "that fkjax does not hold. Use numpyro on that model for them."
            )
        return self._draws.sigma


def _describe(draws: np.ndarray, level: float) -> pd.DataFrame:
    tail = (1 - require_share("level", level)) / 2
    flat = np.ascontiguousarray(draws.reshape(-1, draws.shape[-1]).T)
    lower, upper = np.quantile(flat, [tail, 1 - tail], axis=1)
    moments = {"mean": flat.mean(axis=1), "sd": flat.std(axis=1, ddof=1)}
    return pd.DataFrame(moments | {"lower": lower, "upper": upper})

"""The posterior of one data set, and all that can be asked of it."""

from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
import pandas as pd

from fkjax.analyses.sensitivity import sensitivity
from fkjax.errors import InputError, warn
from fkjax.io.files import PathLike
from fkjax.kernels.state import MOVE_NAMES
from fkjax.model.patients import main_of
from fkjax.monitoring.decision import Decision
from fkjax.monitoring.single import decide_afresh
from fkjax.posterior import summary
from fkjax.posterior.diagnostics import ess_and_r_hat
from fkjax.posterior.forest import forest, mean_effects, members_of
from fkjax.posterior.menu import menu_frame
from fkjax.posterior.pruned import refit_pruned
from fkjax.posterior.record import Fit, describe
from fkjax.posterior.review import Part
from fkjax.posterior.subspace import ALPHA, Subspace
from fkjax.settings import require_share
from fkjax.trial.design import Design, efficacy_test

Quantity = Literal["effect", "fitted", "predictive"]


class Posterior:
    """What `fit` returns. Effects are treated minus control: differences in the outcome's units,
    or logs of odds, hazard or rate ratios.

    Wherever a method takes `at`, it is a data frame, mapping or file of patients' biomarkers.
    Without it, the method describes the patients who were analysed.
    """

    def __init__(self, fit: Fit) -> None:
        self.model, self.seed, self._fit = fit.model, fit.seed, fit

    @property
    def _weights(self) -> np.ndarray | None:
        return self._fit.data.weights

    @property
    def n(self) -> int:
        """The number of patients analysed."""
        return len(self._fit.data.x)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was left out, assumed or found worrying in the data."""
        return tuple(note.text for note in self._fit.data.notes)

    @property
    def mean_p_value(self) -> float | None:
        """One-sided, for the mean effect in all patients. It assumes a single look."""
        return self._fit.mean_p_value

    @property
    def p_value(self) -> float | None:
        """The randomisation test's, one-sided, for "some outcomes change". It assumes one look."""
        return self._fit.p_value

    @property
    def heterogeneity_p_value(self) -> float | None:
        """Of the test whose null is a constant effect. It assumes a single look."""
        return self._fit.heterogeneity and self._fit.heterogeneity.overall

    def heterogeneity(self) -> pd.Series:
        """That test's p-value for each predictive variable, allowing for their number."""
        found = self._fit.heterogeneity.by_variable if self._fit.heterogeneity else {}
        return pd.Series(found, dtype=float, name="p_value").rename_axis("variable")

    def summary(self) -> str:
        """The main findings, any decision with its reasons, and the notes, as text."""
        return summary.as_text(self._parts())

    __repr__ = summary

    def _repr_html_(self) -> str:
        return summary.as_html(self._parts())

    def _parts(self) -> list[Part]:
        return summary.parts(self._fit, self.subspace(), self.notes)

    def flow(self) -> pd.DataFrame:
        """The patients by arm: read, left out and why, and analysed."""
        return self._fit.flow.table()

    def outcomes(self) -> pd.DataFrame:
        """Each patient's outcome as `recorded` and as `analysed`, which differ if any lacks it."""
        data = self._fit.data
        analysed = data.y if data.seen is None else main_of(data.outcome)
        return pd.DataFrame({"recorded": data.y, "analysed": analysed}, data.rows)

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """On the basis of all candidate knots. `at` is where in its variable each one acts."""
        slots = self._fit.curves.slots(self._fit.data.coding.treatment)
        table = describe(self._fit.draws.coef[..., slots["column"]], level).set_index(slots.index)
        return slots[["term", "at"]].join(table)

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """The likelihood's own, such as a dispersion, cutpoints or the sites of your function."""
        return self._fit.parameters(level)

    def inclusion(self) -> pd.Series:
        """The probability that each term is present."""
        return self._fit.inclusion

    def knots(self) -> pd.DataFrame:
        """The probability of each candidate knot. An absent term has none."""
        places = self._fit.curves.knot_values[self._fit.curves.layout.term_variable]
        term, candidate = np.nonzero(~np.isnan(places))
        probability = self._fit.draws.knots.mean(axis=(0, 1))[term, candidate]
        columns = {"knot": places[term, candidate], "probability": probability}
        return pd.DataFrame({"term": self._fit.terms[term]} | columns)

    def acceptance(self) -> pd.DataFrame:
        """The rates of the reversible-jump moves. The sampler's other steps are exact draws."""
        proposed, accepted = (
            np.zeros(len(MOVE_NAMES), int) if counts is None else counts.sum(axis=(0, 1))
            for counts in (self._fit.draws.proposed, self._fit.draws.accepted)
        )
        table = pd.DataFrame({"proposed": proposed, "accepted": accepted}, list(MOVE_NAMES))
        return table.assign(rate=table["accepted"] / table["proposed"]).rename_axis("move")

    def average_effect(
        self, level: float = 0.95, *, subgroup: str | None = None, versus: str | None = None
    ) -> pd.Series:
        """The mean effect over the patients analysed, or over those who meet a `subgroup` formula.

        With `versus`, it is less the mean effect in that other subgroup, and `prob_benefit` is the
        probability that the first benefits more.
        """
        if subgroup is None and versus is None:
            return self._fit.average(level)
        formulas = ["everyone" if subgroup is None else subgroup, *[versus] * (versus is not None)]
        means = mean_effects(self._fit, np.array([members_of(self._fit, x) for x in formulas]))
        return self._fit.average(level, means @ [1, -1][: len(formulas)])

    def forest(
        self, subgroups: Any = None, *, level: float = 0.95, horizon: float | None = None
    ) -> pd.DataFrame:
        """Each subgroup's `patients` and any `events`, its `plain` effect, and the `model`'s.

        `subgroups` are formulas. They default to those given to `fit`, or else to each variable's
        levels or thirds. For times, `rmst` is the difference in mean time up to the `horizon`.
        """
        return forest(self._fit, subgroups, level, horizon)

    def menu(self) -> pd.DataFrame:
        """What the subgroups test found: a row for each subgroup, and one for those "outside".

        Each has its patients and their outcome by arm, and the test's own `estimate`, `bound` and
        `upper` limit, as amounts of benefit. The limits of those outside are plain 95% ones. Of a
        menu that was built, it has everyone, the claim and its nearest rivals.
        """
        return menu_frame(self._fit)

    def sensitivity(self) -> pd.DataFrame:
        """Refit under a few other priors, and give the average effect, subspace and any claim.

        `moved` is the share of patients who change sides of the subspace.
        """
        return sensitivity(self._fit)

    def risk_difference(self, level: float = 0.95) -> pd.Series:
        """For a binary outcome: the mean risk if all were treated, less that if none were."""
        self._fit.require_likelihood("risks")
        if (draws := self._fit.risk_difference) is None:
            raise InputError("only the binary family's own likelihood gives risks.")
        return describe(draws[..., None], level).iloc[0].rename("risk_difference")

    def effect(self, at: Any = None, *, level: float = 0.95, margin: float = 0.0) -> pd.DataFrame:
        """Each patient's effect, and the probability that they benefit by more than `margin`."""
        x, _, index = self._fit.patients(at)
        return self._fit.effects(x, level, margin).set_index(index)

    def diagnostics(self, at: Any = None) -> pd.DataFrame:
        """Bulk ESS and R-hat of each patient's effect."""
        return self._fit.by_patient(
            at, lambda d: pd.DataFrame(np.column_stack(ess_and_r_hat(d)), columns=["ess", "r_hat"])
        )

    def draws(self, quantity: Quantity = "effect", at: Any = None, *, seed: int = 0) -> np.ndarray:
        """Draws shaped (chain, draw, patient). See `draw_blocks`."""
        return self._fit.drawn(quantity, at, seed)

    def draw_blocks(
        self, quantity: Quantity = "effect", at: Any = None, *, seed: int = 0
    ) -> Iterator[np.ndarray]:
        """Draws for consecutive blocks of patients, so that memory stays bounded.

        "fitted" is the mean outcome (for a time, the log relative hazard) and "predictive" is a new
        outcome; for both, `at` needs the treatment column too, and gets one unit of exposure.
        """
        x, arm, _ = self._fit.patients(at, outcome=quantity != "effect")
        return self._fit.draw_blocks(quantity, x, arm, seed)

    def subspace(self, alpha: float | None = None, margin: float | None = None) -> Subspace:
        """The patients who benefit by more than `margin` with probability above 1 - `alpha`.

        They default to 0.05 and 0, or in an interim analysis to the design's values.
        """
        alpha = ALPHA if alpha is None else require_share("alpha", alpha)
        return Subspace(self._fit, alpha, margin or 0.0, self._weights)

    def credible_band(
        self, at: Any = None, *, level: float = 0.95, margin: float = 0.0
    ) -> pd.DataFrame:
        """Limits that hold for all these patients at once with probability `level`.

        With that probability, all who `surely_benefit` do, and none who `surely_not` do.
        """
        x, _, index = self._fit.patients(at)
        worst, moments = np.zeros(self._fit.draws.coef.shape[:2]), []
        for draws in self._fit.draw_blocks("effect", x):
            mean, sd = draws.mean(axis=(0, 1)), draws.std(axis=(0, 1))
            worst = np.fmax(worst, np.fmax.reduce(np.abs(draws - mean) / sd, axis=-1))
            moments.append([mean, sd])
        mean, sd = np.hstack(moments)
        reach = np.quantile(worst, require_share("level", level), method="higher") * sd
        benefit = self._fit.data.coding.sign * mean
        band = {"mean": mean, "lower": mean - reach, "upper": mean + reach}
        sure = {"surely_benefit": benefit - reach > margin, "surely_not": benefit + reach <= margin}
        return pd.DataFrame(band | sure, index)

    def decide(self, design: Design, look: int = 1) -> Decision:
        """What the design's rules say at a look (from 1), for a sample that was not enriched.

        The test allows for the design's `strata` as well as the fit's own. A posterior from
        `Terms` in your own model takes only the posterior test. `Model(likelihood=)` takes any.
        """
        return decide_afresh(self._fit, efficacy_test(design), look)[1]

    def refit_pruned(self, threshold: float = 0.1) -> "Posterior":
        """Fit the same patients again, without the terms whose inclusion is at most `threshold`.

        A pruned variable no longer affects who benefits. It stays as prognostic-only if its
        prognostic term passes the threshold. The refit keeps this `p_value`, and a look's weights.
        """
        threshold = require_share("threshold", threshold)
        return posterior_of(refit_pruned(self._fit, threshold, self.p_value, self._weights))

    def to_dict(self, at: Any = None) -> dict[str, Any]:
        """The main figures as plain Python values, as `fkjax fit --json` prints them."""
        subspace = self.subspace()
        found = {"subspace": str(subspace), "effect": summary.effects(self._fit, at)}
        tested: dict[str, Any] = {
            "mean_p_value": self.mean_p_value,
            "p_value": self.p_value,
            "p_value_assumes": summary.assumption(self._fit),
        }
        tested["heterogeneity_p_value"] = self.heterogeneity_p_value
        tested["heterogeneity"] = self.heterogeneity().to_dict()
        claim = self._fit.claim.figures if self._fit.claim else {}
        return summary.plain(
            summary.overall(self._fit) | found | tested | subspace.adjusted() | claim
        )

    def to_arviz(self, at: Any = None, *, pointwise: bool = True) -> Any:
        """An `xarray.DataTree` for ArviZ 1, or an `InferenceData` for ArviZ 0.

        `at` adds those patients' effects. `pointwise=False` leaves out the log-likelihood and the
        posterior predictive, which grow with the number of patients.
        """
        from fkjax.posterior.datatree import to_arviz

        return to_arviz(self._fit, at, pointwise)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a NetCDF file that `fkjax.load` and ArviZ open."""
        from fkjax.posterior.saved import save

        save(self._fit, path, overwrite)


def fit_of(posterior: Posterior) -> Fit:
    return posterior._fit  # noqa: SLF001


def posterior_of(fit: Fit) -> Posterior:
    """The front of a fresh fit, with a warning if its chains have not converged."""
    if problem := fit.convergence.problem:
        warn(f"{problem} Ask for more draws, or simplify the model.")
    return Posterior(fit)

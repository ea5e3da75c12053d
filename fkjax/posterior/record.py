"""A fit as a plain record: all that the public `Posterior` stands in front of."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from fkjax.data.flow import ANALYSED, Flow, by_arm
from fkjax.data.record import Data
from fkjax.errors import InputError, require_among, warn
from fkjax.likelihoods.gram import Smoothed
from fkjax.model.patients import Patients, padded
from fkjax.model.spec import Model
from fkjax.posterior.claim import Claim
from fkjax.posterior.convergence import Convergence, assess
from fkjax.posterior.diagnostics import ess_and_r_hat
from fkjax.posterior.draws import Curves, Draws, blocks
from fkjax.posterior.heterogeneity import Heterogeneity, heterogeneity
from fkjax.posterior.mean_effect import mean_p_value
from fkjax.runtime.compiler import on_host
from fkjax.settings import require_share
from fkjax.tables.table import read_table
from fkjax.trial.efficacy.arrangements import single_look_p
from fkjax.trial.inputs import Analyst
from fkjax.trial.subspace import Benefit, is_member

MAX_DRAWN = 125_000_000  # values that are returned at once: 1 GB


@dataclass(frozen=True, eq=False)
class Fit:
    model: Model
    data: Data
    curves: Curves
    draws: Draws
    seed: int
    known_p: float | None = None  # saved with the fit, or that of the model before it was pruned
    claim: Claim | None = None  # if it was tested with a menu of subgroups
    subgroups: Any = ()  # that the user listed for it
    fingerprint: Any = ()  # of the user's likelihood, on these patients
    known_smoothed: Smoothed | None = None  # saved with a fit whose likelihood is not
    known_convergence: Convergence | None = None  # as the sampler found it

    @cached_property
    def p_value(self) -> float | None:
        """None for a likelihood of the user's, unless they have said what a patient is."""
        unsure = self.draws.own_likelihood and self.data.visits is None
        if self.known_p is not None or unsure or self.data.pruned or not self.data.testable:
            return self.known_p
        return single_look_p(key_of(self.seed, 1), self.analyst, self.data.observed)

    @cached_property
    def mean_p_value(self) -> float | None:
        if self.draws.own_likelihood or self.data.pruned or not self.data.testable:
            return None
        return mean_p_value(self.analyst, self.data.patients)

    @cached_property
    def heterogeneity(self) -> Heterogeneity | None:
        if self.draws.own_likelihood or self.data.pruned or not self.data.testable:
            return None
        return heterogeneity(self.analyst, self.data, self.seed)

    @cached_property
    def smoothed(self) -> Smoothed:
        patients = padded(self.data.patients)
        return self.known_smoothed or on_host(Analyst.smoothed)(self.analyst, patients)  # type: ignore[no-any-return]

    @property
    def analyst(self) -> Analyst:
        return self.data.coding.analyst(self.model)

    @property
    def benefit(self) -> Benefit:
        return Benefit(self.curves.layout, self.curves.basis, self.benefit_coef)

    @property
    def flow(self) -> Flow:
        return self.data.flow or Flow((), {ANALYSED: by_arm(self.data.arm)})

    @cached_property
    def terms(self) -> pd.Index:
        return pd.Index(self.curves.layout.term_names(self.data.coding.treatment), name="term")

    @property
    def inclusion(self) -> pd.Series:
        return pd.Series(self.draws.included.mean(axis=(0, 1)), self.terms, name="inclusion")

    @property
    def benefit_coef(self) -> Any:
        """The draws of all chains, with the sign of a benefit."""
        return self.data.coding.sign * self.effect_coef.reshape(-1, self.effect_coef.shape[-1])

    @cached_property
    def effect_coef(self) -> np.ndarray:
        return np.ascontiguousarray(self.draws.coef[..., self.curves.layout.effect_columns])

    @cached_property
    def average_effect(self) -> np.ndarray:
        return self.effect_coef @ self.curves.effect_rows(self.data.x).mean(axis=1)

    @cached_property
    def convergence(self) -> Convergence:
        return self.known_convergence or assess(self.curves, self.draws, self.data.x)

    def prob_benefit(self, effects: np.ndarray, margin: float) -> np.ndarray:
        above = np.mean(self.data.coding.sign * effects > margin, axis=(0, 1))
        return np.where(np.isnan(effects[0, 0]), np.nan, above)

    def probability(self, x: np.ndarray, margin: float) -> np.ndarray:
        return np.concatenate([self.prob_benefit(d, margin) for d in self.draw_blocks("effect", x)])

    def effects(self, x: np.ndarray, level: float, margin: float) -> pd.DataFrame:
        return pd.concat(
            describe(draws, level).assign(prob_benefit=self.prob_benefit(draws, margin))
            for draws in self.draw_blocks("effect", x)
        )

    def by_patient(self, at: Any, tabulate: Any) -> pd.DataFrame:
        x, _, index = self.patients(at)
        return pd.concat(map(tabulate, self.draw_blocks("effect", x))).set_index(index)

    def patients(self, at: Any, outcome: bool = False) -> tuple[np.ndarray, Any, pd.Index]:
        """Biomarkers, arms and labels. An effect needs only the predictive biomarkers."""
        data, coding = self.data, self.data.coding
        if at is None:
            return data.x, data.arm, pd.Index(data.rows)
        needed = self.model.biomarkers if outcome else self.model.predictive_biomarkers
        table = read_table(at, columns=needed)
        x, arm = coding.read(table, self.model.biomarkers, needed), np.ones(len(table))
        if outcome:
            arm = coding.read_arms(table)
        warn(*table.notes)
        if missing := np.sum(np.isnan(x).any(axis=1) | np.isnan(arm)):
            lacking = "missing values" + " or new levels" * bool(self.model.factors)
            warn(f"{missing:,} of the rows of {table.name} have {lacking}, and get no result.")
        return x, arm, table.index

    def draw_blocks(
        self, quantity: str, x: np.ndarray, arm: Any = None, seed: int = 0
    ) -> Iterator[np.ndarray]:
        require_among("quantity", [quantity], ["effect", "fitted", "predictive"])
        if quantity == "effect":
            return self.curves.effects(self.effect_coef, x)
        self.require_likelihood(f"{quantity} outcomes")
        likelihood, rng = self.analyst.likelihood, np.random.default_rng([seed, self.seed])
        read = likelihood.fitted if quantity == "fitted" else partial(likelihood.predict, rng=rng)
        return self.by_block(read, x, arm)

    def by_block(self, read: Callable[..., Any], x: np.ndarray, arm: Any) -> Iterator[np.ndarray]:
        """What a likelihood's method gives. Further patients, and those who lack an outcome, have
        a unit of exposure."""
        own, ones = self.data.patients.observed, np.ones(len(x))
        outcome = jax.tree.map(
            lambda y: np.where(own.used, y, True) if x is self.data.x else ones.astype(y.dtype),
            own.outcome,
        )
        patients = Patients(x, arm, outcome, ones > 0)  # type: ignore[arg-type]
        for rows in blocks(len(x), self.draws.coef):
            predictor = self.draws.coef @ self.curves.design(x[rows], arm[rows])
            yield read(predictor, self.draws.parameters, patients.take(rows))

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        if not (scalars := self.draws.scalars):
            return pd.DataFrame(columns=["mean", "sd", "lower", "upper", "ess", "r_hat"])
        ess, r_hat = ess_and_r_hat(draws := np.dstack([*scalars.values()]))
        table = describe(draws, level).assign(ess=ess, r_hat=r_hat)
        return table.set_axis(pd.Index(scalars, name="parameter"))

    @cached_property
    def risk_difference(self) -> np.ndarray | None:
        """Draw by draw: the patients' mean risk if all were treated, less that if none were."""
        if self.draws.own_likelihood or not self.analyst.likelihood.gives_risks:
            return None
        x = self.data.x
        treated, control = (
            np.sum([risks.sum(axis=-1) for risks in self.draw_blocks("fitted", x, arm)], axis=0)
            for arm in (np.ones(len(x)), np.zeros(len(x)))
        )
        return np.asarray(treated - control) / len(x)

    def require_likelihood(self, wanted: str) -> None:
        if self.draws.own_likelihood:
            raise InputError(
                f"this posterior comes from your own numpyro model, so {wanted} depend on sites "
                "that fkjax does not hold. Use numpyro on that model for them."
            )

    def members(self, x: np.ndarray, alpha: float, margin: float) -> np.ndarray:
        return np.asarray(is_member(self.probability(x, margin), alpha))

    def average(self, level: float = 0.95, draws: np.ndarray | None = None) -> pd.Series:
        """Of everyone, unless other `draws` of a mean effect are given."""
        draws = (self.average_effect if draws is None else draws)[..., None]
        table = describe(draws, level).assign(prob_benefit=self.prob_benefit(draws, 0))
        return table.iloc[0].rename("average_effect")

    def drawn(self, quantity: str, at: Any = None, seed: int = 0) -> np.ndarray:
        x, arm, _ = self.patients(at, outcome=quantity != "effect")
        if len(x) * np.prod(self.draws.coef.shape[:2]) > MAX_DRAWN:
            raise InputError(
                f"the draws of {len(x):,} patients would take over 1 GB. Use draw_blocks, which "
                "gives them a block of patients at a time."
            )
        return np.concatenate(list(self.draw_blocks(quantity, x, arm, seed)), axis=-1)


def key_of(seed: int, look: int) -> jax.Array:
    """The random key of the test of efficacy at a look, counted from 1."""
    words: Any = np.random.default_rng((seed, look)).integers(2**32, size=2, dtype=np.uint32)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def describe(draws: np.ndarray, level: float) -> pd.DataFrame:
    tail = (1 - require_share("level", level)) / 2
    flat = np.ascontiguousarray(draws.reshape(-1, draws.shape[-1]).T)
    lower, upper = np.quantile(flat, [tail, 1 - tail], axis=1)
    moments = {"mean": flat.mean(axis=1), "sd": flat.std(axis=1, ddof=1)}
    return pd.DataFrame(moments | {"lower": lower, "upper": upper})

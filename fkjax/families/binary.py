"""An outcome that is an event or not: the logistic model."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit, ndtr
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from fkjax.families import within_strata
from fkjax.families.differences import RiskDifference
from fkjax.families.family import (
    EventColumns,
    Outcomes,
    Prognosis,
    Timing,
    Wording,
    amounts_text,
    labelled,
    refuse_event_columns,
    with_limits,
)
from fkjax.families.linked import Linked, check_counts
from fkjax.families.surrogate import secant, total_less_logs
from fkjax.model.basis import Basis
from fkjax.model.layout import Layout
from fkjax.model.spec import Model
from fkjax.model.target import Patients, Target
from fkjax.notes import Kind, Note

if TYPE_CHECKING:
    from fkjax.tables.table import Table


class Bernoulli(NamedTuple):
    outcome: Float[Array, " n"]
    used: Bool[Array, " n"]

    def arrange(self, values: Array) -> Array:
        return values

    def log_density(self, predictor: Float[Array, "n *draws"]) -> Float[Array, "*draws"]:
        sign = (1 - 2 * self.outcome).astype(predictor.dtype)
        size, signed = jnp.abs(predictor), (sign * predictor.T).T
        used = self.used.reshape(-1, *[1] * (predictor.ndim - 1))
        factors = jnp.where(used, 1 + jnp.exp(-size), 1)
        return total_less_logs(jnp.where(used, -(signed + size) / 2, 0), factors)

    def quadratic(self, design: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        weight, slope = secant(self.log_density, mean, variance)
        return (design * weight) @ design.T, design @ slope


@jax.tree_util.register_static
@dataclass(frozen=True)
class Binary(Linked):
    name = "binary"
    wording = Wording(
        contrast="log odds ratio",
        better="{} odds of the event are better",
        changed="the event's chance",
        simulated="an event whose log odds are the baseline, plus the effect if treated",
        claimed="risk difference",
        likelihood="Logistic",
        ratio="odds ratio",
        margin="It is a difference in risks: -0.1 lets the treatment be worse by 10 points.",
    )
    scales = (1.5, 1.0)
    settings, reported, claims_effect = (), ("events",), False
    contrast = RiskDifference()
    asks_direction = True  # an event is as often good as bad

    def read(self, table: "Table", column: str, events: EventColumns) -> Outcomes:
        from fkjax.tables.levels import code_events  # which needs pandas

        refuse_event_columns(self, events, "event_level")
        values, label = code_events(table, column, events.event_level)
        return Outcomes(values, None, f"{table.column(column)} = {label}")

    def check_enrolled(self, table: "Table", column: str, events: EventColumns) -> None:
        from fkjax.tables.levels import note_event_levels

        note_event_levels(table, column, events.event_level, "no event")

    def write(self, patients: Patients, column: str, events: EventColumns) -> dict[str, Any]:
        if events.event_level is None:
            return super().write(patients, column, events)
        return {column: labelled(patients.outcome, patients.used, events.event_level)}

    def check(self, name: str, patients: Patients, model: Model) -> Iterator[Note]:
        yield from check_counts(name, patients.arm, patients.outcome == 1)
        yield from check_counts(
            name, patients.arm, patients.outcome == 0, "patients without the event"
        )
        if self.prior_too_tight(model, abs(level := self.level(np.asarray(patients.outcome)))):
            yield Note(
                Kind.PRIOR_SCALE,
                f"A coefficient variance of {model.coef_variance:g} is far too tight for log odds "
                f"of {level:.2g}. It can hide an effect, or show one where there is none.",
            )

    def describe_outcomes(self, patients: Patients) -> dict[str, str]:
        return {"Events": f"{patients.outcome.sum():,.0f} ({patients.outcome.mean():.1%})"}

    def compare_arms(self, patients: Patients, level: float, horizon: Any) -> dict[str, Any]:
        """Woolf's, unless there are strata. It has no estimate if a cell is empty."""
        counts = np.bincount((2 * patients.arm + patients.outcome).astype(int), minlength=4)
        cells = np.where(counts, counts, np.nan)
        odds, error = float(np.dot(np.log(cells), [1, -1, -1, 1])), float(np.sum(1 / cells) ** 0.5)
        if patients.stratum is not None and np.ptp(patients.stratum):
            odds, error = within_strata.log_odds_ratio(patients)
        return {"events": int(counts[1::2].sum())} | with_limits("plain", odds, error, level)

    def curvature(self, patients: Patients, slopes: Array) -> Array:
        return (patients.outcome - slopes) * (1 - patients.outcome + slopes)

    def level(self, outcome: np.ndarray) -> float:
        return float(np.log(outcome.mean() / (1 - outcome.mean())))

    def likelihood(self, patients: Patients) -> Bernoulli:
        return Bernoulli(jnp.where(patients.used, patients.outcome, 0), patients.used)

    def centre(self, patients: Patients) -> Array:
        """The pooled log odds, kept finite."""
        events = self.events(patients)
        return jnp.log((events + 0.5) / (jnp.sum(patients.used) - events + 0.5))

    def observe(self, predictor: Array, target: Target, site: str, seen: Patients | None) -> None:
        import numpyro
        from numpyro import distributions

        with numpyro.plate("patient", len(predictor)):
            numpyro.sample(
                "outcome", distributions.BernoulliLogits(predictor), obs=seen and seen.outcome
            )

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return 0.5 + (jnp if isinstance(predictor, jax.Array) else np).tanh(predictor / 2) / 2  # type: ignore[no-any-return]

    def risk(self, predictor: np.ndarray) -> np.ndarray:
        return self.mean(predictor)

    def predict(self, predictor: np.ndarray, noise: Any, scores: np.ndarray) -> np.ndarray:
        from scipy import special

        return np.where(np.isnan(predictor), np.nan, special.ndtr(scores) < self.mean(predictor))

    def log_likelihood(self, outcome: np.ndarray, predictor: Any, noise: Any) -> np.ndarray:
        return -np.logaddexp(0, (1 - 2 * outcome) * predictor)

    def scores(
        self, layout: Layout, basis: Basis, patients: Patients, before: Patients, shift: ArrayLike
    ) -> tuple[Array, Array]:
        risks = jax.nn.sigmoid(self.blind_fit(layout, basis, patients))
        residuals = jnp.where(patients.used, patients.outcome - risks, 0)
        return jnp.where(before.used, residuals, 0), jnp.where(before.used, 0, residuals)

    def true_contrast(self, baseline: Any, effect: Any) -> Any:
        return self.mean(baseline + effect) - self.mean(baseline)

    def as_contrast(self, effect: Array, patients: Patients, shares: Array) -> Array:
        """The risk difference that this odds ratio gives, about these patients' pooled risk."""
        own = jnp.where(patients.used, shares, 0) / jnp.sum(shares, where=patients.used)
        risk, treated = jnp.clip(own @ patients.outcome, 0.01, 0.99), own @ patients.arm
        control = jnp.log(risk / (1 - risk)) - treated * effect
        return jax.nn.sigmoid(control + effect) - jax.nn.sigmoid(control)

    def as_effect(self, contrast: Array, patients: Patients) -> Array:
        control = jnp.nan_to_num(
            jnp.mean(patients.outcome, where=patients.used & (patients.arm == 0))
        )
        room = jnp.minimum(0.02, (1 - jnp.abs(contrast)) / 2)  # which both risks keep from 0 and 1
        control = jnp.clip(
            control, room + jnp.maximum(-contrast, 0), 1 - room - jnp.maximum(contrast, 0)
        )
        return logit(control + contrast) - logit(control)

    def sizes_text(self, estimate: float, bound: float) -> list[str]:
        return [f"{x} percentage points" for x in super().sizes_text(100 * estimate, 100 * bound)]

    def claim_amounts(self, estimate: float, bound: float, sign: float) -> str:
        points, least = amounts_text(100 * estimate, 100 * bound)
        return f"by {points} percentage points, and by at least {least}"

    def variance(self, baseline: np.ndarray, effect: np.ndarray, unexplained: np.ndarray) -> Any:
        risk = (self.mean(baseline) + self.mean(baseline + effect)) / 2
        return risk * (1 - risk) * (1 + unexplained * risk * (1 - risk))

    def simulate(self, prognosis: Prognosis, timing: Timing) -> tuple[Array, None]:
        return (
            ndtr(prognosis.noise) < jax.nn.sigmoid(prognosis.baseline + prognosis.effect)
        ).astype(float), None

    def events(self, patients: Patients) -> Array:
        return jnp.sum(patients.outcome, where=patients.used)


BINARY = Binary()

"""A continuous outcome: the linear predictor plus normal noise."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array

from fkjax.families import within_strata
from fkjax.families.family import (
    CENSORING_NAME,
    EVENT_NAME,
    EventColumns,
    Family,
    Outcomes,
    Prognosis,
    Smoothed,
    Timing,
    Wording,
    refuse_event_columns,
    with_limits,
)
from fkjax.families.gram import baseline_design, gram_of, ridge_inverse, sandwich
from fkjax.model.basis import Basis, place_knots
from fkjax.model.layout import Layout
from fkjax.model.prior import Prior, coefficient_sd, structure_prior
from fkjax.model.spec import Model
from fkjax.model.target import Patients, Target, initial_variance, require_float64
from fkjax.notes import Doubt, Kind, Note

if TYPE_CHECKING:
    from fkjax.tables.table import Table

_RIDGE = 8.0  # patients' worth of shrinkage
_HUBER = 3.2  # mean absolute residuals, which is 2.5 standard deviations of normal noise
_REFITS = 8
_TIME = re.compile(
    r"(?i)aval|(os|pfs|dfs|tte)([ _.].*)?|.*(time|surv(ival)?|days|weeks|months|years)"
)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Gaussian(Family):
    name = "gaussian"
    wording = Wording(
        contrast="treated minus control",
        better="{} outcomes are better",
        changed="{}",
        simulated="the baseline, plus the effect if treated, plus noise",
        claimed="difference in means",
        likelihood="Normal, with one variance",
        noise="Noise SD",
        wild_values="dominate a Gaussian fit",
    )
    scales = (2.0, 1.0)
    settings = ("sd", "noise", "pilot_column")
    quadratic = shifts = True
    most_patients = 1_000_000

    def read(self, table: "Table", column: str, events: EventColumns) -> Outcomes:
        refuse_event_columns(self, events)
        return Outcomes(table.numbers(column))

    def describe_outcomes(self, patients: Patients) -> dict[str, str]:
        y = np.asarray(patients.outcome)
        spread = y.std(ddof=1) if len(y) > 1 else np.nan
        return {"Mean (SD)": f"{y.mean():.4g} ({spread:.3g})", "Median": f"{np.median(y):.4g}"}

    def compare_arms(self, patients: Patients, level: float, horizon: Any) -> dict[str, Any]:
        """Welch's, unless there are strata."""
        if patients.stratum is not None and np.ptp(patients.stratum):
            return with_limits("plain", *within_strata.mean_difference(patients), level=level)
        arms = [np.asarray(patients.outcome)[patients.arm == each] for each in (0, 1)]
        if min(sizes := np.array([*map(len, arms)])) < 2 or not any(map(np.ptp, arms)):
            return with_limits("plain", np.nan, np.nan, level)
        parts = np.array([each.var(ddof=1) for each in arms]) / sizes
        df = parts.sum() ** 2 / np.sum(parts**2 / (sizes - 1))
        return with_limits("plain", arms[1].mean() - arms[0].mean(), parts.sum() ** 0.5, level, df)

    def level(self, outcome: np.ndarray) -> float:
        return float(outcome.mean())

    def check(self, name: str, patients: Patients, model: Model) -> Iterator[Note]:
        outcome = np.asarray(patients.outcome)
        if len(np.unique(outcome)) == 2:
            yield Note(
                Kind.LIKELIHOOD,
                f"The outcome {name!r} has two values, but the model is Gaussian: effects are "
                "rough differences in means and their probabilities are not exact. For a logistic "
                "model, use --family binary (family='binary').",
            )
        if self.prior_too_tight(model, size := np.sqrt(np.mean(outcome**2))):
            yield Note(
                Kind.PRIOR_SCALE,
                f"A coefficient variance of {model.coef_variance:g} is far too tight for {name!r}, "
                f"whose values are about {size:.3g} in size. It can hide an effect, or show one "
                "where there is none. Leave it out to scale the prior to the data.",
            )

    def check_beside(self, name: str, table: "Table", event: str, origin: str) -> Iterator[Note]:
        timed = _TIME.fullmatch(name) is not None
        for place, other in enumerate(table.names):
            censors = CENSORING_NAME.fullmatch(other) is not None
            if other != name and (censors or (timed and EVENT_NAME.fullmatch(other))):
                found = set(table.fetch(place).texts) - {None}
                if 1 < len(found) <= (9 if censors else 2) and (
                    timed or table.numbers(name).min() >= 0
                ):
                    text = (
                        f"The column {other!r} suggests that {name!r} is a time, and that some are "
                        "censored. A Gaussian fit takes them all for events, which can show a "
                        "false effect. Use --family survival "
                        f"--{'censored' if censors else 'event'} {other}."
                    )
                    yield Note(Kind.LIKELIHOOD, Doubt(text))

    def target(self, layout: Layout, prior: Prior, patients: Patients) -> Target:
        require_float64(patients.x)
        used = patients.used
        centre = jnp.where(prior.adaptive, jnp.mean(patients.outcome, where=used), 0)
        unit = jnp.where(prior.adaptive, jnp.std(patients.outcome, where=used, ddof=1), 1)
        basis, coef_sd = place_knots(layout, patients.x, used), coefficient_sd(layout, prior) * unit
        return Target(
            gram_of(layout, basis, coef_sd, patients, lambda rows, _: (rows.outcome - centre, 1.0)),
            basis,
            structure_prior(layout, prior, basis.knots),
            jnp.asarray(prior.noise_shape, float),
            unit**2 * prior.noise_rate,
            coef_sd,
            centre,
        )

    def smooth(self, layout: Layout, target: Target, patients: Patients) -> Smoothed:
        gram, count = target.statistics
        variance = initial_variance(target)
        for _ in range(2):
            bread = ridge_inverse(gram[:-1, :-1] / variance) / variance
            coef = bread @ gram[:-1, -1]
            free = jnp.maximum(count - jnp.sum(bread * gram[:-1, :-1]), 1)
            squares = jnp.append(coef, -1.0) @ gram @ jnp.append(coef, -1.0)
            variance = (2 * target.noise_rate + jnp.maximum(squares, 0)) / free

        def working(rows: Patients, design: Array) -> tuple[Array, Array]:
            residuals = rows.outcome - target.centre - coef @ design
            return residuals, residuals**2 * count / free

        meat = gram_of(layout, target.basis, target.coef_sd, patients, working).gram[:-1, :-1]
        return Smoothed(*sandwich(layout, target, coef, bread, meat))

    def scores(
        self, layout: Layout, basis: Basis, patients: Patients, before: Patients, shift: ArrayLike
    ) -> tuple[Array, Array]:
        """Residuals of a ridge spline with Huber's loss, so that wild outcomes cost little power.

        Under a shift nothing is clipped: tied outcomes would then give the arms away.
        """
        used, new = patients.used, self.is_new(patients, before)
        design = baseline_design(layout, basis, patients) * used
        penalty = _RIDGE * np.diag(np.arange(len(design)) > 0)
        root = jax.scipy.linalg.cho_factor(design @ design.T + penalty, lower=True)
        outcome = patients.outcome - shift * patients.arm
        outcome = jnp.where(used, outcome - jnp.mean(outcome, where=used), 0)

        def refit(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            fitted = jax.scipy.linalg.cho_solve(root, design @ (carry[0] + carry[1])) @ design
            limit = jnp.where(shift == 0, _HUBER * jnp.mean(jnp.abs(carry[1]), where=used), jnp.inf)
            return fitted, jnp.where(used, jnp.clip(outcome - fitted, -limit, limit), 0)

        residuals = lax.fori_loop(0, _REFITS, refit, (jnp.zeros(len(used)), outcome))[1]
        return jnp.where(new, 0, residuals), jnp.where(new, residuals, 0)

    def variance(self, baseline: np.ndarray, effect: np.ndarray, unexplained: np.ndarray) -> Any:
        return unexplained + np.var(effect) / 2

    def simulate(self, prognosis: Prognosis, timing: Timing) -> tuple[Array, None]:
        return sum(
            prognosis.pilot_outcome, prognosis.baseline
        ) + prognosis.effect + prognosis.sd * prognosis.noise, None

    def predict(self, predictor: np.ndarray, noise: Any, scores: np.ndarray) -> np.ndarray:
        return predictor + noise * scores

    def log_likelihood(self, outcome: np.ndarray, predictor: Any, noise: Any) -> np.ndarray:
        return -(((outcome - predictor) / noise) ** 2) / 2 - np.log(noise * np.sqrt(2 * np.pi))

    def observe(self, predictor: Array, target: Target, site: str, seen: Patients | None) -> None:
        import numpyro
        from numpyro import distributions

        variance = distributions.InverseGamma(target.noise_shape, target.noise_rate)
        root = distributions.transforms.PowerTransform(0.5)
        sigma = numpyro.sample(site, distributions.TransformedDistribution(variance, root))
        with numpyro.plate("patient", len(predictor)):
            numpyro.sample(
                "outcome", distributions.Normal(predictor, sigma), obs=seen and seen.outcome
            )

    def describe_prior(self, model: Model) -> dict[str, str]:
        prior = self.prior(model)
        noise = f"Inverse-gamma({model.noise_shape:g}, {model.noise_rate:g})"
        if model.coef_variance:
            coefficients = f"Normal with variance {model.coef_variance:g}"
            return {"Coefficients": coefficients, "Noise variance": noise}
        return {
            "Coefficients": f"Normal, with SD {prior.prognostic_sd:g} (prognostic) and "
            f"{prior.predictive_sd:g} (predictive) on the standardised outcome",
            "Noise variance": f"{noise} on the standardised outcome",
        }


GAUSSIAN = Gaussian()

"""The design's rules applied to a real posterior, with the Monte Carlo error of the result."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from fkjax.compiling import quick_jit
from fkjax.errors import InputError
from fkjax.posterior.record import Fit
from fkjax.posterior.sampling import pad_rows, padded_size
from fkjax.settings import is_integer
from fkjax.trial.decision import Action, Verdict, decide
from fkjax.trial.design import Design, Rules, rules_at
from fkjax.trial.subspace import benefit_probability

WITHHELD = "withheld"
_GROUPS, _REPLICATES = 40, 200  # stretches of the chains, and resamplings of them


@dataclass(frozen=True)
class Decision:
    """`action` is "efficacy", "futility", "continue", "enrich", "no-efficacy" (at the last look)
    or "withheld" (the chains have not converged). Each `_se` is a Monte Carlo error."""

    action: str
    look: int
    settled: bool  # whether Monte Carlo error is too small to change the action
    prob_efficacy: float
    prob_efficacy_se: float
    prob_futility: float
    prob_futility_se: float
    prevalence: float  # of the subspace, before any widening
    prevalence_se: float
    widened: bool
    delta: float  # the effect, treated minus control, averaged over the subspace that was tested
    delta_lower: float
    delta_upper: float


def check_look(design: Design, look: Any) -> None:
    last = len(design.looks)
    if not (is_integer(look) and 1 <= look <= last):
        raise InputError(f"look should be an integer from 1 to {last}, not {look!r}.")


def decide_on(fit: Fit, design: Design, look: int, weights: np.ndarray) -> Decision:
    """`weights` has one for each patient who is enrolled."""
    check_look(design, look)
    x, rules, draws = fit.data.enrolled, rules_at(design, look - 1), fit.benefit_coef
    size, groups = padded_size(len(x)), min(_GROUPS, len(draws))
    rows = pad_rows(fit.curves.effect_rows(x).T, size).T
    grouped = draws[: len(draws) // groups * groups].reshape(groups, -1, draws.shape[1])
    picks = np.random.default_rng(fit.seed).integers(groups, size=(_REPLICATES, groups))
    weights = pad_rows(weights, size)
    with jax.enable_x64(True):
        verdict, spread = jax.device_get(_decide(rules, draws, grouped, rows, weights, picks))

    action = Action(int(verdict.action))
    tests = [(verdict.prob_efficacy, rules.efficacy), (verdict.prob_futility, rules.futility)]
    # Resampling sees no error when every draw agrees, so the binomial error is a floor.
    close = any(
        abs(probability - level) < 3 * np.sqrt(level * (1 - level) / len(draws))
        for probability, level in tests[: 1 if action == Action.EFFICACY else 2]
    )
    effect = fit.data.coding.sign * verdict.delta
    return Decision(
        WITHHELD if fit.convergence.problem else action.label,
        int(look),
        bool(np.all(spread.action == action) and not close),
        *_with_error(verdict.prob_efficacy, spread.prob_efficacy),
        *_with_error(verdict.prob_futility, spread.prob_futility),
        *_with_error(verdict.prevalence, spread.prevalence),
        bool(verdict.widened),
        float(effect.mean()),
        *np.quantile(effect, [0.025, 0.975]).tolist(),
    )


@quick_jit
def _decide(
    rules: Rules, draws: Array, grouped: Array, rows: Array, weights: Array, picks: Array
) -> tuple[Verdict, Verdict]:
    """The verdict, and the verdicts of resampled chains, each with a subspace of its own."""
    by_group = lax.map(lambda group: benefit_probability(group, rows, rules.margin), grouped)

    def replicate(pick: Array) -> Verdict:
        resampled = grouped[pick].reshape(-1, len(rows))
        verdict = decide(rules, resampled, rows, jnp.mean(by_group[pick], axis=0), weights)
        return verdict._replace(tested=verdict.tested[:0], delta=verdict.delta[:0])

    verdict = decide(rules, draws, rows, benefit_probability(draws, rows, rules.margin), weights)
    return verdict, lax.map(replicate, picks)


def _with_error(value: Any, replicates: np.ndarray) -> tuple[float, float]:
    finite = replicates[np.isfinite(replicates)]
    return float(value), float(finite.std()) if np.isfinite(value) and len(finite) else np.nan

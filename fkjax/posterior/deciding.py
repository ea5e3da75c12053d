"""The design's rules applied to a real posterior, with the Monte Carlo error of the result."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from fkjax.compiling import quick_jit
from fkjax.errors import InputError
from fkjax.model.spec import Model
from fkjax.model.target import Patients
from fkjax.posterior.adjusting import adjusted_effect
from fkjax.posterior.data import Data, pad_rows, padded_size
from fkjax.posterior.record import Fit
from fkjax.posterior.testing import StageTest, no_earlier_look, stage_test
from fkjax.settings import is_integer
from fkjax.trial.decision import Action, Verdict, decide
from fkjax.trial.design import Design, Rules, errors_spent, require_testable, rules_at
from fkjax.trial.randomisation import combine, needed_p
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
    delta: float  # the effect, on the link's scale, averaged over the subspace that was tested
    delta_lower: float
    delta_upper: float
    delta_adjusted: float | None = None  # the same, allowing for the choice of the subspace
    delta_adjusted_lower: float | None = None
    delta_adjusted_upper: float | None = None
    # The rest are the randomisation test's, and None under a posterior threshold.
    p_value: float | None = None  # of this stage, given the earlier ones
    z: float | None = None  # of all the stages so far
    boundary: float | None = None
    error_spent: float | None = None  # up to and including this look
    arrangements: int | None = None


class Stages(NamedTuple):
    """The randomisation test up to a look."""

    earlier: tuple[float, ...]  # p-values
    latest: StageTest


def combined_z(design: Design, p_values: Sequence[float]) -> float:
    z: Any = 0.0
    with jax.enable_x64(True):
        for look, p in enumerate(p_values):
            z = combine(rules_at(design, look), z, p)
    return float(z)


def next_stage(
    model: Model,
    data: Data,
    design: Design,
    earlier: tuple[float, ...],
    before: Patients,
    seed: int,
) -> Stages:
    require_testable(design, data.coding.family)
    with jax.enable_x64(True):
        needed = float(needed_p(rules_at(design, len(earlier)), combined_z(design, earlier)))
    stream = seed, len(earlier) + 1
    return Stages(earlier, stage_test(model, data, before, design.efficacy_margin, needed, stream))


def first_stage(fit: Fit, design: Design, look: int) -> Stages | None:
    """For a fit that knows of no earlier look."""
    check_look(design, look)
    if design.test == "posterior":
        return None
    if fit.data.pruned:
        raise InputError(
            "the arms chose this pruned model, so test with the fit that it came from."
        )
    if look > 1:
        raise InputError(
            f"the randomisation test at look {look} needs the looks before it. Use fkjax.interim."
        )
    return next_stage(fit.model, fit.data, design, (), no_earlier_look(fit.data), fit.seed)


def check_look(design: Design, look: Any) -> None:
    last = len(design.looks)
    if not (is_integer(look) and 1 <= look <= last):
        raise InputError(f"look should be an integer from 1 to {last}, not {look!r}.")


def decide_on(
    fit: Fit, design: Design, look: int, weights: np.ndarray, stages: Stages | None
) -> Decision:
    """`weights` has one for each patient who is enrolled."""
    check_look(design, look)
    x, rules, draws = fit.data.enrolled, rules_at(design, look - 1), fit.benefit_coef
    size, groups = padded_size(len(x)), min(_GROUPS, len(draws))
    rows = pad_rows(fit.curves.effect_rows(x).T, size).T
    grouped = draws[: len(draws) // groups * groups].reshape(groups, -1, draws.shape[1])
    picks = np.random.default_rng(fit.seed).integers(groups, size=(_REPLICATES, groups))
    z, tested = np.nan, dict[str, Any]()
    if stages:
        p, arrangements, _ = stages.latest
        z, spent = combined_z(design, [*stages.earlier, p]), errors_spent(design)[look - 1]
        tested = {"p_value": p, "z": z, "boundary": rules.boundary, "error_spent": spent}
        tested["arrangements"] = arrangements
    with jax.enable_x64(True):
        verdict, spread = jax.device_get(
            _decide(rules, draws, grouped, rows, pad_rows(weights, size), picks, z)
        )

    action = Action(int(verdict.action))
    tests = [(verdict.prob_efficacy, rules.efficacy), (verdict.prob_futility, rules.futility)]
    # Resampling sees no error when every draw agrees, so the binomial error is a floor.
    close = any(
        abs(probability - level) < 3 * np.sqrt(level * (1 - level) / len(draws))
        for probability, level in tests[: 1 if action == Action.EFFICACY else 2]
    )
    effect = fit.data.coding.sign * verdict.delta
    figures = adjusted_effect(fit, x, weights, verdict.tested[: len(x)] > 0) | tested
    for name in ("prob_efficacy", "prob_futility", "prevalence"):
        pair = _with_error(getattr(verdict, name), getattr(spread, name))
        figures[name], figures[f"{name}_se"] = pair
    figures["delta_lower"], figures["delta_upper"] = np.quantile(effect, [0.025, 0.975]).tolist()
    doubt = close or np.any(spread.action != action) or (stages and not stages.latest.settled)
    return Decision(
        action=WITHHELD if fit.convergence.problem else action.label,
        look=int(look),
        settled=not doubt,
        widened=bool(verdict.widened),
        delta=float(effect.mean()),
        **figures,
    )


@quick_jit
def _decide(
    rules: Rules, draws: Array, grouped: Array, rows: Array, weights: Array, picks: Array, z: Array
) -> tuple[Verdict, Verdict]:
    """The verdict, and the verdicts of resampled chains, each with a subspace of its own."""
    by_group = lax.map(lambda group: benefit_probability(group, rows, rules.margin), grouped)

    def replicate(pick: Array) -> Verdict:
        resampled = grouped[pick].reshape(-1, len(rows))
        verdict = decide(rules, resampled, rows, jnp.mean(by_group[pick], axis=0), weights, z)
        return verdict._replace(tested=verdict.tested[:0], delta=verdict.delta[:0])

    verdict = decide(rules, draws, rows, benefit_probability(draws, rows, rules.margin), weights, z)
    return verdict, lax.map(replicate, picks)


def _with_error(value: Any, replicates: np.ndarray) -> tuple[float, float]:
    finite = replicates[np.isfinite(replicates)]
    return float(value), float(finite.std()) if np.isfinite(value) and len(finite) else np.nan

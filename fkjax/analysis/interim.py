"""One look at a real trial."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from fkjax.analysis import summary
from fkjax.analysis.data import Data
from fkjax.analysis.deciding import (
    WITHHELD,
    Criterion,
    Decision,
    benefit_draws,
    decide_on,
    enrolment_weights,
)
from fkjax.analysis.fit import MAX_DRAWS_HELD, fit_data
from fkjax.analysis.posterior import Posterior
from fkjax.analysis.summary import Part
from fkjax.errors import InputError, warn
from fkjax.model.spec import Model
from fkjax.trial.design import Design

CHAINS = 4
_EXTENSIONS, _GROWTH = 2, 4
_OFF_PLAN = 0.1

ACTIONS = {
    "efficacy": "Stop for efficacy",
    "futility": "Stop for futility",
    "no-efficacy": "End the trial: efficacy was not shown",
    "continue": "Continue, enrolling everyone",
    "enrich": "Continue, enrolling only from the effective subspace",
    WITHHELD: "No decision: the chains have not converged",
}
STOPS = ("efficacy", "futility", "no-efficacy")


@dataclass(frozen=True)
class Plan:
    """What a look was run under."""

    study: str
    method: str
    design: Design
    earlier: tuple[Criterion, ...]


class Interim(Posterior):
    """What `interim` returns: a posterior, with the `decision` that its `design` led to."""

    def __init__(self, posterior: Posterior, plan: Plan, decision: Decision) -> None:
        vars(self).update(vars(posterior))
        self.decision, self.design, self._plan = decision, plan.design, plan
        self._alpha, self._margin = plan.design.alpha, plan.design.margin

    def to_dict(self, at: Any = None) -> dict[str, Any]:
        """The decision and what lies behind it, as `fkjax interim --json` prints them."""
        data, plan = self._data, self._plan
        found = {"subspace": str(self.subspace()), "enrolled": len(data.enrolled)}
        origin = {"study": plan.study, "method": plan.method, "seed": self.seed}
        health = self._convergence._asdict() | {"checksum": data.checksum}
        figures = asdict(self.decision) | found | summary.overall(self) | origin | health
        return summary.plain(
            figures | ({} if at is None else {"effect": summary.effects(self, at)})
        )

    def decide(self, design: Design, look: int = 1) -> Decision:
        """What a design's rules say at a look (from 1), weighted for this trial's enrichment."""
        return decide_on(self, design, look, self._plan.earlier)

    def _population(self) -> tuple[np.ndarray, np.ndarray]:
        x = self._data.enrolled
        return x, enrolment_weights(x, self.design, self._plan.earlier)

    def _next_criterion(self) -> Criterion:
        """Should a committee carry on past a stop, the design's enrichment is taken to hold."""
        enrolled, decision, design = len(self._data.enrolled), self.decision, self.design
        if decision.widened or not design.enrichment or np.isnan(decision.prob_efficacy):
            return Criterion(enrolled)
        rule = design.alpha, design.margin, self._curves, benefit_draws(self)
        eligible = int(self.subspace()._members(self._data.enrolled).sum())
        return Criterion(enrolled, eligible, decision.prevalence, *rule)

    def _headline(self) -> str:
        decision = self.decision
        return f"Look {decision.look} of {len(self.design.looks)}. {ACTIONS[decision.action]}."

    def _parts(self) -> list[Part]:
        return [self._headline(), *self._reasons()]

    def _reasons(self) -> list[Part]:
        decision, design, subspace = self.decision, self.design, self.subspace()
        rules = design._rules(decision.look - 1)
        weighted = design.weights == "population" and any(c.curves for c in self._plan.earlier)
        lines = [f"Effective subspace ({subspace._criterion}): {subspace}."]
        if decision.widened:
            lines.append("Its prevalence is outside the design's limits, so everyone is tested.")
        if np.isnan(decision.delta):
            lines.append("It is too small to be tested.")
        else:
            effect = summary.interval(decision.delta, decision.delta_lower, decision.delta_upper)
            lines.append(f"Mean effect in those tested, treated minus control: {effect}.")
            if not decision.widened:
                lines.append("The same data chose the subspace, so this estimate is optimistic.")
        if decision.action == "efficacy" and design.recommendation_alpha:
            recommended = self.subspace(design.recommendation_alpha)
            lines.append(f"Recommended for ({recommended._criterion}): {recommended}.")

        limits = f"tested if above {rules.min_prevalence:g}"
        rows = [
            (
                f"P(mean benefit > {rules.efficacy_margin:g})",
                "prob_efficacy",
                _rule("efficacy", rules.efficacy),
            ),
            (
                f"P(mean benefit < {rules.futility_margin:g})",
                "prob_futility",
                _rule("futility", rules.futility),
            ),
            (
                f"Prevalence{' (weighted for enrichment)' * weighted}",
                "prevalence",
                limits + f" and below {rules.max_prevalence:g}" * bool(rules.widens),
            ),
        ]
        figures = asdict(decision)
        table = pd.DataFrame(
            [
                (title, f"{figures[name]:.4f}", f"{figures[name + '_se']:.4f}", rule)
                for title, name, rule in rows
                if not np.isnan(figures[name])
            ],
            columns=["quantity", "value", "Monte Carlo error", "rule"],
        )
        return [table, "\n".join(lines), summary.heading(self), *summary.details(self, subspace)]


def analyse(model: Model, data: Data, plan: Plan, look: int, draws: int, seed: int) -> Interim:
    """Sample, and sample more while Monte Carlo error could change the decision."""
    notes = list(_cautions(data, plan, look))
    for extension in range(_EXTENSIONS + 1):
        posterior = fit_data(model, data, CHAINS, draws, seed)
        decision = decide_on(posterior, plan.design, look, plan.earlier)
        too_many = CHAINS * draws * _GROWTH * model._layout.columns > MAX_DRAWS_HELD
        if (
            (decision.settled and decision.action != WITHHELD)
            or extension == _EXTENSIONS
            or too_many
        ):
            break
        draws *= _GROWTH
    if decision.action == WITHHELD:
        notes.append("The decision is withheld. Ask for more draws, or simplify the model.")
    elif not decision.settled:
        notes.append(
            f"Too close to call: even with {CHAINS * draws:,} draws, Monte Carlo error could "
            "change this decision. Ask for more draws, or treat the result as on the threshold."
        )
    posterior._data = data.cautioned(notes)
    return Interim(posterior, plan, decision)


def earlier_criteria(
    previous: Posterior | None, model: Model, design: Design, look: int
) -> tuple[Criterion, ...]:
    if previous is None:
        if look > 1 and design.enrichment and design.weights == "population":
            raise InputError(
                f"look {look} is weighted for any earlier enrichment, so it needs the folder of "
                f"look {look - 1} (previous= / --previous)."
            )
        return ()
    if not isinstance(previous, Interim):
        raise InputError(
            "the previous analysis is a plain fit. Give the folder of an interim look."
        )
    if previous.decision.look != look - 1:
        raise InputError(
            f"look {look} cannot follow look {previous.decision.look}, the previous one given."
        )
    if previous.decision.action == WITHHELD:
        raise InputError("the previous look's decision was withheld. Run it again with more draws.")
    if previous.model != model:
        raise InputError(
            f"the previous look used another model, of method {previous._plan.method!r}."
        )
    if previous.design != design:
        warn("The design has changed since the previous look, so its calibration may not hold.")
    if previous.decision.action in STOPS:
        warn(f"The previous look said: {ACTIONS[previous.decision.action].lower()}.")
    if design.weights == "population" and len(previous._plan.earlier) != look - 2:
        raise InputError("the previous look was itself run without the look before it.")
    return (*previous._plan.earlier, previous._next_criterion())


def _rule(reason: str, threshold: Any) -> str:
    return f"{reason} if above {threshold:g}" if threshold < 1 else "not used at this look"


def _cautions(data: Data, plan: Plan, look: int) -> Iterator[str]:
    design, n, x = plan.design, len(data.x), data.enrolled
    expected = np.array(design.looks) * (1 - design.dropout)
    if abs(n / expected[look - 1] - 1) > _OFF_PLAN:
        nearest = int(np.abs(n - expected).argmin()) + 1
        yield (
            f"Look {look} was planned for about {expected[look - 1]:,.0f} outcomes, but the data "
            f"have {n:,}, so the calibrated error rate may not hold."
            + (f" Is this look {nearest}?" if nearest != look else "")
        )
    if plan.earlier:
        last = plan.earlier[-1]
        entered, gained = len(x) - last.enrolled, max(last.admits(x).sum() - last.eligible, 0)
        if last.curves and gained < 0.9 * entered:
            yield (
                f"{entered:,} patients have entered since the previous look, but only {gained:,} "
                "more meet its criterion. The design assumes that all of them were screened by it."
            )

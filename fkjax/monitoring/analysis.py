"""The analysis that makes a real look: its posterior, its decision and its entry in the record."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from fkjax.data.record import Data
from fkjax.model.spec import Model
from fkjax.monitoring.conduct import Agenda
from fkjax.monitoring.decision import WITHHELD, Decision, PendingLook, real_look
from fkjax.monitoring.enrichment import formula_text
from fkjax.monitoring.history import EXTRA
from fkjax.monitoring.look import STOPS, Look
from fkjax.monitoring.outlook import near_futility
from fkjax.notes import Kind, notes_of
from fkjax.posterior.chains import fit_data, most_draws
from fkjax.posterior.record import Fit
from fkjax.trial.efficacy.base import Tested

CHAINS = 4
_EXTENSIONS = 4, 16  # the multiples of the draws that a close call gets


class Origin(NamedTuple):
    """What a look was run with."""

    study: str
    checksum: str  # of the study
    method: str
    seed: int
    draws: int
    options: dict[str, Any]  # for reading the data
    error_controlled: bool


def analyse(
    origin: Origin, model: Model, data: Data, agenda: Agenda, previous: Look | None
) -> Look:
    draft, pending, stages = agenda
    test, seed, draws = pending.test, origin.seed, origin.draws
    more = [draws * each for each in _EXTENSIONS if draws * each <= most_draws(model, CHAINS)]
    fits = (fit_data(model, data, CHAINS, each, seed) for each in (draws, *more))
    fit, state, decision = real_look(model, data, seed, pending, fits)
    decision, tested = replace(decision, look=draft.look), state.tested[-1]
    if draft.kind == EXTRA and fit.claim and decision.action not in (*STOPS, WITHHELD):
        decision = replace(decision, eligibility=formula_text(state.criteria[-2], test))
    data = data.cautioned(notes_of(Kind.PRECISION, _close_calls(fit, tested, decision, pending)))

    subgroup = fit.claim.subgroup if fit.claim else None
    history = previous.history if previous else ()
    entry = draft.filled(
        subgroup=subgroup,
        interval=None if pending.extra else test.interval(tested, test.place_of(subgroup)),
        settings={"method": origin.method, "seed": seed, "draws": draws}
        | origin.options
        | test.stamp
        | ({"elapsed": pending.elapsed} if pending.elapsed else {}),
        checksums={"data": data.checksum, "study": origin.checksum}
        | {"previous": history[-1].checksum if history else None},
        **decided(decision, data),
    )
    fit = replace(fit, data=data)
    return Look(
        study=origin.study,
        method=origin.method,
        test=test,
        fit=fit,
        state=state,
        decision=decision,
        stages=stages,
        history=(*history, entry),
        error_controlled=origin.error_controlled,
    )


def decided(decision: Decision, data: Data) -> dict[str, Any]:
    """What the record keeps of it, and of the data that it was made on."""
    sizes = {"enrolled": len(data.enrolled), "size": data.complete.sum()}
    names = "action", "prob_efficacy", "p_value", "z", "boundary"
    return sizes | {name: getattr(decision, name) for name in names}


def _close_calls(
    fit: Fit, tested: Tested, decision: Decision, pending: PendingLook
) -> Iterator[str]:
    if decision.action == WITHHELD:
        yield "The decision is withheld. Ask for more draws, or simplify the model."
    elif decision.settled:
        return
    elif near_futility(pending.test.design, decision.predictive_power):
        yield "Too close to call: the predictive power is within Monte Carlo error of its limit."
    elif not (tested.settled or pending.extra):
        yield (
            f"Too close to call: even with {decision.arrangements:,} arrangements, Monte Carlo "
            "error could put z on either side of the boundary. The decision is valid if the seed "
            "was fixed beforehand. Do not try others."
        )
    else:
        yield (
            f"Too close to call: even with {len(fit.benefit_coef):,} draws, Monte Carlo error "
            "could change this decision. Ask for more draws, or treat the result as on the "
            "threshold."
        )

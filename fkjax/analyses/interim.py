"""What `interim` returns."""

from dataclasses import asdict
from typing import Any

import numpy as np

from fkjax.analyses.posterior import Posterior
from fkjax.errors import InputError
from fkjax.io.files import PathLike
from fkjax.monitoring.chronicle import as_now
from fkjax.monitoring.decision import Decision, PendingLook, real_look
from fkjax.monitoring.history import PLANNED, held
from fkjax.monitoring.look import Look
from fkjax.monitoring.single import decide_afresh
from fkjax.monitoring.summary import parts, subspace_at
from fkjax.posterior import summary
from fkjax.posterior.claim import KEYS
from fkjax.posterior.review import Part
from fkjax.posterior.subspace import Subspace
from fkjax.trial.design import Design, efficacy_test
from fkjax.trial.look import TrialState


class Interim(Posterior):
    """What `interim` returns: a posterior, with the `decision` that its `design` led to."""

    def __init__(self, look: Look) -> None:
        super().__init__(look.fit)
        self.decision, self.design, self._look = look.decision, look.design, look

    @property
    def _weights(self) -> np.ndarray:
        return self._look.weights

    @property
    def p_value(self) -> float | None:
        """The p-value of this look's stage alone. The trial is judged by `decision.z`."""
        return self.decision.p_value

    @property
    def mean_p_value(self) -> float | None:
        """None, since it would not allow for the other looks."""
        return None

    def sensitivity(self) -> Any:
        """Refused: a look's prior is part of its plan."""
        raise InputError("a look's prior is part of its plan. To try others, give its data to fit.")

    def subspace(self, alpha: float | None = None, margin: float | None = None) -> Subspace:
        """The patients who probably benefit. `alpha` and `margin` default to the design's."""
        return subspace_at(self._look, alpha, margin)

    def to_dict(self, at: Any = None) -> dict[str, Any]:
        """The decision and what lies behind it, as `fkjax interim --json` prints them."""
        fit, look = self._look.fit, self._look
        found = {
            "subspace": fit.claim.subgroup if fit.claim else str(self.subspace()),
            "enrolled": len(fit.data.enrolled),
        }
        origin: dict[str, Any] = {"study": look.study, "method": look.method, "seed": self.seed}
        origin["earlier_p_values"] = [
            each.p_value for each in look.state.tested[1:-1] if not np.isnan(each.p_value)
        ]
        origin["kind"], origin["departures"] = look.entry.kind, list(look.entry.departures.values())
        origin["error_controlled"] = look.error_controlled
        origin["history"] = [
            entry.as_dict() | {"now": now}
            for entry, now in zip(look.history, as_now(look), strict=True)
        ]
        health = fit.convergence._asdict() | {"checksum": fit.data.checksum}
        decided = {k: x for k, x in asdict(self.decision).items() if fit.claim or k not in KEYS}
        figures = decided | found | summary.overall(fit) | origin | health
        return summary.plain(figures | ({} if at is None else {"effect": summary.effects(fit, at)}))

    def decide(self, design: Design, look: int = 1) -> Decision:
        """What a design's rules say at a look (from 1), weighted for this trial's enrichment."""
        if design.strata == self.design.strata:  # for which this look's own strata stood
            design = design.replace(strata=())
        fit, state, test = self._look.fit, self._look.state, efficacy_test(design)
        if self._look.entry.kind != PLANNED:
            test.refuse("an extra look or an overrun tests no stage of its own. Use interim.")
        test, elapsed = test.planned_as(self._look.test), self._look.entry.settings.get("elapsed")
        if not test.needs_earlier(self.decision.look - 1):
            return decide_afresh(fit, test, look, state.previous, elapsed)[1]
        test.require_same(self._look.test)
        if look != self.decision.look:
            raise InputError(
                f"these data were tested as look {self.decision.look}, not as look {look!r}."
            )
        if fit.data.stratified(fit.model, design.strata) is not fit.data:
            raise InputError("this stage was not tested within the design's strata. Use interim.")
        if (design.looks, design.reestimation) != (self.design.looks, self.design.reestimation):
            state = state._replace(sizes=TrialState.opening(test, fit.data.coding.family).sizes)
        pending = PendingLook(test, look, state.previous, tested=state.tested[-1], elapsed=elapsed)
        looks = [entry.look for entry in held(self._look.history)]
        if stages := self._look.stages.completed(fit.data, fit.model, looks):
            pending = pending._replace(before=stages[-1].before, closed=stages[:-1])
        return real_look(fit.model, fit.data, fit.seed, pending, [fit])[2]

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a NetCDF file that `fkjax.load` and ArviZ open."""
        from fkjax.monitoring.saved import save_look, traced

        save_look(traced(self._look, path) if overwrite else self._look, path, overwrite)

    def _parts(self) -> list[Part]:
        return parts(self._look)


def look_of(interim: Interim) -> Look:
    return interim._look  # noqa: SLF001

"""What `interim` returns."""

from dataclasses import asdict, replace
from typing import Any

from fkjax.errors import InputError
from fkjax.io.files import PathLike
from fkjax.monitoring.enrichment import enrolment_weights
from fkjax.monitoring.look import Look
from fkjax.monitoring.stages import require_same_test
from fkjax.monitoring.summary import estimate, grave_notes, headline, reasons
from fkjax.notes import is_grave
from fkjax.posterior import summary
from fkjax.posterior.deciding import Decision, Stages, decide_on, first_stage
from fkjax.posterior.posterior import Posterior, fit_of
from fkjax.posterior.subspace import Subspace
from fkjax.posterior.summary import Part
from fkjax.posterior.testing import StageTest
from fkjax.trial.design import Design


class Interim(Posterior):
    """What `interim` returns: a posterior, with the `decision` that its `design` led to."""

    def __init__(self, look: Look) -> None:
        fit = look.fit
        super().__init__(fit.model, fit.data, fit.curves, fit.draws, fit.seed)
        self.decision, self.design = look.decision, look.plan.design
        self._look = replace(look, fit=fit_of(self))

    @property
    def p_value(self) -> float | None:
        """That of this look's stage, as in `decision`. The trial is judged by `decision.z`."""
        return self.decision.p_value

    def summary(self) -> str:
        """The decision, its reasons and the fit, as text."""
        return summary.as_text(self._parts())

    __repr__ = summary

    def _repr_html_(self) -> str:
        return summary.as_html(self._parts())

    def subspace(self, alpha: float | None = None, margin: float | None = None) -> Subspace:
        """The patients who probably benefit. `alpha` and `margin` default to the design's."""
        return self._look.subspace(alpha, margin)

    def to_dict(self, at: Any = None) -> dict[str, Any]:
        """The decision and what lies behind it, as `fkjax interim --json` prints them."""
        fit, plan = self._look.fit, self._look.plan
        found = {"subspace": str(self.subspace()), "enrolled": len(fit.data.enrolled)}
        origin: dict[str, Any] = {"study": plan.study, "method": plan.method, "seed": self.seed}
        origin["earlier_p_values"] = plan.history.p_values
        health = fit.convergence._asdict() | {"checksum": fit.data.checksum}
        figures = asdict(self.decision) | found | summary.overall(fit) | origin | health
        return summary.plain(figures | ({} if at is None else {"effect": summary.effects(fit, at)}))

    def decide(self, design: Design, look: int = 1) -> Decision:
        """What a design's rules say at a look (from 1), weighted for this trial's enrichment."""
        fit, plan, own = self._look.fit, self._look.plan, self.decision
        weights = enrolment_weights(fit.data.enrolled, design, plan.earlier)
        if design.test == "posterior" or own.look == 1:
            return decide_on(fit, design, look, weights, first_stage(fit, design, look))
        require_same_test(plan.design, design)
        if look != own.look or own.p_value is None:
            raise InputError(f"these data were tested as look {own.look}, not as look {look!r}.")
        latest = StageTest(own.p_value, own.arrangements or 0, own.settled)
        return decide_on(fit, design, look, weights, Stages(plan.history.p_values, latest))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a NetCDF file that `fkjax.load` and ArviZ open."""
        from fkjax.monitoring.saved import save_look

        save_look(self._look, path, overwrite)

    def _parts(self) -> list[Part]:
        look = self._look
        others = [note.text for note in look.fit.data.notes if not is_grave(note)]
        warnings = [f"Warning: {text}" for text in grave_notes(look)]
        return [*warnings, "\n".join([headline(look), *estimate(look)]), *reasons(look), *others]


def look_of(interim: Interim) -> Look:
    return interim._look  # noqa: SLF001

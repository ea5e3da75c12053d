"""The report of one look."""

from fkjax.monitoring.interim import Interim, look_of
from fkjax.monitoring.summary import estimate, grave_notes, headline, reasons
from fkjax.plots.gallery import MAP, effect_figures
from fkjax.plots.survival import kaplan_meier
from fkjax.report import wording
from fkjax.report.pages import render


def render_report(interim: Interim, source: str) -> str:
    look = look_of(interim)
    return render(
        "interim.html",
        interim=interim,
        look=look,
        headline=headline(look),
        warnings=grave_notes(look),
        estimate=estimate(look),
        test=wording.test_rows(interim.design),
        reasons=reasons(look),
        source=source,
        map=MAP,
        curves=look.fit.data.event is not None and kaplan_meier(interim),
        figures=dict(effect_figures(interim, most=1)),
        plan=wording.design_rows(interim.design)
        | wording.model_rows(interim.model, look.fit.data.coding.family),
    )

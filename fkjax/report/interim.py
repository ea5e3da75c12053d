"""The report of one look."""

from fkjax.monitoring.interim import Interim, look_of
from fkjax.monitoring.summary import estimate, grave_notes, headline, lead, reasons
from fkjax.plots.gallery import MAP, effect_figures
from fkjax.plots.survival import kaplan_meier
from fkjax.report import phrases
from fkjax.report.pages import render
from fkjax.trial.design import efficacy_test


def render_report(interim: Interim, source: str) -> str:
    look = look_of(interim)
    family = look.fit.data.coding.family
    return render(
        "interim.html",
        interim=interim,
        look=look,
        headline=headline(look),
        lead=lead(look),
        warnings=grave_notes(look),
        estimate=estimate(look),
        test=efficacy_test(look.design).meaning(family),
        reasons=reasons(look),
        source=source,
        map=MAP,
        curves="kaplan-meier" in family.reported and kaplan_meier(interim),
        figures=dict(effect_figures(interim, most=1)),
        plan=phrases.design_rows(look.design, family) | phrases.model_rows(interim.model, family),
    )

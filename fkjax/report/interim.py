"""The report of one look, and the standard pictures of any fit."""

from collections.abc import Iterator

from matplotlib.figure import Figure

from fkjax import plots
from fkjax.analysis.interim import Interim
from fkjax.analysis.posterior import Posterior
from fkjax.plots.effects import ranked_biomarkers
from fkjax.report import wording
from fkjax.report.pages import render


def render_report(interim: Interim, source: str) -> str:
    return render(
        "interim.html",
        interim=interim,
        source=source,
        figures=dict(effect_figures(interim, most=1)),
        plan=wording.design_rows(interim.design) | wording.model_rows(interim.model),
    )


def effect_figures(posterior: Posterior, most: int) -> Iterator[tuple[str, Figure]]:
    """Curves for the `most` influential biomarkers, each by the strongest other, and the map."""
    ranked = ranked_biomarkers(posterior)
    for name in ranked[:most]:
        by = next((other for other in ranked if other != name), None)
        yield f"effect-{name}", plots.effect(posterior, name, by=by)
    if len(ranked_biomarkers(posterior, continuous=True)) > 1:
        yield "benefit-map", plots.benefit_map(posterior)


def all_figures(posterior: Posterior) -> Iterator[tuple[str, Figure]]:
    yield from effect_figures(posterior, most=12)
    if posterior.model.biomarkers:
        yield "biomarkers", plots.biomarkers(posterior)
        yield "inclusion", plots.inclusion(posterior)
    if len(posterior.knots()):
        yield "knots", plots.knots(posterior)
    yield "traces", plots.traces(posterior)

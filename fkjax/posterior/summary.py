"""A posterior's main figures: for the terminal, for a notebook, and as plain values."""

import html
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fkjax.data import missing
from fkjax.data.doubts import overruling
from fkjax.errors import counted
from fkjax.posterior import menu
from fkjax.posterior.diagnostics import ess_and_r_hat
from fkjax.posterior.forest import forest, mean_effects
from fkjax.posterior.record import Fit, describe
from fkjax.posterior.review import Part, forest_parts, heterogeneity_text
from fkjax.posterior.subspace import Subspace, definition_of, rounded
from fkjax.runtime.compiler import on_host
from fkjax.trial.efficacy.permutation import BLOCK
from fkjax.wording.direction import changes
from fkjax.wording.naming import titled

_LEAST_P = 1e-5
_MOST_PARAMETERS = 30  # that are all shown
APPENDIX = "Appendix: the model and its sampler"
METHODS = {
    "fk": "The effect is a sum of splines, whose bends are learnt from the data (FK)",
    "fk-bma": "The effect is a sum of splines with learnt bends, averaged over which terms are "
    "present (FK-BMA)",
    "cutoff": "There is a separate effect in each cell of fixed cutoffs",
    "all-comers": "There is one effect for everyone",
}


def as_text(parts: list[Part]) -> str:
    return "\n\n".join(p if isinstance(p, str) else p.to_string(index=False) for p in parts)


def as_html(parts: list[Part]) -> str:
    return "\n".join(
        f"<p>{html.escape(part).replace(chr(10), '<br>')}</p>"
        if isinstance(part, str)
        else part.to_html(index=False, border=0)
        for part in parts
    )


def overall(fit: Fit) -> dict[str, Any]:
    coding, sigma = fit.data.coding, fit.draws.parameters.get("sigma")
    events: dict[str, Any] = {}
    if coding.event and not fit.data.visits:
        events = {"event": coding.event, "events": _events(fit, fit.data.patients.used)}
    if fit.risk_difference is not None:
        events["risk_difference"] = describe(fit.risk_difference[..., None], 0.95).iloc[0].to_dict()
    return events | {
        "family": coding.family.name,
        "lower_is_better": coding.lower_is_better,
        "n": len(fit.data.x),
        "treated": coding.arms.one,
        "control": coding.arms.zero,
        "inclusion": fit.inclusion.to_dict(),
        "mean_knots": _mean_knots(fit).to_dict(),
        "sigma": None if sigma is None else sigma.mean(),
        "parameters": fit.parameters()[["mean", "sd", "lower", "upper"]].to_dict("index"),
        "average_effect": fit.average().to_dict(),
        "missing": missing.counts(fit.data),
        "earlier": coding.earlier,
        "rows": list(fit.flow.steps),
        "flow": fit.flow.table().to_dict("index"),
        "notes": [note.text for note in fit.data.notes],
        "doubts": fit.data.doubts,
        "despite_doubts": fit.data.despite_doubts,
    }


def effects(fit: Fit, at: Any) -> Any:
    def tabulate(draws: np.ndarray) -> pd.DataFrame:
        ess, r_hat = ess_and_r_hat(draws)
        moments = {"mean": draws.mean(axis=(0, 1)), "sd": draws.std(axis=(0, 1), ddof=1)}
        lower, upper = np.quantile(draws, [0.025, 0.975], axis=(0, 1))
        benefit = {"lower": lower, "upper": upper, "prob_benefit": fit.prob_benefit(draws, 0)}
        return pd.DataFrame(moments | benefit | {"ess": ess, "r_hat": r_hat})

    return fit.by_patient(at, tabulate).to_dict("list")


def plain(value: Any) -> Any:
    """As JSON can hold it: NaN becomes None."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def parts(fit: Fit, subspace: Subspace, notes: Sequence[str]) -> list[Part]:
    varying = fit.model.predictive_biomarkers
    found = [*claim_parts(fit), *menu.menu_parts(fit), *estimates_in_brief(fit)]
    found += [heading(fit), "\n".join(findings(fit, subspace))]
    if varying and fit.data.testable and not fit.draws.own_likelihood:
        found += forest_parts(fit, forest(fit, biomarkers=varying))
    return [*found, *details(fit, subspace, notes)]


def estimates_in_brief(fit: Fit) -> list[Part]:
    """A terminal has no room for what each is."""
    parts = menu.estimate_parts(fit)
    return [x if isinstance(x, str) else x.drop(columns="what it is") for x in parts]


def findings(fit: Fit, subspace: Subspace) -> list[str]:
    """Whether there is an effect, whether it varies, and only then who seems to benefit."""
    coding, lines = fit.data.coding, [average_text(fit)]
    if fit.mean_p_value is not None:
        lines.insert(
            0,
            f"Test of the mean effect, that the treatment {changes(coding.sign)} {coding.changed} "
            f"on average: one-sided p {_equal_to(fit.mean_p_value)}. This holds in large samples, "
            "for a single look.",
        )
    if fit.p_value is not None:
        strata = f" within {', '.join(coding.strata)}" * bool(coding.strata)
        leaving = ", or who is observed does" * (fit.data.seen is not None)
        ignored = " It ignores your own model." * fit.draws.own_likelihood
        lines.append(
            f"Randomisation test{strata} that some outcomes change{leaving}: one-sided p "
            f"{_equal_to(fit.p_value)}. It does not show that their mean does. It assumes "
            f"{assumption(fit)}, and a model chosen beforehand.{ignored}"
        )
    lines += filter(
        None, [heterogeneity_text(fit), missing.missing_text(fit.data) * (not fit.claim)]
    )
    if not fit.claim:
        lines.append(
            f"Effective subspace ({definition_of(subspace)}), {subspace.prevalence:.0%} of "
            f"patients: {coding.naming.words(str(subspace))}."
        )
    if not fit.claim and (adjusted := list(subspace.adjusted().values()))[0] is not None:
        lines.append(f"Mean effect in it, adjusted for selection: {effect_text(fit, *adjusted)}.")
    return lines


def _equal_to(p: float) -> str:
    return f"= {p_text(p)}".replace("= <", "<")


def _scale(fit: Fit) -> str:
    wording = fit.data.coding.wording
    return wording.ratio or titled(wording.contrast, wording.measure)


def average_text(fit: Fit) -> str:
    average = fit.average()
    text = (
        f"Average effect by the model, {_scale(fit)}: "
        f"{effect_text(fit, *average[['mean', 'lower', 'upper']])}; "
        f"probability of {fit.data.coding.direction.beyond()} {average['prob_benefit']:.3f}."
    )
    if fit.risk_difference is None:
        return text
    points = describe(100 * fit.risk_difference[..., None], 0.95).iloc[0]
    figures = interval(*points[["mean", "lower", "upper"]])
    return f"{text}\nRisk difference, in percentage points: {figures}."


def p_text(p: float, digits: int = 2) -> str:
    """If no random arrangement was as extreme as the real one, the p-value is only a limit."""
    if p < _LEAST_P:
        return f"< {_LEAST_P:.5f}"
    if p < 1e-3 and math.isclose((1 / p - 1 + BLOCK / 2) % BLOCK, BLOCK / 2, abs_tol=1e-6):
        unit = 10.0 ** math.floor(math.log10(p))
        return f"< {np.format_float_positional(math.ceil(p / unit) * unit, 1, fractional=False)}"
    return np.format_float_positional(p, digits, fractional=False, trim="-")


def claim_parts(fit: Fit) -> list[str]:
    if not fit.claim:
        return []
    if fit.convergence.problem:
        return ["No claim is made either way, because the chains have not converged."]
    claim, coding = fit.claim, fit.data.coding
    rests_on = f"{missing.missing_text(fit.data)} {claim.tipping_text(coding)}".strip()
    if not claim.certified:
        return [claim.sentence(coding), *missing.too_many(fit.data), *filter(None, [rests_on])]
    overruled = overruling(fit.data) * bool(fit.data.despite_doubts)
    outside = menu.outside_text(claim, coding)
    more = filter(None, [claim.caveat(coding), beside_claim(fit), outside, rests_on, overruled])
    return [claim.sentence(coding), *more]


def beside_claim(fit: Fit) -> str:
    coding, claim = fit.data.coding, fit.claim
    if not (coding.wording.beside and claim and claim.certified):
        return ""
    members = claim.holds(fit.model, coding, fit.data.x) == 1
    found = fit.average(draws=mean_effects(fit, members[None])[..., 0])
    return (
        f"In those patients, the model's {coding.wording.ratio} of a higher level is "
        f"{effect_text(fit, *found[['mean', 'lower', 'upper']])}. That is not certified, and makes "
        "no allowance for their having been chosen."
    )


def assumption(fit: Fit) -> str:
    """On which the p-value rests."""
    return "a single look" if fit.data.weights is None else "the stage of its look alone"


def heading(fit: Fit) -> str:
    n, treated, events = len(fit.data.x), int(fit.data.arm.sum()), ""
    if fit.data.visits:
        events = f", in {fit.data.visits:,} rows"
    elif fit.data.coding.event:
        theirs, others = (_events(fit, fit.data.arm == arm) for arm in (1, 0))
        events = f", with {counted(theirs + others, 'event')} ({theirs:,} and {others:,})"
    return (
        f"The analysis has {n:,} patients ({treated:,} "
        f"treated, {n - treated:,} control){events}.\n{fit.data.coding.describe()}"
    )


def interval(mean: Any, lower: Any, upper: Any) -> str:
    step = (upper - lower) / 80
    return f"{rounded(mean, step)} (95% interval {rounded(lower, step)} to {rounded(upper, step)})"


def effect_text(fit: Fit, *figures: Any) -> str:
    """An effect and its limits as people read them: as a ratio, if the family has one."""
    if not fit.data.coding.wording.ratio:
        return interval(*figures)
    return "{:.3g} (95% interval {:.3g} to {:.3g})".format(*np.exp(figures))


def details(fit: Fit, subspace: Subspace, notes: Sequence[str]) -> list[Part]:
    edges = [] if fit.claim else threshold_parts(fit, subspace)
    return [*edges, *flow_parts(fit), *notes, f"{APPENDIX}.", *model_parts(fit)]


def model_parts(fit: Fit) -> list[Part]:
    terms = [table] if len((table := terms_table(fit)).columns) > 1 and len(table) else []
    own = [parameters_table(fit)] if fit.draws.correction and fit.draws.parameters else []
    return [f"{METHODS[fit.model.method]}.", *terms, *own, "\n".join(model_notes(fit))]


def parameters_table(fit: Fit) -> pd.DataFrame:
    found = fit.parameters()
    texts = found[["mean", "lower", "upper"]].map("{:.3g}".format)
    intervals = texts["lower"] + " to " + texts["upper"]
    table = pd.DataFrame({"mean": texts["mean"], "95% interval": intervals}).reset_index()
    if len(table) > _MOST_PARAMETERS:  # the longest arrays are cut short
        table = table.groupby(table["parameter"].str.partition("[")[0]).head(3)
    return table


def flow_parts(fit: Fit) -> list[Part]:
    steps, table = fit.flow.steps, fit.flow.table().reset_index()
    table = table if table["other"].any() else table.drop(columns="other")
    return [*["\n".join(steps)] * bool(steps), table]


def threshold_parts(fit: Fit, subspace: Subspace) -> list[Part]:
    rows, naming = [], fit.data.coding.naming
    for edge in subspace.thresholds().itertuples():
        step = np.ptp(fit.data.x[:, fit.model.biomarkers.index(edge.biomarker)]) / 500
        at, crossing, lower, upper = (rounded(value, step) for value in edge[3:7])
        crossing = crossing if edge.prob_crossing > 0.5 else "probably none"
        interval, ends = f"{lower} to {upper}", f"{edge.prob_crossing:.2f}"
        rows.append(
            [naming.title(edge.biomarker), naming.words(edge.when), at, crossing, interval, ends]
        )
    names = [
        "subspace edge",
        f"{fit.data.coding.direction.gain} ends at",
        "95% interval",
        "P(there is one)",
    ]
    table = pd.DataFrame(rows, columns=["biomarker", "when", *names])
    return [table if table["when"].any() else table.drop(columns="when")] if rows else []


def terms_table(fit: Fit) -> pd.DataFrame:
    """Only FK-BMA leaves terms out, and only splines have knots."""
    table = pd.DataFrame({"probability of inclusion": fit.inclusion, "bends": _mean_knots(fit)})
    shown = table.columns[[fit.model.method == "fk-bma", bool(fit.draws.knots.size)]]
    return table[shown].map("{:.2f}".format).reset_index()


def model_notes(fit: Fit) -> list[str]:
    layout, draws, convergence = fit.curves.layout, fit.draws, fit.convergence
    notes = [
        f"Noise SD: {x.mean():.4g}." for x in draws.parameters.values() if not draws.correction
    ]
    if function := fit.model.likelihood:
        notes.append(
            f"The likelihood is the function {function.__name__}. The tests and any claim's bound "
            "do not rest on it."
        )
    if draws.diverging is not None and (count := int(draws.diverging.sum())):
        notes.append(
            f"{counted(count, 'draw')} came after a divergent trajectory, so the chains may miss a "
            "narrow part of the posterior. Try firmer priors on the likelihood's scales."
        )
    if ratio := fit.data.coding.wording.ratio:
        notes.append(
            f"Each {ratio} is conditional on the model's variables, and means are geometric."
        )
    if draws.correction:
        notes.append(f"The draws are corrected to the exact posterior by {draws.correction}.")
    for name, levels in fit.data.coding.levels.items():
        if name in layout.biomarkers and (levels.zero, levels.one) != ("0", "1"):
            coded = f"{name} is coded 1 for {levels.one} and 0 for {levels.zero}"
            notes.append(f"In the coefficients, {coded}.")
    for name, (_, value) in fit.data.coding.imputed.items():
        if name in layout.biomarkers:
            labels = fit.data.coding.labels(name)
            filled = labels[int(value)] if labels else f"{value:g}"
            notes.append(f"Where {name} is missing it counts as {filled}, with a term of its own.")
    naming = fit.data.coding.naming
    if named := [
        f"{x} is {name}" for name, x in naming.labels.items() if name in layout.biomarkers
    ]:
        notes.append(f"In formulas and in the model's terms, {'; '.join(named)}.")
    for variable, knots in zip(layout.variables, fit.curves.knot_values, strict=True):
        if variable.smooth and (left := np.sum(~np.isnan(knots))) < layout.candidates:
            notes.append(
                f"Tied values leave {variable.name} {left} of {layout.candidates} candidate knots."
            )
    chains, length = draws.coef.shape[:2]
    health = f"R-hat is at most {convergence.r_hat:.3f} and ESS at least {convergence.ess:,.0f}."
    return [*notes, f"{chains} chains of {length:,} draws. {convergence.problem or health}"]


def _events(fit: Fit, among: Any) -> int:
    patients = fit.data.patients._replace(used=among).observed
    return int(on_host(fit.data.coding.family.likelihood.events)(patients))


def _mean_knots(fit: Fit) -> pd.Series:
    return pd.Series(fit.draws.knots.sum(axis=-1).mean(axis=(0, 1)), fit.terms)

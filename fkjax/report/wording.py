"""Designs, models and populations in a protocol's words."""

from typing import Any

from fkjax.families.family import Family
from fkjax.model.spec import Model, layout_of
from fkjax.posterior.summary import METHOD_NAMES
from fkjax.study.noise import parameters_of
from fkjax.study.population import Population
from fkjax.study.spec import Outcome
from fkjax.trial.design import Design, boundaries, errors_spent, information, smallest_prevalence

_CENSORED = (
    " With times to event the first look is exact, and later ones rest on independent increments, "
    "as the log-rank test does."
)
_SPENDING = {"obrien-fleming": "Lan-DeMets, O'Brien-Fleming", "pocock": "Lan-DeMets, Pocock"}


def design_rows(design: Design) -> dict[str, str]:
    small, large = f"{smallest_prevalence(design):g}", f"{design.max_prevalence:g}"
    if design.small_subspace == "widen":
        limits = f"Widened to everyone unless its prevalence is between {small} and {large}"
    else:
        limits = f"The trial stops for futility if its prevalence is at most {small}"
    member = f"P(benefit > {design.margin:g}) > {1 - design.alpha:g}"
    rows = {
        "Looks": f"When the outcomes of {_listed(design.looks)} patients are due",
        "Effective subspace": f"Patients with {member}. {limits}",
        "Efficacy": f"P(mean benefit in the subspace > {design.efficacy_margin:g}) > "
        + _listed(design.efficacy),
        "Futility": f"P(mean benefit in the subspace < {design.futility_margin:g}) > "
        f"{_listed(design.futility)}, before the last look",
        "Enrichment": "Later cohorts come from the subspace" if design.enrichment else "None",
        "Means and prevalences": "Weighted back to the population"
        if design.weights == "population"
        else "Over the sample as it is",
        "Randomisation": f"{design.allocation:g} treated to 1 control, "
        + (f"in permuted blocks of {design.block_size}" if design.block_size else "by coin"),
        "Type I error target": f"{design.type1:g}",
    }
    if design.test == "randomisation":
        spending = _SPENDING[design.spending] if isinstance(design.spending, str) else "As listed"
        rows["Efficacy"] = (
            f"The randomisation test's z reaches {_listed(boundaries(design), '.3f')}, and the "
            f"subspace's posterior mean benefit is above {design.efficacy_margin:g}"
        ).replace("inf", "no boundary")
        rows["Futility"] += "; not binding"
        rows["Type I error target"] += ", one-sided"
        rows["Error spent"] = f"{spending}: {_listed(errors_spent(design), '.3g')}"
        rows["Information"] = f"{_listed(information(design), '.3g')}, by the stages' weights"
    if design.strata:
        rows["Randomisation"] += f", within {' and '.join(design.strata)}"
    if design.recommendation_alpha:
        level = 1 - design.recommendation_alpha
        rows["Recommendation"] = (
            f"After efficacy, patients with P(benefit > {design.margin:g}) > {level:g}"
        )
    if design.accrual_rate:
        rows["Accrual"] = (
            f"{design.accrual_rate:g} candidates per unit of time; outcomes are due "
            f"{design.outcome_delay:g} units after entry"
        )
    if design.patients:
        rows["Looks"] = (
            f"At {_listed(design.looks)} events, among at most {design.patients} patients"
        )
        rows["Accrual"] = f"{design.accrual_rate:g} candidates per unit of time"
    if design.min_follow_up:
        rows["Follow-up"] = (
            "Enrolment pauses, and a look waits, until everyone has been in the trial for "
            f"{design.min_follow_up:g} units"
        )
    if design.dropout_rate:
        rows["Dropout"] = f"A hazard of {design.dropout_rate:g} per unit of time"
    if design.dropout:
        rows["Dropout"] = f"{design.dropout:.1%}, at random"
    return rows


def test_rows(design: Design) -> dict[str, str]:
    """What a claim of efficacy rests on, and what it says."""
    if design.test == "posterior":
        return {
            "Error control": "Efficacy is a posterior probability above a threshold. Its type I "
            "error is known only by simulation, and only for the nulls that were simulated."
        }
    null, claim = "changes no one's outcome", "helps someone"
    if margin := design.efficacy_margin:
        null, claim = (
            f"gives everyone a benefit of {margin:g} (if only on average, the level is "
            "approximate)",
            f"benefits someone by more than {margin:g}",
        )
    return {
        "Null hypothesis": f"The treatment {null}, and does not change whether it is observed.",
        "Error control": "At each look the arms of the patients with new outcomes are permuted. "
        "The stages are combined with weights fixed by the plan. The level rests on the "
        "randomisation, and holds whatever the outcomes' distribution, the model and the "
        "enrichment." + (_CENSORED if design.patients else ""),
        "A rejection means": f"The treatment {claim}.",
        "It does not mean": "That everyone in the subspace benefits, or that no one outside does. "
        "Who benefits, and by how much, is the posterior's claim, and depends on the model.",
    }


def noise_text(outcome: Outcome) -> str:
    if outcome.median is not None:
        return f"Weibull, median {outcome.median:g}, shape {outcome.shape:g}"
    if outcome.sd is None:
        return "none"
    sd = f"{outcome.sd:g}" if isinstance(outcome.sd, float) else formula_text(outcome.sd)
    shape = "".join(f", {name} {value:g}" for name, value in parameters_of(outcome.noise).items())
    return f"{outcome.noise.distribution}{shape}; SD {sd}"


def baseline_text(outcome: Outcome) -> str:
    own = [f"the patient's own {outcome.pilot_column}"] * (outcome.pilot_column is not None)
    drift = [f"a drift of {outcome.drift:g} over the trial"] * bool(outcome.drift)
    stated = [formula_text(outcome.baseline)] * (outcome.baseline != "0" or not own)
    return " + ".join(own + stated + drift)


def formula_text(expression: Any) -> str:
    return expression if isinstance(expression, str) else "a Python function"


def model_rows(model: Model, family: Family) -> dict[str, str]:
    layout = layout_of(model)
    names = [v.name + ("" if v.predictive else " (prognostic only)") for v in layout.variables]
    rows = {"Model": METHOD_NAMES[model.method], "Variables": ", ".join(names) or "None"}
    if model.splines:
        rows["Splines"] = (
            f"Degree {model.degree}, {model.candidate_knots} candidate knots at quantiles, "
            f"Poisson({model.knot_rate:g}) knots a curve"
            + (", each curve zero at its variable's minimum" if model.pinned else "")
        )
    if model.method == "fk-bma":
        rows["Terms"] = f"Poisson({model.term_rate:g}); a predictive term needs its prognostic one"
    return rows | family.describe_prior(model)


def population_rows(population: Population) -> dict[str, str]:
    if population.pilot:
        return {", ".join(population.names): "Resampled together from a pilot cohort"}
    rows = {}
    for name, biomarker in population.biomarkers.items():
        parameters = biomarker.model_dump(exclude={"distribution"}, exclude_none=True)
        listing = ", ".join(f"{key} {_listed(value)}" for key, value in parameters.items())
        rows[name] = f"{biomarker.distribution}: {listing}"
    pairs = {f"{a} with {b}": f"Copula correlation {r:g}" for a, b, r in population.correlations}
    return rows | pairs


def _listed(values: Any, style: str = "g") -> str:
    values = values if isinstance(values, tuple) else (values,)
    return ", ".join(x if isinstance(x, str) else f"{x:{style}}" for x in values)

"""Designs, models and populations in a protocol's words."""

from fkjax.families.family import Family
from fkjax.model.spec import Model, layout_of
from fkjax.posterior.summary import METHOD_NAMES
from fkjax.study.population import Population
from fkjax.trial.design import Design, smallest_prevalence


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
    if design.dropout:
        rows["Dropout"] = f"{design.dropout:.1%}, at random"
    return rows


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
        listing = ", ".join(f"{key} {value:g}" for key, value in parameters.items())
        rows[name] = f"{biomarker.distribution}: {listing}"
    pairs = {f"{a} with {b}": f"Copula correlation {r:g}" for a, b, r in population.correlations}
    return rows | pairs


def _listed(values: tuple[float, ...]) -> str:
    return ", ".join(f"{value:g}" for value in values)

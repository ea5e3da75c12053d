"""Designs, models and populations in a protocol's words."""

from typing import Any

from fkjax.errors import listed
from fkjax.families.family import Family
from fkjax.model.spec import Model, layout_of, prior_of
from fkjax.posterior.summary import METHODS
from fkjax.study.noise import parameters_of
from fkjax.study.population import CAPTIONS, Biomarker, Population
from fkjax.study.spec import Outcome, Scenario
from fkjax.trial.design import Design, calendar_of, largest_look
from fkjax.wording.direction import Direction
from fkjax.wording.families import Wording, wording_of
from fkjax.wording.naming import Naming


def design_rows(design: Design, wording: Wording) -> dict[str, str]:
    """Its looks, its randomisation and its calendar."""
    looks = " and ".join(listed(design.looks).rsplit(", ", 1))
    rows = {"Looks": wording.looks.format(looks=looks, patients=design.patients) + "."}
    if design.reestimation:
        rows["Looks"] += f" Re-estimation can move the last, up to {largest_look(design):,}."
    if design.events_in_subgroup:
        rows["Counting events"] = (
            "A stage counts only the new events in patients who meet the eligibility of that stage."
        )
    how = f"in permuted blocks of {design.block_size}" if design.block_size else "by coin"
    within = f", within {' and '.join(design.strata)}" * bool(design.strata)
    rows["Randomisation"] = f"{design.allocation:g} treated to 1 control, {how}{within}."
    if design.accrual_rate:
        pace = {"rate": wording.rate(f"{design.accrual_rate:g} candidates")}
        pace["delay"] = wording.time(design.outcome_delay)
        rows["Accrual"] = wording.accrual.format(**pace) + "."
    if design.accrual_ramp:
        rows["Ramp"] = (
            f"Accrual rises evenly from none over the first {wording.time(design.accrual_ramp)}."
        )
    if design.min_follow_up:
        rows["Follow-up"] = (
            "Enrolment pauses, and a look waits, until everyone has been in the trial for "
            f"{wording.time(design.min_follow_up)}."
        )
    if design.dropout_rate:
        rows["Dropout"] = wording.rate(f"A hazard of {design.dropout_rate:g}") + "."
    if design.dropout:
        rows["Dropout"] = wording.dropout.format(design.dropout) + "."
    caps = []
    if design.max_screened:
        caps.append(f"Enrolment ends once {design.max_screened:,} candidates have been screened.")
    if design.max_duration:
        closes = calendar_of(design).closes
        caps.append(
            f"The trial ends within {wording.time(design.max_duration)}"
            + f", and enrolment within {closes:g}" * (closes < design.max_duration)
            + "."
        )
    if caps:
        rows["Caps"] = " ".join(caps) + (
            " A look that then cannot reach its size is declared the last: it has the last "
            "boundary, and all the weight that remains."
        )
    return rows


def aim_text(wording: Wording, direction: Direction) -> str:
    if direction.stated:
        better = wording.better.format("Lower" if direction.lower else "Higher")
        return f"{better}. A benefit is an effect in that direction"
    changed = wording.changed.format(wording.naming.outcome or "the outcome")
    return (
        "The study does not say which direction is better (lower_is_better). It seeks a "
        f"{direction.gain} in {changed}"
    )


def law_text(law: Biomarker) -> str:
    own = law.model_dump(
        exclude={"distribution", "point_mass", "rounding", *CAPTIONS}, exclude_none=True
    )
    text = f"{law.distribution}: " + ", ".join(f"{key} {listed(x)}" for key, x in own.items())
    text += f", rounded to {law.rounding:g}" if law.rounding else ""
    if spike := law.point_mass:
        return f"{spike.at:g} with probability {spike.probability:.3g}, and otherwise {text}"
    return text


def effect_text(scenario: Scenario) -> str:
    drawn = (f"{name} from {law_text(law)}" for name, law in scenario.parameters.items())
    text = formula_text(scenario.effect) + f", from time {scenario.delay:g}" * bool(scenario.delay)
    return text + f". Each trial draws {'; '.join(drawn)}" * bool(scenario.parameters)


def noise_text(outcome: Outcome) -> str:
    if outcome.model:
        return f"by {outcome.model.__name__}"
    if outcome.dispersion:
        return f"negative binomial, dispersion {outcome.dispersion:g}"
    if outcome.probabilities:
        return (
            f"at a baseline of 0, shares of {', '.join(f'{x:.3g}' for x in outcome.probabilities)}"
        )
    if outcome.median is not None:
        return f"Weibull times, median {outcome.median:g}, shape {outcome.shape:g}"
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


def visits_text(outcome: Outcome) -> str:
    if not outcome.visits:
        return ""
    visits = ", ".join(f"{name} ({share:.0%})" for name, share in outcome.visits.items())
    return (
        f"It is also seen at earlier visits, each with a share of the effect: {visits}. The noise "
        f"of one visit has a correlation of {outcome.correlation:g} with that of the next."
    )


def formula_text(expression: Any) -> str:
    return expression if isinstance(expression, str) else "a Python function"


def model_rows(model: Model, family: Family) -> dict[str, str]:
    layout = layout_of(model)
    names = [v.name + ("" if v.predictive else " (prognostic only)") for v in layout.variables]
    rows = {"Model": METHODS[model.method], "Variables": ", ".join(names) or "None"}
    if model.splines:
        rows["Splines"] = (
            f"Degree {model.degree}, {model.candidate_knots} candidate knots at quantiles, "
            f"Poisson({model.knot_rate:g}) knots a curve"
            + (", each curve zero at its variable's minimum" if model.pinned else "")
        )
    if model.method == "fk-bma":
        rows["Terms"] = f"Poisson({model.term_rate:g}); a predictive term needs its prognostic one"
    priors = wording_of(family).prior_rows(model, prior_of(model, family.likelihood.scales))
    if model.likelihood is None:
        return rows | priors
    own = f"The numpyro function {model.likelihood.__name__}, with the priors that it states"
    return rows | {"Coefficients": priors["Coefficients"], "Likelihood": own}


def simulated_text(outcome: Outcome, wording: Wording) -> str:
    if outcome.model is None:
        return wording.simulated
    return (
        f"drawn by the numpyro function {outcome.model.__name__}, from the baseline, plus the "
        "effect if treated"
    )


def population_rows(population: Population, naming: Naming) -> dict[str, str]:
    def title(name: str) -> str:
        """With the name that the scenarios' formulas use."""
        return naming.title(name) + f", as {name}" * (name in naming.labels)

    if population.pilot:
        return {"; ".join(map(title, population.names)): "Resampled together from a pilot cohort"}
    rows = {title(name): law_text(law) for name, law in population.biomarkers.items()}
    pairs = {f"{a} with {b}": f"Copula correlation {r:g}" for a, b, r in population.correlations}
    return rows | pairs

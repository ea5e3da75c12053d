"""A design's rules in whole sentences, for its looks and for departures from it."""

import math

from fkjax.errors import listed
from fkjax.monitoring.changes import ROUTINE
from fkjax.monitoring.schedule import OVERRUN_SHARE
from fkjax.report.phrases import design_rows
from fkjax.trial.design import smallest_prevalence
from fkjax.wording.efficacy import Words
from fkjax.wording.naming import capitalised


def plan_rows(words: Words) -> dict[str, str]:
    """A whole design, as reports give it: in the words of its protocol."""
    design, boundaries = words.design, words.test.boundaries
    looks = [words.planned_at(look) for look in range(len(design.looks))]
    rows = design_rows(design, words.wording)
    rows["Type I error target"] = f"{design.type1:g}, one-sided"
    rows |= {capitalised(name): ", ".join(each[name] for each in looks) for name in looks[0]}
    if min(boundaries) < math.inf:
        rows["Boundaries for z"] = listed(boundaries, ".3f").replace("inf", "none")
    return rows | look_steps(words)


def look_steps(words: Words) -> dict[str, str]:
    """By their titles."""
    gain, likely = words.direction.gain, words.likely
    design, several = words.design, len(words.design.looks) > 1
    weighted = several and design.enrichment and design.weights == "population"
    steps = {
        "Fit": "The model is fitted to all patients who have an outcome. A patient is "
        f"{likely} if the posterior probability that their {gain} is above {design.margin:g} "
        f"exceeds {1 - design.alpha:g}."
        + " Shares and means are weighted to undo any enrichment."
        * weighted,
        **words.steps(),
        "The end": "If the last look shows no efficacy, the trial ends with no claim.",
    }
    if not several:
        return steps

    grounds = []
    if min(design.futility) < 1:
        grounds.append(
            f"the posterior probability that the mean {gain} in {words.chosen} is below "
            f"{design.futility_margin:g} exceeds {listed(design.futility)}"
            + " (at the interim looks in turn)"
            * (len(design.futility) > 1)
        )
    if design.futility_power:
        grounds.append(f"the predictive power is below {design.futility_power:g}")
    if design.small_subspace == "stop":
        grounds.append(f"at most {smallest_prevalence(design):.0%} of the patients are {likely}")
    stops = f"Otherwise, before the last look, the trial stops if {', or if '.join(grounds)}."
    steps["Futility"] = (
        f"{stops} {words.binding}" if grounds else "The design has no stop for futility."
    )
    steps["Enrolment"] = design.enrichment * words.enrolment() or "It stays open to everyone."
    if design.time_cost:
        steps["The cost of time"] = (
            "A wider enrolment is taken in place of the posterior's choice if it has a higher "
            f"predictive power, after {design.time_cost:g} is taken off for each unit of time. "
            "One that would stop the trial for futility is not taken."
        )
    if rule := design.reestimation:
        basis = "at the estimated effect" if rule.conditional_power else "over the posterior"
        steps["Re-estimation"] = (
            f"Each later stage has the fewest {words.wording.sized}, from {rule.between[0]:,} to "
            f"{rule.between[1]:,}, that give a {rule.kind} power of {rule.power:g} ({basis}), or "
            "the most if none does. The stages keep their planned weights."
            + " The last stage is no smaller than the number who still wait for their outcomes."
            * bool(design.outcome_delay)
        )
    steps["Outlook"] = (
        "The committee is given the conditional power (at the estimated effect) and the "
        "predictive power (over the posterior): the chance of crossing a later boundary, by "
        f"normal theory. {words.forecast}."
    )
    return steps


def departures(words: Words) -> dict[str, str]:
    design, extra = words.design, "It can stop the trial for futility, and do nothing else."
    if min(design.futility) == 1 and design.small_subspace == "widen":
        extra = "It informs the committee, and no rule applies at it."
    extra += " It gives no predictive power." * bool(design.futility_power)
    rules = {
        "Corrected or late data": f"Each look uses the newest values.{words.retested} A reason is "
        f"recorded if over {ROUTINE:.0%} of the earlier patients have changed.",
        "Withdrawal of consent": "The patient leaves every stage, and is counted by arm.",
        "Outcomes after a stop": "They join the analysis that stopped. Its decision stands, and "
        f"the updated result is reported beside it. Data that add under {OVERRUN_SHARE:.0%} of a "
        "stage are taken for such an overrun.",
        "A skipped look": f"{words.merged}The later boundaries stay as planned.",
        "An early end": "All that remains is one last stage, held to the last boundary."
        + words.small_stage,
        "An extra look": f"{extra} It spends no error, and must not steer the timing or the "
        "enrolment of the next look.",
        "Advice that is overruled": "The committee may overrule a futility stop or an enrichment. "
        f"Who was really enrolled is recorded{words.overruled}.",
        "Another population": words.another_population,
    }
    return {departure: rule for departure, rule in rules.items() if rule}

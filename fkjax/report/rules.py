"""A design's rules in whole sentences, for its looks and for departures from it."""

from collections.abc import Iterator

from fkjax.errors import listed
from fkjax.families.direction import Direction
from fkjax.families.family import Family
from fkjax.monitoring.changes import ROUTINE
from fkjax.monitoring.schedule import OVERRUN_SHARE
from fkjax.report.phrases import planning_rows
from fkjax.trial.design import smallest_prevalence
from fkjax.trial.efficacy.base import EfficacyTest
from fkjax.trial.subgroups import choices_in_words


def look_steps(test: EfficacyTest, family: Family, direction: Direction) -> Iterator[str]:
    gain, likely = direction.gain, f"likely to {direction.to_gain(test.design.margin)}"
    design, several = test.design, len(test.design.looks) > 1
    choosing = not test.menu or len(test.menu.names) > 1
    weighted = several and design.enrichment and design.weights == "population"
    yield (
        "Fit. The model is fitted to all patients who have an outcome. A patient is "
        f"{likely} if the posterior probability that their {gain} is above {design.margin:g} "
        f"exceeds {1 - design.alpha:g}."
        + " Shares and means are weighted to undo any enrichment."
        * weighted
    )
    small, chosen = f"{smallest_prevalence(design):.0%}", "the subgroup that would be enrolled"
    if not test.menu:
        chosen, limits = "the subspace", f"If they are at most {small}, none is tested."
        if design.small_subspace == "widen":
            limits = (
                f"If they are at most {small} or at least {design.max_prevalence:.0%} of the "
                "patients, it is widened to everyone."
            )
        yield f"Subspace. Those who are {likely} make up the subspace. {limits}"
    yield f"Efficacy. {test.in_words(family, direction)}"
    to_claim, to_enrol = choices_in_words(direction.beyond(design.margin))
    if test.menu and choosing:
        yield f"Claim. Among the certified subgroups, the claim is {to_claim}"
    elif design.recommendation_alpha and not test.menu:
        level = 1 - design.recommendation_alpha
        yield f"Recommendation. After efficacy, it needs a probability above {level:g}."
    yield "The end. If the last look shows no efficacy, the trial ends with no claim."
    if not several:
        return

    grounds = []
    if min(design.futility) < 1:
        grounds.append(
            f"the posterior probability that the mean {gain} in {chosen} is below "
            f"{design.futility_margin:g} exceeds {listed(design.futility)}"
            + " (at the interim looks in turn)"
            * (len(design.futility) > 1)
        )
    if design.futility_power:
        grounds.append(f"the predictive power is below {design.futility_power:g}")
    if design.small_subspace == "stop":
        grounds.append(f"at most {small} of the patients are {likely}")
    binds = (
        "This is not binding."
        if test.has_stages
        else "Any calibration relies on all but predictive power."
    )
    yield "Futility. " + (
        f"Otherwise, before the last look, the trial stops if {', or if '.join(grounds)}. {binds}"
        if grounds
        else "The design has no stop for futility."
    )
    if not (design.enrichment and choosing):
        yield "Enrolment. It stays open to everyone."
    elif test.menu:
        yield (
            f"Enrolment. If more than {small} of the patients are {likely}, enrolment "
            f"narrows to {to_enrol} That may be everyone. It lies within the subgroup that is "
            "being enrolled, and only the subgroups within it stay in the test."
        )
    else:
        yield "Enrolment. The next cohort comes from the subspace."
    rows = planning_rows(design, family)
    yield from (
        f"{name}. {rows[name]}" for name in ("The cost of time", "Re-estimation") if name in rows
    )
    yield (
        "Outlook. The committee is given the conditional power (at the estimated effect) and the "
        "predictive power (over the posterior): the chance of crossing a later boundary, by "
        f"normal theory. {test.caveats.forecast}."
    )


def departures(test: EfficacyTest) -> dict[str, str]:
    stages, design = test.has_stages, test.design
    extra = "It can stop the trial for futility, and do nothing else."
    if min(design.futility) == 1 and design.small_subspace == "widen":
        extra = "It informs the committee, and no rule applies at it."
    extra += " It gives no predictive power." * bool(design.futility_power)
    rules = {
        "Corrected or late data": "Each look uses the newest values."
        + " A stage whose data have changed is tested again, and is reported both as it was "
        "decided and as it is now. No earlier boundary is crossed in hindsight."
        * stages
        + f" A reason is recorded if over {ROUTINE:.0%} of the earlier patients have changed.",
        "Withdrawal of consent": "The patient leaves every stage, and is counted by arm.",
        "Outcomes after a stop": "They join the analysis that stopped. Its decision stands, and "
        f"the updated result is reported beside it. Data that add under {OVERRUN_SHARE:.0%} of a "
        "stage are taken for such an overrun.",
        "A skipped look": "Its stage and the next are one, with the sum of their squared weights. "
        * stages
        + "The later boundaries stay as planned.",
        "An early end": "All that remains is one last stage, held to the last boundary."
        + " A small stage with a large weight has little power." * stages,
        "An extra look": f"{extra} It spends no error, and must not steer the timing or the "
        "enrolment of the next look.",
        "Advice that is overruled": "The committee may overrule a futility stop or an enrichment. "
        "Who was really enrolled is recorded"
        + ", and only the subgroups that lie within every cohort stay in the test" * test.has_menu
        + ".",
    }
    if test.has_menu:
        rules["Another population"] = (
            "If the subgroups overlap so much less than was planned that the boundaries would "
            "spend too much error, they are raised, without sight of the arms. They are never "
            "lowered."
        )
    return rules

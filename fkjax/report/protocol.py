"""The statistical section of a protocol, written from a study."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from fkjax.errors import listed
from fkjax.report import phrases, rules
from fkjax.report.document import Blank, Document, Part
from fkjax.report.overview import method_text
from fkjax.report.simulation import outcome_table, stopping_table, versions_of
from fkjax.runs import tables
from fkjax.runs.simulation import Simulation, cautions_of, usual_claims
from fkjax.runtime.machine import versions
from fkjax.study.calibrated import UNCONTROLLED, controls_error
from fkjax.study.columns import arm_labels
from fkjax.study.world import World
from fkjax.trial.design import most_patients
from fkjax.wording.naming import capitalised, titled

_MOST_INLINE = 30  # subgroups, for the menu not to need an appendix
_MEASURES = {
    "power": "power",
    "familywise_error": "any false claim",
    "expected_n": "mean patients",
    "expected_events": "mean events",
    "enrichment": "enriched",
    "capped": "cut short",
}


def protocol_of(world: World, method: str, checksum: str, run: Simulation | None) -> Document:
    study, words = world.study, world.words(method)
    opening = [
        UNCONTROLLED * (not controls_error(study, method)),
        study.description,
        Blank("the protocol's title, number, version and date"),
        "This section was written from the study file by which each look will be analysed. To "
        "change it, change that file and write it again.",
    ]
    sections: dict[str, Iterator[Part]] = {
        "Summary": _summary(world, method, run),
        "Design": _design(world, method),
        "Estimand": _estimand(world, method),
        "Hypotheses, and control of error": _hypotheses(world, method),
        "Estimation": words.estimation(),
        "Sample size": _sample_size(world, method, run),
        words.boundaries_title: _boundaries(world, method),
        "Decisions at each look": iter([[*map(". ".join, rules.look_steps(words).items())]]),
        "Model and priors": _model(world, method),
        "Departures from the plan": _departures(world, method),
        "Operating characteristics": _characteristics(world, method, run),
        "Software and reproducibility": _software(world, method, checksum, run),
    }
    if len(world.test(method).names) > _MOST_INLINE:
        sections["Appendix: the menu of subgroups"] = _menu(world, method)
    parts = {title: [*section] for title, section in sections.items()}
    return Document(f"Statistical considerations: {study.name}", list(filter(None, opening)), parts)


def _summary(world: World, method: str, run: Simulation | None) -> Iterator[Part]:
    model, words = world.model(method), world.words(method)
    by = " and ".join(map(world.naming.label, model.predictive_biomarkers))
    whom = f", and in whom, judged by {by}" * bool(by)
    yield (
        f"The trial asks whether the treatment brings a {world.direction.gain} in "
        f"{_endpoint(world)}{whom}. {words.promise()}"
    )
    if run:
        yield f"The design {method_text(run, method)} These figures are from simulated trials."


def _endpoint(world: World) -> str:
    naming = world.naming
    return titled(naming.outcome or f"the outcome {world.study.data.outcome!r}", naming.unit)


def _sample_size(world: World, method: str, run: Simulation | None) -> Iterator[Part]:
    design, sizing, study = world.design(method), world.study.sizing, world.study
    size, lost = most_patients(design), design.dropout
    yield (
        f"The trial enrols at most {size:,} patients"
        + f", and has its last look at {design.looks[-1]:,} events"
        * (world.wording.sized == "events")
        + f". That allows for a dropout of {lost:.0%}" * bool(lost)
        + "."
    )
    holds = sizing and (sizing.method, sizing.patients) == (method, size)
    if not (sizing and holds and set(sizing.scenarios) <= set(study.scenarios)):
        yield Blank("the scenario and the power that this size was chosen for (see fkjax search)")
        return
    several = len(sizing.scenarios) > 1
    yield (
        f"This size was chosen by simulation, for a {'mean ' * several}power of "
        f"{100 * sizing.power:g}% at a one-sided type I error of {design.type1:g}, in "
        f"{'these scenarios' if several else 'this scenario'}. {tables.truths_meaning(world)}"
    )
    truths = tables.truths(world).drop(columns="predictive")
    truths = truths[truths["scenario"].isin(sizing.scenarios)]
    if run:
        found = tables.measures(run.summary, {"power": "simulated power (standard error)"})
        truths = truths.merge(found.drop(columns="method"), how="left").fillna("not simulated")
    yield truths
    if len(world.test(method).names) > 1:
        yield "Power counts a claim for any subgroup, which need not be just those who gain."
        usual = usual_claims(run) if run else {}
        for name in sizing.scenarios:
            if top := usual.get((name, method)):
                yield f"In scenario {name!r}, {top[1]:.0%} of the trials claimed {top[0]}."
    yield Blank("why an effect of this size is plausible, and would matter to patients")


def _design(world: World, method: str) -> Iterator[Part]:
    design = world.design(method)
    looks = len(design.looks)
    adapts = looks > 1 and design.enrichment
    yield (
        f"This is a randomised trial of two arms, with at most {most_patients(design):,} patients "
        + (f"and {looks} analyses, called looks." if looks > 1 else "and one analysis.")
        + " Everyone who is eligible may enter at first. A look may then narrow enrolment, by "
        f"biomarkers, to the patients who are most likely to {world.direction.to_gain()}."
        * adapts
        + " A stage is what is new between two looks." * (looks > 1)
    )
    facts = phrases.design_rows(design, world.wording)
    if design.accrual_rate and not world.naming.time:
        facts["Unit of time"] = Blank("the unit of the study file's times, such as months")
    yield facts


def _estimand(world: World, method: str) -> Iterator[Part]:
    words, model, data = world.words(method), world.model(method), world.study.data
    measure, whom = words.measure()
    whom = whom if model.predictive_biomarkers else "all patients"
    control, treated = (" or ".join(map(str, labels)) for labels in arm_labels(data))
    arms = f"{treated} and {control}" if data.treated or data.control else "treated and control"
    earlier = data.earlier or tuple(world.study.outcome.visits)
    visits = f" ({listed(earlier)})" * bool(earlier)
    naming, untold = world.naming, set(model.predictive_biomarkers) - set(world.naming.units)
    biomarkers = capitalised(", ".join(map(naming.title, model.predictive_biomarkers)))
    yield {
        "Population": Blank("the disease, and the criteria for entry"),
        "Biomarkers": f"{biomarkers or 'None'}. They are measured before "
        "randomisation, and no others may define who is enrolled or claimed.",
        "Assays": Blank("how each biomarker is measured" + ", and in which unit" * bool(untold)),
        "Treatments": Blank(f"the regimens of the two arms ({arms})"),
        "Endpoint": Blank(f"how and when {_endpoint(world)} is measured"),
        "Summary measure": f"The {measure}, treated against control, in {whom}. "
        f"{phrases.aim_text(world.wording, world.direction)}{words.margins()}.",
        "Intercurrent events": Blank("the strategy for each, such as a change of treatment"),
        "Missing outcomes": world.wording.missing.format(visits=visits)
        + words.on_missing * world.family.completes,
        "Sensitivity analyses": Blank("any others for missing outcomes and intercurrent events"),
    }


def _hypotheses(world: World, method: str) -> Iterator[Part]:
    test, words = world.test(method), world.words(method)
    level = f"{words.level} {test.design.type1:g}, in the sense below"
    level = level if controls_error(world.study, method) else "is not controlled"
    yield f"Efficacy is decided by the {test.name} test. Its one-sided type I error {level}."
    yield words.meaning()
    if (benefit := test.design.assumed_benefit) is not None:
        assumed = world.wording.effect_words(benefit, world.sign)
        yield f"The plan assumes {assumed}, at which each look gives a conditional power."
    yield Blank("any secondary endpoints, and how their multiplicity is handled")


def _boundaries(world: World, method: str) -> Iterator[Part]:
    words = world.words(method)
    yield pd.DataFrame(
        {"look": look + 1, world.wording.unit: f"{size:,}"} | words.planned_at(look)
        for look, size in enumerate(words.design.looks)
    )
    yield from filter(None, [words.menu_note])
    if len(world.test(method).names) > _MOST_INLINE:
        yield "The menu is in the appendix."
    else:
        yield from _menu(world, method)


def _menu(world: World, method: str) -> Iterator[Part]:
    yield tables.boundaries(world, method, worded=True)
    yield tables.boundaries_meaning(world)


def _model(world: World, method: str) -> Iterator[Part]:
    yield (
        "A Bayesian regression gives each patient's treatment effect from their biomarkers, and "
        f"so guides the choices above. {world.words(method).model_role}"
    )
    stated = world.study.methods[method]
    rows = phrases.model_rows(stated, world.family)
    yield rows | {"Likelihood": rows.get("Likelihood", world.wording.likelihood)}
    if stated.likelihood:
        yield Blank(f"the code of {stated.likelihood.__name__}, which no look may change")


def _departures(world: World, method: str) -> Iterator[Part]:
    yield world.words(method).departures
    yield rules.departures(world.words(method))
    yield (
        "Results by arm go to the data monitoring committee alone. The sponsor gets the "
        "recommendation and pooled data, and the sites only who is eligible. A change of "
        "enrolment or of size does itself tell something of the effect."
    )
    yield Blank("the committee, its charter, and the independent statistician who runs each look")


def _characteristics(world: World, method: str, run: Simulation | None) -> Iterator[Part]:
    if run is None:
        yield Blank("these, by simulating the study and giving that run to fkjax protocol (--run)")
        return
    summary, study = run.summary, world.study
    names, truths = list(summary["scenario"]), tables.truths(world)

    def own(table: pd.DataFrame) -> pd.DataFrame:
        return table.drop(columns="method")

    yield "Trials were simulated from this population of candidates."
    yield phrases.population_rows(study.population, world.naming)
    wording = world.wording
    yield (
        f"A patient's outcome is {phrases.simulated_text(study.outcome, wording)}. An effect is "
        f"{'a ' * bool(wording.ratio)}{wording.contrast}. The scenarios were these."
    )
    yield from filter(None, [phrases.visits_text(study.outcome)])
    yield outcome_table(study, names)
    yield truths[truths["scenario"].isin(names)].drop(
        columns=["predictive", *["description"] * (not truths["description"].any())]
    )
    yield Blank("the evidence for these assumptions")
    yield (
        "Power is the share of trials that show efficacy, and in a null scenario it is the type "
        "I error. Futility stops were obeyed. Monte Carlo standard errors are in brackets."
    )
    measures = own(tables.measures(summary, _MEASURES))
    measures.insert(1, "trials", summary["trials"].map("{:,}".format))
    yield measures
    if not summary["null"].any():
        yield Blank("the simulated type I error, since this run has no null scenario")
    for row in run.assurance.itertuples():
        yield (
            f"By the scenarios' weights, the overall chance of success (the assurance) is "
            f"{row.assurance:.3f}, with a standard error of {row.assurance_se:.3f}."
        )
    yield from (f"Note: {caution}" for caution in cautions_of(run))
    yield "The shares of trials that end at each look, and why:"
    yield own(stopping_table(run))
    length = " and length" * bool(world.design(method).accrual_rate)
    yield f"A trial's size{length} when it ends, and then at each look that it reaches:"
    yield from (
        own(tables.calendar(run.calendar, ends, world.naming.time)) for ends in (True, False)
    )
    if not run.claims.empty:
        claims = run.claims[run.claims["claimed"] > 0].groupby("scenario", sort=False).head(3)
        drawn = " A drawn truth is its prior mean." * any(map(world.prior, names))
        yield f"The subgroups that are claimed most often.{drawn}"
        yield claims[["scenario", "subgroup"]].assign(
            subgroup=[world.who(name, bare=True) for name in claims["subgroup"]],
            claimed=tables.with_errors(claims["claimed"], claims["claimed_se"]),
            **{
                f"true {world.wording.claim_scale}": [
                    world.wording.shown(x, world.sign) for x in np.array(claims["true_benefit"])
                ]
            },
        )


def _software(world: World, method: str, checksum: str, run: Simulation | None) -> Iterator[Part]:
    seed, found = world.design(method).seed, versions_of(run) if run else versions()
    facts = {
        "Software": ", ".join(f"{name} {version}" for name, version in found.items()),
        "Study file": f"{world.study.name}, method {method}. SHA-256 {checksum}",
        "Seed of each look": Blank("fix it beforehand, as seed in the study's design")
        if seed is None
        else str(seed),
    }
    yield facts | ({"Seed of the simulation": str(run.seed)} if run else {})
    yield (
        "The simulated trials and the real looks run the same code. Each look records the "
        "checksums of its data, of the study file and of the look before. The method is that of "
        f"Maleyeff, Golchi, Moodie and Kimoff (arXiv 2503.15455){world.words(method).credit}."
    )

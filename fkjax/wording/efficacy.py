"""The words for each test of efficacy, in reports, protocols and warnings."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fkjax.families.family import Family
from fkjax.model.patients import Patients
from fkjax.trial.design import Design, smallest_prevalence
from fkjax.trial.efficacy.base import EfficacyTest, Tested
from fkjax.trial.efficacy.boundaries import SHAPES
from fkjax.trial.efficacy.permutation import HIGHEST_Z
from fkjax.trial.subgroups import TO_CLAIM, TO_ENROL
from fkjax.wording.direction import Direction
from fkjax.wording.estimates import ADJUSTED, DIRECT, MEANINGS, MODELLED, PLAIN
from fkjax.wording.families import Wording, wording_of
from fkjax.wording.naming import Naming


@dataclass(frozen=True)
class Words:
    """For a test that combines stages, and leaves the posterior a subspace."""

    test: Any
    family: Family
    direction: Direction
    wording: Wording

    off_plan = "the power is not as planned, though the level holds"  # of a look's size
    on_change = "its simulated power"  # what may not hold once the design has changed
    above_level = "Chance does this once in 40 runs. Try another seed."  # of a simulated error
    near_level = ""  # the same, within Monte Carlo error
    forecast = "The powers are approximations for large samples"
    level = "is at most"
    model_role = "The type I error does not rest on it."
    binding = "This is not binding."
    credit = ", with a test of efficacy that needs no model"
    statistic, statistic_title, limit = "z", "Combined z", "boundary"
    chosen, boundaries_title, menu_note = "the subspace", "Boundaries", ""
    # What follows from each departure from the plan
    departures = (
        "A look fixes who is in its stage, and the stages keep their planned weights. So these "
        "rules keep the level, provided that corrections and withdrawals do not depend on the arm."
    )
    retested = (
        " A stage whose data have changed is tested again, and is reported both as it was decided "
        "and as it is now. No earlier boundary is crossed in hindsight."
    )
    merged = "Its stage and the next are one, with the sum of their squared weights. "
    small_stage = " A small stage with a large weight has little power."
    overruled, another_population = "", ""
    on_missing = ""  # what missing outcomes mean for this test

    @property
    def design(self) -> Design:
        return self.test.design

    @property
    def likely(self) -> str:
        return f"likely to {self.direction.to_gain(self.design.margin)}"

    def meaning(self) -> dict[str, str]:
        """Rows for a report: what a claim of efficacy rests on, and what it says."""
        return {}

    def promise(self) -> str:
        """What a trial that succeeds will have shown."""
        return (
            "If it succeeds, it shows that the treatment has an effect. A Bayesian model then says "
            f"who is {self.likely}, which is an estimate with no guarantee."
        )

    def estimation(self) -> Iterator[str | dict[str, str]]:
        """A protocol's section."""
        yield (
            f"The effect is reported as the {self.wording.effect_title} in the subspace that was "
            "tested, with a 95% interval. The main estimate is adjusted for selection: it is the "
            "model's, less what choosing the subspace is expected to have added. The model's own "
            "estimate is given beside it, and is optimistic. Neither allows for stopping early."
        )

    def planned_at(self, look: int) -> dict[str, str]:
        """A row of the table of the looks."""
        spending = SHAPES.get(self.test.design.spending, "as listed")
        return {
            "stage's weight": f"{self.test.increments[look] ** 0.5:.4f}",
            "information": f"{self.test.information[look]:.3f}",
            f"error spent ({spending})": f"{self.test.errors_spent[look]:.3g}",
        }

    def measure(self) -> tuple[str, str]:
        """What a protocol's estimand measures, and in whom."""
        scale = self.wording.ratio or self.wording.claimed
        return scale, f"those likely to {self.direction.to_gain()}"

    def margins(self) -> str:
        """Their scale, as the end of a sentence on the estimand."""
        scale = f", and its margins are on the scale of the {self.wording.contrast}"
        stated = self.design.efficacy_margin or self.design.margin or self.design.futility_margin
        return scale * bool(self.wording.ratio and stated)

    def margin(self) -> str:
        return self.wording.effect_words(self.design.efficacy_margin, self.direction.sign)

    def efficacy(self) -> str:
        return f"The trial stops for efficacy if the {self.test.name} test rejects."

    def steps(self) -> dict[str, str]:
        """A look's steps from the fit to the claim, by their titles."""
        design, small = self.design, f"{smallest_prevalence(self.design):.0%}"
        limits = f"If they are at most {small}, none is tested."
        if design.small_subspace == "widen":
            limits = (
                f"If they are at most {small} or at least {design.max_prevalence:.0%} of the "
                "patients, it is widened to everyone."
            )
        steps = {"Subspace": f"Those who are {self.likely} make up the subspace. {limits}"}
        steps["Efficacy"] = self.efficacy()
        if alpha := design.recommendation_alpha:
            steps["Recommendation"] = f"After efficacy, it needs a probability above {1 - alpha:g}."
        return steps

    def enrolment(self) -> str:
        """How it narrows, if it can."""
        return "The next cohort comes from the subspace."

    def account(self, tested: Tested, strata: Sequence[str], seed: int) -> str:
        """How a real look was tested."""
        return f"{self.test.name.capitalize()} test at one-sided {self.design.type1:g}."

    def cautions(self, now: Patients, before: Patients) -> Iterator[str]:
        """On a real look's patients."""
        return iter(())

    def simulation_cautions(self) -> Iterator[str]:
        """Each follows the name of a method."""
        return iter(())


class _Threshold(Words):
    off_plan, on_change = "the calibrated error rate may not hold", "its calibration"
    above_level = 'Calibrate it before use, or use test = "subgroups".'
    near_level = "More trials would tell."
    forecast = (
        "The powers are approximate, since they take the prior for flat, and all who are enrolled "
        "for the subspace"
    )
    level, model_role = "was calibrated to be at most", "It also decides efficacy."
    binding = "Any calibration relies on all but predictive power."
    statistic, statistic_title = "the probability of efficacy", "Probability of efficacy"
    limit = "threshold"
    departures = "Any calibration of the threshold holds only for the plan, and not under these."
    credit = retested = merged = small_stage = ""

    def meaning(self) -> dict[str, str]:
        return {
            "Error control": "Efficacy is a posterior probability above a threshold. Its type I "
            "error is known only by simulation, and only for the nulls that were simulated."
        }

    def planned_at(self, look: int) -> dict[str, str]:
        return {"threshold for the posterior probability": f"{self.test.threshold(look):g}"}

    def efficacy(self) -> str:
        return (
            "The trial stops for efficacy if the posterior probability that the subspace's mean "
            f"{self.direction.gain} is above {self.design.efficacy_margin:g} exceeds the look's "
            "threshold."
        )


class _Randomisation(Words):
    on_missing = (
        " The randomisation test takes just the outcomes that were seen, so its null hypothesis "
        "also says that the treatment does not change who is observed."
    )
    above_level = (
        "Chance does this once in 40 runs, and so can a treatment that changes the noise, since "
        "that changes some outcomes. Try another seed."
    )
    forecast = (
        "The powers are approximate, since they take the test for a comparison of means in all who "
        "are enrolled"
    )

    def meaning(self) -> dict[str, str]:
        direction, gains = self.direction, self.direction.gains()
        null, claim = "changes no one's outcome", f"brings someone a {direction.gain}"
        if margin := self.design.efficacy_margin:
            null = f"gives everyone a {direction.gain} of {margin:g}"
            null += " (if only on average, the level is approximate)"
            claim = f"brings someone {direction.beyond(margin)}"
        return {
            "Null hypothesis": f"The treatment {null}, and does not change whether it is observed.",
            "Error control": f"At each look the arms of {self.wording.stage} are "
            "permuted. The stages are combined with weights fixed by the plan. The level rests on "
            "the randomisation, and holds whatever the outcomes' distribution, the model and the "
            "enrichment." + self.wording.later_looks,
            "A rejection means": f"The treatment {claim}.",
            "It does not mean": f"That the mean changes, that everyone in the subspace {gains}, "
            f"or that no one outside does. Who {gains}, and by how much, is the posterior's claim, "
            "and depends on the model.",
        }

    def efficacy(self) -> str:
        return (
            f"The arms of {self.wording.stage} are permuted, within any strata, to give the "
            "stage's p-value. Its statistic compares the arms' residuals in many subgroups at "
            "once. The stages' normal scores are combined with their planned weights. The trial "
            "stops for efficacy if that z reaches its boundary, and the subspace's posterior mean "
            f"{self.direction.gain} is above {self.design.efficacy_margin:g}."
        )

    def account(self, tested: Tested, strata: Sequence[str], seed: int) -> str:
        within = f" within {', '.join(strata)}" * bool(strata)
        return (
            f"Randomisation test at one-sided {self.design.type1:g}, from {tested.arrangements:,} "
            f"arrangements of the arms of {self.wording.stage}{within} (seed {seed})."
        )

    def cautions(self, now: Patients, before: Patients) -> Iterator[str]:
        return strata_cautions(self.family, now, before)

    def simulation_cautions(self) -> Iterator[str]:
        for look, z in enumerate(self.test.boundaries, start=1):
            if HIGHEST_Z < z < np.inf:
                yield (
                    f"needs z = {z:.2f} at look {look}, which simulated trials cannot show beyond "
                    f"{HIGHEST_Z}. With a very large effect, real ones stop sooner."
                )


class _Subgroups(Words):
    on_missing = (
        " Nothing is certified while an arm lacks over half of its outcomes. A claim comes with "
        "its tipping point: how much worse than expected the missing treated patients must have "
        "done to undo it."
    )
    above_level = (
        "Chance does this once in 40 runs. If more trials confirm it, this design is past the "
        "limits of a test for large samples: enlarge its stages or its subgroups."
    )
    chosen, boundaries_title = "the subgroup that would be enrolled", "Subgroups and boundaries"
    menu_note = (
        "The menu lists every subgroup that can be enrolled or claimed. It cannot change "
        "once the arms have been compared. A share is of the planned population, and the error is "
        "spent among the subgroups by their weights, allowing for their overlap."
    )
    overruled = ", and only the subgroups that lie within every cohort stay in the test"
    another_population = (
        "If the subgroups overlap so much less than was planned that the boundaries would spend "
        "too much error, they are raised, without sight of the arms. They are never lowered."
    )

    def meaning(self) -> dict[str, str]:
        direction, wording, margin = self.direction, self.wording, self.design.efficacy_margin
        claim = f"{direction.gains()} on average, by at least its bound"
        null = f"its {wording.claimed} is a {direction.gain} of at most {margin:g}"
        if not margin:
            null = f"it has no {direction.gain} on average"
        if margin < 0:
            claim = "is no worse on average by more than its bound"
            null = f"its {wording.claimed} is worse by {-margin:g} or more"
        if margin and wording.ratio:
            side = "at least" if direction.lower else "at most"
            null = f"its {wording.claim_scale} is {side} {wording.shown(margin, direction.sign)}"
        return {
            "Null hypotheses": f"For each subgroup on the menu, that {null}.",
            "Error control": "The chance that any subgroup is falsely certified, or that any bound "
            f"is too high, is at most {self.design.type1:g}, whatever the model and the "
            f"enrichment. That holds in large samples. A stage with {wording.too_few} cannot "
            "certify it.",
            "A claim means": f"That the subgroup {claim}.",
            "It does not mean": f"That each member {direction.gains(min(margin, 0))}, or that no "
            "one outside does.",
        }

    def promise(self) -> str:
        names, gain = self.test.names, self.direction.gain
        who = f"one of the {len(names):,} subgroups on its menu" if names[1:] else "all patients"
        return (
            f"If it succeeds, it makes a claim for {who}: their mean {gain}, and a least value for "
            f"it with {100 * (1 - self.design.type1):g}% confidence."
            + " The other patients get an estimate, and no claim."
            * bool(names[1:])
        )

    def estimation(self) -> Iterator[str | dict[str, str]]:
        yield (
            f"The primary result is the {self.wording.claim_title} in the claimed subgroup: its "
            f"selection-adjusted estimate, with its one-sided {100 * (1 - self.design.type1):g}% "
            "bound. The bound allows for all the looks and subgroups, and does not rest on the "
            "model. The estimate does, and makes no allowance for stopping early. These are "
            "reported."
        )
        yield {name: MEANINGS[name] for name in (ADJUSTED, DIRECT, PLAIN, MODELLED)}
        if self.test.names[1:]:
            yield (
                "The report gives the patients and outcomes by arm, the direct estimate, the bound "
                "and the verdict of each listed subgroup or, of a menu that was built, of the "
                "claim and its nearest rivals. The patients outside the claim get a direct estimate"
                " with a plain 95% interval. That describes them, and certifies nothing."
            )

    def measure(self) -> tuple[str, str]:
        return self.wording.claim_scale, "each subgroup on the menu"

    def margins(self) -> str:
        if not (margin := self.design.efficacy_margin) or self.family.contrast.is_effect:
            return super().margins()
        return (
            f". The margin of {margin:g} is a {self.wording.claim_scale}. The posterior's rules "
            f"take it as the {self.wording.contrast} that it means for the controls seen, and any "
            "other margin is on that scale"
        )

    def margin(self) -> str:
        if self.family.contrast.is_effect:
            return super().margin()
        shown = self.wording.shown(self.design.efficacy_margin, self.direction.sign)
        return f"a {self.wording.claim_scale} of {shown}"

    def steps(self) -> dict[str, str]:
        efficacy = (
            "In each subgroup that is still in the test, a stage's z is "
            f"{self.wording.stage_z}. The stages' z are combined with their planned weights (the "
            "inverse normal method). A subgroup is certified if that reaches its boundary, and its "
            "one-sided confidence bound comes from the same test. If any is certified, the trial "
            "stops for efficacy."
        )
        claim = (
            "The claim favours taking in the patients whose chance of "
            f"{self.direction.beyond(self.design.margin)} is over {TO_CLAIM[0]:.0%}, and "
            f"leaving out the rest. Among those certified, it is {self._best(*TO_CLAIM)}"
        )
        return {"Efficacy": efficacy} | ({"Claim": claim} if len(self.test.names) > 1 else {})

    def enrolment(self) -> str:
        best = self._best(*TO_ENROL, " × the highest p among those being enrolled")
        return (len(self.test.names) > 1) * (
            f"If more than {smallest_prevalence(self.design):.0%} of the patients are "
            f"{self.likely}, enrolment narrows to {best} That may be everyone. It lies within the "
            "subgroup that is being enrolled, and only the subgroups within it stay in the test."
        )

    def _best(self, level: float, for_weight: float, for_z: float, times: str = "") -> str:
        return (
            "the subgroup with the highest score. That is the mean over all patients of "
            f"(p − {level}{times}) for a member and 0 for any other, where p is the patient's "
            f"posterior probability of {self.direction.beyond(self.design.margin)}, plus "
            f"{for_weight} times the log of the subgroup's weight and {for_z} times its z."
        )


WORDS = {"posterior": _Threshold, "randomisation": _Randomisation, "subgroups": _Subgroups}


def words_for(
    test: EfficacyTest, family: Family, direction: Direction, naming: Naming | None = None
) -> Words:
    return WORDS.get(test.name, Words)(test, family, direction, wording_of(family, naming))


def strata_cautions(family: Family, now: Patients, before: Patients) -> Iterator[str]:
    """A patient cannot be permuted if all that are new in their stratum share their arm."""
    new = family.clock.is_new(now, before)
    strata = np.zeros(new.sum(), int) if now.stratum is None else now.stratum[new]
    sizes, treated = np.bincount(strata), np.bincount(strata, now.arm[new])
    if (fixed := sizes[(treated == 0) | (treated == sizes)].sum()) > new.sum() / 4:
        yield (
            f"{fixed:,} of the {new.sum():,} patients whom the randomisation test permutes have no "
            "one of the other arm in their stratum, so it has little power. Check the strata."
        )

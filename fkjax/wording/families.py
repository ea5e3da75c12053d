"""The words for each family's outcome, effects and claims. Figures are amounts of benefit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fkjax.contrasts import life_table
from fkjax.contrasts.base import FEWEST
from fkjax.families.family import Family
from fkjax.likelihoods.counts import DISPERSION
from fkjax.model.patients import Counts, Graded, Times
from fkjax.model.prior import Prior
from fkjax.model.spec import Model
from fkjax.wording.direction import changes

_ADJUSTED = (
    "Each outcome is taken less its prognosis, from a regression of the other patients' outcomes "
    "on the arm, any strata and the model's variables"
)


class Wording:
    """These are the words for a continuous outcome. Another family changes those that differ."""

    contrast = "treated minus control"  # what an effect is
    ratio = ""  # what people read in an effect's place: its exponential
    better = "{} outcomes are better"
    changed = "{}"  # what a treatment raises or lowers, with a place for the outcome's name
    simulated = "the baseline, plus the effect if treated, plus noise"
    likelihood = "Normal, with one variance"
    wild_values = "dominate a Gaussian fit"  # what they can do, if anything
    # The subgroups test
    claimed, claim_ratio = "difference in means", ""  # what it bounds, and how that is shown
    too_few = f"under {FEWEST} of a subgroup's outcomes in an arm"
    stage_z = (
        "Welch's comparison of the arms among the new outcomes, with an allowance for small or "
        f"skewed samples. {_ADJUSTED}"
    )
    beside = False  # whether the model's effect in a claim's patients is given with it
    dropout = "{:.1%} of the outcomes are expected to be missing"
    # The clock
    unit, sized = "outcomes", "patients"
    stage = "the patients with new outcomes"
    missing = (
        "The estimand is all who were randomised and whose outcome is due, as they were assigned. "
        "Each gets a doubly robust outcome. That assumes that leaving depends only on the arm, the "
        "model's variables, any strata and the visits seen{visits}. A patient belongs to the stage "
        "in which their outcome fell due, and no visit of theirs is used before then."
    )
    looks = "When the outcomes of {looks} patients are due"
    accrual = "{rate:g} candidates per unit of time; outcomes are due {delay:g} units after entry"
    later_looks = ""  # why a test is not exact after the first look, if it is not

    def of(self, family: Family) -> "Wording":
        return self

    def turned(self, sign: float) -> float:
        """What turns a claim's benefit into its figure, where `sign` does so for an effect."""
        return sign

    @property
    def effect_scale(self) -> str:
        return self.ratio or self.contrast

    @property
    def claim_scale(self) -> str:
        """The name of what `shown` gives."""
        return self.claim_ratio or self.claimed

    def shown(self, benefit: float, sign: float) -> str:
        """A claim's figure as people read it: treated against control."""
        figure = self.turned(sign) * benefit + 0.0
        return f"{np.exp(figure) if self.claim_ratio else figure:.3g}"

    def effect_words(self, benefit: float, sign: float) -> str:
        """For a benefit on the scale of the effect."""
        if ratio := self.ratio:
            return f"{'an' if ratio[0] in 'aeiou' else 'a'} {ratio} of {np.exp(sign * benefit):.3g}"
        return f"a difference of {sign * benefit + 0.0:g}"

    def claim_text(self, estimate: float, bound: float, sign: float, outcome: str) -> str:
        change = "raising" if sign > 0 else "lowering"
        return (
            f"{change} {self.changed.format(outcome)} {self.claim_amounts(estimate, bound, sign)}"
        )

    def claim_amounts(self, estimate: float, bound: float, sign: float) -> str:
        return "by {} on average, and by at least {}".format(*_amounts(estimate, bound))

    def no_worse_text(self, estimate: float, bound: float, sign: float, outcome: str) -> str:
        """For a bound of no benefit or less."""
        mean, most = self.sizes_text(estimate, bound)
        found, worse = changes(sign * estimate), changes(-sign)
        return (
            f"it {found} {self.changed.format(outcome)} by {mean} on average, and "
            f"{f'{worse} it ' * (found != worse)}by at most {most}"
        )

    def sizes_text(self, estimate: float, bound: float) -> list[str]:
        return [text.removeprefix("-") for text in _amounts(estimate, bound)]

    def shift_text(self, shift: float) -> str:
        """An amount on the outcome's own scale."""
        return f"{shift:.3g}"

    def outcome_rows(self, outcome: Any) -> dict[str, str]:
        """For a report on some patients, with no model."""
        spread = outcome.std(ddof=1) if len(outcome) > 1 else np.nan
        mean = f"{outcome.mean():.4g} ({spread:.3g})"
        return {"Mean (SD)": mean, "Median": f"{np.median(outcome):.4g}"}

    def prior_rows(self, model: Model, prior: Prior) -> dict[str, str]:
        scale = f"scale of the {self.contrast}" if self.ratio else "standardised outcome"
        noise = f"Inverse-gamma({model.noise_shape:g}, {model.noise_rate:g})"
        coefficients = (
            f"Normal, with SD {prior.prognostic_sd:.3g} (prognostic) and "
            f"{prior.predictive_sd:.3g} (predictive) on the {scale}"
        )
        if self.ratio:
            return {"Coefficients": coefficients}
        if variance := model.coef_variance:
            return {"Coefficients": f"Normal with variance {variance:g}", "Noise variance": noise}
        return {"Coefficients": coefficients, "Noise variance": f"{noise} on the {scale}"}


class _Binary(Wording):
    contrast, ratio, claimed = "log odds ratio", "odds ratio", "risk difference"
    better, changed = "{} odds of the event are better", "the event's chance"
    simulated = "an event whose log odds are the baseline, plus the effect if treated"
    likelihood, wild_values = "Logistic", ""
    stage_z = (
        "a score test of the difference in risks among the new outcomes, with an allowance for "
        f"skew. {_ADJUSTED}"
    )

    def claim_amounts(self, estimate: float, bound: float, sign: float) -> str:
        points, least = _amounts(100 * estimate, 100 * bound)
        return f"by {points} percentage points, and by at least {least}"

    def sizes_text(self, estimate: float, bound: float) -> list[str]:
        return [f"{x} percentage points" for x in super().sizes_text(100 * estimate, 100 * bound)]

    def shift_text(self, shift: float) -> str:
        return f"{100 * shift:.3g} percentage points" + ", which no chance can be," * (shift > 1)

    def outcome_rows(self, outcome: Any) -> dict[str, str]:
        return {"Events": f"{outcome.sum():,.0f} ({outcome.mean():.1%})"}


class _Ratio(Wording):
    def claim_text(self, estimate: float, bound: float, sign: float, outcome: str) -> str:
        return self.claim_amounts(estimate, bound, sign)

    def claim_amounts(self, estimate: float, bound: float, sign: float) -> str:
        """The bound is rounded toward harm, so that it stays one."""
        digits = 2 if abs(bound) > 0.01 else 4
        limit = sign * np.floor(sign * np.exp(sign * bound) * 10**digits) / 10**digits
        side, ratio = "at least" if sign > 0 else "at most", np.exp(sign * estimate)
        return f"with a {self.ratio} of {ratio:.2f}, and of {side} {limit:.{digits}f}"

    def no_worse_text(self, estimate: float, bound: float, sign: float, outcome: str) -> str:
        return "it has " + self.claim_amounts(estimate, bound, sign).removeprefix("with ")


class _Survival(_Ratio):
    contrast, ratio, claim_ratio = "log hazard ratio", "hazard ratio", "hazard ratio"
    better, changed = "{} hazards are better", "the hazard"
    simulated = "a time whose log hazard is raised by the baseline, and by the effect if treated"
    likelihood, wild_values = "Cox's partial likelihood, within any strata", ""
    too_few = f"under {2 * FEWEST} of a subgroup's events"
    stage_z = (
        "the standardised increment of its own log-rank score since the last look, within any "
        "strata. Each patient at risk is weighed by their prognosis, from a Cox fit of the model's "
        "variables to the other patients. Ties follow Efron's rule, and the variance is robust"
    )
    claimed = "log hazard ratio, given the model's variables,"
    unit = sized = "events"
    stage = "the patients at risk during the stage"
    missing = (
        "Patients are analysed as they were randomised. One who is lost is censored, which assumes "
        "that this depends only on the arm and the model's variables. Those with no time are left "
        "out, and are counted by arm."
    )
    looks = "At {looks} events, among at most {patients} patients"
    accrual = "{rate:g} candidates per unit of time"
    later_looks = (
        " With times to event the first look is exact, and later ones rest on independent "
        "increments, as the log-rank test does."
    )

    def outcome_rows(self, outcome: Times) -> dict[str, str]:
        time, event = outcome
        return {
            "Events": f"{event.sum():,} ({event.mean():.1%})",
            "Median time (Kaplan-Meier)": _median(time, event),
            "Median follow-up (reverse Kaplan-Meier)": _median(time, ~event),
        }


class _Count(_Ratio):
    contrast, ratio, claim_ratio = "log rate ratio", "rate ratio", "rate ratio"
    better, changed = "{} rates are better", "the rate of {}"
    simulated = "a count whose log rate is the baseline, plus the effect if treated"
    likelihood, wild_values = "Negative binomial, with the exposure as an offset", ""
    claimed, too_few = (
        "log rate ratio",
        f"under {FEWEST} of a subgroup's patients or events in an arm",
    )
    stage_z = (
        "from the new patients' events over those expected, in one arm against the other, with a "
        "sandwich variance. A patient's expected events are their exposure times a rate that is "
        "fitted to any strata and the model's variables"
    )
    dropout = "{:.1%} of the patients are expected to leave early, which shortens their exposure"
    missing = (
        "The estimand is all who were randomised and whose follow-up is due, as they were "
        "assigned. One who leaves early counts with the exposure that they had, and those who have "
        "a count are weighted to stand for any who have none. That assumes that leaving depends "
        "only on the arm, the model's variables and any strata{visits}."
    )

    def shift_text(self, shift: float) -> str:
        return f"a factor of {np.exp(shift):.3g}"

    def outcome_rows(self, outcome: Counts) -> dict[str, str]:
        count, exposure = outcome
        return {
            "Events": f"{count.sum():,.0f}",
            "Patients with any": f"{np.sum(count > 0):,} ({np.mean(count > 0):.0%})",
            "Exposure": f"{exposure.sum():,.6g}",
            "Events per unit of exposure": f"{count.sum() / exposure.sum():.3g}",
        }

    def prior_rows(self, model: Model, prior: Prior) -> dict[str, str]:
        dispersion = "Lognormal, with a median of {:g} and an SD of {:g} on the log scale"
        return super().prior_rows(model, prior) | {"Dispersion": dispersion.format(*DISPERSION)}


@dataclass(frozen=True)
class _Ordinal(Wording):
    levels: tuple[str, ...] = ()

    contrast, ratio = "log odds ratio of a higher level", "common odds ratio"
    better, changed = "{} levels are better", "the mean score of {}"
    simulated = (
        "a level, with proportional odds that the baseline raises, and the effect if treated"
    )
    likelihood, wild_values = "Proportional odds", ""
    claimed, beside, score = "difference in mean score", True, "score"

    def of(self, family: Family) -> Wording:
        return (_Utility if family.utilities else _Ordinal)(family.levels)

    def outcome_rows(self, outcome: Graded) -> dict[str, str]:
        members = {label: outcome.level == k for k, label in enumerate(self.levels)}
        rows = {f"Level {x}": f"{own.sum():,} ({own.mean():.0%})" for x, own in members.items()}
        return rows | {f"Mean {self.score} (SD)": super().outcome_rows(outcome.score)["Mean (SD)"]}

    def prior_rows(self, model: Model, prior: Prior) -> dict[str, str]:
        shares = "Uniform on the levels' shares, for a patient with the mean predictor"
        return super().prior_rows(model, prior) | {"Cutpoints": shares}


class _Utility(_Ordinal):
    """A benefit raises the utility, whichever way the levels run."""

    changed, claimed, score = "the level of {}", "difference in mean utility", "utility"

    def turned(self, sign: float) -> float:
        return 1.0

    def claim_text(self, estimate: float, bound: float, sign: float, outcome: str) -> str:
        return f"raising the mean utility of {outcome} {self.claim_amounts(estimate, bound, sign)}"

    def no_worse_text(self, estimate: float, bound: float, sign: float, outcome: str) -> str:
        text = super().no_worse_text(estimate, bound, 1.0, outcome)
        return text.replace("the level of", "the mean utility of", 1)

    def shift_text(self, shift: float) -> str:
        return f"{shift:.3g} in utility"


WORDINGS = {
    "gaussian": Wording(),
    "binary": _Binary(),
    "survival": _Survival(),
    "count": _Count(),
    "ordinal": _Ordinal(),
}


def wording_of(family: Family) -> Wording:
    return WORDINGS[family.name].of(family)


def _amounts(estimate: float, bound: float) -> tuple[str, str]:
    """To two or three digits. The bound is rounded down, so that it stays one."""
    digits = 1 - int(np.floor(np.log10(max(abs(bound), abs(estimate) / 10, 1e-300))))
    floor = np.floor(bound * 10.0**digits) / 10.0**digits
    return f"{round(estimate, digits):.{max(digits, 0)}f}", f"{floor:.{max(digits, 0)}f}"


def _median(time: np.ndarray, event: np.ndarray) -> str:
    times, *_, curve = life_table.kaplan_meier(time, event)
    return f"{halved[0]:.4g}" if len(halved := times[curve <= 0.5 + 1e-12]) else "not reached"

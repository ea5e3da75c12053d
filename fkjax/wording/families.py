"""The words for each family's outcome, effects and claims. Figures are amounts of benefit."""

from dataclasses import dataclass, field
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
from fkjax.wording.naming import Naming, titled, with_unit

_ADJUSTED = (
    "Each outcome is taken less its prognosis, from a regression of the other patients' outcomes "
    "on the arm, any strata and the model's variables"
)


@dataclass(frozen=True)
class Wording:
    """These are the words for a continuous outcome. Another family changes those that differ."""

    naming: Naming = field(default_factory=Naming)
    levels: tuple[str, ...] = ()  # of an ordinal outcome

    contrast = "treated minus control"  # what an effect is
    ratio = ""  # what people read in an effect's place: its exponential
    better = "{} outcomes are better"
    changed = "{}"  # what a treatment raises or lowers, with a place for the outcome's name
    simulated = "the baseline, plus the effect if treated, plus noise"
    likelihood = "Normal, with one variance"
    wild_values = "dominate a Gaussian fit"  # what they can do, if anything
    # The subgroups test
    claimed, claim_ratio = "difference in means", ""  # what it bounds, and how that is shown
    claim_changed = ""  # what a claim says is raised or lowered, if that is not `changed`
    too_few = f"under {FEWEST} of a subgroup's outcomes in an arm"
    stage_z = (
        "Welch's comparison of the arms among the new outcomes, with an allowance for small or "
        f"skewed samples. {_ADJUSTED}"
    )
    points = 1  # by which its figures are multiplied for reading
    brief = "mean"  # the one figure for an arm's outcomes, in a table of subgroups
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
    accrual = "{rate}; outcomes are due {delay} after entry"
    later_looks = ""  # why a test is not exact after the first look, if it is not

    @property
    def measure(self) -> str:
        """The unit of a claim's figures."""
        return self.naming.unit

    @property
    def claim_title(self) -> str:
        """Over a column of what `tabulated` gives."""
        return titled(self.claim_scale, self.measure)

    @property
    def effect_title(self) -> str:
        return self.ratio or titled(self.claimed, self.measure)

    def time(self, amount: float) -> str:
        return f"{amount:g} {self.naming.time or 'units of time'}"

    def rate(self, amount: str) -> str:
        """Of so many in one unit of time."""
        return f"{amount} per {self.naming.time.removesuffix('s') or 'unit of time'}"

    def tabulated(self, benefit: float, sign: float, like: Any, bound: bool = False) -> str:
        """Treated against control, to the digits of a claim with the estimate and bound `like`."""
        digits, figure = _digits(*np.multiply(like, self.points)), benefit * self.points
        if bound:  # which is rounded down, so that it stays one
            figure = np.floor(figure * 10.0**digits) / 10.0**digits
        return f"{round(self.turned(sign) * figure, digits) + 0.0:.{max(digits, 0)}f}"

    def in_brief(self, outcome: Any) -> float:
        return float(np.mean(outcome))

    def brief_text(self, figure: float) -> str:
        return np.format_float_positional(figure, 4, unique=False, fractional=False).rstrip(".")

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
        return with_unit(f"a difference of {sign * benefit + 0.0:g}", self.measure)

    def claim_text(self, estimate: float, bound: float, sign: float, outcome: str) -> str:
        change = "raising" if self.turned(sign) > 0 else "lowering"
        changed = (self.claim_changed or self.changed).format(outcome)
        return f"{change} {changed} {self.claim_amounts(estimate, bound, sign)}"

    def claim_amounts(self, estimate: float, bound: float, sign: float) -> str:
        return "by {} on average, and by at least {}".format(*self.sizes_text(estimate, bound))

    def no_worse_text(self, estimate: float, bound: float, sign: float, outcome: str) -> str:
        """For a bound of no benefit or less."""
        mean, most = self.sizes_text(estimate, bound)
        found, worse = changes(self.turned(sign) * estimate), changes(-self.turned(sign))
        changed = (self.claim_changed or self.changed).format(outcome)
        return (
            f"it {found} {changed} by {mean} on average, and "
            f"{f'{worse} it ' * (found != worse)}by at most {most}"
        )

    def sizes_text(self, estimate: float, bound: float) -> list[str]:
        like = estimate, bound
        amounts = self.tabulated(estimate, 1, like), self.tabulated(bound, 1, like, bound=True)
        return [with_unit(x.removeprefix("-"), self.measure) for x in amounts]

    def shift_text(self, shift: float) -> str:
        """An amount on the outcome's own scale."""
        return with_unit(f"{shift:.3g}", self.measure)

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
    better, changed = "{} odds of the event are better", "the chance of {}"
    simulated = "an event whose log odds are the baseline, plus the effect if treated"
    likelihood, wild_values = "Logistic", ""
    points, measure, brief = 100, "percentage points", "with the event"
    stage_z = (
        "a score test of the difference in risks among the new outcomes, with an allowance for "
        f"skew. {_ADJUSTED}"
    )

    def brief_text(self, figure: float) -> str:
        return f"{figure:.1%}"

    def claim_amounts(self, estimate: float, bound: float, sign: float) -> str:
        least = self.tabulated(bound, 1, (estimate, bound), bound=True)
        return f"by {self.sizes_text(estimate, bound)[0]}, and by at least {least}"

    def shift_text(self, shift: float) -> str:
        return f"{100 * shift:.3g} percentage points" + " (which is impossible)" * (shift > 1)

    def outcome_rows(self, outcome: Any) -> dict[str, str]:
        return {"Events": f"{outcome.sum():,.0f} ({outcome.mean():.1%})"}


class _Ratio(Wording):
    measure = ""

    def tabulated(self, benefit: float, sign: float, like: Any, bound: bool = False) -> str:
        """A bound is rounded toward harm, so that it stays one."""
        digits, ratio = 2 if abs(like[1]) > 0.01 else 4, np.exp(sign * benefit)
        ratio = sign * np.floor(sign * ratio * 10**digits) / 10**digits if bound else ratio
        return f"{ratio:.{digits}f}"

    def claim_text(self, estimate: float, bound: float, sign: float, outcome: str) -> str:
        return self.claim_amounts(estimate, bound, sign)

    def claim_amounts(self, estimate: float, bound: float, sign: float) -> str:
        limit = self.tabulated(bound, sign, (estimate, bound), bound=True)
        side, ratio = "at least" if sign > 0 else "at most", np.exp(sign * estimate)
        return f"with a {self.ratio} of {ratio:.2f}, and of {side} {limit}"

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
    unit = sized = brief = "events"
    stage = "the patients at risk during the stage"
    missing = (
        "Patients are analysed as they were randomised. One who is lost is censored, which assumes "
        "that this depends only on the arm and the model's variables. Those with no time are left "
        "out, and are counted by arm."
    )
    looks = "At {looks} events, among at most {patients} patients"
    accrual = "{rate}"
    later_looks = (
        " With times to event the first look is exact, and later ones rest on independent "
        "increments, as the log-rank test does."
    )

    def in_brief(self, outcome: Times) -> float:
        return float(outcome.event.sum())

    def brief_text(self, figure: float) -> str:
        return f"{figure:,.0f}"

    def outcome_rows(self, outcome: Times) -> dict[str, str]:
        (time, event), unit = outcome, self.naming.unit or self.naming.time
        return {
            "Events": f"{event.sum():,} ({event.mean():.1%})",
            "Median time (Kaplan-Meier)": _median(time, event, unit),
            "Median follow-up (reverse Kaplan-Meier)": _median(time, ~event, unit),
        }


class _Count(_Ratio):
    contrast, ratio, claim_ratio = "log rate ratio", "rate ratio", "rate ratio"
    better, changed = "{} rates are better", "the rate of {}"
    brief = "rate"
    simulated = "a count whose log rate is the baseline, plus the effect if treated"
    likelihood, wild_values = "Negative binomial, with the exposure as an offset", ""
    claimed = "log rate ratio"
    too_few = f"under {FEWEST} of a subgroup's patients or events in an arm"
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

    def in_brief(self, outcome: Counts) -> float:
        return float(outcome.count.sum() / outcome.exposure.sum())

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


class _Ordinal(Wording):
    contrast, ratio = "log odds ratio of a higher level", "common odds ratio"
    better, changed = "{} levels are better", "the mean score of {}"
    simulated = (
        "a level, with proportional odds that the baseline raises, and the effect if treated"
    )
    likelihood, wild_values = "Proportional odds", ""
    claimed, beside, score = "difference in mean score", True, "score"
    brief = "mean score"

    def in_brief(self, outcome: Graded) -> float:
        return float(outcome.score.mean())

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
    claim_changed, brief, measure = "the mean utility of {}", "mean utility", ""

    def turned(self, sign: float) -> float:
        return 1.0

    def shift_text(self, shift: float) -> str:
        return f"{shift:.3g} in utility"


WORDINGS = {
    "gaussian": Wording,
    "binary": _Binary,
    "survival": _Survival,
    "count": _Count,
    "ordinal": _Ordinal,
}


def wording_of(family: Family, naming: Naming | None = None) -> Wording:
    kind = _Utility if family.utilities else WORDINGS[family.name]
    return kind(naming or Naming(), family.levels)


def _digits(estimate: float, bound: float) -> int:
    """The decimals that show them to two or three digits."""
    return 1 - int(np.floor(np.log10(max(abs(bound), abs(estimate) / 10, 1e-300))))


def _median(time: np.ndarray, event: np.ndarray, unit: str) -> str:
    times, *_, curve = life_table.kaplan_meier(time, event)
    halved = times[curve <= 0.5 + 1e-12]
    return with_unit(f"{halved[0]:.4g}", unit) if len(halved) else "not reached"

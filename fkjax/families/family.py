"""What the rest of fkjax may ask of a kind of outcome. Nothing outside asks which kind it has."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from fkjax.errors import InputError
from fkjax.families.clocks import Clock
from fkjax.families.contrasts import Contrast
from fkjax.families.differences import MeanDifference
from fkjax.families.direction import Direction, changes
from fkjax.families.surrogate import Correction
from fkjax.model.basis import Basis
from fkjax.model.layout import Layout
from fkjax.model.prior import Prior
from fkjax.model.spec import Model, prior_of
from fkjax.model.target import Patients, Target
from fkjax.notes import Note

if TYPE_CHECKING:
    from fkjax.tables.patients import Joining
    from fkjax.tables.table import Table

CENSORING_NAME = re.compile(r"(?i)(?!.*(un|not?|non)[ _.]?(cnsr|censor)).*(cnsr|censor).*")
EVENT_NAME = re.compile(
    r"(?i)(.*[ _.])?(event|death|died|dead|dthfl|status|(?P<unsure>cens))"
    r"([ _.]?(\d+|fl(ag)?|ind(icator)?|yn|os|[pd]fs))?"
)


class Wording(NamedTuple):
    contrast: str  # what an effect is
    better: str  # with a place for "higher" or "lower"
    changed: str  # what a treatment raises or lowers, with a place for the outcome's name
    simulated: str  # how a simulated patient's outcome comes about
    claimed: str  # what the subgroups test bounds
    likelihood: str
    ratio: str = ""  # what people read in an effect's place: its exponential
    noise: str = ""  # the name of its scale
    wild_values: str = ""  # what they can do to a fit, if anything
    margin: str = ""  # what an efficacy margin is under the subgroups test, if not a difference
    later_looks: str = ""  # why a test is not exact after the first look, if it is not

    @property
    def shown(self) -> str:
        return self.ratio or self.contrast


class EventColumns(NamedTuple):
    """How a user's table says that an event happened."""

    event: str | None = None
    censored: str | None = None
    event_level: Any = None  # one label, or a tuple of them
    start: str | None = None  # from which a time runs, unless that is 0

    @property
    def columns(self) -> list[str]:
        return [name for name in (self.event, self.censored, self.start) if name]


class Outcomes(NamedTuple):
    values: np.ndarray  # NaN where missing
    event: np.ndarray | None = None
    meaning: str = ""  # of an event, as in "died = 1"
    origin: str = ""  # in a sentence, if a time was worked out from two columns


class Timing(NamedTuple):
    """The settings of a simulated time to event."""

    median: ArrayLike
    shape: ArrayLike
    delay: ArrayLike  # before the effect starts
    dropout_rate: ArrayLike


class Prognosis(NamedTuple):
    """All that decides simulated patients' outcomes."""

    baseline: Array
    effect: Array  # 0 for a control
    sd: Array
    noise: Array  # standardised
    dropout_draw: Array  # uniform, and low for a patient who drops out early
    pilot_outcome: list[Array]  # a resampled patient's real outcome, and any event


class Smoothed(NamedTuple):
    """The effect's coefficients by a fit with every term and knot, in their own units."""

    coef: Float[Array, " effect_columns"]
    covariance: Float[Array, "effect_columns effect_columns"]  # of that estimate


class Family(ABC):
    """A member is hashable and registered as static, so it passes through `jit` like a layout."""

    name: ClassVar[str]
    wording: ClassVar[Wording]
    scales: ClassVar[tuple[float, float]]  # the default prior SDs: prognostic, and predictive
    settings: ClassVar[tuple[str, ...]]  # of a study's outcome and scenarios, that not all have
    lower_is_better: ClassVar[bool] = False  # unless the user says otherwise
    asks_direction: ClassVar[bool] = False  # whether, of real patients, the user must say
    quadratic: ClassVar[bool] = False  # whether a Gram matrix is the whole likelihood
    most_patients: ClassVar[int] = 200_000  # in one analysis
    pointwise: ClassVar[bool] = True  # whether the likelihood has a factor for each patient
    shifts: ClassVar[bool] = False  # whether a margin can be taken off the outcomes
    stratified: ClassVar[bool] = False  # whether the strata are part of the likelihood
    clock: ClassVar[Clock] = Clock()
    contrast: ClassVar[Contrast] = MeanDifference()  # of the arms, in the subgroups test
    claims_effect: ClassVar[bool] = True  # whether that contrast is on the scale of the effect
    reported: ClassVar[tuple[str, ...]] = ()  # figures and plots that not every family has
    # The columns that a study's files have unless it names others.
    event_column: ClassVar[str | None] = None
    id_column: ClassVar[str | None] = None

    def direction(self, lower_is_better: bool | None) -> Direction:
        """As the user has stated it, or else the family's own."""
        if lower_is_better is None:
            return Direction(self.lower_is_better, stated=False)
        return Direction(lower_is_better)

    def prior(self, model: Model) -> Prior:
        return prior_of(model, self.scales)

    @abstractmethod
    def describe_prior(self, model: Model) -> dict[str, str]:
        """Rows for a report."""

    def prior_too_tight(self, model: Model, size: float) -> bool:
        """Whether the coefficients cannot reach a baseline of that size."""
        return model.coef_variance is not None and size > 5 * model.coef_variance**0.5

    # Real outcomes

    @abstractmethod
    def read(self, table: "Table", column: str, events: EventColumns) -> Outcomes: ...

    def write(self, patients: Patients, column: str, events: EventColumns) -> dict[str, Any]:
        """The columns from which `read` would take these outcomes."""
        return {column: np.where(patients.used, patients.outcome, np.nan)}

    def joining(self, column: str, events: EventColumns) -> "Joining | None":
        """What prepares a patient's rows for being joined, if they may be parts of one outcome."""
        return None

    def check_enrolled(self, table: "Table", column: str, events: EventColumns) -> None:  # noqa: B027
        """Before those who lack an outcome are left out: refuse, or add to the table's notes."""

    def check_joined(self, name: str, table: "Table") -> Iterator[str]:
        """Caution where joining each patient's rows has mixed up their outcomes."""
        from fkjax.tables.visits import mixed_visits  # which needs pandas

        return mixed_visits(table, name)

    @abstractmethod
    def check(self, name: str, patients: Patients, model: Model) -> Iterator[Note]:
        """Refuse outcomes that cannot be fitted, and caution where they could mislead."""

    def check_beside(self, name: str, table: "Table", event: str, origin: str) -> Iterator[Note]:
        """Caution where another column shows a misreading. The last two are as in `Outcomes`."""
        return iter(())

    @abstractmethod
    def describe_outcomes(self, patients: Patients) -> dict[str, str]:
        """Rows for a report on these patients, with no model."""

    @abstractmethod
    def compare_arms(self, patients: Patients, level: float, horizon: Any) -> dict[str, Any]:
        """With no model: any `events`, and the effect as `plain` with `_lower` and `_upper`."""

    def horizon(self, patients: Patients, given: Any) -> float | None:
        """For times: up to which their means are compared."""
        if given is not None:
            raise InputError("only a time to event has a horizon.")
        return None

    def pool_visits(self, outcome: np.ndarray, event: Any, patient: np.ndarray) -> tuple[Any, Any]:
        """One outcome, and any event, for each patient who has several."""
        return np.bincount(patient, outcome) / np.bincount(patient), None

    @abstractmethod
    def level(self, outcome: np.ndarray) -> float:
        """What the intercept has to reach."""

    # The posterior

    @abstractmethod
    def target(self, layout: Layout, prior: Prior, patients: Patients) -> Target:
        """The likelihood, or a surrogate, and the prior, reduced to what the sampler needs."""

    def correction(self, layout: Layout, target: Target, patients: Patients) -> Correction | None:
        """What leads from the surrogate to the true posterior, unless the family is quadratic."""
        return None

    @abstractmethod
    def smooth(self, layout: Layout, target: Target, patients: Patients) -> Smoothed:
        """What tells the adjusted estimate how much of the fitted curve is noise."""

    @abstractmethod
    def observe(self, predictor: Array, target: Target, site: str, seen: Patients | None) -> None:
        """Inside a numpyro model: declare any noise as `site`, and the outcomes."""

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return predictor

    def predict(self, predictor: np.ndarray, noise: Any, scores: np.ndarray) -> np.ndarray:
        """New outcomes, from a standard normal score for each."""
        raise InputError(f"the {self.name} model leaves the outcomes' own distribution open.")

    def log_likelihood(self, outcome: np.ndarray, predictor: Any, noise: Any) -> np.ndarray:
        """Each patient's log likelihood, if it is `pointwise`."""
        raise NotImplementedError

    def risk(self, predictor: np.ndarray) -> Any:
        """The probability of an event, or None if the model gives none."""
        return None

    def residuals(self, design: Array, patients: Patients) -> tuple[Array, Array]:
        """The log likelihood's slope and curvature in each predictor, at a fit of this design.

        It may be one Newton step short.
        """
        return patients.outcome - jnp.mean(patients.outcome, where=patients.used), jnp.ones(
            design.shape[1]
        )

    # The randomisation test

    def is_new(self, patients: Patients, before: Patients) -> Any:
        """Whose arms this stage permutes. `before` has the same rows at the previous look."""
        return patients.used & ~before.used

    @abstractmethod
    def scores(
        self, layout: Layout, basis: Basis, patients: Patients, before: Patients, shift: ArrayLike
    ) -> tuple[Array, Array]:
        """Residuals from a fit without the arms: those of earlier stages, and those of this one.

        `shift` is the effect that the null hypothesis gives every treated patient.
        """

    # The subgroups test, whose figures are amounts of benefit

    def true_contrast(self, baseline: Any, effect: Any) -> Any:
        """Each patient's effect, on the scale of the `contrast`."""
        return effect

    def as_contrast(self, effect: Array, patients: Patients, shares: Array) -> Array:
        """A mean effect on that scale, for the patients who have these `shares` in it."""
        return effect

    def as_effect(self, contrast: Array, patients: Patients) -> Array:
        """The effect that would give these patients' controls that contrast."""
        return contrast

    def claim_text(self, estimate: float, bound: float, sign: float, outcome: str) -> str:
        change, changed = (
            "raising" if sign > 0 else "lowering",
            self.wording.changed.format(outcome),
        )
        return f"{change} {changed} {self.claim_amounts(estimate, bound, sign)}"

    def claim_amounts(self, estimate: float, bound: float, sign: float) -> str:
        return "by {} on average, and by at least {}".format(*amounts_text(estimate, bound))

    def no_worse_text(self, estimate: float, bound: float, sign: float, outcome: str) -> str:
        """For a bound of no benefit or less."""
        mean, most = self.sizes_text(estimate, bound)
        found, worse = changes(sign * estimate), changes(-sign)
        return (
            f"it {found} {self.wording.changed.format(outcome)} by {mean} on average, and "
            f"{f'{worse} it ' * (found != worse)}by at most {most}"
        )

    def sizes_text(self, estimate: float, bound: float) -> list[str]:
        return [text.removeprefix("-") for text in amounts_text(estimate, bound)]

    @property
    def claim_scale(self) -> str:
        """The name of what `shown` gives."""
        return (self.claims_effect and self.wording.ratio) or self.wording.claimed

    def shown(self, benefit: float, sign: float) -> str:
        """As people read it: treated against control."""
        ratio = self.claims_effect and self.wording.ratio
        return f"{np.exp(sign * benefit) if ratio else sign * benefit + 0.0:.3g}"

    def effect_words(self, benefit: float, sign: float) -> str:
        """For a benefit on the scale of the effect."""
        if ratio := self.wording.ratio:
            return f"{'an' if ratio[0] in 'aeiou' else 'a'} {ratio} of {np.exp(sign * benefit):.3g}"
        return f"a difference of {sign * benefit + 0.0:g}"

    # Simulation

    def variance(self, baseline: np.ndarray, effect: np.ndarray, unexplained: np.ndarray) -> Any:
        """What each patient's outcome or event adds to that of a comparison of the arms.

        The `unexplained` variance is that of the noise, and of what a model misses of the baseline.
        """
        return np.ones(len(baseline))

    def chance_to_count(self, predictor: np.ndarray, pilot: np.ndarray, share: float) -> Any:
        """Each patient's, if that `share` of them count toward the last look. `pilot` has any
        columns of their real outcomes."""
        return 1.0

    @abstractmethod
    def simulate(self, prognosis: Prognosis, timing: Timing) -> tuple[Array, Array | None]:
        """The outcomes and, if they are times, whether each ends in the event."""

    def events(self, patients: Patients) -> Any:
        """Their number, for an outcome that has events."""
        return np.nan


def amounts_text(estimate: float, bound: float) -> tuple[str, str]:
    """To two or three digits. The bound is rounded down, so that it stays one."""
    digits = 1 - int(np.floor(np.log10(max(abs(bound), abs(estimate) / 10, 1e-300))))
    floor = np.floor(bound * 10.0**digits) / 10.0**digits
    return f"{round(estimate, digits):.{max(digits, 0)}f}", f"{floor:.{max(digits, 0)}f}"


def with_limits(
    name: str, estimate: Any, error: Any, level: float, df: float = np.inf
) -> dict[str, float]:
    from scipy.special import stdtrit

    reach = error * stdtrit(min(df, 1e9), (1 + level) / 2)
    return {name: estimate, f"{name}_lower": estimate - reach, f"{name}_upper": estimate + reach}


def labelled(happened: Any, used: Any, level: Any) -> np.ndarray:
    """A column in which `level` marks an event."""
    level = level[0] if isinstance(level, tuple) else level
    labels = np.where(happened, level, f"not {level}").astype(object)
    return np.where(used, labels, np.array(None))


def refuse_event_columns(family: Family, events: EventColumns, *allowed: str) -> None:
    for name, value in events._asdict().items():
        if value is not None and name not in allowed:
            hint = (
                "Name the event with --event-level, or set"
                if allowed and name != "start"
                else "Set"
            )
            raise InputError(
                f"{name}= / --{name.replace('_', '-')} does not apply to the {family.name} family. "
                f"{hint} the family (family= / --family)."
            )

"""The test that certifies subgroups of a menu, each with a bound on its mean benefit.

The boundaries hold the error of a trial that never enriches. Enrichment only drops subgroups, and
changes no correlation among the rest, so the posterior may choose as it likes.
`docs/subgroups.md` has the method.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from fkjax.compiler import alone
from fkjax.errors import InputError, listed
from fkjax.families.direction import Direction
from fkjax.families.family import Family
from fkjax.families.prognosis import covariates
from fkjax.model.basis import Basis
from fkjax.trial.efficacy.base import Tested
from fkjax.trial.efficacy.joint_boundaries import joint_boundaries
from fkjax.trial.efficacy.menu import Candidates, Overlaps, planned_menu
from fkjax.trial.efficacy.real_contrasts import stage_of
from fkjax.trial.efficacy.sequential import SequentialTest
from fkjax.trial.enrichment import Criterion
from fkjax.trial.inputs import Analyst, Rules, Snapshot
from fkjax.trial.subgroups import Offer, Subgroups

STATISTIC = 2  # the version of a stage's z, which runs and looks record
_TOLERATED = 1.1  # times the error that a look should spend, before its boundaries are raised
# In boundaries, from the plain estimate: the bound, the least that an estimate is put at (which is
# ample for selection), and the upper bound.
_REACHES = np.array([1, 0.5, -1])


class Hurdles(NamedTuple):
    """A menu at one look."""

    subgroups: Subgroups
    inside: Bool[Array, "subgroups subgroups"]
    log_weights: Float[Array, " subgroups"]
    boundaries: Float[Array, " subgroups"]
    look: Any
    stage_weights: Float[Array, " looks"]  # whose squares add up to 1 over the stages so far


class Certification(SequentialTest):
    name, has_menu = "subgroups", True
    caveats = SequentialTest.caveats._replace(
        above_level="Chance does this once in 40 runs. If more trials confirm it, this design is "
        "past the limits of a test for large samples: enlarge its stages or its subgroups."
    )
    settings = (*SequentialTest.settings, "subgroups", "subgroup_kinds")

    def check(self) -> None:
        super().check()
        if self.design.subgroups and self.design.subgroup_kinds:
            raise InputError(
                "subgroup_kinds limits a menu that is built, so it needs no subgroups."
            )

    def require_suited(self, family: Family) -> None:
        if not family.shifts and abs(margin := self.design.efficacy_margin) >= 1:
            raise InputError(
                f"efficacy_margin must be between -1 and 1, not {margin:g}. {family.wording.margin}"
            )

    def require_same(self, earlier: Any) -> None:
        super().require_same(earlier)
        old, new = earlier.menu, self.menu
        if new and not (old.names == new.names and np.allclose(old.weights, new.weights)):
            raise InputError(
                "the menu of subgroups cannot change once the arms have been compared. Restore the "
                "study's subgroups, their weights and its population."
            )

    def planned(
        self, candidates: Candidates, smallest: float, overlaps: Overlaps
    ) -> "Certification":
        menu = planned_menu(self.design.subgroups, self.design.subgroup_kinds, candidates, smallest)
        found = self._boundaries(overlaps(menu), menu.weights, self.errors_spent)
        return replace(self, menu=menu._replace(boundaries=found)).coded(*candidates[:3:2])

    def raised(self, look: int, together: np.ndarray) -> "Certification":
        """Never lower, and higher only if chance would hardly explain the difference."""
        menu, spent, present = self.menu, np.array(self.errors_spent), np.diag(together) > 0
        lenient = self._boundaries(together, menu.weights, _TOLERATED * spent)
        if np.all(lenient[look, present] <= menu.boundaries[look, present]):
            return self
        found = menu.boundaries.copy()
        needed = self._boundaries(together, menu.weights, spent)[look]
        found[look] = np.where(present, np.maximum(found[look], needed), found[look])
        return replace(self, menu=menu._replace(boundaries=found))

    def following(self, criterion: Criterion) -> "Certification":
        if criterion.open is None:
            return self
        inside = self.menu.inside.copy()
        inside[criterion.subgroup] = criterion.open
        return replace(self, menu=self.menu._replace(inside=inside))

    def _boundaries(self, together: np.ndarray, weights: np.ndarray, spent: Any) -> np.ndarray:
        present = np.diag(together) > 0
        found = np.full((len(spent), len(weights)), np.inf)
        own = together[np.ix_(present, present)], weights[present]
        found[:, present] = joint_boundaries(*own, self.information, spent)
        return found

    @property
    def boundaries(self) -> tuple[float, ...]:
        """No one z decides: each subgroup has a boundary of its own, on the menu."""
        return (np.inf,) * len(self.design.looks)

    @property
    def hurdles(self) -> np.ndarray:
        return self.menu.boundaries  # type: ignore[no-any-return]

    def opening(self, family: Family) -> Tested:
        each = np.zeros(len(self.menu.names))
        stages = np.zeros((len(self.design.looks), len(each), family.contrast.figures))
        figures = dict.fromkeys(("z", "bound", "least", "upper", "boundary"), each)
        return Tested(carried={"stages": stages} | figures)

    def given(self, look: int) -> tuple[Any, ...]:
        menu, steps = self.menu, self.increments
        weights = np.sqrt(steps * (np.arange(len(steps)) <= look) / self.information[look])
        arrays = menu.inside, np.log(menu.weights), menu.boundaries[look], look, weights
        return (Hurdles(self.subgroups, *arrays),)

    @staticmethod
    def step(  # type: ignore[override]
        analyst: Analyst,
        rules: Rules,
        hurdles: Hurdles,
        key: Array,
        past: Tested,
        patients: Snapshot,
        basis: Basis,
    ) -> Tested:
        contrast, now = analyst.family.contrast, patients.now
        members, known = hurdles.subgroups.members(now.x), covariates(analyst.layout, basis, now)
        stage = contrast.of_stage(members, now, patients.before, analyst.sign, known)
        return _with_stage(analyst.family, rules, hurdles, past, stage, patients.subgroup)

    def step_in_full(self, shared: tuple[Any, ...], *own: Any) -> Tested:
        (analyst, rules, hurdles), (_, past, patients, _) = shared, own
        members = alone(Subgroups.members, (), hurdles.subgroups, patients.now.x)
        stage = stage_of(analyst, members, patients.now, patients.before)
        given = analyst.family, rules, hurdles._replace(subgroups=None)
        return alone(_with_stage, given, past, stage, patients.subgroup)

    @staticmethod
    def offer(rules: Rules, hurdles: Hurdles, tested: Tested, patients: Snapshot) -> Offer:  # type: ignore[override]
        members, enrolled = hurdles.subgroups.members(patients.now.x), patients.subgroup
        certified = tested.carried["bound"] > rules.efficacy_margin
        found = hurdles.log_weights, enrolled, tested.carried["z"], tested.carried["least"]
        return Offer(members, hurdles.inside[enrolled], certified, *found, rules.efficacy_margin)

    def figures(self, look: int, tested: Tested, subgroup: int = 0) -> dict[str, Any]:
        known = ("z", "boundary") if tested.carried else ()
        own = {name: float(tested.carried[name][subgroup]) for name in known}
        return own | {"error_spent": self.errors_spent[look]}

    def interval(self, tested: Tested, subgroup: int) -> list[float] | None:
        limits = [float(tested.carried[name][subgroup]) for name in ("bound", "upper")]
        return limits if np.isfinite(limits).any() else None

    def meaning(self, family: Family, direction: Direction) -> dict[str, str]:
        margin, level = self.design.efficacy_margin, self.design.type1
        claim = f"{direction.gains()} on average, by at least its bound"
        claim = "is no worse on average by more than its bound" if margin < 0 else claim
        null = f"a {direction.gain} of at most {margin:g}"
        null = f"worse by {-margin:g} or more" if margin < 0 else null
        null = f"its {family.wording.claimed} is {null}"
        if margin and not family.shifts:
            side, limit = (
                "at least" if direction.lower else "at most",
                family.shown(margin, direction.sign),
            )
            null = f"its {family.claim_scale} is {side} {limit}"
        return {
            "Null hypotheses": f"For each subgroup on the menu, that {null}.",
            "Error control": "The chance that any subgroup is falsely certified, or that any bound "
            f"is too high, is at most {level:g}, whatever the model and the enrichment. That holds "
            f"in large samples. A stage with {family.contrast.too_few} cannot certify it.",
            "A claim means": f"That the subgroup {claim}.",
            "It does not mean": f"That each member {direction.gains(min(margin, 0))}, or that no "
            "one outside does.",
        }

    def rule(self, rows: dict[str, str], direction: Direction) -> dict[str, str]:
        design, kinds = self.design, self.design.subgroup_kinds
        menu = "Everyone, and round cuts of any predictive variables" + f": {kinds}" * bool(kinds)
        return super().rule(rows, direction) | {
            "Effective subspace": "",
            "Recommendation": "",
            "Menu": f"Everyone; {listed(tuple(design.subgroups))}" if design.subgroups else menu,
            "Efficacy": "Some subgroup's z reaches its boundary. The posterior chooses the claim "
            "among those that do",
            "Futility": rows["Futility"].replace("subspace", "subgroup to enrol") + "; not binding",
            "Enrichment": "To the subgroup that the posterior chooses, once enough patients have "
            f"P({direction.gain} > {design.margin:g}) > {1 - design.alpha:g}. Only the subgroups "
            "within it stay in the test"
            if design.enrichment
            else "None",
        }

    def in_words(self, family: Family, direction: Direction) -> str:
        return (
            f"In each subgroup that is still in the test, a stage's z is {family.contrast.words}. "
            "The stages' z are combined with their planned weights (the inverse normal method). A "
            "subgroup is certified if that reaches its boundary, and its one-sided confidence "
            "bound comes from the same test. If any is certified, the trial stops for efficacy."
        )

    def account(self, family: Family, tested: Tested, strata: Sequence[str], seed: int) -> str:
        return f"Subgroups test at one-sided {self.design.type1:g}."


def _with_stage(
    family: Family, rules: Rules, hurdles: Hurdles, past: Tested, stage: Array, enrolled: Any
) -> Tested:
    stages = jnp.asarray(past.carried["stages"]).at[hurdles.look].set(stage)
    at = partial(
        family.contrast.combine, stages, hurdles.stage_weights, margin=rules.efficacy_margin
    )
    z, limits = jax.vmap(at)(_REACHES[:, None] * hurdles.boundaries)
    # A subgroup that enrichment has cut through has no bound, nor has one with a thin stage.
    tested = hurdles.inside[enrolled] & jnp.any(stage != 0, axis=1)
    bound, least, upper = jnp.where(tested, limits, -np.inf * _REACHES[:, None])
    found = {"z": z[0], "bound": bound, "least": least, "upper": upper}
    return Tested(carried=found | {"stages": stages, "boundary": hurdles.boundaries})

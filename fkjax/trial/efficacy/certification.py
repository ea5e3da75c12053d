"""The test that certifies subgroups of a menu, each with a bound on its mean benefit.

The boundaries hold the error of a trial that never enriches. Enrichment only drops subgroups, and
changes no correlation among the rest, so the posterior may choose as it likes.
`docs/subgroups.md` has the method.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from fkjax.contrasts.prognosis import covariates
from fkjax.errors import InputError
from fkjax.families.family import Family
from fkjax.model.spec import Model
from fkjax.model.words import Levels
from fkjax.runtime.compiler import on_host
from fkjax.trial.efficacy.base import EfficacyTest, StageData, StagePlan, Tested
from fkjax.trial.efficacy.joint_boundaries import joint_boundaries
from fkjax.trial.efficacy.menu import Candidates, Overlaps, planned_menu
from fkjax.trial.efficacy.real_contrasts import stage_of
from fkjax.trial.efficacy.sequential import SequentialTest
from fkjax.trial.enrichment import Criterion
from fkjax.trial.inputs import Rules, Snapshot
from fkjax.trial.power import Goal
from fkjax.trial.subgroups import Offer, Subgroups

_TOLERATED = 1.1  # times the error that a look should spend, before its boundaries are raised
# In boundaries, from the plain estimate: the bound, the least that an estimate is put at (which is
# ample for selection), and the upper bound.
_REACHES = np.array([1, 0.5, -1])
_FIXED = "test", "looks", "type1", "spending", "stage_weights", "subgroups", "subgroup_kinds"


class StageMenu(NamedTuple):
    """A menu as the test of one stage needs it."""

    subgroups: Subgroups
    inside: Bool[Array, "subgroups subgroups"]
    log_weights: Float[Array, " subgroups"]
    boundaries: Float[Array, " subgroups"]
    look: Any
    stage_weights: Float[Array, " looks"]  # whose squares add up to 1 over the stages so far


class Certification(SequentialTest):
    name = "subgroups"
    stamp: ClassVar[dict[str, int]] = {"statistic": 2}
    settings = (*SequentialTest.settings, "subgroups", "subgroup_kinds")

    def check(self) -> None:
        super().check()
        if self.design.subgroups and self.design.subgroup_kinds:
            raise InputError(
                "subgroup_kinds limits a menu that is built, so it needs no subgroups."
            )

    def require_suited(self, family: Family) -> None:
        if (
            np.isfinite(family.contrast.reach[1])
            and abs(margin := self.design.efficacy_margin) >= 1
        ):
            raise InputError(
                f"efficacy_margin must be between -1 and 1, not {margin:g}. For an event it is a "
                "difference in risks: -0.1 lets the treatment be worse by 10 points. For a time it "
                "is a benefit in log hazard: -0.262 lets the treatment be 1.3 times as bad."
            )

    def require_same(self, earlier: Any) -> None:
        super().require_same(earlier)
        old, new = earlier.menu, self.menu
        if new and not (old.names == new.names and np.allclose(old.weights, new.weights)):
            raise InputError(
                "the menu of subgroups cannot change once the arms have been compared. Restore the "
                "study's subgroups, their weights and its population."
            )

    def planned(self, candidates: Callable[[], Candidates], smallest: float) -> "Certification":
        if self.menu:
            return self
        design, patients = self.design, candidates()
        menu = planned_menu(design.subgroups, design.subgroup_kinds, patients, smallest)
        test = replace(self, menu=menu).coded(patients.model, patients.levels)
        found = self._boundaries(patients.overlaps(test), menu.weights, self.errors_spent)
        return replace(test, menu=menu._replace(boundaries=found))

    def planned_as(self, earlier: EfficacyTest) -> EfficacyTest:
        if any(getattr(self.design, name) != getattr(earlier.design, name) for name in _FIXED):
            raise InputError(f"a look keeps its menu, and so its {', '.join(_FIXED)}. Use interim.")
        return replace(earlier, design=self.design)

    def coded(self, model: Model, levels: Levels) -> "Certification":
        return replace(self, subgroups=self.menu.subgroups(model, levels))

    def raised(self, looks: Iterable[int], overlaps: Overlaps) -> "Certification":
        """Never lower, and higher only if chance would hardly explain the difference."""
        if (together := overlaps(self)) is None:
            return self
        menu, spent, present = self.menu, np.array(self.errors_spent), np.diag(together) > 0
        lenient, found = self._boundaries(together, menu.weights, _TOLERATED * spent), None
        for look in looks:
            if np.any(lenient[look, present] > menu.boundaries[look, present]):
                found = menu.boundaries.copy() if found is None else found
                needed = self._boundaries(together, menu.weights, spent)[look]
                found[look, present] = np.maximum(found[look], needed)[present]
        return self if found is None else replace(self, menu=menu._replace(boundaries=found))

    def _boundaries(self, together: np.ndarray, weights: np.ndarray, spent: Any) -> np.ndarray:
        present = np.diag(together) > 0
        found = np.full((len(spent), len(weights)), np.inf)
        own = together[np.ix_(present, present)], weights[present]
        found[:, present] = joint_boundaries(*own, self.information, spent)
        return found

    # No one z decides: each subgroup has a boundary of its own, on the menu.
    boundaries = EfficacyTest.boundaries

    @property
    def critical_values(self) -> np.ndarray:
        return self.menu.boundaries

    def goal(self) -> Goal:
        return Goal(np.array(self.information), self.menu.boundaries, self.menu.inside, True)

    def is_on_claims_scale(self, margin: float) -> bool:
        return bool(margin == self.design.efficacy_margin)

    def members(self, x: Any) -> Any:
        return self.subgroups.among(x)

    def still_open(self, criterion: Criterion) -> np.ndarray:
        return self.menu.inside[criterion.subgroup] if criterion.open is None else criterion.open

    def narrowed(self, criterion: Criterion, stay: np.ndarray) -> Criterion:
        if not stay.any():
            raise InputError(
                "no subgroup that is still in the test lies wholly within those who were enrolled, "
                "so none could be certified. Check --enrolled against the menu of `fkjax check`."
            )
        largest = int(np.argmax(self.menu.shares * stay))
        return criterion._replace(menu=self.subgroups, subgroup=largest, open=stay)

    def opening(self, family: Family) -> Tested:
        each = np.zeros(len(self.menu.names))
        stages = np.zeros((len(self.design.looks), len(each), family.contrast.figures))
        figures = dict.fromkeys(("z", "bound", "least", "upper", "boundary"), each)
        return Tested(carried={"stages": stages} | figures)

    def menu_at(self, look: int, criterion: Criterion | None = None) -> StageMenu:
        menu, steps, inside = self.menu, self.increments, self.menu.inside
        if criterion is not None:
            inside = inside.copy()
            inside[criterion.subgroup] = self.still_open(criterion)
        weights = np.sqrt(steps * (np.arange(len(steps)) <= look) / self.information[look])
        return StageMenu(
            self.subgroups, inside, np.log(menu.weights), menu.boundaries[look], look, weights
        )

    @staticmethod
    def step(plan: StagePlan, data: StageData) -> Tested:
        (family, layout, _, sign, _), patients = plan.analyst, data.patients
        members = plan.menu.subgroups.members(patients.now.x)
        known = covariates(layout, data.basis, patients.now)
        stage = family.contrast.of_stage(members, patients.now, patients.before, sign, known)
        return _with_stage(family, plan.rules, plan.menu, data.past, stage, patients.subgroup)

    def step_in_full(self, plan: StagePlan, data: StageData) -> Tested:
        (analyst, rules, menu), patients = plan, data.patients
        stage = stage_of(analyst, self.members(patients.now.x), patients.now, patients.before)
        menu = menu._replace(subgroups=None)  # so that menus of one size compile once
        return on_host(_with_stage)(
            analyst.family, rules, menu, data.past, stage, patients.subgroup
        )

    @staticmethod
    def offer(rules: Rules, menu: StageMenu, tested: Tested, patients: Snapshot) -> Offer:
        return Offer(
            members=menu.subgroups.members(patients.now.x),
            open=menu.inside[patients.subgroup],
            certified=tested.carried["bound"] > rules.efficacy_margin,
            log_weights=menu.log_weights,
            enrolled=patients.subgroup,
            z=tested.carried["z"],
            least=tested.carried["least"],
            margin=rules.efficacy_margin,
            plain=2 * tested.carried["least"] - tested.carried["bound"],
        )

    def figures(self, look: int, tested: Tested, subgroup: int = 0) -> dict[str, Any]:
        known = ("z", "boundary") if tested.carried else ()
        own = {name: float(tested.carried[name][subgroup]) for name in known}
        return own | {"error_spent": self.errors_spent[look]}

    def interval(self, tested: Tested, subgroup: int) -> list[float] | None:
        limits = [float(tested.carried[name][subgroup]) for name in ("bound", "upper")]
        return limits if np.isfinite(limits).any() else None


def _with_stage(
    family: Family, rules: Rules, menu: StageMenu, past: Tested, stage: Array, enrolled: Any
) -> Tested:
    stages = jnp.asarray(past.carried["stages"]).at[menu.look].set(stage)
    at = partial(family.contrast.combine, stages, menu.stage_weights, margin=rules.efficacy_margin)
    z, limits = jax.vmap(at)(_REACHES[:, None] * menu.boundaries)
    # A subgroup that enrichment has cut through has no bound, nor has one with a thin stage.
    tested = menu.inside[enrolled] & jnp.any(stage != 0, axis=1)
    bound, least, upper = jnp.where(tested, limits, -np.inf * _REACHES[:, None])
    found = {"z": z[0], "bound": bound, "least": least, "upper": upper}
    return Tested(carried=found | {"stages": stages, "boundary": menu.boundaries})

"""The stagewise randomisation test.

If the treatment changes no one's outcome, the arms of the patients whose outcomes are new could as
well have fallen in any other order. That makes each stage's p-value uniform given the past,
whatever the statistic, the model and the enrichment. `docs/testing.md` has the method.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fkjax.errors import InputError
from fkjax.families.direction import Direction
from fkjax.families.family import Family
from fkjax.model.basis import Basis
from fkjax.model.target import Patients
from fkjax.trial.efficacy import arrangements, permutation
from fkjax.trial.efficacy.base import Tested
from fkjax.trial.efficacy.sequential import SequentialTest, combine, needed_p
from fkjax.trial.inputs import Analyst, Rules, Snapshot


class Randomisation(SequentialTest):
    name = "randomisation"
    caveats = SequentialTest.caveats._replace(
        above_level="Chance does this once in 40 runs, and so can a treatment that changes the "
        "noise, since that changes some outcomes. Try another seed.",
        forecast="The powers are approximate, since they take the test for a comparison of means "
        "in all who are enrolled",
    )

    def require_suited(self, family: Family) -> None:
        if self.design.efficacy_margin and not family.shifts:
            raise InputError(
                f"the {self.name} test cannot take an efficacy_margin off a {family.name} "
                'outcome. Use test = "subgroups", which takes one, or set it to 0.'
            )

    @staticmethod
    def step(
        analyst: Analyst, rules: Rules, key: Array, past: Tested, patients: Snapshot, basis: Basis
    ) -> Tested:
        scored = permutation.scored(analyst, basis, *patients[:2], rules.efficacy_margin)
        stage, needed = permutation.stage_of(analyst.layout, scored), needed_p(rules, past.z)
        most = permutation.blocks_for(needed)
        p, drawn = permutation.p_value(key, stage, 1, most, jnp.float32, needed)
        return Tested(p, combine(rules, past.z, p), drawn)

    def step_in_full(self, shared: tuple[Any, ...], *own: Any) -> Tested:
        (analyst, rules), (key, past, patients, _) = shared, own
        (now, before, *_), margin = patients, rules.efficacy_margin
        stage = arrangements.real_stage(analyst, now, before, margin)
        with jax.enable_x64(True):
            found = arrangements.settled_test(key, stage, float(needed_p(rules, past.z)))
            return found._replace(z=float(combine(rules, past.z, found.p_value)))

    def meaning(self, family: Family, direction: Direction) -> dict[str, str]:
        null, claim = "changes no one's outcome", f"brings someone a {direction.gain}"
        gains = direction.gains()
        if margin := self.design.efficacy_margin:
            null = f"gives everyone a {direction.gain} of {margin:g}"
            null += " (if only on average, the level is approximate)"
            claim = f"brings someone {direction.beyond(margin)}"
        return {
            "Null hypothesis": f"The treatment {null}, and does not change whether it is observed.",
            "Error control": f"At each look the arms of {family.clock.stage} are "
            "permuted. The stages are combined with weights fixed by the plan. The level rests on "
            "the randomisation, and holds whatever the outcomes' distribution, the model and the "
            "enrichment." + family.wording.later_looks,
            "A rejection means": f"The treatment {claim}.",
            "It does not mean": f"That the mean changes, that everyone in the subspace {gains}, "
            f"or that no one outside does. Who {gains}, and by how much, is the posterior's claim, "
            "and depends on the model.",
        }

    def in_words(self, family: Family, direction: Direction) -> str:
        return (
            f"The arms of {family.clock.stage} are permuted, within any strata, to give the "
            "stage's p-value. Its statistic compares the arms' residuals in many subgroups at "
            "once. The stages' normal scores are combined with their planned weights. The trial "
            "stops for efficacy if that z reaches its boundary, and the subspace's posterior mean "
            f"{direction.gain} is above {self.design.efficacy_margin:g}."
        )

    def account(self, family: Family, tested: Tested, strata: Sequence[str], seed: int) -> str:
        within = f" within {', '.join(strata)}" * bool(strata)
        return (
            f"Randomisation test at one-sided {self.design.type1:g}, from {tested.arrangements:,} "
            f"arrangements of the arms of {family.clock.stage}{within} (seed {seed})."
        )

    def cautions(self, family: Family, now: Patients, before: Patients) -> Iterator[str]:
        return arrangements.strata_cautions(family, now, before)

    def simulation_cautions(self) -> Iterator[str]:
        for look, z in enumerate(self.boundaries, start=1):
            if permutation.HIGHEST_Z < z < np.inf:
                yield (
                    f"needs z = {z:.2f} at look {look}, which simulated trials cannot show beyond "
                    f"{permutation.HIGHEST_Z}. With a very large effect, real ones stop sooner."
                )

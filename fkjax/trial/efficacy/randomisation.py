"""The stagewise randomisation test.

If the treatment changes no one's outcome, the arms of the patients whose outcomes are new could as
well have fallen in any other order. That makes each stage's p-value uniform given the past,
whatever the statistic, the model and the enrichment. That null covers who is observed, so it
takes the outcomes that were seen. `docs/testing.md` has the method.
"""

import jax
import jax.numpy as jnp

from fkjax.errors import InputError
from fkjax.families.family import Family
from fkjax.trial.efficacy import arrangements, permutation
from fkjax.trial.efficacy.base import StageData, StagePlan, Tested
from fkjax.trial.efficacy.sequential import SequentialTest, combine, needed_p


class Randomisation(SequentialTest):
    name = "randomisation"

    def require_suited(self, family: Family) -> None:
        if self.design.efficacy_margin and not family.likelihood.shifts:
            raise InputError(
                f"the {self.name} test cannot take an efficacy_margin off a {family.name} "
                'outcome. Use test = "subgroups", which takes one, or set it to 0.'
            )

    @staticmethod
    def step(plan: StagePlan, data: StageData) -> Tested:
        rules, now, before = plan.rules, data.patients.now.observed, data.patients.before.observed
        scored = permutation.scored(plan.analyst, data.basis, now, before, rules.efficacy_margin)
        stage = permutation.stage_of(plan.analyst.layout, scored)
        most = permutation.blocks_for(needed := needed_p(rules, data.past.z))
        p, drawn = permutation.p_value(data.key, stage, 1, most, jnp.float32, needed)
        return Tested(p, combine(rules, data.past.z, p), drawn)

    def step_in_full(self, plan: StagePlan, data: StageData) -> Tested:
        rules, now, before = plan.rules, data.patients.now.observed, data.patients.before.observed
        stage = arrangements.real_stage(plan.analyst, now, before, rules.efficacy_margin)
        with jax.enable_x64(True):
            found = arrangements.settled_test(data.key, stage, float(needed_p(rules, data.past.z)))
            return found._replace(z=float(combine(rules, data.past.z, found.p_value)))

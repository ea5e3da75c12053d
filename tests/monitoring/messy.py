"""Null trials that go badly, taken through the code of `interim` from the patients' numbers on.

For speed the posterior is a normal approximation, a p-value rests on 1,024 arrangements, and a
menu's boundaries are never raised. None of that lowers the error.
"""

from contextlib import ExitStack, contextmanager
from unittest import mock

import jax
import numpy as np

from fkjax.data.record import Coding, Data
from fkjax.monitoring.analysis import Origin, analyse
from fkjax.monitoring.conduct import agenda_of
from fkjax.monitoring.look import STOPS
from fkjax.monitoring.schedule import Declared
from fkjax.posterior.convergence import Convergence
from fkjax.study.spec import family_of
from fkjax.study.world import World
from tests.engine import quick_posterior  # noqa: F401
from tests.examples import BINARY, STUDY, SURVIVAL

CUTS = {"everyone": 0, "x > 0.4": 0.4, "x > 0.7": 0.7}
COHORT = 100
STUDIES = {"gaussian": STUDY, "binary": BINARY, "survival": SURVIVAL}


def plan(family, test, level, spent):
    """`spent` has the shares of the level that the three looks have spent."""
    design = {"test": test, "type1": level, "alpha": 0.3, "futility": 0.7, "looks": [60, 140, 220]}
    design |= {} if test == "posterior" else {"spending": [level * share for share in spent]}
    design |= {"subgroups": list(CUTS)} if test == "subgroups" else {}
    return STUDIES[family].vary("cutoff", analysis="normal", **design)


class Database:
    """No treatment effect. A new record is sometimes wrong, and is right in the next export.

    If `slanted`, the first export's errors all flatter the treatment.
    """

    def __init__(self, family, rng, slanted):
        self.coding = Coding("y", "arm", lower_is_better=family.lower_is_better, family=family)
        self.rng, self.slanted, self.clock, self.exported = rng, slanted, 0.0, 0
        self.x, self.arm, self.y, self.entry, self.gone = np.zeros((5, 0))

    def enrol(self, count, cut):
        rng, span = self.rng, count / COHORT
        x, entry = rng.uniform(cut, 1, count), self.clock + span * rng.random(count)
        y = rng.exponential(0.4 * np.exp(-x))  # skewed as an outcome, and as a time prognostic
        new = x, rng.integers(2, size=count), y, entry, np.zeros(count)
        old = self.x, self.arm, self.y, self.entry, self.gone
        self.x, self.arm, self.y, self.entry, self.gone = np.hstack([old, new])
        self.clock += span

    def export(self):
        rng, n, y, event = self.rng, len(self.y), self.y, None
        new, slanted = np.arange(n) >= self.exported, self.slanted and not self.exported
        self.gone += ~new & (rng.random(n) < 0.04 * (y > np.median(y)))  # for their outcome
        wrong = new & (rng.random(n) < (0.4 * self.arm if slanted else 0.1))
        if self.coding.family.name == "survival":
            seen, lot = self.clock - self.entry, 0 if slanted else rng.integers(3, size=n)
            late, invented, misdated = (wrong & (lot == kind) for kind in range(3))
            event = (y <= seen) & ~late | invented
            y = np.where(event, np.minimum(y, seen), seen)
            y = np.where(event & (invented | misdated), y * rng.random(n), y)
        else:
            y = y + wrong * (0.5 if slanted else rng.normal(0, 0.4, n))
            y = 1.0 * (y > 0.2) if self.coding.family.name == "binary" else y
        self.exported, rows = n, np.flatnonzero(self.gone == 0)
        outcome = jax.tree.map(lambda each: each[rows], self.coding.family.outcome_of(y, event))
        own = self.x[rows, None], self.arm[rows], outcome, rows, np.zeros((0, 1))
        return Data(self.coding, *own, ids=rows)

    def luckiest(self):
        """The subgroup in which the treated have done best, as far as a look can see."""
        y = np.minimum(self.y, self.clock - self.entry) if self.coding.lower_is_better else self.y

        def lead(cut):
            rows = self.x > cut
            return np.corrcoef(self.arm[rows], y[rows])[0, 1] * rows.sum() ** 0.5

        return max(CUTS, key=lambda name: lead(CUTS[name]))


def course_of(study, test, rng, slanted):
    """A committee that skips, ends, enriches and overrules to suit what it has seen."""
    model, looks = study.methods["cutoff"].model, [None]
    database = Database(family_of(study), rng, slanted)
    origin = Origin("", "", "cutoff", int(rng.integers(2**31)), 64, {}, True)

    def hold(count, cut, look=None, **declared):
        database.enrol(count, cut)
        data, declared = database.export(), Declared(look=look, reason="It went so.", **declared)
        agenda = agenda_of(declared, test, model, data, looks[-1])
        looks.append(analyse(origin, model, data, agenda, looks[-1]))
        return looks[-1].decision

    decision, cut = hold(COHORT, 0, 1), 0
    while True:
        name = database.luckiest()
        if decision.action in STOPS and rng.random() < 0.3:
            hold(5, cut, overrun=True)
        if decision.look == 3 or decision.action == "efficacy":
            return looks[1:]
        if decision.action == "futility" and decision.z < -1.5:
            return looks[1:]
        name, cut = (name, CUTS[name]) if CUTS[name] >= cut else ("everyone", 0)
        final, skips = decision.z > 1, decision.z < -0.3
        if rng.random() < 0.25:
            hold(20, cut, extra=True, enrolled=name)
        count, look = (2 * COHORT, 3) if skips else (40 if final else COHORT, decision.look + 1)
        decision = hold(count, cut, look, final=final, enrolled=name)


def trials(study, count, slanted=False):
    """For each: whether it showed efficacy, and the kinds of its departures and changes."""
    test, rng, found = World(study).test("cutoff"), np.random.default_rng(0), []
    with quickly():
        for _ in range(count):
            history = course_of(study, test, rng, slanted)[-1].history
            kinds = {kind for entry in history for kind in (*entry.departures, *entry.changes)}
            found.append((history[-1].action == "efficacy", kinds))
    return found


@contextmanager
def quickly():
    errors = dict.fromkeys(("prob_efficacy", "prob_futility", "prevalence"), 0.0)
    with ExitStack() as stack:
        for name, value in {
            "posterior.record.assess": lambda *_: Convergence(1.0, np.inf),
            "monitoring.decision._monte_carlo_errors": lambda *_: (errors, True),
            "trial.efficacy.arrangements._FIRST": 1,
            "trial.efficacy.arrangements._GROWTH": 10**6,
            "trial.efficacy.certification.Certification.raised": lambda test, *_: test,
        }.items():
            stack.enter_context(mock.patch(f"fkjax.{name}", value))
        yield

"""A study's population and scenarios, ready to be computed with."""

from collections.abc import Callable, Hashable
from functools import cached_property, lru_cache, partial
from typing import Any, TypeVar

import cloudpickle
import jax
import numpy as np

from fkjax.errors import InputError, warn, within
from fkjax.families.family import Family
from fkjax.likelihoods.custom import likelihood_for
from fkjax.model.function import Function
from fkjax.model.patients import Patients
from fkjax.model.spec import Model, layout_of, parts_of, require_splitting, settled
from fkjax.model.words import Levels
from fkjax.runtime.compiler import on_host
from fkjax.study.generating import example, simulated_family
from fkjax.study.naming import naming_of
from fkjax.study.population import Copula, Population, Source, copula_of, stated_levels
from fkjax.study.spec import (
    ARM_NAMES,
    Study,
    design_of,
    direction_of,
    own_columns,
    written_levels,
)
from fkjax.study.truth import Disturbance, Known, Truth, disturbance_of, truth_of
from fkjax.study.variances import score_variances
from fkjax.trial.design import Design, efficacy_test, planned_test
from fkjax.trial.efficacy.base import EfficacyTest
from fkjax.trial.efficacy.menu import Candidates
from fkjax.trial.efficacy.overlaps import expected_overlaps
from fkjax.trial.subspace import is_beyond
from fkjax.wording.efficacy import Words, words_for
from fkjax.wording.families import Wording, wording_of
from fkjax.wording.naming import Naming

T = TypeVar("T")
OUTSIDE_PATIENTS, _FEW_OUTSIDE = 10_000, 2048
_PLAN = "[outcome]"  # the scenario with no effect, for which boundaries are planned
_ALIKE = 1.25  # a ratio of patients' variances that is too small to raise a boundary


class World:
    def __init__(self, study: Study) -> None:
        self.study, self.names = study, study.population.names
        self.direction = direction_of(study)
        self.sign = self.direction.sign
        self.family, (self.source, self.levels, own) = simulated_family(study), source_of(study)
        self.naming = naming_of(study, next(iter(study.methods))).over(own)
        self._methods: dict[str, tuple[Design, Model]] = {}
        self._kept: dict[Hashable, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Small: the rest is derived again."""
        given = "study", "names", "direction", "sign", "family", "source", "levels", "naming"
        return {name: vars(self)[name] for name in given} | {"_methods": {}, "_kept": {}}

    def pack(self, with_outside: bool) -> bytes:
        """The world as bytes for a worker. The outside patients, and the tests that are planned
        on them, spare it the import of SciPy."""
        tests = {key: kept for key, kept in self._kept.items() if isinstance(kept, EfficacyTest)}
        derived = {"outside": self.outside, "_kept": tests} if with_outside else {}
        return cloudpickle.dumps(self.__getstate__() | derived)

    @staticmethod
    @lru_cache(maxsize=4)
    def unpack(packed: bytes) -> "World":
        """Once in each worker, so that scenario functions keep their identity and compile once."""
        world = object.__new__(World)
        vars(world).update(cloudpickle.loads(packed))
        return world

    @property
    def wording(self) -> Wording:
        return wording_of(self.family, self.naming)

    @cached_property
    def written(self) -> Levels:
        """The biomarkers' levels, as formulas see them."""
        return written_levels(self.study, self.levels)

    @cached_property
    def truth(self) -> Truth:
        return truth_of(self.study, self.written)

    def design(self, method: str) -> Design:
        return self._planned_by(method)[0]

    def model(self, method: str) -> Model:
        return self._planned_by(method)[1]

    def test(self, method: str) -> EfficacyTest:
        """With any menu, as it is planned for this population and the study's outcome."""
        return self.kept(self._planned_by(method), lambda: self._planned_test(method))

    def test_in(self, scenario: str, method: str) -> EfficacyTest:
        """With the boundaries that `interim` would give that scenario's trials."""
        test, key = self.test(method), (scenario, *self._planned_by(method))

        def overlaps(test: EfficacyTest) -> np.ndarray | None:
            variances = self._variances(method, self.known(scenario))
            alike = np.ptp(np.log(variances / self._variances(method))) < np.log(_ALIKE)
            return None if alike else expected_overlaps(self._members(test, method), variances)

        return self.kept(key, lambda: test.raised(range(len(test.design.looks)), overlaps))

    def who(self, formula: str, bare: bool = False) -> str:
        """Those who meet a formula, in words. If `bare`, for a row of a table."""
        return self.naming.who(formula, self.written, bare)

    def words(self, method: str) -> Words:
        return words_for(self.test(method), self.family, self.direction, self.naming)

    def candidates(self, method: str) -> Candidates:
        """The patients for whom a method's menu is planned."""
        model, x, stated = self.model(method), self.own(method), self.study.data
        barred = (*ARM_NAMES, "treatment", "outcome", stated.treatment, stated.outcome)

        def overlaps(test: EfficacyTest) -> np.ndarray:
            return expected_overlaps(self._members(test, method), self._variances(method))

        return Candidates(model, x, self.written, overlaps, barred, self.names)

    def _planned_test(self, method: str) -> EfficacyTest:
        with within(f"methods.{method}"):
            test = efficacy_test(self.design(method))
            return planned_test(test, partial(self.candidates, method))

    def _variances(self, method: str, known: Known | None = None) -> np.ndarray:
        known = known or self.kept(Known, self._without_effect)
        return score_variances(
            self.family, self.design(method), known, self.own(method), self.pilot_outcomes
        )

    def _without_effect(self) -> Known:
        world = self.with_study(self.study.replace(scenarios={_PLAN: {"effect": "0"}}))
        vars(world).update(truth=truth_of(world.study, self.written), _kept={})
        return world.known(_PLAN)

    def _planned_by(self, method: str) -> tuple[Design, Model]:
        """Settings are checked as they are made, which is too slow to repeat for every batch."""
        if method not in self._methods:
            design = design_of(self.study, method)
            self._methods[method] = design, settled(self.study.methods[method], self.levels)
        return self._methods[method]

    def kept(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Worked out once for this population and its scenarios."""
        if key not in self._kept:
            self._kept[key] = compute()
        return self._kept[key]  # type: ignore[no-any-return]

    def own(self, method: str) -> np.ndarray:
        """The outside patients' values of a method's biomarkers."""
        return self.outside[:, list(map(self.names.index, self.model(method).biomarkers))]

    @property
    def pilot_outcomes(self) -> np.ndarray:
        """The outside patients' real outcomes and events, if they are a pilot's."""
        return self.outside[:, len(self.names) :]

    def scored(self, method: str) -> int:
        """How many of the outside patients a subspace is held against.

        In one or two dimensions, a short Sobol sample is as even as a long random one.
        """
        few = len(self.names) <= 2 and not self.study.population.pilot
        return (
            _FEW_OUTSIDE if few and not layout_of(self.model(method)).stepped else OUTSIDE_PATIENTS
        )

    def members(self, method: str) -> np.ndarray:
        """Which of the outside patients are in each subgroup of the method's test."""
        return self._members(self.test(method), method)

    def _members(self, test: EfficacyTest, method: str) -> np.ndarray:
        return self.kept(test.names, lambda: test.members(self.own(method)))

    def mean_benefits(self, scenario: str, method: str) -> np.ndarray:
        """Of each of those subgroups, on the scale of a claim."""
        known, members = self.known(scenario), self.members(method)
        means = self.family.contrast.true_means(known.baseline, known.effect, members.T * 1.0)
        return np.asarray(self.sign * means)

    def labels(self, name: str) -> tuple[str, ...]:
        """The labels of a binary or categorical biomarker, in the order of their numbers."""
        if name in self.study.population.binary:
            return self.study.data.levels.get(name, ("0", "1"))
        return self.levels.get(name, ())

    @property
    def columns(self) -> int:
        """The number of values that a patient has: biomarkers, and any outcome from a pilot."""
        return len(self.names) + len(own_columns(self.study))

    @cached_property
    def outside(self) -> np.ndarray:
        """The patients on whom trials are scored: a Sobol sample, which is more even."""
        from scipy import special, stats

        bits = OUTSIDE_PATIENTS.bit_length()
        points = stats.qmc.Sobol(len(self.names), scramble=False).random_base2(bits)
        scores = special.ndtri(points[:OUTSIDE_PATIENTS] + 0.5 ** (bits + 1))
        return np.asarray(on_host(type(self.source).draw)(self.source, scores))

    def with_study(self, study: Study) -> "World":
        """The same world, for a study that differs only in its methods."""
        world = object.__new__(World)
        vars(world).update(vars(self), study=study, _methods={})
        return world

    def check(self) -> None:
        """Refuse what could only be found by looking at the population, and warn of the rest."""
        for name in self.study.scenarios if (custom := self.family.generator.custom) else ():
            baseline, effect, _ = self._stated(name, self.outside)
            if np.isfinite(predictor := baseline + np.arange(len(effect)) % 2 * effect).all():
                custom.require_sound(self.outside, predictor)
        for label, model in self.study.methods.items():
            with within(f"methods.{label}"):
                require_splitting(model, self.names, self.outside)
            self.test(label)
            self.fingerprint(label)
        for name in self.study.scenarios:
            known = self.known(name)
            level = known.baseline + self.pilot_outcomes.sum(axis=1)
            size = np.sqrt(np.mean(level**2) + np.mean(known.sd**2))
            for label, model in self.study.methods.items():
                if self.family.likelihood.prior_too_tight(model, size):
                    warn(
                        f"The coef_variance of method {label!r} is far too tight for this outcome, "
                        "and can hide an effect or show a false one. Leave it out."
                    )

    def example(self, scenario: str) -> Patients:
        """The outside patients as a trial, to try the user's functions on."""
        x, disturbance = self.outside[:, : len(self.names)], disturbance_of(self.study, scenario)
        stated = self._stated(scenario, self.outside)
        return example(self.family, disturbance, x, self.pilot_outcomes, stated)  # type: ignore[no-any-return]

    def fingerprint(self, method: str) -> list[float]:
        """Of the method's own likelihood, if it has one."""
        model, scenario = self.model(method), next(iter(self.study.scenarios))

        def compute() -> list[float]:
            self.known(scenario)  # which refuses formulas that are at fault
            patients = self.example(scenario)._replace(x=self.own(method))  # type: ignore[arg-type]
            return likelihood_for(self.family.likelihood, model).fingerprint(patients)

        return self.kept((Function, model), compute) if model.likelihood else []

    def varies(self, scenario: str) -> bool:
        """Whether each trial has a truth of its own."""
        return bool(self.study.scenarios[scenario].parameters) or self.family.generator.varies

    def prior(self, scenario: str) -> Copula | None:
        """Of the scenario's parameters, if it has any."""
        if not (parameters := self.study.scenarios[scenario].parameters):
            return None
        return self.kept((Copula, scenario), lambda: copula_of(Population(biomarkers=parameters)))

    def parameters(self, scenario: str, count: int) -> Any:
        """Some draws of them, or None."""
        if not (prior := self.prior(scenario)):
            return None
        scores = np.random.default_rng(0).normal(size=(count, len(prior.mixing)))
        return on_host(Copula.draw)(prior, scores)

    def evaluate(
        self, scenario: str, x: np.ndarray, arm: float = 0, drawn: Any = None
    ) -> np.ndarray:
        """Some patients' baseline, effect of being assigned and SD, given what was `drawn`."""
        stated = self._stated(scenario, x, arm, drawn)
        disturbance = disturbance_of(self.study, scenario)
        return np.asarray(_assigned(disturbance, self.family, x, stated, int(arm)))

    def _stated(
        self, scenario: str, x: np.ndarray, arm: float = 0, drawn: Any = None
    ) -> np.ndarray:
        """The values of a scenario's formulas."""
        place = list(self.study.scenarios).index(scenario)
        drawn = self.parameters(scenario, len(x)) if drawn is None else np.tile(drawn, (len(x), 1))
        try:
            arms = np.full(len(x), arm, float)
            return on_host(Truth.__call__)(self.truth, place, self.source, x, arms, drawn)
        except (TypeError, ValueError, KeyError, AttributeError) as error:
            raise InputError(
                "a scenario's function failed. It gets a mapping from biomarker names to arrays, "
                "and must return one number for each patient, using jax.numpy and no `if`. "
                f"{type(error).__name__}: {str(error).splitlines()[0]}"
            ) from error

    def known(self, scenario: str) -> Known:
        return self.kept((Known, scenario), lambda: self._work_out(scenario))

    def _work_out(self, scenario: str) -> Known:
        baseline, effect, control = self.evaluate(scenario, self.outside)
        sd = np.array([control, self.evaluate(scenario, self.outside, arm=1)[2]])
        highest = self.family.generator.highest
        faults = {
            "baseline of scenario {!r} is undefined or infinite": ~np.isfinite(baseline),
            "effect of scenario {!r} is undefined or infinite": ~np.isfinite(effect),
            "sd of scenario {!r} is undefined or infinite": ~np.isfinite(sd).all(axis=0),
            "sd of scenario {!r} is negative": (sd < 0).any(axis=0),
            f"rate of scenario {{!r}} is above {np.exp(highest):,.0f}": baseline + effect.clip(0)
            > highest,
        }
        for fault, wrong in faults.items():
            if wrong.any():
                patient = zip(self.names, self.outside[wrong.argmax()], strict=False)
                raise InputError(
                    f"the {fault.format(scenario)} at "
                    + ", ".join(f"{name} = {value:.4g}" for name, value in patient)
                    + ". Truncate the biomarker or change the formula."
                    + " Or the model's 'y' has no mean." * bool(self.family.generator.custom)
                )
        return Known(baseline, effect, sd, self.sign * effect, self._drivers(scenario, effect))

    def is_null(self, scenario: str, method: str) -> bool:
        """Whether any claim of efficacy is false, because nobody benefits by the margin."""
        design = self.design(method)
        return not self.beyond(design, design.efficacy_margin, *self.known(scenario)[:2]).any()

    def beyond(self, design: Design, margin: float, baseline: Any, effect: Any) -> np.ndarray:
        """Who truly benefits by more than one of the design's margins."""
        if efficacy_test(design).is_on_claims_scale(margin):
            effect = self.family.contrast.true_value(baseline, effect)
        return np.asarray(is_beyond(self.sign * effect, margin))

    def predictive(self, scenario: str) -> frozenset[str]:
        """The variables that detection should find."""
        stated = self.study.scenarios[scenario].predictive
        return frozenset(
            self.known(scenario).drivers if stated is None else map(product_name, stated)
        )

    def _drivers(self, scenario: str, effect: np.ndarray) -> tuple[str, ...]:
        changes = {}
        for column, name in enumerate(self.names):
            shuffled = self.outside.copy()
            shuffled[:, column] = np.random.default_rng(0).permutation(shuffled[:, column])
            changes[name] = np.nanmean(np.abs(self.evaluate(scenario, shuffled)[1] - effect))
        return tuple(sorted(filter(changes.get, changes), key=lambda name: -changes[name]))


@on_host
def _assigned(disturbance: Disturbance, family: Family, x: Any, stated: Any, arm: Any) -> Any:
    """Each patient is as if from a trial of their own."""
    keys = jax.random.split(jax.random.key(1), len(x))
    return disturbance.assigned(family, keys, x, stated, arm)


def product_name(variable: str) -> str:
    return "*".join(sorted(parts_of(variable)))


def source_of(study: Study) -> tuple[Source, dict[str, tuple[str, ...]], Naming]:
    """What patients are drawn from, its factors' levels, and any labels of its file."""
    if not study.population.pilot:
        return copula_of(study.population), stated_levels(study.population), Naming()
    from fkjax.study.pilot import read_pilot  # which needs pandas

    return read_pilot(study)

"""The subgroups that a trial may enrich to and certify, as its plan fixes them."""

from collections import Counter
from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from fkjax.errors import InputError, unknown
from fkjax.model.formula import Formula
from fkjax.model.spec import Model
from fkjax.model.words import EVERYONE, Levels
from fkjax.trial.efficacy import catalogue
from fkjax.trial.efficacy.catalogue import Condition, Entry
from fkjax.trial.subgroups import Formulas, Subgroups

MAX_LISTED, MAX_BUILT = 100, 1000  # subgroups
MOST_PATIENTS = 20_000  # from whom shares are worked out

# Given a test, the covariances of its subgroups' scores in any unit; None if they are as planned.
Overlaps = Callable[[Any], Any]


class Candidates(NamedTuple):
    """The patients for whom a menu is planned: a study's population, or a finished trial's own."""

    model: Model
    x: np.ndarray
    levels: Levels
    overlaps: Overlaps
    barred: tuple[str, ...] = ()  # the names of the arm and of the outcome
    others: tuple[str, ...] = ()  # biomarkers that are not in the model


class Menu(NamedTuple):
    """The first subgroup is everyone."""

    names: tuple[str, ...]  # formulas, as a study file takes them
    weights: np.ndarray
    formulas: tuple[str, ...]  # with the next two, as in `Subgroups`
    conditions: np.ndarray
    rest: np.ndarray
    shares: Any = None
    inside: Any = None  # whether each subgroup (row) holds the whole of each other
    boundaries: Any = None  # by look and subgroup

    def subgroups(self, model: Model, levels: Levels) -> Subgroups:
        """For patients whose biomarkers have these levels."""
        formulas = tuple(formula_of(text, model, levels) for text in self.formulas)
        return Subgroups(Formulas(formulas), self.conditions, self.rest)  # type: ignore[arg-type]


def formula_of(text: str, model: Model, levels: Levels) -> Formula:
    """A level that no patient has had yet matches no one."""
    return Formula.of(text, model.biomarkers, levels, lenient=True)


def planned_menu(stated: Any, kinds: Any, candidates: Candidates, smallest: float) -> Menu:
    """The boundaries are the test's to add."""
    every = -(-len(candidates.x) // MOST_PATIENTS)
    model, x, levels = candidates.model, candidates.x[::every], candidates.levels
    if stated:
        menu = _listed(stated, candidates._replace(x=x), smallest)
    else:
        menu = _built(kinds, candidates._replace(x=x), smallest)
    members = menu.subgroups(model, levels).among(with_shuffled(x))
    both = members.astype(np.float32)
    return menu._replace(shares=members[:, : len(x)].mean(axis=1), inside=(1 - both) @ both.T == 0)


def with_shuffled(x: np.ndarray) -> np.ndarray:
    """One subgroup may lie in another by the chance of a small cohort. Shuffling shows that."""
    rows = np.resize(x, (MOST_PATIENTS, x.shape[1]))
    return np.vstack([x, np.random.default_rng(0).permuted(rows, axis=0)])


def _menu_of(entries: Sequence[Entry], weights: Any) -> Menu:
    formulas = tuple(dict.fromkeys(c.formula for entry in entries for c in entry.conditions))
    conditions = np.zeros((len(entries), 2), int)
    for row, entry in zip(conditions, entries, strict=True):
        for place, each in enumerate(entry.conditions):
            row[place] = (formulas.index(each.formula) + 1) * (1 if each.holds else -1)
    names, rest = tuple(e.text for e in entries), np.array([e.rest for e in entries])
    return Menu(names, np.array(weights) / np.sum(weights), formulas, conditions, rest)


def _built(kinds: Any, candidates: Candidates, smallest: float) -> Menu:
    model, x, levels, *_ = candidates
    if not isinstance(kinds, dict):
        kinds = dict.fromkeys(model.predictive_biomarkers, kinds or catalogue.KINDS)
    for name in set(kinds) - {*model.biomarkers, *candidates.others}:
        raise unknown("biomarker in subgroup_kinds", name, model.predictive_biomarkers)
    markers = list(catalogue.markers_of(model, x, levels, kinds))
    for fineness in catalogue.FINENESS:
        entries = list(islice(catalogue.catalogue(markers, fineness), MAX_BUILT + 1))
        if len(entries) <= MAX_BUILT:
            break
    else:
        raise InputError(
            f"these predictive variables give over {MAX_BUILT:,} subgroups. List those that matter "
            "(subgroups / --subgroup), or make some variables prognostic-only."
        )
    members = _menu_of(entries, np.ones(len(entries))).subgroups(model, levels).among(x)
    first: dict[bytes, Entry] = {}  # of the entries that have the same patients
    for entry, own in zip(entries, members, strict=True):
        if entry.kind == EVERYONE or smallest <= own.mean() <= 1 - smallest / 2:
            first.setdefault(np.packbits(own).tobytes(), entry)
    kept = list(first.values())
    sizes = Counter(entry.kind for entry in kept)
    return _menu_of(kept, [catalogue.WEIGHTS[entry.kind] / sizes[entry.kind] for entry in kept])


def _listed(stated: Any, candidates: Candidates, smallest: float) -> Menu:
    given = list(stated.items()) if isinstance(stated, dict) else [(text, 1.0) for text in stated]
    given = [(text.strip(), weight) for text, weight in given]
    everyone = [pair for pair in given if pair[0] == EVERYONE][:1]
    given = [pair for pair in given if not (everyone and pair is everyone[0])]
    first = everyone or [(EVERYONE, float(np.mean([weight for _, weight in given])))]
    names, weights = zip(*first, *given, strict=True)
    if len(given) > MAX_LISTED:
        raise InputError(f"list at most {MAX_LISTED} subgroups, not {len(given):,}.")
    seen = {np.ones(len(candidates.x), bool).tobytes(): EVERYONE}
    for text in names[1:]:
        members = _checked_members(text, candidates)
        if (twin := seen.get(members.tobytes())) is not None:
            raise InputError(f"the subgroup {text!r} has the same patients as {twin!r}. Drop it.")
        if members.mean() < smallest:
            raise InputError(
                f"the subgroup {text!r} has only {members.mean():.1%} of the patients. Widen it, "
                f"since the least is {smallest:.0%} (in a study, the design's min_prevalence)."
            )
        seen[members.tobytes()] = text
    entries = [Entry(text, "", (Condition(text, ""),) * (text != EVERYONE)) for text in names]
    return _menu_of(entries, weights)


def _checked_members(text: str, candidates: Candidates) -> np.ndarray:
    model, x, levels, _, barred, others = candidates
    known = tuple(dict.fromkeys([*model.biomarkers, *others, *barred]))
    for name in Formula.of(text, known, levels).names:
        if name == "cdf":
            raise InputError(f"the subgroup {text!r} uses cdf, which no clinic can. Give a value.")
        if name not in (*model.biomarkers, *others):
            raise InputError(
                f"the subgroup {text!r} names {name!r}. A subgroup must be known before the arm "
                "and the outcome are."
            )
        if name not in model.predictive_biomarkers:
            raise InputError(
                f"the subgroup {text!r} needs {name!r} among the model's predictive variables, or "
                "the posterior cannot choose it."
            )
    return formula_of(text, model, levels).members(x)

"""Whether the arms can be compared: were the patients randomised one by one, and followed alike?"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from fkjax.data.record import Data
from fkjax.model.patients import Counts
from fkjax.model.spec import Model
from fkjax.notes import Doubt
from fkjax.tables import roles
from fkjax.tables.joins import with_crossed
from fkjax.tables.table import Table

_RARE = 1e-4  # the p-value beyond which chance does not explain the arms
_LEAST_EXPLAINED = 0.04  # of the arm's variance. A large trial's harmless quirks explain less.
_PARTS = 8  # of a continuous biomarker
_UNEVEN = 0.001  # the p-value at which allocations, or the shares that are missing, differ
_UNEVEN_Z = 2.33  # at which follow-up differs by arm, in the direction that the outcome does
_SMALL_COUNT = 20  # the median, up to which whole numbers may be counts of events
_FEW_STRATA = 5
_CROSSED = 0.05  # the p-value at which allocations differ by more than each column explains


def comparison_cautions(data: Data, model: Model, table: Table) -> Iterator[str]:
    """The `table` has the rows of the patients who are analysed."""
    clusters = list(_clusters(data, model, table))
    yield from clusters[:1] or _confounding(data, model)


def imbalance(arm: np.ndarray, groups: np.ndarray) -> tuple[float, int]:
    """Pearson's chi-square for the arms by group, and its degrees of freedom."""
    groups, share = np.unique(groups, return_inverse=True)[1], arm.mean()
    sizes, excess = np.bincount(groups), np.bincount(groups, arm - share)
    return float(np.sum(excess**2 / sizes) / (share * (1 - share) or 1)), len(sizes) - 1


def with_strata(model: Model, data: Data, analysed: Table, table: Table) -> tuple[Model, Table]:
    """A model that adjusts for the strata, unless the likelihood does, and the table that it needs.

    Many levels with the arms balanced in each could not move the estimate, and are left out.
    Several columns are crossed as well, if their cells' allocations call for that.
    """
    names = () if data.coding.family.likelihood.stratified else data.coding.strata
    known = set(map(table.column, model.biomarkers))
    found = {name: imbalance(data.arm, analysed[name].distinct[0]) for name in names}
    added = [
        name
        for name, (spread, free) in found.items()
        if free and name not in known and (free < _FEW_STRATA or spread > free / 2)
    ]
    if len(names) > 1:
        spread, free = imbalance(data.arm, data.stratum) - np.sum([*found.values()], axis=0)
        if free > 0 and special.chdtrc(free, spread) < _CROSSED:
            table = with_crossed(table, names)
            added.append(table.names[-1])
    factors, adjusted = [*model.factors, *added], [*model.prognostic_only, *added]
    return model.replace(factors=factors, prognostic_only=adjusted), table


def allocation_doubts(data: Data, model: Model) -> Iterator[str]:
    """For a look, whose model is the plan's and may lack the strata."""
    coding = data.coding
    known = {coding.columns.get(name, name).casefold() for name in model.biomarkers}
    lacking = [name for name in coding.strata if name.casefold() not in known]
    spread, free = imbalance(data.arm, data.stratum)
    if (
        lacking
        and free
        and not coding.family.likelihood.stratified
        and special.chdtrc(free, spread) < _UNEVEN
    ):
        yield Doubt(
            "The share who are treated differs between the strata, though the design has one "
            f"allocation, so the posterior may take {lacking[0]!r} for an effect. Check the arms, "
            "or put it in the study's model as a prognostic-only factor."
        )


def attrition_cautions(data: Data, arms: np.ndarray) -> Iterator[str]:
    """The `arms` are of the analysed, and then of those who are left out for want of an outcome."""
    arm = np.append(arms, data.flow.joined_only() if data.flow else [])
    missing, outcome = np.arange(len(arm)) >= len(data.x), data.coding.outcome
    spread, free = imbalance(arm, missing)
    if free and special.chdtrc(1, spread) < _UNEVEN:
        treated, control = (missing[arm == each].mean() for each in (1, 0))
        yield (
            f"{outcome!r} is missing for {treated:.0%} of the treated and {control:.0%} of the "
            "controls. Only those who have it are compared, which can show a false effect."
        )


def _clusters(data: Data, model: Model, table: Table) -> Iterator[str]:
    coding = data.coding
    named = {table.column(coding.columns.get(name, name)) for name in model.factors}
    named.update(roles.clusters(table))
    groups = {" and ".join(map(repr, coding.strata)): data.stratum}
    rows = len(np.unique(table.rows))  # fewer than the patients, in a frequency table
    for place, name in enumerate(table.names):
        if name not in (coding.treatment, coding.outcome) and not roles.supplies.fits(name):
            own = table.fetch(place).distinct[0]
            if name in named or _is_nested(data.arm, own, rows):
                groups[repr(name)] = own
    for name, own in groups.items():
        own = np.unique(own, return_inverse=True)[1]
        sizes, treated = np.bincount(own), np.bincount(own, data.arm)
        alone = sizes[(sizes > 1) & ((treated == 0) | (treated == sizes))].sum()
        spread, free = imbalance(data.arm, own)
        if free and alone > len(own) / 4 and special.chdtrc(free, spread) < _RARE:
            yield Doubt(
                f"For {alone:,} of the {len(own):,} patients, everyone with the same {name} has "
                "the same arm. It seems that those groups were randomised, and not the patients, "
                "so no test or interval here is valid. Check the column. A cluster trial needs "
                "one row for each cluster."
            )


def _is_nested(arm: np.ndarray, groups: np.ndarray, rows: int) -> bool:
    """Whether each arm has many groups of its own, which a mere copy of the arm would not."""
    control, treated = (np.unique(groups[arm == each]) for each in (0, 1))
    several = min(len(control), len(treated)) >= _FEW_STRATA
    grouped = 3 * (len(control) + len(treated)) <= rows
    return several and grouped and not len(np.intersect1d(control, treated))


def _confounding(data: Data, model: Model) -> Iterator[str]:
    """Each biomarker's parts, and all their ranks at once, against the arm within the strata."""
    strata = data.stratum

    def within(columns: np.ndarray) -> np.ndarray:
        frame = pd.DataFrame(columns, dtype=float)
        return (frame - frame.groupby(strata).transform("mean")).to_numpy()

    arm, count = within(data.arm)[:, 0], len(strata) - strata.max() - 1
    if not (model.biomarkers and arm.any()):
        return
    ranks = pd.DataFrame(data.x[:, : len(model.biomarkers)]).rank(pct=True).to_numpy()
    found = {}
    for j, name in enumerate(model.biomarkers):
        parts = data.x[:, j] if name in model.factors else np.ceil(ranks[:, j] * _PARTS)
        parts = np.unique(parts, return_inverse=True)[1]
        found[repr(name)] = np.sum(np.bincount(parts, arm) ** 2 / np.bincount(parts)), parts.max()
    coef, _, rank, _ = np.linalg.lstsq(design := within(ranks), arm)
    found["The biomarkers"] = arm @ design @ coef, rank
    for name, (explained, free) in found.items():
        share = explained / (arm @ arm)
        rare = free and special.chdtrc(free, share * count) * len(found) < _RARE
        if rare and share - free / count > _LEAST_EXPLAINED:
            yield Doubt(
                f"{name} can predict the arm, explaining {share:.0%} of its variance, which "
                "randomisation would not allow. No test is valid unless the patients were "
                "randomised. Check the treatment's column, and that each biomarker was measured "
                "beforehand. If the allocation differed by group, name that (strata= / --stratum)."
            )
            return


def follow_up_cautions(data: Data, table: Table) -> Iterator[str]:
    """Events add up with time, so an arm that was followed for less of it has fewer."""
    y, name = data.y, data.coding.outcome
    whole = len(data.outcome_columns) == 1 and y.min() >= 0 and not np.any(y % 1)
    counts = whole and np.median(y) <= _SMALL_COUNT and (y.min() <= 1 or y.mean() > np.median(y))
    if not (counts or (isinstance(data.outcome, Counts) and np.all(data.outcome.exposure == 1))):
        return
    single = y.max() == 1  # in which case the event may itself have ended the follow-up
    exposures, gap = roles.exposures(table), y[data.arm == 1].mean() - y[data.arm == 0].mean()
    for column in (x for x in (exposures if single else roles.durations(table)) if x != name):
        times = table[column].loose_numbers()
        rows = np.isfinite(times) & ((y == 0) | (not single))
        arms = [times[rows & (data.arm == each)] for each in (1, 0)]
        if min(map(len, arms)) < 2:
            continue
        error = np.sqrt(sum(each.var(ddof=1) / len(each) for each in arms))
        treated, control = (each.mean() for each in arms)
        uneven = np.sign(gap) * (treated - control) > _UNEVEN_Z * error + 1e-9 * abs(control)
        if uneven and (column in exposures or _may_accrue(y[rows], times[rows], data.arm[rows])):
            remedy = (
                "Analyse the time to the event (--family survival)."
                if single
                else f"Use --family count --exposure {column}."
            )
            yield Doubt(
                f"{name!r} looks like a count of events, and {column!r} like a follow-up time that "
                f"differs by arm ({treated:.3g} for the treated, and {control:.3g}). The arm that "
                f"was followed for less time has fewer, whatever the treatment does. {remedy}"
            )


def _may_accrue(y: np.ndarray, times: np.ndarray, arm: np.ndarray) -> bool:
    """Unless, within the arms, the outcome clearly does not grow in proportion to the time."""
    within = times - np.where(arm == 1, times[arm == 1].mean(), times[arm == 0].mean())
    shortfall = within @ (y.mean() * within / times.mean() - y)
    return bool(times.min() >= 0 and shortfall <= 3 * y.std() * np.linalg.norm(within) + 1e-9)

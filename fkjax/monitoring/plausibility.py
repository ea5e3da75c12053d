"""Whether a look's patients could have come from the design: their arms, and their biomarkers."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from fkjax.data.record import Data
from fkjax.io.numerals import meaning
from fkjax.model.spec import Model
from fkjax.monitoring.enrichment import admitted
from fkjax.notes import Doubt
from fkjax.study.population import SCORES, Copula, Source
from fkjax.trial.design import Design, treated_share
from fkjax.trial.enrichment import Criterion

_RARE = 0.001  # the two-sided p-value below which the arms' sizes are remarked on
_FEWEST = 8  # the fewest patients of whom anything is said
_SPREAD = 3.0  # the ratio of two spreads that suggests another unit
_GRID = special.ndtri(np.arange(0.5, 1000) / 1000)


def allocation_cautions(now: Data, before: Data | None, design: Design) -> Iterator[str]:
    """Where the arms' sizes are far from the allocation, in all or among the new patients."""
    counts = [np.bincount(each.arm.astype(int), minlength=2) for each in (now, before) if each]
    cohorts = {"The data have": counts[0]}
    if before:
        cohorts["Since the previous look, the data have gained"] = (counts[0] - counts[1]).clip(0)
    for which, (control, treated) in cohorts.items():
        share, size = treated_share(design), control + treated
        tail = min(special.bdtr(treated, size, share), special.bdtr(control, size, 1 - share))
        one_arm = size >= _FEWEST and not control * treated and tail < 0.01
        if size and (2 * tail < _RARE or one_arm):
            yield Doubt(
                f"{which} {treated:,} treated and {control:,} control patients, which an "
                f"allocation of {design.allocation:g}:1 would hardly give. Check the arms, and who "
                "is missing."
            )


def assumed_values(source: Source, names: tuple[str, ...]) -> dict[str, np.ndarray]:
    """An even sample of each of the population's biomarkers."""
    if not isinstance(source, Copula):
        return dict(zip(names, np.asarray(source.ordered), strict=False))
    values = np.array([np.interp(_GRID, SCORES, each) for each in source.quantiles])
    return dict(zip(names, np.where(source.binary[:, None], values > 0, values), strict=True))


def study_cautions(
    data: Data, model: Model, assumed: dict[str, np.ndarray], weights: np.ndarray
) -> Iterator[str]:
    """The `weights` undo any enrichment."""
    x = data.coding.as_recorded(data.enrolled)
    for name, values in zip(model.biomarkers, x.T, strict=True):
        if name in assumed and name not in model.factors:
            known = ~np.isnan(values)
            found = values[known], weights[known], assumed[name], name in model.binary_biomarkers
            if gap := _gap(*found):
                text = f"{name!r} {gap[0]}, but the study assumed {gap[1]}."
                yield Doubt(f"{text} {_remedy(name, model)}")


def level_cautions(data: Data, model: Model, planned: dict[str, tuple[str, ...]]) -> Iterator[str]:
    """A factor that is only adjusted for, such as the site, may have any levels."""
    for name in [name for name in model.factors if name in model.predictive_biomarkers]:
        known = set(map(meaning, planned[name]))
        if new := [level for level in data.coding.factors[name] if meaning(level) not in known]:
            yield Doubt(
                f"The study has no level {', '.join(map(repr, new[:10]))} of {name!r}. Check the "
                "spelling."
            )


def cohort_cautions(now: Data, before: Data, model: Model, criterion: Criterion) -> Iterator[str]:
    """New values must be like those of the earlier patients, or of those who met the criterion."""
    current, earlier = (each.coding.as_recorded(each.enrolled) for each in (now, before))
    new = current[~_numbered(current).isin(_numbered(earlier))]
    corrected = len(new) > len(current) - len(earlier) / 2  # so these are not just new patients
    like = earlier if corrected else earlier[admitted(criterion, before.enrolled)]
    whose = "it" if len(like) == len(earlier) else "those who met its criterion"
    for j, name in enumerate(model.biomarkers):
        values, others, everyone = (x[~np.isnan(x[:, j]), j] for x in (new, like, earlier))
        if name in model.factors or len(others) < 3 * _FEWEST:
            continue
        binary, weights = name in model.binary_biomarkers, np.ones(len(values))
        gap = _gap(values, weights, others, binary)
        if gap and _gap(values, weights, everyone, binary):
            text = (
                f"Among the new values, {name!r} {gap[0]}, but at the previous look {whose} had "
                f"{gap[1]}. {_remedy(name, model)} Or say who was really enrolled (--enrolled)."
            )
            # A narrower enrolment is no misreading, and only a claim from a menu rests on it.
            narrower = np.mean((values >= everyone.min()) & (values <= everyone.max())) > 0.9
            narrower &= np.mean((everyone >= values.min()) & (everyone <= values.max())) > 0.15
            yield text if narrower and criterion.menu is None else Doubt(text)


def _numbered(x: np.ndarray) -> pd.MultiIndex:
    """Rows, with a count that tells equal ones apart."""
    rows = pd.Series([row.tobytes() for row in x.astype(np.float32) + 0])
    return pd.MultiIndex.from_arrays([rows, rows.groupby(rows).cumcount()])


def _gap(
    values: np.ndarray, weights: np.ndarray, usual: np.ndarray, binary: bool
) -> tuple[str, str] | None:
    """Words for both, if they differ by more than chance or a rough plan would explain."""
    if not len(values) or (size := weights.sum() ** 2 / (weights @ weights)) < _FEWEST:
        return None
    if binary:
        share, planned = np.average(values, weights=weights), usual.mean()
        far = abs(share - planned) > max(0.3, 2 * (1 / size + 1 / len(usual)) ** 0.5)
        return (f"has its second level in {share:.0%}", f"{planned:.0%}") if far else None
    levels = np.array([0.05, 0.5, 0.95])
    ours = np.quantile(values, levels, weights=weights, method="inverted_cdf")
    theirs, (low, high) = np.quantile(usual, levels), np.quantile(usual, [0.1, 0.9])
    beyond = max(np.average(side, weights=weights) for side in (values < low, values > high))
    quartiles = np.quantile(values, [0.25, 0.75], weights=weights, method="inverted_cdf")
    spreads = np.array(
        [np.ptp(q) for q in (quartiles, np.quantile(usual, [0.25, 0.75]), ours, theirs)]
    )
    ratios = spreads[::2] / spreads[1::2] if spreads.all() else np.ones(2)
    untied = max(np.mean(each == np.median(each)) for each in (values, usual)) < 0.1
    stretched = size >= 5 * _FEWEST and untied and max(ratios.min(), 1 / ratios.max()) > _SPREAD
    if beyond <= max(0.5, 0.1 + 1.8 / size**0.5) and not stretched:
        return None
    text = "a median of {1:.3g} (90% from {0:.3g} to {2:.3g})".format
    return f"has {text(*ours)}", text(*theirs)


def _remedy(name: str, model: Model) -> str:
    return f"Check its {'coding' if name in model.binary_biomarkers else 'unit'}."

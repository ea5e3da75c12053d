"""How much each patient of a population varies in a comparison of the arms."""

import numpy as np

from fkjax.families.family import Family
from fkjax.study.truth import Known
from fkjax.trial.design import Design

_BINS = np.linspace(0, 1, 13)[1:-1]  # in which, beside its trend, a model learns a biomarker's part


def unexplained(known: Known, x: np.ndarray, pilot: np.ndarray) -> np.ndarray:
    """The variance of the noise, and the square of what a model of `x` misses of the baseline."""
    level = known.baseline + pilot.sum(axis=1)
    steps = [each[:, None] > np.unique(np.quantile(each, _BINS)) for each in x.T]
    columns = np.column_stack([np.ones(len(level)), x, *steps])
    missed = level - columns @ np.linalg.lstsq(columns, level)[0]
    return np.asarray(missed**2 + np.mean(known.sd**2, axis=0))


def score_variances(
    family: Family, design: Design, known: Known, x: np.ndarray, pilot: np.ndarray
) -> np.ndarray:
    """Of each patient's part in the subgroups test, with a mean of about 1."""
    share = design.looks[-1] / (design.patients or design.looks[-1])
    found = family.contrast.variance(known.baseline, known.effect, unexplained(known, x, pilot))
    found = found * family.clock.chance_to_count(known.baseline + known.effect / 2, pilot, share)
    return np.asarray(found / (found.mean() or 1) + 1e-9)  # so that every subgroup has a boundary

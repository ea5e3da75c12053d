"""What today's data change in what the previous look saw, and how much of that is credible."""

from typing import Any, NamedTuple

import jax
import numpy as np

from fkjax.data.flow import by_arm
from fkjax.data.record import Data
from fkjax.errors import InputError
from fkjax.monitoring.match import ARM, BIOMARKERS, both_named, match, rows_of
from fkjax.trial.efficacy.base import EfficacyTest

WITHDRAWN, RETURNED, OTHER_ARM = "withdrawn or missing", "back in the data", "arm corrected"
_OUTCOME, _BIOMARKER = "outcome corrected", "biomarker corrected"
_LATE, _REVOKED = "event reported late", "event taken back"

FEW = 2  # patients, whose absence or correction is never a reason to refuse
ROUTINE = 0.15  # the share of the earlier patients who may change without a reason
_NAMELESS, _OTHER_ARM, _MOST = 0.02, 1 / 3, 0.5  # the largest shares that may be lost or differ
_ROUNDING, _PRECISION = 0.01, 1e-5  # in SDs: what is no correction, and what is no difference


class Changes(NamedTuple):
    """The arrays have a value for each patient of the previous look."""

    partner: np.ndarray  # their place now, or -1
    kinds: dict[str, np.ndarray]
    touched: np.ndarray  # whether anything differs, if only in its rounding
    counts: dict[str, list[int]]  # of the treated and the controls, for each kind that occurs

    @property
    def changed(self) -> int:
        return int(np.any(list(self.kinds.values()), axis=0).sum())


def changes_of(before: Data, now: Data) -> Changes:
    partner = match(before, now)
    kinds, slight = (_differences(before, now, partner, each) for each in (_ROUNDING, _PRECISION))
    counts = {name: by_arm(before.arm[who])[:2] for name, who in kinds.items() if who.any()}
    return Changes(partner, kinds, np.any(list(slight.values()), axis=0), counts)


def _differences(before: Data, now: Data, partner: np.ndarray, slack: float) -> dict[str, Any]:
    clock = now.coding.family.clock
    seen = clock.as_at(now.patients.take(partner), before.follow_up, before.complete)
    old, new, complete = rows_of(before), rows_of(now)[partner], clock.complete(seen)

    def differ(old: Any, new: Any) -> Any:
        spread = np.std(np.where(np.isfinite(old), old, 0), axis=0)
        return ~np.isclose(old, new, rtol=1e-6, atol=slack * spread)

    then, since = before.patients.observed, seen.observed
    corrected = jax.tree.leaves(jax.tree.map(differ, then.outcome, since.outcome))
    visits = np.zeros(len(partner), bool)
    if before.seen is not None and seen.visits is not None:
        if before.coding.earlier == now.coding.earlier:
            pairs = zip(before.seen[:2], seen.visits[:2], strict=True)
            visits = np.any(
                [differ(a[:, :-1] * 1.0, b[:, :-1] * 1.0) for a, b in pairs], axis=(0, 2)
            )
        elif slack == _PRECISION:  # other visits correct nothing, but the stages rest on them
            visits = before.missing
    moved = _moved(before.stratum, now.stratum[partner]) & same_strata(before, now)
    found = {
        OTHER_ARM: old[:, ARM] != new[:, ARM],
        _OUTCOME: np.any(corrected, axis=0)
        & (complete == before.complete)
        & then.used
        & since.used,
        "outcome reported late": since.used & ~then.used,
        "outcome taken back": then.used & ~since.used,
        "earlier visit corrected": visits,
        _LATE: complete & ~before.complete,
        _REVOKED: ~complete & before.complete,
        _BIOMARKER: differ(old[:, BIOMARKERS:], new[:, BIOMARKERS:]).any(axis=1),
        "stratum corrected": moved,
    }
    return {WITHDRAWN: partner < 0} | {name: who & (partner >= 0) for name, who in found.items()}


def _moved(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Who has left the rest of their stratum. A new label for all of them is no change."""
    commonest = np.array([np.bincount(new[old == each]).argmax() for each in range(old.max() + 1)])
    return np.asarray(new != commonest[old])


def untraceable(before: Data, now: Data, changes: Changes) -> bool:
    """Whether too many are missing to have withdrawn. Without identifiers, they may look new."""
    most = (_MOST if both_named(before, now) else _NAMELESS) * len(before.x)
    return bool(changes.kinds[WITHDRAWN].sum() > max(FEW, most))


def same_strata(before: Data, now: Data) -> bool:
    old, new = (sorted(map(str.casefold, each.coding.strata)) for each in (before, now))
    return old == new


def require_same_trial(before: Data, now: Data, changes: Changes, test: EfficacyTest) -> None:
    kinds, total = changes.kinds, len(before.x)
    lost, whose = kinds[WITHDRAWN].sum(), f"of the {total:,} patients of the previous look"
    if lost > _MOST * total and len(now.enrolled) < len(before.enrolled):
        raise InputError(
            f"the data have {len(now.enrolled):,} patients, fewer than the "
            f"{len(before.enrolled):,} of the previous look. Give all the patients so far, not "
            "just the new ones."
        )
    if untraceable(before, now, changes):
        test.refuse(
            f"{lost:,} {whose} cannot be found, so the test cannot tell whose "
            "outcomes are new. Give all the patients so far, with their outcomes, and the same "
            "units and digits as before, or name their identifier at every look (id= / --id)."
        )
    for name, differs, most in [
        ("arm", kinds[OTHER_ARM], _OTHER_ARM * total),
        ("biomarker", kinds[_BIOMARKER], _MOST * total),
        (
            "outcome",
            kinds[_REVOKED] | kinds[_OUTCOME] & before.complete,
            _MOST * before.complete.sum(),
        ),
    ]:
        if differs.sum() > max(FEW, most):
            test.refuse(
                f"{differs.sum():,} {whose} have another {name} now, which looks like another "
                "unit, coding or trial. Give the column as that look had it, or run the looks "
                "again from the first, each with its export mended."
            )


def counts_text(counts: dict[str, list[int]]) -> str:
    return "; ".join(f"{name}: {t:,} treated, {c:,} control" for name, (t, c) in counts.items())

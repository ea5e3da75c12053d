"""A trial's history, for people to read."""

from collections.abc import Iterator
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any

import numpy as np
import pandas as pd

from fkjax.monitoring.history import EXTRA, OVERRUN, PLANNED, Entry, held
from fkjax.monitoring.look import Look
from fkjax.posterior.summary import p_text
from fkjax.trial.efficacy.base import Tested

_DECIDED = {"no-efficacy": "no efficacy", "": "not recorded"}


def as_now(look: Look) -> list[dict[str, Any] | None]:
    """For each entry that closed a stage: its p-value and z by today's data."""
    test, stages, found = look.test, iter(look.onward.tested[1:]), list[Any]()
    for entry in look.history:
        figures = {}
        if entry.kind == PLANNED:
            tested = next(stages, Tested())
            figures = test.figures(entry.look - 1, tested, test.place_of(entry.subgroup))
        found.append({name: figures.get(name) for name in ("p_value", "z")} if figures else None)
    return found


def history_table(look: Look) -> pd.DataFrame:
    """Columns that would be blank are left out."""
    coding, rows = look.fit.data.coding, []
    for entry, now in zip(look.history, as_now(look), strict=True):
        moved = now if now and not np.isclose(now["z"], entry.z or 0, rtol=0, atol=5e-4) else {}
        tested = entry.z is not None
        rows.append(
            {
                "analysis": "Extra look" if entry.kind == EXTRA else entry.name,
                coding.wording.unit: figure_text(entry.size, ","),
                "subgroup": coding.who(entry.subgroup, bare=True)
                if tested and entry.subgroup
                else "",
                "P(efficacy)": figure_text(entry.prob_efficacy, ".4f")
                * (look.test.statistic == "prob_efficacy" and entry.kind != EXTRA),
                "stage p-value": p_text(entry.p_value, 3) if entry.p_value else "",
                "p-value now": p_text(moved["p_value"], 3) if moved.get("p_value") else "",
                "combined z": figure_text(entry.z),
                "z now": figure_text(moved.get("z")),
                "boundary": (figure_text(entry.boundary) or "none") * tested,
                "interval": interval_text(look, entry.interval),
                "decision": _DECIDED.get(entry.action, entry.action),
            }
        )
    table = pd.DataFrame(rows)
    return table.loc[:, (table != "").any()]


def changes_so_far(look: Look) -> dict[str, np.ndarray]:
    """The treated and the controls, over all the analyses."""
    found: dict[str, np.ndarray] = {}
    for kind, counts in (pair for entry in look.history for pair in entry.changes.items()):
        found[kind] = found.get(kind, 0) + np.array(counts)
    return found


def figure_text(value: Any, style: str = ".3f") -> str:
    return "" if value is None else format(value, style)


def interval_meaning(look: Look) -> str:
    scale = look.fit.data.coding.wording.claim_scale
    return (
        f"Each interval is a repeated {100 * (1 - 2 * look.design.type1):g}% confidence interval "
        f"for the {scale}: in large samples they hold for all looks and subgroups at once. Each "
        f"end is a one-sided {100 * (1 - look.design.type1):g}% bound."
    )


def interval_text(look: Look, benefit: list[Any] | None) -> str:
    """As an effect. Its ends are rounded outward, so that each stays a bound."""
    if benefit is None:
        return ""
    coding, ends = look.fit.data.coding, (-np.inf, np.inf)
    limits: Any = [end if x is None else x for x, end in zip(benefit, ends, strict=True)]
    limits = np.sort(coding.wording.turned(coding.sign) * np.array(limits))
    known = np.isfinite(limits)
    figures = np.exp(limits) if coding.wording.claim_ratio else limits
    texts = [
        f"{Context(3, rounding).create_decimal(f'{x:.12g}'):f}"
        for x, rounding in zip(figures, (ROUND_FLOOR, ROUND_CEILING), strict=True)
    ]
    if known.all():
        return " to ".join(texts)
    return f"above {texts[0]}" if known[0] else f"below {texts[1]}"


def hindsight(look: Look) -> Iterator[str]:
    """Where the newest data would have decided otherwise, and after a stop in any case."""
    entry, closed = look.entry, held(look.history[:-1])
    stop = next((each for each in closed if each.action == "efficacy"), None)
    if (entry.kind == OVERRUN and not look.extra) or (stop and entry.kind == PLANNED):
        yield _updated(look, stop or closed[-1])
    for earlier, now in zip(look.history[:-1], as_now(look), strict=False):
        if (
            now
            and earlier.action != "efficacy"
            and (earlier.z or 0) < (earlier.boundary or np.inf) <= now["z"]
        ):
            yield (
                f"By today's data, look {earlier.look} has z = {now['z']:.3f}, past its boundary. "
                "A boundary is not crossed in hindsight."
            )


def _updated(look: Look, stop: Entry) -> str:
    entry, test, words = look.entry, look.test, look.words
    limit = test.limits(test.place_of(entry.subgroup))[entry.look - 1]
    was, now = (getattr(each, test.statistic) for each in (stop, entry))
    if now is None or was is None:
        return f"The decision of look {stop.look} stands."
    side = "below" if now < limit else "at or above"
    return (
        f"The decision of look {stop.look} stands. With the newest data, {words.statistic} is "
        f"{now:.3f} (it was {was:.3f}), which is {side} the {words.limit} of {limit:.3f}."
    ).replace("of inf", "(there is none)")

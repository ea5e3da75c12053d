"""A trial's statistic against its boundaries, look by look."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fkjax.monitoring.history import OVERRUN, held
from fkjax.monitoring.look import Look
from fkjax.plots.style import BLUE, GREEN, ORANGE, RED, legend, literal, panels


def course(look: Look) -> Figure:
    """Under a menu, it follows the subgroup that this look speaks of."""
    test, sizes, closed = look.test, np.array(look.state.sizes), held(look.history)
    at = [sizes[entry.look - 1] for entry in closed]
    subgroup, title = 0, look.words.statistic_title
    if claim := look.fit.claim:
        subgroup = test.place_of(claim.subgroup)
        title += f", for {claim.who(look.fit.data.coding)}"

    def decided(entries: Any) -> np.ndarray:
        name = look.entry.subgroup
        return np.array(
            [getattr(e, test.statistic) if e.subgroup == name else None for e in entries], float
        )

    figure, (ax,) = panels(1, size=(6.4, 2.4))
    limits = np.nan_to_num(test.limits(subgroup), posinf=np.nan)
    lines = {"Efficacy boundary": ax.plot(sizes, limits, "_--", color=RED, ms=14, mew=2)[0]}
    stages, then = zip(closed, look.onward.tested[1:], strict=False), decided(closed)
    now = [test.figures(entry.look - 1, tested, subgroup).get("z") for entry, tested in stages]
    if None not in now and not any(entry.changes for entry in look.history):
        then = np.where(np.isnan(then), np.array(now), then)  # a look may have recorded another's
    if np.isfinite(then).any():
        lines["As decided"] = ax.plot(at, then, "o-", color=BLUE)[0]
    if None not in now and not np.allclose(np.array(now), then, atol=5e-4):
        lines["By today's data"] = ax.plot(at, np.array(now), "s:", color=ORANGE, mfc="none", ms=9)[
            0
        ]
    if look.entry.kind == OVERRUN and not look.extra:
        lines["With the overrun"] = ax.plot(at[-1:], decided([look.entry]), "D", color=GREEN)[0]
    labels = [
        f"Look {k + 1}{' (skipped)' * (k in test.skipped)}\n{n:,}" for k, n in enumerate(sizes)
    ]
    ax.set_xticks(sizes, labels if len(sizes) <= 8 else map(str, sizes))
    ax.set(xlabel=f"Planned {look.fit.data.coding.wording.unit}", xlim=(0, 1.1 * sizes[-1]))
    ax.set_ylim(min(0, ax.get_ylim()[0]), None)
    ax.set_title(literal(title), fontsize=10)
    legend(figure, lines)
    return figure

"""How a claim's bound would fall, had the missing treated patients done worse than expected."""

import numpy as np
from matplotlib.figure import Figure

from fkjax.analyses.posterior import Posterior, fit_of
from fkjax.errors import InputError
from fkjax.plots.style import BLUE, GREY, RED, legend, literal, panels
from fkjax.wording.naming import titled


def tipping(posterior: Posterior) -> Figure:
    """The claim's bound against a shift in its missing treated patients, with the tipping point."""
    claim, coding = fit_of(posterior).claim, fit_of(posterior).data.coding
    if not (claim and claim.tipping):
        raise InputError("only a claim with missing treated patients has a tipping point.")
    unit, scale = coding.wording.measure, coding.wording.points
    figure, (ax,) = panels(1, size=(6.4, 2.6))
    (line,) = ax.plot(*scale * np.transpose(claim.tipping), color=BLUE, lw=2)
    entries = {f"One-sided {100 * (1 - claim.level):g}% bound": line}
    entries["What it must pass"] = ax.axhline(scale * claim.margin, color=GREY, ls="--", lw=1)
    point = [scale * (claim.tipping_point or 0.0)], [scale * claim.margin]
    (entries[f"Tipping point: {point[0][0]:.3g}"],) = ax.plot(*point, "o", color=RED)
    worse = f"How much {'higher' if coding.sign < 0 else 'lower'} than expected {coding.changed} is"
    ax.set_xlabel(literal(titled(f"{worse}, in the missing treated", unit), 70))
    ax.set_ylabel(literal(titled(f"Least mean {coding.direction.gain}", unit), 28))
    ax.set_title(literal(f"What the claim for {claim.who(coding)} can bear", 70), fontsize=11)
    legend(figure, entries)
    return figure

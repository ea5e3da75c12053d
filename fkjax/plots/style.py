"""The look that all plots share. Colours stay apart for colour-blind readers and in print."""

import io
import re
import textwrap
import warnings
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

BLUE, ORANGE, GREEN, RED, GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#666666"
SERIES = (BLUE, ORANGE, GREEN, RED, "#CC79A7", "#56B4E9", "#000000", "#999999")
MARKERS = "osD^vP*X"
_NO_LETTER = "Glyph .* missing"


class Plot(Figure):
    """A figure that shows itself in a notebook, and that pyplot does not keep alive."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()


def save(figure: Figure, to: Any, **options: Any) -> bool:
    """Whether the font had all of its letters. The usual one has no Chinese or Japanese."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", _NO_LETTER)
        figure.savefig(to, **options)
    return not any(re.match(_NO_LETTER, str(each.message)) for each in caught)


def panels(
    count: int, columns: int = 3, size: tuple[float, float] = (3.4, 2.7), **shared: Any
) -> tuple[Plot, list[Axes]]:
    rows = -(-count // columns)
    columns = -(-count // rows)
    figure = Plot(figsize=(max(6.4, size[0] * columns), size[1] * rows + 0.7), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).ravel())
    for spare in axes[count:]:
        spare.remove()
    for ax in axes[:count]:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=9, labelbottom=True)
    return figure, axes[:count]


def legend(figure: Figure, entries: dict[str, Any]) -> None:
    labels = [literal(label) for label in entries]
    inches = 0.65 + 0.068 * np.array([len(label) for label in labels])
    fitting = max(int(figure.get_figwidth() / inches.max()), 1)
    columns = len(labels) if inches.sum() < figure.get_figwidth() else fitting
    place: Any = {"loc": "outside lower center", "ncols": columns}
    figure.legend(entries.values(), labels, frameon=False, fontsize=9, **place)


def literal(text: Any, width: int = 90) -> str:
    """A user's words, wrapped, and safe from being read as mathematics."""
    return textwrap.fill(str(text), width).replace("$", r"\$")


def shorten(text: str, width: int) -> str:
    return text if len(text) <= width else text[: width - 1].rstrip() + "…"


def level_ticks(ax: Axes, places: Any, labels: Any) -> None:
    """Turned on end where they would not fit side by side."""
    crowded = len(labels) * max(map(len, labels)) > 30
    style: Any = {"rotation": 90, "fontsize": min(9, max(4, 300 / len(labels)))} if crowded else {}
    ax.set_xticks(places, [literal(label, 24) for label in labels], **style)


def ratio_axis(ax: Axes, which: str = "y") -> None:
    """A log scale, with plain numbers at steps that suit its range. Call it after drawing."""
    ax.set(**{f"{which}scale": "log"})
    axis = getattr(ax, f"{which}axis")
    decades = np.ptp(np.log10(axis.get_view_interval()))
    steps: Any = (
        (1, 1.2, 1.5, 2, 3, 4, 5, 6, 7, 8, 9)
        if decades < 0.8
        else (1, 2, 5)
        if decades < 3
        else (1,)
    )
    steps = (1, 1.5, 2, 3, 5, 7) if which == "x" and 0.4 < decades < 0.8 else steps
    axis.set_major_locator(LogLocator(subs=steps, numticks=12))
    axis.set_major_formatter(lambda value, _: f"{value:g}")
    ax.minorticks_off()

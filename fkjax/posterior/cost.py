"""Telling the user beforehand that a fit will be dear. The figures are rough, and for one core."""

from fkjax.data.record import Data
from fkjax.errors import warn
from fkjax.model.spec import Model, layout_of

_LONG, _LARGE = 30, 1e9  # seconds, and bytes
_MANY = 100  # coefficients


def warn_if_dear(model: Model, data: Data, sweeps: int, kept: int) -> None:
    """The sweeps and the draws that are kept are those of all chains."""
    columns, weighed = layout_of(model).columns, not data.coding.analyst(model).likelihood.quadratic
    seconds = sweeps * (30 + 0.045 * columns**2 + weighed * 0.03 * len(data.x)) * 1e-6
    size = kept * (2500 + 40 * columns)
    if seconds < _LONG and size < _LARGE:
        return
    advice = "Ask for fewer draws"
    if columns > _MANY:
        levels = [f"{name!r} has {len(x)} levels" for name, x in data.coding.factors.items()]
        advice = f"Simplify the model ({'; '.join([f'it has {columns} coefficients', *levels])})"
    warn(
        f"Sampling {kept:,} draws will take about {seconds / 60:.1f} minutes and "
        f"{0.5 + size / 1e9:.1f} GB, or longer if the chains mix slowly. {advice}."
    )

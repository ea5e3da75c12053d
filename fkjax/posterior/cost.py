"""Telling the user beforehand that a fit will be dear. The figures are rough, and for one core."""

from fkjax.data.record import Data
from fkjax.errors import warn
from fkjax.kernels.corrected import thorough_rounds
from fkjax.model.layout import Layout
from fkjax.model.spec import Model, layout_of

_LONG, _LARGE = 30, 1e9  # seconds, and bytes
_MANY = 100  # coefficients
FIRST_ROOM = 16  # for pieces that are present at once


def room_for(layout: Layout, pieces: int) -> int:
    """Gathering that many pays only if it leaves out a good part of the model."""
    return pieces if len(layout.piece_term) > 1.5 * pieces else 0


def first_room(model: Model) -> int:
    return room_for(layout_of(model), FIRST_ROOM * (model.method == "fk-bma"))


def warn_if_dear(model: Model, data: Data, sweeps: int, kept: int, exactly: bool = False) -> None:
    """The sweeps and the draws that are kept are those of all chains, `exactly` by accept steps."""
    layout, weighed = layout_of(model), not data.coding.analyst(model).likelihood.quadratic
    columns = factorised = layout.columns
    if room := first_room(model):
        factorised = min(columns, layout.width * (room + layout.is_factor[layout.piece_term].sum()))
    each = 30 + 0.045 * factorised**2 + 0.0008 * columns**2 + weighed * 0.03 * len(data.x)
    if exactly:
        each = thorough_rounds(layout) * (each + 0.003 * columns * len(data.x))
    seconds = (sweeps * each + 20 * columns**2) * 1e-6  # the last is for the set-up and the tests
    size = kept * (2500 + 40 * columns)
    if seconds < _LONG and size < _LARGE:
        return
    advice = "Ask for fewer draws"
    if columns > _MANY:
        levels = [f"{name!r} has {len(x)} levels" for name, x in data.coding.factors.items()]
        advice = f"Simplify the model ({'; '.join([f'it has {columns} coefficients', *levels])})"
    warn(
        f"Sampling {kept:,} draws{' by accept steps' * exactly} will take about "
        f"{seconds / 60:.1f} minutes and {0.5 + size / 1e9:.1f} GB, or longer if the chains mix "
        f"slowly. {advice}."
    )

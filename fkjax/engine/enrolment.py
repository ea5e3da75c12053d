"""One simulated trial's patients: screening, randomisation and outcomes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from fkjax.clocks.calendar import Calendar
from fkjax.kernels import variates
from fkjax.study.population import Source
from fkjax.trial.enrichment import Criterion, admits

_CANDIDATES = 128  # screened at once
_MOST_SCREENED = 2000  # for each place in the trial, before the search is given up


class Roster(NamedTuple):
    """The patients in order of entry. Rows from `enrolled` on are not in the trial."""

    x: Float[Array, "*trials capacity biomarkers"]
    entry: Float[Array, "*trials capacity"]
    enrolled: Int[Array, "*trials"]
    screened: Int[Array, "*trials"]
    time: Float[Array, "*trials"]  # of the latest look; infinite if it cannot be reached


class Intake(NamedTuple):
    """The traced settings for enrolling up to one look."""

    observed: ArrayLike  # the look falls when this many outcomes are due
    most: ArrayLike
    until: ArrayLike = np.inf  # the look falls at this time, if not sooner


class Lots(NamedTuple):
    """What chance holds for each place in the trial, whoever fills it."""

    arm: Float[Array, "*trials capacity"]
    noise: Float[Array, "*trials capacity"]
    dropout_draw: Float[
        Array, "*trials capacity"
    ]  # uniform; the lower it is, the sooner they leave


def enrol(
    key: Array,
    roster: Roster,
    criterion: Criterion,
    intake: Intake,
    calendar: Calendar,
    source: Source,
    columns: Array,
) -> Roster:
    """Screen a Poisson stream of candidates until the next look falls or enrolment must end.

    `columns` picks the model's biomarkers from the population's.
    """
    capacity, biomarkers = roster.x.shape

    def look_time(entry: Array, filled: Array) -> Array:
        due = entry[intake.observed - 1] + calendar.delay  # type: ignore[operator]
        return jnp.minimum(jnp.where(filled >= intake.observed, due, jnp.inf), intake.until)

    def is_open(carry: tuple[Array, Roster]) -> Array:
        block, (_, entry, filled, screened, clock) = carry
        hopeful = block * _CANDIDATES < _MOST_SCREENED * intake.most  # type: ignore[operator]
        hopeful &= (clock < calendar.closes) & (screened < calendar.max_screened)
        return (filled < intake.most) & (clock < look_time(entry, filled)) & hopeful

    def screen(carry: tuple[Array, Roster]) -> tuple[Array, Roster]:
        block, (x, entry, filled, screened, clock) = carry
        shapes = [(_CANDIDATES, biomarkers), (_CANDIDATES,)]
        words = variates.random_words(jax.random.fold_in(key, block), 1, shapes)[0]
        scores, gaps = variates.deal(words, shapes)
        candidates = source.draw(variates.normal(scores))
        waits = jnp.cumsum(-jnp.log(variates.uniform(gaps))) / calendar.rate
        arrival = calendar.ramped(calendar.at_full_rate(clock) + waits)
        admitted = admits(criterion, candidates[:, columns])
        ahead = filled + jnp.cumsum(admitted) - admitted
        place = jnp.where(admitted, ahead, capacity)
        entry = entry.at[place].set(arrival, mode="drop")
        met = (ahead < intake.most) & (arrival <= look_time(entry, filled + jnp.sum(admitted)))
        met &= (arrival <= calendar.closes) & (
            screened + np.arange(_CANDIDATES) < calendar.max_screened
        )
        x = x.at[place].set(candidates, mode="drop")
        filled, screened = filled + jnp.sum(met & admitted), screened + jnp.sum(met)
        return block + 1, Roster(x, entry, filled, screened, arrival[-1])

    _, roster = lax.while_loop(is_open, screen, (jnp.zeros((), int), roster))
    return roster._replace(time=look_time(roster.entry, roster.enrolled))


def draw_lots(key: Array, capacity: int, block_size: int | None, treated_share: ArrayLike) -> Lots:
    """Each place has its own stream, so the trial's planned size changes nothing before it."""
    size = capacity + -capacity % (block_size or 1)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, np.arange(size))
    words = jax.vmap(lambda key: variates.random_words(key, 1, [(3,)])[0])(keys)
    lot = variates.uniform(words[:, 0])
    if block_size:
        rank = jnp.argsort(jnp.argsort(lot.reshape(-1, block_size)))
        lot = (rank.ravel() + 0.5) / block_size
    arm = (lot < treated_share).astype(float)
    lots = Lots(arm, variates.normal(words[:, 1]), variates.uniform(words[:, 2]))
    return jax.tree.map(lambda a: a[:capacity], lots)


def stratified_arms(
    key: Array, by: Float[Array, "capacity columns"], block_size: int, treated_share: ArrayLike
) -> tuple[Float[Array, " capacity"], Int[Array, " capacity"]]:
    """Arms by permuted blocks within strata, and the strata. No arm depends on later patients."""
    places, order = np.arange(len(by)), jnp.lexsort(by.T)
    opens = jnp.append(True, jnp.any(jnp.diff(by[order], axis=0) != 0, axis=1))
    start = lax.cummax(jnp.where(opens, places, 0))

    def arm(stratum: Array, rank: Any) -> Array:
        block = jax.random.fold_in(jax.random.fold_in(key, stratum), rank // block_size)
        lots = jax.random.uniform(block, (block_size,))
        return (jnp.sum(lots < lots[rank % block_size]) + 0.5) / block_size < treated_share

    back = jnp.argsort(order)
    return jax.vmap(arm)(order[start], places - start)[back].astype(float), order[start][back]

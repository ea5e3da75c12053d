"""Cox's partial likelihood, with Efron's rule for ties and a risk set for each stratum.

Patients stand by stratum, with the longest times first and the censored first among ties. Each risk
set is then a run of rows, and its sum is a difference of running totals.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from fkjax.likelihoods.base import Likelihood
from fkjax.likelihoods.surrogate import total_less_logs
from fkjax.model.basis import Basis
from fkjax.model.layout import Layout
from fkjax.model.ordering import order_of
from fkjax.model.patients import Patients, Times
from fkjax.model.spec import Model
from fkjax.runtime.compiler import once


class Partial(NamedTuple):
    """Places count rows of the running totals, which start with a zero."""

    order: Int[Array, " n"]
    key: Float[Array, " n"]  # ascending, from the stratum and the time
    span: Float[Array, ""]  # of one stratum's keys
    used: Bool[Array, " n"]
    event: Bool[Array, " n"]
    start: Any  # of the stratum; None if there is just one
    tied: Int[Array, " n"]  # where the events at this time start
    end: Int[Array, " n"]  # of those events, and of the risk set
    gone: Float[Array, " n"]  # the share of them that Efron's rule has taken out

    @property
    def closes(self) -> Bool[Array, " n"]:
        """The last of the events at each time."""
        return self.event & (self.end == np.arange(len(self.end)) + 1)

    def log_density(self, predictor: Float[Array, "n *draws"]) -> Float[Array, "*draws"]:
        columns = predictor.reshape(len(predictor), -1)
        columns = jnp.where(self.used[:, None], columns, -jnp.inf)
        columns -= lax.stop_gradient(jnp.max(columns, axis=0))
        event = self.event[:, None]
        sums = jnp.where(event, self._sums(jnp.exp(columns)), 1)
        return total_less_logs(jnp.where(event, columns, 0), sums).reshape(predictor.shape[1:])

    def quadratic(self, design: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        """A normal predictor's hazard averages exp(mean + variance / 2)."""
        hazards = self._hazards(mean + variance / 2)
        sums = self._sums(jnp.vstack([design * hazards, hazards]).T)
        jumps = jnp.where(self.event[:, None], 1 / sums[:, -1:], 0)
        means = once(lambda: (sums[:, :-1] * jumps).T, design.shape)
        # Each patient is exposed to the jumps of the risk sets that they are in.
        expected = hazards * jax.vjp(self._sums, jumps)[1](jumps)[0][:, 0]
        return (design * expected) @ design.T - means @ means.T, design @ (self.event - expected)

    def expected(self, predictor: Array, stratum: Any, time: Array) -> Float[Array, " n"]:
        """Each patient's events up to a time, by Breslow's baseline. In the patients' own order."""
        hazards = self._hazards(predictor[self.order])
        jumps = jnp.where(self.event, 1 / self._sums(hazards[:, None])[:, 0], 0)
        totals, origin = jnp.append(0.0, jnp.cumsum(jumps)), _origin(stratum, self.span, len(time))
        last, first = (
            jnp.searchsorted(self.key, origin - t, side)
            for t, side in ((0, "right"), (time, "left"))
        )
        return (totals[last] - totals[first]) * jnp.zeros(len(time)).at[self.order].set(hazards)

    def _hazards(self, predictor: Array) -> Array:
        predictor = jnp.where(self.used, predictor, -jnp.inf)
        return jnp.exp(predictor - jnp.max(predictor))

    def _sums(self, values: Float[Array, "n columns"]) -> Float[Array, "n columns"]:
        """Over each event's risk set."""
        totals = running_totals(values)
        gone = self.gone[:, None].astype(values.dtype)
        sums = (1 - gone) * totals[self.end] + gone * totals[self.tied]
        return sums if self.start is None else sums - totals[self.start]


def partial_likelihood(patients: Patients) -> Partial:
    (time, event), used, n = patients.outcome, patients.used, len(patients.used)
    span = jnp.ceil(2 * jnp.max(time, where=used, initial=0) + 1)  # whole, so exact
    origin = _origin(patients.stratum, span, n)
    key, event = jnp.where(used, origin - time, jnp.inf), used & event
    order = order_of(key, event)
    key, event = key[order], event[order]
    events, end = jnp.append(0, jnp.cumsum(event)), jnp.searchsorted(key, key, "right")
    ties = events[end] - events[jnp.searchsorted(key, key, "left")]
    gone = jnp.where(event, (np.arange(n) - (end - ties)) / jnp.maximum(ties, 1), 0)
    start = None
    if patients.stratum is not None:
        start = jnp.searchsorted(key, origin[order] - span, "right")
    return Partial(order, key, span, used[order], event, start, end - ties, end, gone)


class Cox(Likelihood):
    pointwise, stratified, centred = False, True, True

    def density(self, patients: Patients) -> Partial:
        return partial_likelihood(patients)

    def origin(self, patients: Patients) -> tuple[Any, Any]:
        """The log of the events in a unit of time."""
        time = jnp.sum(patients.outcome.time, where=patients.used)
        return jnp.log((self.events(patients) + 0.5) / time), 1.0

    def prior_too_tight(self, model: Model, size: float) -> bool:
        return False

    def events(self, patients: Patients) -> Array:
        return jnp.sum(patients.outcome.event, where=patients.used, dtype=float)

    def effective_size(self, outcome: Times) -> float:
        return outcome.event.sum()

    def curvature(self, patients: Patients, predictor: Array, slopes: Array) -> Array:
        """The expected events, as if the baseline hazard were known."""
        return jnp.maximum(patients.outcome.event - slopes, 0)

    def scores(
        self, layout: Layout, basis: Basis, patients: Patients, before: Patients, shift: Any
    ) -> tuple[Array, Array]:
        """Events less expected events. Those who are still at risk had had none before."""
        predictor, (time, event) = self.blind_fit(layout, basis, patients), patients.outcome
        expected = partial(self.density(patients).expected, predictor, patients.stratum)
        earlier = expected(jnp.minimum(before.outcome.time, time))
        whole = jnp.where(patients.used, event - expected(time), 0)
        return whole, -jnp.where(before.used, earlier, 0)


def running_totals(values: Float[Array, "n *more"]) -> Float[Array, "n+1 *more"]:
    """From zero. On a CPU, adding whole rows in turn is several times faster than `cumsum`."""

    def at_once(values: Array) -> Array:
        return jnp.pad(lax.cumsum(values), [(1, 0)] + [(0, 0)] * (values.ndim - 1))

    def by_rows(values: Array) -> Array:
        last, rest = lax.scan(
            lambda total, row: (total + row, total), jnp.zeros_like(values[0]), values
        )
        return jnp.concatenate([rest, last[None]])

    if values.size == len(values):
        return at_once(values)
    return lax.platform_dependent(values, cpu=by_rows, default=at_once)


def _origin(stratum: Any, span: Array, n: int) -> Array:
    """The key of time 0 in each patient's stratum."""
    return jnp.zeros(n) if stratum is None else stratum * span

"""One stage of the randomisation test: its statistic, and random arrangements of its arms."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from fkjax.kernels import variates
from fkjax.model.basis import Basis
from fkjax.model.layout import Layout
from fkjax.model.patients import Patients
from fkjax.trial.efficacy.dictionary import dictionary_of, features
from fkjax.trial.inputs import Analyst

BLOCK = 1024  # arrangements that are drawn at once
_CHUNK = 32  # patients whose arms are drawn at once
_SHARPNESS = 3.0  # the z of the effects to which the statistic is most sensitive
_POOLING = 10  # patients' worth of shrinkage in a stratum's mean score
# Drawing ends at this many arrangements as extreme as the one observed, which leaves z a Monte
# Carlo error of 0.06. Ten would cost a point of power.
_EXCEEDANCES = 40
_CLEAR = 3.0  # a gap between the square roots of two counts that is six standard errors
_MOST_BLOCKS, _HOPELESS_BLOCKS = 2048, 16
HIGHEST_Z = 4.9  # the largest z that the simulator's arrangements can show


class Scored(NamedTuple):
    """The patients at one look. Scores know nothing of the arms, and more is better."""

    x: Float[Array, "n biomarkers"]
    arm: Float[Array, " n"]
    used: Bool[Array, " n"]
    new: Bool[Array, " n"]  # whose arms are permuted
    stratum: Int[Array, " n"]  # below n
    past: Float[Array, " n"]  # the scores of earlier stages
    fresh: Float[Array, " n"]  # and of this one


class Stage(NamedTuple):
    """Scored patients, ready to be permuted: the new patients come first, stratum by stratum."""

    layout: Layout
    arm: Float[Array, " n"]
    left: Int[Array, " n"]  # of the new patients in the stratum, from this one on; else 0
    treated: Int[Array, " n"]  # of the stratum's new patients, at the first of them; else 0
    loads: Float[Array, "features n"]  # what each adds to the features' sums if treated
    offset: Float[Array, " features"]
    scale: Float[Array, " subgroups"]

    def statistic(self, sums: Float[Array, "features arrangements"]) -> Array:
        """The log of a weighted mean of exp(3 z) over the subgroups: a soft maximum of their z."""
        _, members, log_weights = dictionary_of(self.layout)
        to_z = (members * self.scale[:, None] * _SHARPNESS).astype(sums.dtype)
        exponents = _product(to_z, sums + self.offset[:, None].astype(sums.dtype))
        return jax.nn.logsumexp(exponents + log_weights[:, None].astype(sums.dtype), axis=0)

    def exceeds(self, sums: Float[Array, "features arrangements"]) -> Bool[Array, " arrangements"]:
        """Whether each is at least as extreme as what was observed. Ties count as extreme."""
        observed = self.statistic(_product(self.loads, self.arm[:, None]))
        slack = jnp.finfo(sums.dtype).eps ** 0.5 * jnp.maximum(1, jnp.abs(observed))
        return ~(self.statistic(sums) < observed - slack)

    def draw(self, key: Array, dtype: Any) -> Float[Array, "features arrangements"]:
        """The sums of a block of random arrangements, by selection sampling."""

        def place(wanted: Array, patient: tuple[Array, ...]) -> tuple[Array, Array]:
            words, left, treated = patient
            lot = (words.astype(jnp.uint64) * left.astype(jnp.uint64)) >> 32
            chosen = lot.astype(jnp.int32) < wanted + treated
            return wanted + treated - chosen, chosen.astype(dtype)

        def add_chunk(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            left, treated, loads = (
                lax.dynamic_slice_in_dim(each, number * _CHUNK, _CHUNK, axis=-1)
                for each in (self.left, self.treated, self.loads)
            )
            words = variates.random_words(jax.random.fold_in(key, number), _CHUNK, [(BLOCK,)])
            patients = words.astype(jnp.uint32), left, treated.astype(jnp.int32)
            wanted, arms = lax.scan(place, carry[0], patients)
            return wanted, carry[1] + _product(loads.astype(dtype), arms)

        start = jnp.zeros(BLOCK, jnp.int32), jnp.zeros((len(self.loads), BLOCK), dtype)
        return lax.fori_loop(0, -(-jnp.sum(self.left > 0) // _CHUNK), add_chunk, start)[1]


def scored(
    analyst: Analyst, basis: Basis, patients: Patients, before: Patients, margin: Any
) -> Scored:
    """Against the null that everyone's benefit is the `margin`."""
    family, layout, _, sign, _ = analyst
    whole, seen = family.likelihood.scores(layout, basis, patients, before, sign * margin)
    x, arm, used, stratum = patients.x, patients.arm, patients.used, patients.stratum
    stratum = jnp.zeros(len(x), int) if stratum is None else stratum
    new = family.clock.is_new(patients, before)
    past, fresh = jnp.where(new, seen, whole), jnp.where(new, whole - seen, 0)
    return Scored(x, arm, used, new, stratum, sign * past, sign * fresh)


def stage_of(layout: Layout, patients: Scored) -> Stage:
    """The number of rows must be a multiple of 32."""
    n = len(patients.arm)
    order = jnp.argsort(jnp.where(patients.new, patients.stratum, n), stable=True)
    x, arm, used, new, stratum, past, fresh = (each[order] for each in patients)
    arm = jnp.where(used, arm, 0)

    def in_stratum(values: Array) -> Array:
        return jax.ops.segment_sum(values.astype(float), stratum, n)[stratum]

    size, treated = in_stratum(new), in_stratum(arm * new)
    # What a stratum has in common, the permutation cannot move, so it would only add noise.
    fresh -= new * in_stratum(fresh) / (size + _POOLING)
    past -= (past != 0) * in_stratum(past) / (in_stratum(past != 0) + _POOLING)
    new_share = treated / jnp.maximum(size, 1)
    share = in_stratum(arm) / jnp.maximum(in_stratum(used), 1)
    variances = share * (1 - share) * past**2 + new_share * (1 - new_share) * fresh**2
    rank = np.arange(n) - jax.ops.segment_min(np.arange(n), stratum, n)[stratum]

    inside = features(layout, x, used).astype(float)
    variance = dictionary_of(layout).sums @ (inside @ variances)
    unit = jnp.sqrt(jnp.where(jnp.sum(variances) > 0, jnp.sum(variances), 1))
    return Stage(
        layout,
        arm,
        left=jnp.where(new, size - rank, 0).astype(int),
        treated=jnp.where(new & (rank == 0), treated, 0).astype(int),
        loads=inside * fresh / unit,
        offset=inside @ ((arm - share) * past - new_share * fresh) / unit,
        scale=jnp.where(variance > 1e-6 * unit**2, unit * lax.rsqrt(variance), 0),
    )


def p_value(
    key: Array, stage: Stage, fewest: Any, most: Any, dtype: Any = float, needed: Any = 0.0
) -> tuple[Array, Array]:
    """The p-value and the arrangements drawn: `fewest` blocks, or up to `most` if few are extreme.

    This is Besag and Clifford's sequential p-value, which is valid as it stands. Ending sooner when
    it is clearly below the one `needed` adds less than a ten-thousandth of that to the level.
    """

    def add_block(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        blocks, count, _ = carry
        counts = count + jnp.cumsum(
            stage.exceeds(stage.draw(jax.random.fold_in(key, blocks), dtype))
        )
        blocks, drawn = blocks + 1, blocks * BLOCK
        ended = (blocks > fewest) & (counts[-1] >= _EXCEEDANCES)
        at_end = _EXCEEDANCES / (drawn + 1 + jnp.sum(counts < _EXCEEDANCES))
        return blocks, counts[-1], jnp.where(ended, at_end, (counts[-1] + 1) / (drawn + BLOCK + 1))

    def goes_on(carry: tuple[Array, Array, Array]) -> Array:
        blocks, count, _ = carry
        clear = jnp.sqrt(needed * blocks * BLOCK) > jnp.sqrt(count + 0.0) + _CLEAR
        return (blocks < fewest) | ((blocks < most) & (count < _EXCEEDANCES) & ~clear)

    start = jnp.zeros((), int), jnp.zeros((), int), jnp.ones(())
    blocks, _, found = lax.while_loop(goes_on, add_block, start)
    return found, blocks * BLOCK


def blocks_for(needed: Array) -> Array:
    """Enough for a simulated trial to reach its boundary. The past alone decides this."""
    wanted = jnp.minimum(jnp.ceil(_EXCEEDANCES / needed / BLOCK), _MOST_BLOCKS)
    return jnp.where(needed * _MOST_BLOCKS * BLOCK > 1, wanted, _HOPELESS_BLOCKS).astype(int)


def _product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)

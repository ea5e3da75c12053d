"""Start chains at exact draws. Each step on its own must move them and keep them exact."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fkjax.families.family import GAUSSIAN
from fkjax.kernels import gaussian, jump, knot_moves, noise, proposal
from fkjax.kernels.enumeration import tabulate
from fkjax.kernels.state import Move, MoveCounts, State
from fkjax.kernels.walk import Walk
from fkjax.model.prior import Structure
from fkjax.model.spec import Model, layout_of, prior_of
from tests import oracle
from tests.kernels import cases, chains, checks

CHAINS = 3000
LAYOUT = layout_of(Model(**cases.MIXED))

# The ranges of the uniforms by which a jump chooses a swap, a term move, and a knot move.
CHOICES = slice(2, 5)
ANY, NO_SWAP = (0, 1), (jump.SWAP_SHARE, 1)
JUMPS = {
    "knot birth and death": ([NO_SWAP, ANY, (0, 1 / 3)], {Move.KNOT_BIRTH, Move.KNOT_DEATH}),
    "knot relocation": ([NO_SWAP, ANY, (1 / 3, 1 / 2)], {Move.KNOT_RELOCATION}),
    "knot redraw": ([NO_SWAP, ANY, (1 / 2, 1)], {Move.KNOT_REDRAW}),
    "term birth and death": (
        [NO_SWAP, (0, proposal.TERM_MOVE_SHARE), ANY],
        {Move.TERM_BIRTH, Move.TERM_DEATH},
    ),
    "swap": ([(0, jump.SWAP_SHARE), ANY, ANY], {Move.TERM_SWAP}),
}


class Start:
    """A target, and exact draws from it both as the oracle and as the sampler holds them."""

    def __init__(self, name):
        settings, self.truth = cases.mixed(name)
        model = Model(**settings)
        patients = chains.patients_of(model, self.truth.trial)
        self.target = jax.jit(GAUSSIAN.likelihood.target, compiler_options=chains.QUICK)(
            LAYOUT, prior_of(model), patients
        )
        self.draws = self.truth.posterior_draws(np.random.default_rng(2), CHAINS)
        self.sd = settings["coef_variance"] ** 0.5
        coef = np.zeros((CHAINS, LAYOUT.columns))
        coef[:, chains.slots(LAYOUT, self.truth)] = self.draws.coef / self.sd
        self.state = State(Structure(*self.draws[:2]), coef, self.draws.variance)

    def discrepancies(self, state):
        structure, coef, variance = jax.device_get(state)
        draws = oracle.Draws(*structure, coef * self.sd, variance)
        draws = chains.as_draws(draws, LAYOUT, self.truth)
        return checks.discrepancies(draws, self.draws, self.truth)

    def restructured(self, state):
        included, knots = jax.device_get(state.structure)
        flips = (included != self.draws.included) | (knots != self.draws.knots).any(axis=2)
        return flips.any(axis=1).sum()


cached_start = cache(Start)


@pytest.fixture(params=["weak", "strong", "collinear"])
def start(request):
    return cached_start(request.param)


@pytest.fixture
def rng():
    return np.random.default_rng(3)


def across_chains(step):
    """The first argument is shared. Small batches stay in the processor's cache."""

    def run(shared, *each):
        return jax.lax.map(lambda own: step(shared, *own), each, batch_size=50)

    return jax.jit(run)


def factoriser(target, variance):
    gram = gaussian.pad_gram(target.statistics.gram, LAYOUT.width)
    return lambda s: gaussian.factorise(gram, variance, jump.bands_of(LAYOUT, target, s))


def jump_then_draw(target, u, z, state):
    factorise = factoriser(target, state.variance)

    def one(carry, u):
        return jump.jump(u, *carry, LAYOUT, target.structure_prior, factorise), None

    first = jump.Collapsed(state.structure, factorise(state.structure)), MoveCounts.zero()
    ((structure, factor), counts), _ = jax.lax.scan(one, first, u)
    return State(structure, gaussian.draw(factor, z)[0], state.variance), counts


@across_chains
def update_terms(terms, u, z, state):
    return terms.update(u, z, state, MoveCounts.zero())[0]


@across_chains
def bands_of(target, structure):
    return jump.bands_of(LAYOUT, target, structure)


@across_chains
def draw_coefficients(target, z, state):
    factor = factoriser(target, state.variance)(state.structure)
    return state._replace(coef=gaussian.draw(factor, z)[0])


@across_chains
def draw_noise(target, u, z, state):
    augmented = jax.numpy.append(state.coef, -1.0)
    misfit = augmented @ target.statistics.gram @ augmented / state.variance
    return state._replace(variance=noise.draw_variance(u, z, state.variance, target, misfit))


def jumped(start, rng, name, program=across_chains(jump_then_draw)):  # noqa: B008
    ranges, moves = JUMPS[name]
    u = rng.random((CHAINS, 10, jump.uniforms_needed(LAYOUT)))
    u[..., CHOICES] = rng.uniform(*np.transpose(ranges), u[..., CHOICES].shape)
    # `averaged` only steers the proposals. Without it, even a binary term gets no term move.
    prior = start.target.structure_prior._replace(averaged=jnp.asarray(Move.TERM_BIRTH in moves))
    z = rng.normal(size=(CHAINS, 1, LAYOUT.columns + 1))
    state, counts = program(start.target._replace(structure_prior=prior), u, z, start.state)
    assert set(np.flatnonzero(np.sum(np.asarray(counts.accepted), axis=0))) == moves
    assert start.restructured(state) > CHAINS / 100
    return state


@pytest.mark.parametrize("name", JUMPS)
def test_jump(start, rng, name):
    assert not start.discrepancies(jumped(start, rng, name))


def test_a_wrong_birth_ratio_is_caught(rng, monkeypatch):
    monkeypatch.setattr(knot_moves, "birth", chains.without_hastings_ratio(knot_moves.birth))
    start, program = cached_start("weak"), across_chains(jump_then_draw)
    assert "x knots" in start.discrepancies(jumped(start, rng, "knot birth and death", program))


@pytest.mark.parametrize("build", [jax.jit(tabulate), Walk], ids=["enumeration", "walk"])
def test_update_of_the_terms(start, rng, build):
    terms, state = build(LAYOUT, start.target), start.state
    for _ in range(3):
        u = rng.random((CHAINS, *terms.uniform_shape))
        z = rng.normal(size=(CHAINS, *LAYOUT.blocks.shape))
        state = update_terms(terms, u, z, state)
    assert start.restructured(state) > CHAINS / 4
    assert not start.discrepancies(state)


def test_tabulated_embeddings(start):
    tabulated = jax.vmap(jax.jit(tabulate)(LAYOUT, start.target).bands)(start.state.structure)
    np.testing.assert_allclose(tabulated, bands_of(start.target, start.state.structure), atol=1e-12)


def test_coefficient_draw(start, rng):
    z = rng.normal(size=(CHAINS, 1, LAYOUT.columns + 1))
    state = draw_coefficients(start.target, z, start.state)
    assert np.all(np.asarray(state.coef)[:, :2] != start.state.coef[:, :2])
    assert not start.discrepancies(state)


def test_noise(start, rng):
    state = draw_noise(start.target, rng.random(CHAINS), rng.normal(size=CHAINS), start.state)
    assert np.mean(np.asarray(state.variance) != start.state.variance) > 0.95
    assert not start.discrepancies(state)

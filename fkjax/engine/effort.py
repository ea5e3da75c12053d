"""How much sampling an analysis gets."""

import math
from dataclasses import dataclass

import jax

from fkjax.kernels.enumeration import MAX_CANDIDATES
from fkjax.kernels.sampler import Schedule, thorough_jumps
from fkjax.model.layout import Layout
from fkjax.trial.subspace import CHUNK

CHAINS = 4
DEFAULT_DRAWS = 1000
_LARGE = 100  # coefficients


@jax.tree_util.register_static
@dataclass(frozen=True)
class Effort:
    """Chains run in blocks of sweeps. The first is warm-up, unless the draws are `direct`."""

    draws: int  # each analysis is to be as precise as this many independent draws
    thorough: bool = False  # joint jumps, and accept steps for weights, where the rest falls short
    adaptive: bool = False  # a quarter of `draws` where that settles all, and twice where needed
    averaged: bool = False  # whether terms come and go, which mixes more slowly
    direct: bool = False  # whether nothing jumps, so that draws are all but independent

    @classmethod
    def of(
        cls, draws: int | None, thorough: bool = False, averaged: bool = False, fixed: bool = False
    ) -> "Effort":
        return cls(
            draws or DEFAULT_DRAWS, thorough, draws is None, averaged, fixed and not thorough
        )

    def schedule(self, layout: Layout, pairs: int | None = None) -> Schedule:
        """A pass over tabulated terms is cheap beside a factorisation, and mixes their presence."""
        passes = 3 if self.averaged or layout.columns > _LARGE else 1
        jumps = thorough_jumps(layout) if self.thorough else 0
        tabulated = layout.candidates <= MAX_CANDIDATES
        return Schedule(self.sweeps, jumps, pairs or self.pairs, passes=passes if tabulated else 1)

    @property
    def pairs(self) -> int:
        """Of coefficient draws in each sweep, mirrored about their conditional mean."""
        return 4 if self.direct and self.adaptive else 2

    @property
    def warm_up(self) -> int:
        """In blocks."""
        return int(not self.direct)

    @property
    def blocks(self) -> int:
        """The number of blocks whose draws are all kept. Later ones replace some at random."""
        return (8 if self.direct else 24) if self.adaptive else 6

    @property
    def fewest(self) -> int:
        """The blocks after which sampling may end. Their draws then repeat, up to `kept`."""
        return (1 if self.direct else 2) if self.adaptive else self.blocks

    @property
    def sweeps(self) -> int:
        """A chain's sweeps in one block: enough to keep 1.5 times the draws that may be wanted.

        Direct draws are each worth one, and need no such room.
        """
        most = self.draws * (1 + self.adaptive) * (1 if self.direct else 1.5)
        each = most / (self.blocks * CHAINS * self.pairs * 2)
        step = CHUNK // (CHAINS * self.pairs * 2) if self.adaptive else 2
        return max(8, step * math.ceil(each / step))

    @property
    def block_draws(self) -> int:
        return CHAINS * self.sweeps * self.pairs * 2

    @property
    def kept(self) -> int:
        return self.blocks * self.block_draws

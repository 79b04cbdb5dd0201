"""Sample one copy of a symmetric posterior, and spread the draws over all the copies.

The density is multiplied by a smooth weight that favours one copy of each state, and averages one
over them all. That keeps the evidence, and a random copy of a draw follows the posterior.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from pymc_restore.backends.numba.jit import plugin_address
from pymc_restore.core.arrays import Array
from pymc_restore.symmetry.compiled import ADDRESS, POINT, WORKING_SPACE, weigh, weigh_many
from pymc_restore.symmetry.families import IMPLIED, Angles, Family, Rotation

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def _scrambled(bits: Array) -> Array:
    """Apply the output function of the SplitMix64 generator."""
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))


def _normals(states: Array, n: int) -> Array:
    """Return `n` unit normals for each state, seeded by its bits alone."""
    counters = _GOLDEN * np.arange(1, max(n, states.shape[1]) + 1, dtype=np.uint64)
    bits = np.ascontiguousarray(states).view(np.uint64) + counters[: states.shape[1]]
    seeds = _scrambled(bits).sum(axis=1, keepdims=True)
    return special.ndtri(((_scrambled(seeds + counters[:n]) >> np.uint64(12)) + 0.5) / 2**52)


@dataclass(frozen=True, eq=False)
class Fold:
    """Families that share no coordinate, and then any angles, which are in no other's key."""

    families: tuple[Family, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.families)

    @property
    def order(self) -> int:
        """Number of copies that count as modes of their own."""
        return math.prod(family.order for family in self.families)

    @property
    def continuous(self) -> "Fold":
        """The rotations, whose copies of a state are all parts of one mode."""
        return Fold(tuple(x for x in self.families if isinstance(x, Rotation) and x.count > 1))

    @property
    def angles(self) -> list[int]:
        """The coordinates that are angles."""
        return [j for x in self.families if isinstance(x, Angles) for j in x.members[0]]

    @cached_property
    def _program(self) -> Array:
        parts: list[Any] = []
        for family in self.families:
            members = np.where(family.members == IMPLIED, 0, family.members)  # their key is zero
            head = family.kind, *members.shape, family.tuning.size, family.log_constant
            parts += [head, members, family.key, family.tuning]
        return np.concatenate(parts, axis=None, dtype=float)

    def table(self, size: int) -> Array:
        """Return what one thread's compiled code needs, for states of a size."""
        if not self:
            return np.empty(0)
        table = np.append(np.zeros(POINT + 3 * size + WORKING_SPACE), self._program)
        table[ADDRESS] = plugin_address(weigh, lambda: (table, table, True))
        return table

    def log_weights(self, states: Array) -> Array:
        """Return the log density of folded states, less the model's own at their copies."""
        values = np.zeros(len(states))
        if self and len(states):
            weigh_many(self.table(states.shape[1]), np.ascontiguousarray(states), values)
        return values

    def fold(self, states: Array) -> Array:
        """Return the copy of each of the model's states that has the greatest weight."""
        for family in self.families:
            states = family.fold(states)
        return states

    def unfold(self, states: Array) -> Array:
        """Return a random copy of each folded state, as one of the model's.

        The state seeds the choice, so that is the same whenever and in whatever batch it is made.
        """
        if not (self and len(states)):
            return states
        sizes = [family.count**2 for family in self.families]
        noises = np.split(_normals(states, sum(sizes)), np.cumsum(sizes)[:-1], axis=1)
        for family, noise in zip(self.families[::-1], noises[::-1]):
            states = family.unfold(states, noise.reshape(-1, family.count, family.count))
        return states


UNFOLDED = Fold()

"""A guessed symmetry, carried in the state of the process.

The process runs on pairs of a reduced state x and an element g, with density p(g x) w(x), and
returns g x. The weight w favours one copy of each state and averages one over all of them. That is
exact for any p, so a wrong guess costs only time.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.jit.decorators import plugin_address
from pymc_restore.jit.density import ADDRESS, CHOSEN, POINT, VALUE
from pymc_restore.symmetry.compiled import COPIES, IMPLIED, WORKING_SPACE, copy_many, to_copy
from pymc_restore.symmetry.families import Angles, Family, Relabelling, Rotation, Signs


@dataclass(frozen=True, eq=False)
class Symmetry:
    """Families of maps, with any angles last. An element applies the last family's map first.

    They may share coordinates, as a network's layers do, if each key keeps to `usable` ones.
    """

    families: tuple[Family, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.families)

    @property
    def order(self) -> int:
        """Number of copies that count as modes of their own."""
        return math.prod(family.order for family in self.families)

    @property
    def continuous(self) -> "Symmetry":
        """The rotations, whose copies of a state are all parts of one mode."""
        return Symmetry(tuple(x for x in self.families if isinstance(x, Rotation) and x.count > 1))

    @property
    def relabellings(self) -> "Symmetry":
        """The permutations of labels, with any signs that go with those labels."""
        moved = Symmetry(tuple(x for x in self.families if isinstance(x, Relabelling))).moved
        signed = (x for x in self.families if isinstance(x, Relabelling | Signs))
        return Symmetry(tuple(x for x in signed if np.isin(x.members, moved).any()))

    def among(self, families: Collection[Family]) -> "Symmetry":
        """Return the group of some of the families, in their order here."""
        return Symmetry(tuple(x for x in self.families if x in families))

    @property
    def angles(self) -> list[int]:
        """The coordinates that are angles."""
        return [j for x in self.families if isinstance(x, Angles) for j in x.members[0]]

    @property
    def moved(self) -> Array:
        """The coordinates that any element changes."""
        members = np.concatenate([np.empty(0, int), *(x.members.ravel() for x in self.families)])
        return members[members != IMPLIED]

    def without(self, dropped: Array) -> "Symmetry":
        """Return the group on states that lack some coordinates, given as a mask."""
        families = []
        for x in self.families:
            kept = ~(dropped[x.members] & (x.members != IMPLIED)).any(axis=0)
            if rank := min(kept.sum(), x.tuning.size):
                parts = x.members[:, kept], x.key[kept, :rank], x.tuning[:rank]
                families.append(type(x)(*parts))
        return Symmetry(tuple(families)).renumbered(np.cumsum(~dropped) - 1)

    def with_signs_of(self, whole: "Symmetry", latents: Array) -> "Symmetry":
        """Let whitened `latents` change sign with the other members, as in a `whole` group.

        A Cholesky factor commutes with signs, so the copies are then alike in their skews too.
        """

        def widened(family: Family) -> Family:
            for other in whole.families if isinstance(family, Signs) else ():
                rows = other.members[np.isin(other.members, family.members).any(axis=1)]
                if isinstance(other, Signs) and _by_rows(family, replace(other, members=rows)):
                    more = rows[:, latents[rows].all(axis=0)]
                    key = np.pad(family.key, [(0, more.shape[1]), (0, 0)])
                    return Signs(np.hstack([family.members, more]), key, family.tuning)
            return family

        return Symmetry(tuple(map(widened, self.families)))

    def renumbered(self, places: Array) -> "Symmetry":
        """Return the same group on states in which each coordinate has a new place."""
        return Symmetry(
            tuple(
                replace(x, members=np.where(x.members == IMPLIED, IMPLIED, places[x.members]))
                for x in self.families
            )
        )

    def usable(self, index: int, size: int) -> Array:
        """Say which coordinates one family's key may read, if the weights are to average one.

        No later family may change its weight. Signs are weighed alike, so a relabelling does not.
        """
        family, usable = self.families[index], np.ones(size, bool)
        for later in self.families[index + 1 :]:
            alike = isinstance(family, Signs) and isinstance(later, Relabelling)
            if not (alike and _by_rows(family, later)):
                usable[later.members[later.members != IMPLIED]] = False
        return usable

    @cached_property
    def _program(self) -> Array:
        parts = []
        for family in self.families:
            head = family.kind, *family.members.shape, family.tuning.size, family.log_constant
            fields = head, family.members, family.key, family.tuning, np.eye(family.count)
            parts.append(np.concatenate(fields, axis=None, dtype=float))
        starts = np.cumsum([1 + len(parts), *map(len, parts[:-1])])
        return np.concatenate([[len(parts)], starts, *parts])

    def table(self, size: int) -> Array:
        """Return what one thread's compiled code needs, for states of a size."""
        table = np.append(np.zeros(POINT + 3 * size + WORKING_SPACE), self._program)
        table[ADDRESS], table[CHOSEN] = plugin_address(to_copy, lambda: (table, table, VALUE)), -1
        return table

    def _copied(self, states: Array, copies: Array | int) -> tuple[Array, Array]:
        points, log_weights = np.array(states, dtype=float, order="C"), np.zeros(len(states))
        if self and len(states):
            seeds = np.zeros(len(states), np.int64) + copies
            copy_many(self.table(states.shape[1]), points, seeds, log_weights)
        return points, log_weights

    def log_weights(self, states: Array) -> Array:
        """Return the log density of reduced states, less the model's own at their copies."""
        return self._copied(states, 0)[1]

    def copies_of(self, states: Array, copies: Array | int = 0) -> Array:
        """Return the model's states, given the seed of each one's element. Zero is the identity."""
        return self._copied(states, copies)[0] if self else states

    def scatter(self, states: Array, rng: np.random.Generator) -> Array:
        """Return a uniformly random copy of each reduced state, as one of the model's."""
        return self.copies_of(states, rng.integers(1, COPIES, len(states))) if self else states

    def canonical(self, states: Array) -> Array:
        """Return the copy of each of the model's states that has the greatest weight."""
        for family in self.families:
            states = family.canonical(states)
        return states

    def neighbours(self, states: Array) -> list[Array]:
        """Return the copies of reduced states that lie just across each boundary."""
        return [copies for family in self.families for copies in family.neighbours(states)]

    def spread(self, states: Array, rng: np.random.Generator) -> Array:
        """Let reduced states cross each boundary as often as the weight does, for mu to cover."""
        for family in self.families:
            before, weights, moved = states, self.log_weights(states), np.zeros(len(states), bool)
            for copies in family.neighbours(before):
                cross = ~moved & (
                    self.log_weights(copies) - weights > rng.logistic(size=len(moved))
                )
                states, moved = np.where(cross[:, None], copies, states), moved | cross
        return states


def _by_rows(one: Family, other: Family) -> bool:
    """Whether each of one family's labels has only coordinates of the other's same label."""
    return one.count == other.count and all(
        np.isin(members, row).all() for members, row in zip(one.members, other.members)
    )


TRIVIAL = Symmetry()

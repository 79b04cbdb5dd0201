"""The kinds of symmetry: relabellings, changes of sign, rotations, and whole turns of angles.

In each, `members` has a row of coordinates for every label. Those rows times `key` give the frame,
which tells a state's copies apart, and `tuning` says how the weight depends on that.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from pymc_restore.core.arrays import Array
from pymc_restore.symmetry.compiled import (
    ANGLES,
    IMPLIED,
    RELABELLING,
    ROTATION,
    SIGNS,
    WINDOW_SHARPNESS,
)


@dataclass(frozen=True, eq=False)
class Family:
    """A group of maps of the state. An element is a matrix that mixes the rows of `members`."""

    members: Array
    key: Array
    tuning: Array
    kind: ClassVar[int]

    @property
    def count(self) -> int:
        """Number of labels."""
        return len(self.members)

    @property
    def order(self) -> int:
        """Number of copies that count as modes of their own."""
        return 1

    @property
    def log_constant(self) -> float:
        """What makes the weights of all the copies of a state average one."""
        raise NotImplementedError

    def rows(self, states: Array) -> Array:
        """Return the members' values, with axes (state, label, column)."""
        rows = np.where(self.members == IMPLIED, 0.0, states[:, self.members])
        return np.where(self.members == IMPLIED, -rows.sum(axis=1, keepdims=True), rows)

    def with_rows(self, states: Array, rows: Array) -> Array:
        """Return states whose members have other values."""
        states, stored = states.copy(), self.members != IMPLIED
        states[:, self.members[stored]] = rows[:, stored]
        return states

    def act(self, elements: Array, states: Array) -> Array:
        """Apply one element to all states, or one to each."""
        return self.with_rows(states, elements @ self.rows(states))

    def elements(self) -> Iterator[Array]:
        """Yield one element for each of the `order` copies, the identity first."""
        yield np.eye(self.count)

    def canonical(self, states: Array) -> Array:
        """Return the copies of greatest weight."""
        raise NotImplementedError

    def neighbours(self, states: Array) -> list[Array]:
        """Return the copies of reduced states that lie just across each boundary."""
        raise NotImplementedError


class Relabelling(Family):
    """All permutations of the labels. The weight favours keys in rising order."""

    kind = RELABELLING

    @property
    def order(self) -> int:
        """Number of permutations."""
        return math.factorial(self.count)

    @property
    def log_constant(self) -> float:
        """Log of the number of permutations."""
        return math.lgamma(self.count + 1)

    def elements(self) -> Iterator[Array]:
        """Yield the permutation matrices."""
        return (np.eye(self.count)[list(x)] for x in itertools.permutations(range(self.count)))

    def canonical(self, states: Array) -> Array:
        """Sort the labels by their keys."""
        rows = self.rows(states)
        order = np.argsort(rows @ self.key, axis=1, kind="stable")
        return self.with_rows(states, np.take_along_axis(rows, order, axis=1))

    def neighbours(self, states: Array) -> list[Array]:
        """Swap each label with the next."""
        swaps = (np.r_[:i, i + 1, i, i + 2 : self.count] for i in range(self.count - 1))
        return [self.act(np.eye(self.count)[swap], states) for swap in swaps]


class Signs(Family):
    """A change of sign for each label by itself. The weight favours positive keys."""

    kind = SIGNS

    @property
    def order(self) -> int:
        """Number of ways to choose the signs."""
        return 2**self.count

    @property
    def log_constant(self) -> float:
        """Log of that number."""
        return self.count * math.log(2)

    def elements(self) -> Iterator[Array]:
        """Yield the diagonal matrices of signs."""
        return map(np.diag, itertools.product((1.0, -1.0), repeat=self.count))

    def canonical(self, states: Array) -> Array:
        """Make the keys positive."""
        rows = self.rows(states)
        return self.with_rows(states, np.where(rows @ self.key < 0, -rows, rows))

    def neighbours(self, states: Array) -> list[Array]:
        """Change each label's sign."""
        return [self.act(np.diag(1 - 2 * row), states) for row in np.eye(self.count)]


def _orthogonal(frames: Array) -> Array:
    """Return the matrices that make frames upper triangular, with a positive diagonal."""
    turns, triangles = np.linalg.qr(frames, mode="complete")
    signs = np.where(np.diagonal(triangles, axis1=1, axis2=2) < 0, -1.0, 1.0)
    turns[..., : signs.shape[1]] *= signs[:, None]
    return turns.transpose(0, 2, 1)


class Rotation(Family):
    """All rotations and reflections. With one label, that is a change of sign.

    The weight favours an upper triangular frame, by a von Mises-Fisher law for each column.
    """

    kind = ROTATION

    @property
    def order(self) -> int:
        """Two for a sign. A rotation's mirror image counts as the same mode."""
        return 2 if self.count == 1 else 1

    @property
    def log_constant(self) -> float:
        """Log of the columns' normalising constants."""
        total = 0.0
        for i, sharpness in enumerate(self.tuning):
            nu = (self.count - i) / 2 - 1
            if nu < 0:
                total += math.log(2)
            elif sharpness > 0:
                total -= math.lgamma(nu + 1) + nu * math.log(2 / sharpness)
                total -= math.log(special.ive(nu, sharpness))
        return total

    def elements(self) -> Iterator[Array]:
        """Yield the identity, and for a sign its opposite."""
        return (sign * np.eye(self.count) for sign in (1, -1)[: self.order])

    def canonical(self, states: Array) -> Array:
        """Make the frames upper triangular."""
        return self.act(_orthogonal(self.rows(states) @ self.key), states)

    def neighbours(self, states: Array) -> list[Array]:
        """Mirror the last label, if the frame settles that one."""
        mirror = np.diag(np.r_[np.ones(self.count - 1), -1.0])
        return [self.act(mirror, states)] * (self.tuning.size == self.count)


class Angles(Family):
    """Bounded variables whose two ends meet. Reduced, they run along the whole line.

    `key` has whole numbers, as has its inverse. It gives sums and differences of the angles, and
    each of those has a window of one turn around its entry in `tuning`.
    """

    kind = ANGLES

    @property
    def log_constant(self) -> float:
        """What the windows' soft edges lack of adding up to one."""
        return self.tuning.size * math.log1p(-math.exp(-WINDOW_SHARPNESS * math.tau))

    def canonical(self, states: Array) -> Array:
        """Return the angles, moved by whole turns into their windows."""
        angles = math.tau * special.expit(self.rows(states))
        turns = np.rint((angles @ self.key - self.tuning) / math.tau)
        return self.with_rows(states, angles - math.tau * turns @ np.linalg.inv(self.key))

    def neighbours(self, states: Array) -> list[Array]:
        """Add and take away a turn in each window."""
        turns = math.tau * np.linalg.inv(self.key)
        return [self.with_rows(states, self.rows(states) + x) for x in (*turns, *-turns)]


KINDS = {family.kind: family for family in (Relabelling, Rotation, Angles, Signs)}

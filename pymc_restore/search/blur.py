"""A blurred density, which has a maximum where a hierarchy's own has only the neck of a funnel.

Each variable whose prior has unknown parameters is shifted both ways by some offsets, and the
optimiser also chooses their size. Its objective is then a variational bound with one pair of fixed
draws (Giordano, Ingram and Broderick, arXiv:2304.05527), so it pays for any volume it gives up.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.model.target import Target


class Blur(NamedTuple):
    """Coordinate j is shifted by `offsets[j]` times a factor, which its `group` shares."""

    offsets: Array
    groups: Array
    counts: Array  # of each group's coordinates

    @classmethod
    def of(cls, members: list[Array], widths: Array) -> "Blur":
        """Blur some groups of coordinates, in proportion to their conditional widths."""
        offsets, groups = np.zeros(widths.size), np.zeros(widths.size, np.int64)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], widths.size)
        for group, columns in enumerate(members):
            offsets[columns], groups[columns] = (signs * widths)[columns], group
        return cls(offsets, groups, np.array([columns.size for columns in members], float))

    def applied(self, target: Target, log_factors: Array) -> "Target | Blurred":
        """Return a density with offsets of some sizes."""
        if not self.counts.size:
            return target
        return Blurred(target, self.offsets * np.exp(log_factors)[self.groups])


@dataclass(frozen=True)
class Blurred:
    """The mean of a target's log density on both sides of a state."""

    target: Target
    offsets: Array

    def evaluate(self, states: Array, gradients: Array | None = None) -> Array:
        """Return the blurred log density of each state, and fill `gradients` if given."""
        sides = np.vstack([states + self.offsets, states - self.offsets])
        slopes = None if gradients is None else np.zeros(sides.shape)
        values = self.target.evaluate(sides, slopes)
        if gradients is not None and slopes is not None:
            gradients[:] = slopes.reshape(2, *states.shape).mean(axis=0)
        return values.reshape(2, -1).mean(axis=0)

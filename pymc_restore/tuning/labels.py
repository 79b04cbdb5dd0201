"""Which mode a state is in."""

from typing import NamedTuple

import numpy as np

from pymc_restore._jit import Array
from pymc_restore.regeneration.mixture import Mixture

UNLISTED = -1
_BATCH = 10_000  # states, each of which takes a number for every component


class Labels(NamedTuple):
    """A state is in the mode that owns the component of `mixture` with most density there.

    `copy_of` has, for each mode, the first of the modes that an exact symmetry maps it to, or
    `UNLISTED` if it has no copy. It is empty where the modes are too many to list.
    """

    mixture: Mixture | None  # not needed if there is just one owner
    owners: Array
    copy_of: Array

    @classmethod
    def of_none(cls) -> "Labels":
        """Return labels that put no state in any mode."""
        return cls(None, np.array([UNLISTED]), np.empty(0, int))

    def modes(self, states: Array) -> Array:
        """Return the mode of each state."""
        modes = np.full(len(states), self.owners[0], np.int32)
        if self.mixture is not None:
            for start in range(0, len(states), _BATCH):
                rows = slice(start, start + _BATCH)
                modes[rows] = self.owners[self.mixture.log_parts(states[rows]).argmax(axis=1)]
        return modes

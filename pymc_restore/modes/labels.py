"""Which mode a state is in."""

from typing import NamedTuple

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.mu.conditional.whitening import Whitening
from pymc_restore.mu.mixture import Mixture
from pymc_restore.symmetry.group import TRIVIAL, Symmetry

UNLISTED = -1
# The states of `mode` that are on the far `side` (1 or -1) of a `level` go to the mode `new`.
CUT = np.dtype(
    [("mode", "i8"), ("coordinate", "i8"), ("level", "f8"), ("side", "i8"), ("new", "i8")]
)
_BATCH = 10_000  # states, each of which takes a number for every component


class Labels(NamedTuple):
    """A state is in the mode that owns the component with most density there, but for `cuts`.

    `copy_of` has, for each mode, the first of the modes that an exact symmetry maps it to, or
    `UNLISTED` if it has no copy. It is empty where the modes are too many to list.
    States are first whitened, and reduced by `frame`, so that a ring, or all the labellings of
    a mixture, is one mode.
    """

    mixture: Mixture | None  # not needed if there is just one owner
    owners: Array
    cuts: Array
    copy_of: Array
    frame: Symmetry = TRIVIAL
    whitening: Whitening | None = None

    @classmethod
    def of_none(cls) -> "Labels":
        """Return labels that put no state in any mode."""
        return cls(None, np.array([UNLISTED]), np.empty(0, CUT), np.empty(0, int))

    @property
    def vary(self) -> bool:
        """Whether two states can have different labels."""
        return self.mixture is not None or bool(self.cuts.size)

    def modes(self, states: Array) -> Array:
        """Return the mode of each state."""
        modes = np.full(len(states), self.owners[0], np.int32)
        if self.vary and self.whitening:
            states = self.whitening.from_model(states)[0]
        states = self.frame.canonical(states) if self.vary else states
        if self.mixture is not None:
            for start in range(0, len(states), _BATCH):
                rows = slice(start, start + _BATCH)
                modes[rows] = self.owners[self.mixture.log_parts(states[rows]).argmax(axis=1)]
        for mode, coordinate, level, side, new in self.cuts.tolist():
            modes[(modes == mode) & (side * (states[:, coordinate] - level) > 0)] = new
        return modes

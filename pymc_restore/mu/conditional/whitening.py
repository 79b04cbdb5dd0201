"""Coordinates in which the latents are about a standard normal, whatever the other unknowns are.

Each latent's place holds a whitened value instead, and the density has the map's Jacobian. That is
exact for any map, so a poor one costs only time.
"""

from dataclasses import dataclass

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.jit.decorators import plugin_address
from pymc_restore.jit.density import ADDRESS, FROM_MODEL, TO_MODEL, whiten_many
from pymc_restore.model.code.native import NativeFunction
from pymc_restore.mu.conditional.cholesky import Pattern
from pymc_restore.mu.conditional.compiled import (
    ARRAYS,
    FUNCTION,
    N_DENSE,
    N_FACTORS,
    System,
    whiten,
)
from pymc_restore.mu.conditional.system import map_cost

_SLICE_WORK = 3e7  # compiled code cannot hear Ctrl-C


@dataclass(frozen=True, eq=False)
class Whitening:
    """A map between whitened states and the model's.

    `function` gives its `n_factors` factors, from the other unknowns and some `constants`.
    """

    layout: Layout
    pattern: Pattern
    system: System
    n_factors: int
    constants: Array
    function: NativeFunction

    @property
    def cost(self) -> float:
        """Rough nanoseconds for one state."""
        return map_cost(self.pattern, self.system) + self.function.cost

    def table(self) -> Array:
        """Return what one thread's compiled code needs: a copy of the arrays, and working space."""
        system = self.system
        n, entries = system.places.size, system.term_starts.size - 1
        n_dense = (entries - self.pattern.rows.size - n) // (n + 1)
        features, values = (
            1 + self.n_factors + system.products.size // 2,
            system.sources.size + self.n_factors,
        )
        sizes = values, features, features, entries, entries, 4 * n, n_dense**2
        inputs = np.pad(self.constants.ravel(), (system.sources.size, self.n_factors))
        arrays = [*self.pattern, *system, self.function.link(), inputs, *map(np.zeros, sizes)]
        starts = np.cumsum([ARRAYS + 2 * len(arrays), *(x.nbytes // 8 + 1 for x in arrays)])
        table = np.zeros(starts[-1], np.int64)
        for k, (array, start) in enumerate(zip(arrays, starts)):
            start *= 8 // array.itemsize
            table[ARRAYS + 2 * k : ARRAYS + 2 * k + 2] = start, start + array.size
            table.view(array.dtype)[start : start + array.size] = array
        table[[FUNCTION, N_FACTORS, N_DENSE]] = self.function.address, self.n_factors, n_dense
        table[ADDRESS] = plugin_address(whiten, lambda: (table, np.empty(0), TO_MODEL))
        return table

    def factors(self, states: Array) -> Array:
        """Return the factors at some states, and NaN where their function fails."""
        flats = np.pad(self.layout.to_flat(states), [(0, 0), (0, 1)])[:, self.system.sources]
        rest = np.pad(self.constants.ravel(), (0, self.n_factors))
        found, link = np.empty((len(states), flats.shape[1] + self.n_factors)), self.function.link()
        for flat, row in zip(flats, found):
            if not self.function.finishes(np.append(flat, rest), row, link):
                row[:] = np.nan
        return found[:, : self.n_factors]

    def _mapped(self, states: Array, task: int) -> tuple[Array, Array]:
        mapped, log_jacobians, table = np.array(states, float), np.empty(len(states)), self.table()
        latents, step = self.layout.whitened, int(_SLICE_WORK / self.cost) + 1
        for rows in (slice(start, start + step) for start in range(0, len(states), step)):
            flats = self.layout.to_flat(states[rows])
            whiten_many(table, flats, log_jacobians[rows], task)
            mapped[rows, latents] = flats[:, self.layout.order[latents]]
        return mapped, log_jacobians

    def to_model(self, states: Array) -> tuple[Array, Array]:
        """Return the model's states, and how much higher the log density is when whitened."""
        return self._mapped(states, TO_MODEL)

    def from_model(self, states: Array) -> tuple[Array, Array]:
        """Return whitened states, and how much higher the log density is for them."""
        return self._mapped(states, FROM_MODEL)

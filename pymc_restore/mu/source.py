"""Mu as the compiled loops see it: a mixture, or a distribution that the user gave."""

from typing import NamedTuple, Protocol

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.jit.callback import Callback, call
from pymc_restore.jit.decorators import inlined
from pymc_restore.jit.density import Density, log_density
from pymc_restore.mu.mixture import Mixture
from pymc_restore.mu.triangular.compiled import NO_PART, draw_mixture, log_mixture
from pymc_restore.mu.triangular.transport import Packed, Scratch

_POOL_SIZE = 512
_NO_MIXTURE = Packed(
    np.empty((0, 0)),
    np.empty((0, 0, 8)),
    np.empty((0, 0, 6), np.int64),
    np.empty(0),
    np.empty((0, 3)),
    np.empty((0, 0, 0)),
    np.empty((0, 0, 0)),
    np.empty((0, 0), np.int64),
)


class GivenMu(Protocol):
    """A normalised distribution over states. `cost` is that of a call, as for a target."""

    cost: float

    def draw(self, rng: np.random.Generator, n: int) -> Array:
        """Return `n` states."""

    def logpdf(self, states: Array) -> Array:
        """Return the log density of each state."""

    def density(self) -> Density:
        """Return one thread's handle on the log density."""


class Source(NamedTuple):
    """A mixture, or else a density whose draws Python makes in bulk, by `refill`."""

    mixture: Packed
    scratch: Scratch
    density: Density
    refill: int
    pool: Array  # rows: a state, then its log density


def open_source(
    mu: Mixture | GivenMu, target: Density, rng: np.random.Generator
) -> tuple[Source, Callback | None]:
    """Prepare one chain's access to mu. The callback must be kept for as long as the source."""
    size = target.order.size
    if isinstance(mu, Mixture):
        return Source(mu.packed, mu.scratch(), target, 0, np.empty((0, size + 1))), None

    def refill(_: Array) -> Array:
        states = mu.draw(rng, _POOL_SIZE)
        return np.column_stack([states, mu.logpdf(states)]).ravel()

    pool = np.zeros((_POOL_SIZE, size + 1))
    callback = Callback(refill, size, pool.size)
    density = mu.density()._replace(halt=target.halt)
    return Source(
        _NO_MIXTURE, Mixture(_NO_MIXTURE).scratch(), density, callback.address, pool
    ), callback


@inlined
def _is_mixture(source: Source) -> bool:
    return source.mixture.heads.size > 0


@inlined
def draw_mu(source: Source, rng: np.random.Generator, state: np.void, x: Array) -> float:
    """Fill `x` with a draw, and return log mu(x). `state["pooled"]` counts the unused draws."""
    if source.refill == 0:
        return draw_mixture(source.mixture, source.scratch, rng, x)
    if state["pooled"] == 0:
        call(source.refill, x, source.pool, source.density.value.link)
        state["pooled"] = len(source.pool)
    state["pooled"] -= 1
    row = source.pool[state["pooled"]]
    for j in range(x.size):
        x[j] = row[j]
    return row[x.size]


@inlined
def log_mu(source: Source, x: Array) -> float:
    """Return log mu(x)."""
    if _is_mixture(source):
        return log_mixture(source.mixture, source.scratch, x, NO_PART)
    return log_density(source.density, x)

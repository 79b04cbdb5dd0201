"""What workers need of a target, and what a target needs of a symmetry."""

from typing import Any, Protocol

from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.core.meter import Meter


class Copies(Protocol):
    """A group of maps of the state, with a weight that favours one copy. False if it is trivial."""

    def table(self, size: int) -> Array:
        """Return what one thread's compiled code needs, for states of a size."""

    def without(self, dropped: Array) -> "Copies":
        """Return the group on states that lack some coordinates, given as a mask."""

    def canonical(self, states: Array) -> Array:
        """Return the copy of each of the model's states that has the greatest weight."""

    def copies_of(self, states: Array, copies: Array | int = 0) -> Array:
        """Return some copies of reduced states, as the model's."""

    def log_weights(self, states: Array) -> Array:
        """Return the log density of reduced states, less the model's own at their copies."""


class Coordinates(Protocol):
    """A map from other coordinates to the model's."""

    @property
    def layout(self) -> Layout:
        """The layout of its states."""

    @property
    def cost(self) -> float:
        """Rough nanoseconds for one state."""

    def table(self) -> Array:
        """Return what one thread's compiled code needs."""


class LogDensity(Protocol):
    """An unnormalised log density over states."""

    layout: Layout
    meter: Meter
    call_log: Any  # of the calls that were made in Python

    @property
    def native(self) -> bool:
        """Whether calls run without Python, and so without the GIL."""

    @property
    def vectorized(self) -> bool:
        """Whether a batch of points costs less than its points would one by one."""

    @property
    def cost(self) -> float:
        """Rough nanoseconds for one call."""

    @property
    def calls_per_slice(self) -> int:
        """How many calls to make before returning to Python."""

    def evaluate(self, states: Array, gradients: Array | None = None) -> Array:
        """Return the log density of each state, NaN included, and fill `gradients` if given."""

    def halt(self, halted: bool) -> None:
        """Make other threads give up at their next call, or allow work again."""

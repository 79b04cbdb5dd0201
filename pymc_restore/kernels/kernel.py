"""The settings and working space that all local kernels share."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.jit.decorators import inlined, inner
from pymc_restore.jit.density import Density, Pointer
from pymc_restore.model.terms import Groups
from pymc_restore.mu.triangular.compiled import NO_PART, log_mixture
from pymc_restore.mu.triangular.transport import Packed, Scratch

WALK, HAMILTONIAN, PROPOSAL, FOREIGN, INTEGERS = range(5)  # the last is a part of the first two
NORMAL, UNIFORM, CAUCHY, LAPLACE, CORRELATED, CUSTOM = range(6)
DEEPEST = 10  # doublings of a trajectory
MOST_PIECES = 32  # of one step
PROPOSED, LATENT, SPARE = range(3)  # rows of `Kernel.work`
KERNEL_NAMES = ("random walk", "HMC", "Metropolis proposal", "PyMC steps")


class PythonMove(Protocol):
    """A kernel, or a proposal's increment, that runs in Python."""

    def __call__(self, flat: Array, rng: np.random.Generator) -> Array:
        """Return the next flat vector, or an increment to it."""


@dataclass(frozen=True)
class LocalKernel:
    """A choice of local kernel.

    Attributes
    ----------
    kind
        WALK and HAMILTONIAN move in the latent space of mu's nearest component. PROPOSAL adds
        an increment of `family` and `spread` to the state. FOREIGN leaves the move to `python`.
    step
        The step size; None while it is still to be tuned.
    depth
        The most times that a Hamiltonian trajectory may double.
    rung_depth
        The same below the top of a bridge, where a short one may do.
    pieces
        The most pieces, a power of two, that a Hamiltonian step on the target may be cut into.
    """

    kind: int = WALK
    step: float | None = None
    depth: int = DEEPEST
    family: int = NORMAL
    spread: Array = field(default_factory=lambda: np.empty((0, 0)))
    python: PythonMove | None = None
    rung_depth: int = DEEPEST
    pieces: int = 1

    def first_step(self, size: int) -> float:
        """Return the step size, or the best guess at one for a normal target."""
        guesses = {WALK: 2.38 / math.sqrt(size), HAMILTONIAN: 0.5}
        return self.step or guesses.get(self.kind, 1.0)


class Kernel(NamedTuple):
    """A `LocalKernel` as compiled code sees it, with all that one chain's moves need."""

    density: Density
    mixture: Packed  # which shapes the moves
    scratch: Scratch
    rng: np.random.Generator
    kind: int
    moves: Array  # the address of each kind's plugin, if it is needed
    depth: int
    rung_depth: int
    pieces: int
    family: int
    spread: Array
    scales: Array  # of the latent coordinates
    callback: int
    link: Array
    work: Array
    increment: Array  # as long as the flat vector; the latent kinds leave it alone
    lines: Array  # as the layout has them
    plain_tables: bool  # all integers are tables, and nothing else in mu depends on them
    groups: Groups
    terms: Pointer
    term_values: Array  # two rows


@inlined
def log_mu_at(kernel: Kernel, x: Array) -> float:
    """Return the mixture's log density, and leave its components' parts in the scratch."""
    return log_mixture(kernel.mixture, kernel.scratch, x, NO_PART)


@inner
def accepts(rng: np.random.Generator, log_ratio: float) -> bool:
    """Make a Metropolis decision. NaN is a rejection."""
    return log_ratio > -rng.standard_exponential()


@inner
def chance_of(log_ratio: float) -> float:
    """Return the chance that `accepts` gives."""
    return math.exp(min(log_ratio, 0.0)) if log_ratio > -np.inf else 0.0


@inner
def adapt(state: np.void, chance: float, goal: float, longest: float) -> None:
    """Nudge the step size towards an acceptance rate. Only warm-up has a gain above zero."""
    if state["gain"] > 0:
        step = state["step"] * math.exp(state["gain"] * (chance - goal))
        state["step"] = min(max(step, 1e-15), longest)

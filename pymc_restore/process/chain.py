"""Drives the compiled jump process from Python."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.errors import RestoreError
from pymc_restore.jit.calling import run_with_density
from pymc_restore.kernels.kernel import HAMILTONIAN, LocalKernel
from pymc_restore.kernels.move import open_kernel
from pymc_restore.model.target import SLICE_COST, Target
from pymc_restore.mu.conditional.whitening import Whitening
from pymc_restore.mu.mixture import Mixture
from pymc_restore.mu.source import GivenMu, open_source
from pymc_restore.process.jump import Rates, advance
from pymc_restore.process.ladder import Ladder
from pymc_restore.process.tallies import JUMP, new_output, new_state
from pymc_restore.symmetry.compiled import COPIES
from pymc_restore.symmetry.group import TRIVIAL, Symmetry

UNLIMITED = 2**62
_PATH_BUFFER_VALUES = 2**17
_DIRECT = Ladder()


@dataclass(frozen=True)
class Process:
    """Everything but the target that defines a jump process.

    `mixture` shapes the local moves, and is mu too unless one is `given`. With a `symmetry`,
    a state is a reduced one and a copy of it. With a `whitening`, states are in its coordinates.
    """

    mixture: Mixture
    kernel: LocalKernel
    rates: Rates
    given: Mixture | GivenMu | None = None
    ladder: Ladder = _DIRECT
    symmetry: Symmetry = TRIVIAL
    whitening: Whitening | None = None

    @property
    def mu(self) -> Mixture | GivenMu:
        """The regeneration distribution."""
        return self.given or self.mixture

    @property
    def needs_gradient(self) -> bool:
        """Whether any move is Hamiltonian, on the target or on a bridge."""
        return HAMILTONIAN in (self.kernel.kind, self.ladder.kind)

    @property
    def cost(self) -> float:
        """Rough nanoseconds that go with each density call."""
        share = 0.1 if self.kernel.kind == HAMILTONIAN else 1.0  # mu is met once in a move
        return self.mixture.cost + (share * self.given.cost if self.given else 0)

    def view(self, target: Target) -> Target:
        """Return a target's density in the coordinates of this process."""
        return target.reduced(self.symmetry).whitened(self.whitening)

    def to_model(self, states: Array, copies: Array | int = 0) -> tuple[Array, Array]:
        """Return the model's states, and by how much the process's log density exceeds theirs."""
        excess = self.symmetry.log_weights(states)
        states = self.symmetry.copies_of(states, copies)
        if self.whitening and len(states):
            states, log_jacobians = self.whitening.to_model(states)
            excess = excess + log_jacobians
        return states, excess

    def draw_mu(self, rng: np.random.Generator, n: int) -> Array:
        """Return `n` draws of mu as the model's states."""
        states = self.mu.draw(rng, n)
        return self.to_model(states, rng.integers(1, COPIES, n) if self.symmetry else 0)[0]


class Snapshot(NamedTuple):
    """All that a chain needs in order to carry on."""

    x: Array
    scalars: Array
    pool: Array
    rng: dict


class Stretch(NamedTuple):
    """Consecutive draws of one chain, and the jumps that were made meanwhile if they were kept."""

    states: Array
    draws: Array
    path_states: Array
    path: Array


class Chain:
    """One realisation of a process. It starts with a regeneration, unless it is `place`d."""

    _loop: Any = None

    def __init__(self, target: Target, process: Process, rng: np.random.Generator) -> None:
        self.target, self.rng, self.rates = target, rng, process.rates
        size = target.layout.size
        self.x = np.zeros(size)
        self._states = new_state()
        self.state: Any = self._states[0]
        self.state["step"] = process.kernel.first_step(size)
        with_map = process.cost + (process.whitening.cost if process.whitening else 0)
        self._slice = max(1, int(SLICE_COST / (target.cost + with_map)))
        kinds = {process.kernel.kind, *[process.ladder.kind][: process.ladder.top]}
        self._kernel, self._move = open_kernel(
            process.kernel, process.view(target), process.mixture, rng, self._states, kinds
        )
        self.density = self._kernel.density
        self._source, self._refill = open_source(process.mu, self.density, rng)
        self.ladder = process.ladder._replace(steps=process.ladder.steps.copy())  # they may adapt
        self.rung_tallies = np.zeros((self.ladder.betas.size, 4))
        self.state["depth"] = self.ladder.top
        self._process = process  # owns what the pointers point to

    def place(self, x: Array) -> None:
        """Put the chain at a state, with a fresh holding time."""
        self.x[:] = x
        self.state["hold"], self.state["tour"] = np.nan, max(self.state["tour"], 0)
        self.state["depth"] = 0

    def snapshot(self) -> Snapshot:
        """Copy the chain's state."""
        pool = self._source.pool[: self.state["pooled"]].copy()
        return Snapshot(
            self.x.copy(), self._states.copy(), pool, dict(self.rng.bit_generator.state)
        )

    def restore(self, snapshot: Snapshot) -> None:
        """Go back to a snapshot of a chain of the same process."""
        self.x[:], self._states[:] = snapshot.x, snapshot.scalars
        self._source.pool[: len(snapshot.pool)] = snapshot.pool
        self.rng.bit_generator.state = snapshot.rng

    def _advance(self, *arguments: Any) -> None:
        bridge = self.ladder, self.rung_tallies
        arguments = self._source, self._kernel, self.rates, *bridge, self._states, *arguments
        if Chain._loop is None:
            # Finding the arguments' types takes far longer than a draw, and they never change.
            Chain._loop = advance.compile(tuple(map(advance.typeof_pyval, arguments)))
        run_with_density(self.target.layout, self.density, Chain._loop, *arguments)

    def run(
        self,
        n: int,
        interval: float,
        *,
        max_calls: int = UNLIMITED,
        last_tour: int = UNLIMITED,
        keep_path: bool = False,
        reduced: bool = False,
    ) -> Stretch:
        """Return `n` draws, `interval` apart, or fewer if a limit is met first.

        The first comes after `state["wait"]`. They are the model's states unless `reduced`, and
        `copies` then has their elements of the symmetry.
        """
        state, size = self.state, self.x.size
        out = new_output(n, size)
        paths: list[tuple] = [(out.path_states, out.path, out.path_copies)]
        last_call = min(int(state["calls"]) + int(max_calls), UNLIMITED)
        while True:
            if keep_path:
                rows = _PATH_BUFFER_VALUES // size + 1
                out = out._replace(path_states=np.empty((rows, size)), path=np.empty(rows, JUMP))
                out = out._replace(path_copies=np.empty(rows, np.int64))
                out.filled[1] = 0
            pause = min(last_call, int(state["calls"]) + self._slice)
            self._advance(self.x, out, float(interval), pause, int(last_tour))
            done, jumps = out.filled
            if keep_path:
                kept = out.path_states, out.path, out.path_copies
                paths.append(tuple(column[:jumps].copy() for column in kept))
            if done == n or state["calls"] >= last_call or state["tour"] >= last_tour:
                break
        *path, path_copies = map(np.concatenate, zip(*paths)) if keep_path else paths[0]
        stretch, self.copies = (
            Stretch(out.states[:done], out.draws[:done], *path),
            out.copies[:done],
        )
        if not reduced:
            stretch.states[:], excess = self._process.to_model(stretch.states, self.copies)
            stretch.draws["logp"] -= excess
            stretch.path_states[:] = self._process.to_model(stretch.path_states, path_copies)[0]
        return stretch


def stalled(calls: float, process: Process) -> RestoreError:
    """Return the error for a process whose clock has all but stopped."""
    if process.ladder.top:
        return RestoreError(
            f"A tour made {calls:,.0f} density calls on the tempered bridge without ending: it has "
            "found mass that tuning did not weigh. Tune again with another `rng`, a larger "
            "`search_starts`, or `start_points` near any narrow mode that you know of."
        )
    return RestoreError(
        f"The process made {calls:,.0f} density calls without reaching its next draw: it "
        "regenerates again at once wherever it lands. The regeneration distribution misses the "
        "posterior, or C is far too large. If you set `regeneration` or `log_c`, leave them unset. "
        "If not, tune again with another `rng`, or with `start_points` near the mass."
    )

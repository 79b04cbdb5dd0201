"""From a known maximum, each variable has a turn at leading the optimiser somewhere else.

So 400 rates cost one turn, and the moves are the same however a variable is named or used.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.core.workers import Workers
from pymc_restore.model.guides import Guide
from pymc_restore.model.prior import Starts, snap
from pymc_restore.model.structure import Structure
from pymc_restore.search.laplace import Maximum
from pymc_restore.search.scan import Line, other_peaks, scan

_MOST_SCANNED = 8  # of a variable's coordinates, in one turn
_STRAIN = 1e5  # a fall in log density, up to which the other variables are asked to make up for one


class Move(NamedTuple):
    """Some starts. A first run from each keeps the `held` coordinates, or follows a `guide`."""

    states: Array
    held: Array | None = None
    guide: Guide | None = None


@dataclass(frozen=True)
class Turns:
    """Makes the moves on the workers' target."""

    workers: Workers
    starts: Starts
    structure: Structure
    rng: np.random.Generator

    @property
    def names(self) -> list[str]:
        """The variables that have a turn."""
        return [name for name, columns in self.starts.layout.places.items() if columns.size]

    def _mask(self, names: set[str]) -> Array:
        layout = self.starts.layout
        mask = np.zeros(layout.size, bool)
        for name in names & layout.places.keys():
            mask[layout.places[name]] = True
        return mask

    def _with_descendants(self, state: Array, name: str, rng: np.random.Generator) -> Array:
        target = self.workers.target
        flat = target.layout.to_flat(state, target.initial)
        return snap(target.layout, self.starts.redrawn(flat, self.structure.descendants(name), rng))

    def redraws(self, known: Maximum, name: str, n: int) -> Iterator[Move]:
        """Draw a variable from its prior, and its descendants given that. This finds a branch."""
        alone, drawn = self._mask({name}), self._mask({name} | self.structure.descendants(name))
        draws = self.starts.draw(self.rng, 4 * n)
        # One from each stratum, so that a few still span the prior.
        draws = draws[np.argsort(draws[:, alone].mean(axis=1))[self.rng.integers(4) :: 4]]
        states = np.where(drawn, self.rng.permutation(draws), known.centre)
        states = np.array([self._with_descendants(x, name, self.rng) for x in states])
        # Left free at once, a noise may grow to excuse the draw before that can fit the data.
        yield Move(states[::2], ~drawn)
        yield Move(states[1::2])

    def _directions(self, state: Array, name: str, j: int) -> Iterator[Array]:
        """Yield a coordinate's own direction, and then one that carries its descendants along."""
        yield (alone := 1.0 * (np.arange(state.size) == j))
        if self._mask(self.structure.descendants(name)).any():
            step = max(0.1 * self.starts.spread[j], 1.0 * (j < self.starts.layout.n_discrete))
            here, there = (
                self._with_descendants(state + size * alone, name, np.random.default_rng(0))
                for size in (0, step)
            )
            if (carried := (there - here) / step * (1 - alone)).any():
                yield alone + carried

    def is_unexplained(self, known: Maximum, name: str) -> bool:
        """Whether a few coordinates are as wide as their prior, as the place of a missed dip is."""
        columns = self.starts.layout.places[name].ravel()
        wide = 2 * known.widths[columns] > self.starts.spread[columns]
        return columns.size <= _MOST_SCANNED and bool(wide.any())

    def scans(self, known: Maximum, name: str, points: int, n: int, strain: bool) -> Iterator[Move]:
        """Hold a variable at the `n` highest other peaks of its scans. This finds a needle.

        With `strain`, also hold a scalar far out on each side, as a noise that is too small.
        """
        layout, precision = self.starts.layout, self.workers.target.precision
        places = self.rng.permutation(layout.places[name].ravel())[:_MOST_SCANNED]
        # Not the maximum itself, where a height of exactly zero would hide its place.
        scores = self.rng.standard_normal((1, layout.size))
        scores[:, : layout.n_discrete] = 0
        states = known.centre + [[1], [-1]] * known.offsets(scores)
        states = np.where(np.isfinite(self.workers.evaluate(states))[:, None], states, known.centre)
        lines = [
            Line(state, j, direction)
            for j in places
            for direction in self._directions(known.centre, name, j)
            for state in states
        ]
        each, shift = max(points // len(lines), 24), self.rng.random() / 2
        tasks = [(self.starts, known, x, each, shift + k % 2 / 2) for k, x in enumerate(lines)]
        peaks, ends = [], list[tuple[float, Line, float]]()
        for line, (values, logp) in zip(lines, self.workers.map(scan, tasks)):
            level = logp[np.abs(values - known.centre[line.j]).argmin()]
            level = level if level > -np.inf else known.height
            rows = other_peaks(values, logp, known.centre[line.j], precision)
            peaks += [(logp[i] - level, line, values[i]) for i in rows]
            ends = ends or [(0.0, line, x) for x in values[logp > level - _STRAIN]]
        peaks.sort(key=lambda peak: -peak[0])
        strained = ends[:1] + ends[-1:] if strain and places.size == 1 else []
        for _, line, value in peaks[:n] + strained:
            yield Move(snap(layout, line.at(np.array([value]))), np.arange(layout.size) == line.j)

    def weakenings(self, known: Maximum) -> Iterator[Move]:
        """Take away each variable's prior, and then all. This finds data that conflict with one."""
        guides = [x for name, x in self.structure.weakened.items() if name in self.names]
        for guide in guides + ([sum(guides[1:], guides[0])] if len(guides) > 1 else []):
            yield Move(known.centre[None], guide=guide)

    def alternatives(self, known: Maximum, n: int) -> Iterator[Move]:
        """Maximise `n` terms of mixtures alone. This finds a precise one beside a loose one."""
        guides = [x for x in self.structure.alternatives if x.names.intersection(self.names)]
        for k in self.rng.permutation(len(guides))[:n]:
            yield Move(known.centre[None], guide=guides[k])

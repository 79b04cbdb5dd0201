"""A run as blocks of whole tours.

Each block has a seed of its own and a fixed number of tours, and a chain is its blocks joined end
to end. So the draws do not depend on who computes a block, in what order, or in how many goes.
"""

import mmap
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.model.code.cost import INTERPRETED_COST
from pymc_restore.model.target import Target
from pymc_restore.process.chain import UNLIMITED, Chain, Process, Snapshot, Stretch
from pymc_restore.process.pace import Pace
from pymc_restore.process.tallies import DRAW

_BLOCK_WORK = 7e7
_OWN_PAGES = 2**20  # bytes
_SUMS = ("tour", "tour_start", "tour_squares", "calls", "local_moves", "nans", "divergences")


class Shape(NamedTuple):
    """What all blocks of a run share. `draws` is the expected number in a block."""

    seed: int
    interval: float
    tours: int
    draws: int
    warmup: int
    keep_path: bool

    @classmethod
    def of(cls, pace: Pace, seed: int, keep_path: bool) -> "Shape":
        """Size the blocks. Where tours may never end, each chain is a single block."""
        interval = pace.dense_interval()
        # Calls to Python may be far slower than they are taken to be, so small blocks share them.
        native = pace.work < pace.calls * INTERPRETED_COST
        draws = int(np.clip(_BLOCK_WORK / (pace.work * interval), 25, 32_768)) if native else 16
        if not pace.regenerates:
            return cls(seed, interval, UNLIMITED, draws, pace.warmup, keep_path)
        tours = int(draws * interval * pace.tour_rate) + 1
        return cls(seed, interval, tours, draws, 0, keep_path)


def _releasable(states: Array) -> Array:
    """Move many states to pages of their own. The C library may never give its own back."""
    if states.nbytes < _OWN_PAGES:
        return states
    moved = np.ndarray(states.shape, buffer=mmap.mmap(-1, states.nbytes, access=mmap.ACCESS_COPY))
    moved[...] = states
    return moved


class Block(NamedTuple):
    """What has been computed of one block."""

    pieces: tuple[Stretch, ...] = ()
    snapshot: Snapshot | None = None
    size: int = 0

    def tally(self, name: str) -> float:
        """Return one of the block's running sums."""
        return self.snapshot.scalars[name][0] if self.snapshot else 0

    def extended(self, piece: Stretch, snapshot: Snapshot) -> "Block":
        """Return the block with a further piece."""
        piece = piece._replace(states=_releasable(piece.states))
        pieces = (*self.pieces, piece) if len(piece.draws) or len(piece.path) else self.pieces
        return Block(pieces, snapshot, self.size + len(piece.draws))


def run_block(
    target: Target,
    process: Process,
    shape: Shape,
    key: tuple[int, int],
    snapshot: Snapshot | None,
    most_draws: int,
    most_calls: int,
) -> tuple[Stretch, Snapshot]:
    """Start or continue the block with key (chain, index)."""
    rng = np.random.default_rng(np.random.SeedSequence(shape.seed, spawn_key=key))
    chain = Chain(target, process, rng)
    if snapshot is None:
        # A uniform offset gives every state draws in exact proportion to its holding time.
        chain.state["wait"] = (shape.warmup + 1 - rng.random()) * shape.interval
    else:
        chain.restore(snapshot)
    piece = chain.run(
        most_draws,
        shape.interval,
        max_calls=most_calls,
        last_tour=shape.tours,
        keep_path=shape.keep_path,
    )
    if len(piece.draws) < 0.9 * most_draws:  # frees the room that was not used
        piece = piece._replace(states=piece.states.copy(), draws=piece.draws.copy())
    return piece, chain.snapshot()


@dataclass
class Ledger:
    """One chain's blocks. Later ones may be under way before earlier ones are finished."""

    shape: Shape
    blocks: list[Block]
    _closed: tuple[int, int] = (0, 0)  # finished blocks at the start, and their draws

    def is_finished(self, block: Block) -> bool:
        """Whether a block has all of its tours."""
        return block.tally("tour") >= self.shape.tours

    @property
    def count(self) -> int:
        """Number of draws before the first gap."""
        index, count = self._closed
        while index < len(self.blocks) and self.is_finished(self.blocks[index]):
            index, count = index + 1, count + self.blocks[index].size
        self._closed = index, count
        return count + (self.blocks[index].size if index < len(self.blocks) else 0)

    def wanted(self, draws: int) -> Iterator[tuple[int, int]]:
        """Yield the blocks that are probably needed, each with the most draws to ask of it."""
        if self.count >= draws:
            return
        index, before = self._closed
        while before < draws:
            if index == len(self.blocks):
                self.blocks.append(Block())
            block = self.blocks[index]
            finished = self.is_finished(block)
            if not finished and before + block.size < draws:
                yield index, min(draws - before - block.size, 2 * self.shape.draws)
            if self.shape.tours == UNLIMITED:
                return
            before += block.size if finished else max(block.size, self.shape.draws)
            index += 1

    def pieces(self, draws: int) -> Iterator[Stretch]:
        """Yield the chain up to its draw number `draws`, with sums that run across blocks."""
        offsets, longest = np.zeros((), DRAW), 0.0
        for block in self.blocks:
            for states, records, path_states, path in block.pieces:
                records, path = records[:draws].copy(), path.copy()
                for name in _SUMS:
                    records[name] += offsets[name]
                records["time"] += offsets["tour_start"]
                path["tour"] += offsets["tour"]
                if len(records):
                    records["longest_tour"][0], longest = (
                        max(records["longest_tour"][0], longest),
                        0.0,
                    )
                yield Stretch(states[:draws], records, path_states, path)
                draws -= len(records)
                if not draws:
                    return
            for name in _SUMS:
                offsets[name] += block.tally(name)
            longest = max(longest, block.tally("longest_tour"))

"""Hands blocks to workers until the chains are long enough, or a limit is met."""

import itertools
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.core.workers import Workers
from pymc_restore.model.python.memory import calls_at
from pymc_restore.model.target import Target
from pymc_restore.process.chain import Snapshot, Stretch, stalled
from pymc_restore.process.pace import Pace
from pymc_restore.run.blocks import Ledger, run_block

_TASK_SECONDS = 1.5


def _run_block(target: Target, *task: Any) -> tuple[Stretch, Snapshot, dict[bytes, Array]]:
    """Run a block, and bring back any derived values that its calls gave."""
    piece, snapshot = run_block(target, *task)
    return piece, snapshot, calls_at(target, piece.states) | calls_at(target, piece.path_states)


class Scheduler:
    """Works in rounds. The clock decides how work is cut up, and so never what is drawn."""

    def __init__(
        self,
        workers: Workers,
        pace: Pace,
        ledgers: list[Ledger],
        max_calls: float,
        max_seconds: float,
        saved: bool = False,
        seconds_to_map: float = 0.0,
    ) -> None:
        # A kill loses the round that is under way, so with dear calls a `saved` run keeps it short.
        self._short_rounds = saved and not workers.target.native
        self.workers, self.pace, self.ledgers = workers, pace, ledgers
        self._deadline = time.monotonic() + max_seconds
        # Time is kept back for the deterministics of the draws, which are computed afterwards.
        self._mapping = seconds_to_map * len(ledgers)
        self._calls_left = max_calls
        self._seconds_per_call = _TASK_SECONDS / (
            4 * workers.target.calls_per_slice if workers.target.native else 4
        )
        self._earlier_calls = workers.target.meter.spent
        self.limit_met: str | None = None
        self._dry_calls = [0.0] * len(ledgers)  # since each chain's last draw

    @property
    def count(self) -> int:
        """Number of draws that every chain has."""
        return min(ledger.count for ledger in self.ledgers)

    @property
    def calls(self) -> int:
        """Density calls that were made here, whether or not their draws are kept."""
        return self.workers.target.meter.spent - self._earlier_calls

    def _wanted(self, draws: int) -> list[tuple[int, int, int]]:
        """List (chain, block, most draws), keeping the chains level."""
        shape = self.ledgers[0].shape
        if self._calls_left < np.inf:  # work far ahead of a gap would be wasted
            affordable = self._calls_left / (self.pace.calls * shape.interval * len(self.ledgers))
            draws = min(draws, self.count + int(0.7 * max(affordable, 0)) + 1)
        if self._mapping:
            draws = min(draws, int(max(self._deadline - time.monotonic(), 0) / self._mapping) + 1)
        waves = self.workers.tasks_each
        if self._short_rounds:
            waves = int(np.clip(_TASK_SECONDS / self._seconds_per_call, 1, waves))
        each = -(-waves * self.workers.count // len(self.ledgers))
        each = 1 if self._deadline < np.inf and self.workers.count <= len(self.ledgers) else each
        wanted = [
            (chain, index, most)
            for chain, ledger in enumerate(self.ledgers)
            for index, most in itertools.islice(ledger.wanted(draws), each)
        ]
        return sorted(wanted, key=lambda task: (task[1], task[0]))

    def _round(self, draws: int) -> bool:
        """Run one round, unless a limit is met."""
        wanted, start = self._wanted(draws), time.monotonic()
        if not wanted:
            self.limit_met = "`max_seconds`"
            return False
        waves = -(-len(wanted) // self.workers.count)
        seconds = _TASK_SECONDS / (waves if self._short_rounds else 1)
        seconds = min(seconds, (self._deadline - self._mapping * self.count - start) / waves)
        allowance = self._calls_left / len(wanted) - (
            self.pace.most_calls_per_jump(self.workers.target) - 1
        )
        if seconds <= 0 or allowance < 1:
            self.limit_met = "`max_seconds`" if seconds <= 0 else "`max_calls`"
            return False
        calls = int(max(1, min(seconds / self._seconds_per_call, allowance)))
        shape, tasks = self.ledgers[0].shape, []
        for chain, index, most in wanted:
            snapshot = self.ledgers[chain].blocks[index].snapshot
            tasks.append((self.pace.process, shape, (chain, index), snapshot, most, calls))
        spent = 1.0
        for (chain, index, _), (*result, made) in zip(wanted, self.workers.map(_run_block, tasks)):
            self.workers.target.call_log.at_draws |= made
            blocks = self.ledgers[chain].blocks
            old, blocks[index] = blocks[index], blocks[index].extended(*result)
            used = blocks[index].tally("calls") - old.tally("calls")
            spent, self._calls_left = spent + used, self._calls_left - used
            self._dry_calls[chain] = 0 if len(result[0].draws) else self._dry_calls[chain] + used
        if max(self._dry_calls) > self.pace.patience() * (1 + shape.warmup / 100):
            raise stalled(max(self._dry_calls), self.pace.process)
        self._seconds_per_call = (
            (time.monotonic() - start) * min(self.workers.count, len(tasks)) / spent
        )
        return True

    def extend(self, draws: int, after_round: Callable[[], None]) -> bool:
        """Sample until every chain has `draws` draws. Return False if a limit came first."""
        while self.count < draws:
            if not self._round(draws):
                return False
            after_round()
        return True

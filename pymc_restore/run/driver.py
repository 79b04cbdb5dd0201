"""One call's worth of sampling, with progress and checkpoints."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.core.files import remove_leftovers
from pymc_restore.core.interrupts import heard
from pymc_restore.errors import RestoreError, warn
from pymc_restore.output.memory import usable_memory
from pymc_restore.output.results import Results
from pymc_restore.progress import SAMPLING, Progress, calls_and_time
from pymc_restore.results.tours import mean_errors
from pymc_restore.run.assemble import (
    check_memory,
    collect_records,
    collect_values,
    run_bytes,
)
from pymc_restore.run.checkpoint import Checkpoint, save
from pymc_restore.run.goals import Goals
from pymc_restore.run.schedule import Scheduler


class Saver:
    """Writes checkpoints as often as it can for a twentieth of the time."""

    def __init__(self, path: Path, checkpoint: Checkpoint) -> None:
        self._path, self._checkpoint, self._due = path, checkpoint, 0.0
        remove_leftovers(path)

    def __call__(self, now: bool = False) -> None:
        """Save if it is time to, or `now`."""
        start = time.monotonic()
        if now or start >= self._due:
            try:
                save(self._path, self._checkpoint)
            except OSError as error:  # the draws in memory are still worth returning
                warn(
                    f"The checkpoint {self._path} could not be written, and is out of date: {error}"
                )
            self._due = start + max(0.5, 20 * (time.monotonic() - start))


@dataclass
class Outcome:
    """The draws of each chain, and their values, if a goal needed those."""

    draws: int
    values: dict[str, Array] | None
    stopped_by: str | None


def _running_ess(scheduler: Scheduler) -> float:
    """Return the ESS that the latest draws' log density implies."""
    begun = [block for ledger in scheduler.ledgers for block in ledger.blocks if block.pieces]
    latest: Any = begun[-1].pieces[-1].draws if begun else np.empty(0)
    if len(latest) < 2:
        return np.nan
    share = mean_errors(latest["logp"][None], latest["tour"][None])[1] / len(latest)
    return float(share * scheduler.count * len(scheduler.ledgers))


def run(
    scheduler: Scheduler,
    draws: int,
    goals: Goals,
    results: Results,
    row_bytes: int,
    saver: Callable[..., None],
    progress: Progress,
) -> Outcome:
    """Sample, and keep what there is if a limit or Ctrl-C comes first.

    A run always ends at a fixed process time, in the middle of a tour. Waiting for tours to end,
    or dropping the unfinished one, would favour short ones.
    """
    ledgers, start, stopped_by, values = scheduler.ledgers, time.perf_counter(), None, None
    check_memory(ledgers, scheduler.pace, draws, row_bytes)
    # To overshoot a goal costs calls, and to fall short of it costs another look at all the draws.
    margin = 0.05 if scheduler.workers.target.native else 0.01

    before = scheduler.count
    progress.show(SAMPLING)

    def after_round() -> None:
        saver()
        if progress.enabled:
            made, ess = min(scheduler.count, draws), _running_ess(scheduler)
            news = f"{made:,} of {draws:,} draws" + f", ESS {ess:,.0f}" * bool(ess > 0)
            if before < made < draws and not scheduler.workers.target.native:
                to_come = scheduler.calls * (draws - made) / (made - before)
                timing = calls_and_time(scheduler.calls, time.perf_counter() - start, to_come)
                news = f"{made:,} of {draws:,} draws; {timing}"
            progress.show(SAMPLING, made / draws, news)

    try:
        with heard():
            while stopped_by is None:
                saver()
                if not scheduler.extend(draws, after_round):
                    stopped_by = scheduler.limit_met
                    continue
                if not any(goals):
                    break
                values = collect_values(ledgers, draws, results)
                if (shortfall := goals.shortfall(values, collect_records(ledgers, draws))) <= 1:
                    goals.warn_of_unreached(values)
                    break
                more = int(draws * np.clip((1 + margin) * shortfall, 1 + 2 * margin, 4)) + 1
                needed = run_bytes(ledgers, scheduler.pace, more, row_bytes)
                if needed > usable_memory():
                    stopped_by = "the limit of memory"
                else:
                    values, draws = None, more
    except KeyboardInterrupt:
        if not scheduler.count:
            raise
        stopped_by = "Ctrl-C"
    finally:
        if scheduler.count:
            saver(now=True)
    if not scheduler.count:
        raise RestoreError(
            f"Sampling reached {stopped_by} before every chain had a draw. Raise that limit."
        )
    made = min(draws, scheduler.count)
    return Outcome(made, values, stopped_by)

"""Watches one chain as it runs, since `pm.sample` has no hook for the end of a run."""

from typing import Any

import numpy as np
from rich.progress import TextColumn
from rich.table import Column

from pymc_restore.causes import find_causes
from pymc_restore.core.arrays import Array
from pymc_restore.flags import Flag, Traits
from pymc_restore.process.tallies import DRAW
from pymc_restore.results.symptoms import HARMFUL_NAN_SHARE, stat_symptoms
from pymc_restore.results.tours import mean_errors

_WATCHED = 8  # coordinates in the running ESS, beside the log density
_TYPICAL_RUN = 4000


def bar_columns(n_chains: int = 1) -> tuple[list, dict]:
    """Return our columns of PyMC's progress bar, and their first values."""
    columns = [
        TextColumn("{task.fields[tours]:,}", table_column=Column("Tours", ratio=1)),
        TextColumn("{task.fields[regen_ess]:,.0f}", table_column=Column("ESS", ratio=1)),
    ]
    return columns, {"tours": [0] * n_chains, "regen_ess": [0.0] * n_chains}


def bar_fields(stats: dict[str, Any]) -> dict[str, Any]:
    """Return the values of those columns at a draw, and whether the bar should turn red."""
    flagged = stats["restore_flags"] & ~(Flag.COMPOUND | Flag.BY_HAND)
    nans = stats["restore_nans"] > HARMFUL_NAN_SHARE * stats["restore_calls"]
    tours, ess = stats["restore_tour"], stats["restore_ess"]
    return {"tours": tours, "regen_ess": ess, "failing": bool(flagged or nans)}


class Monitor:
    """Keeps a running ESS, and reports each kind of problem once.

    `draws` is the chain's length if PyMC says; else it is judged at 100, 200, 500, 1000, ...
    """

    def __init__(
        self, log_c: float, flags: int, draws: int | None, traits: Traits | None = None
    ) -> None:
        self._flags, self._traits = flags, traits or Traits()
        self._constants = {"log_c": log_c, "flags": flags}
        self._length = draws
        self._records, self._values = np.empty(0, DRAW), list[Array]()
        self._count = 0
        self._waiting: list[tuple[tuple, Array]] = []
        self._next_ess = 10
        self._reported: set[str] = set()
        self.ess = 0.0

    def load(self) -> None:
        """Load the compiled code that `add` needs."""
        mean_errors(np.arange(8.0).reshape(1, 4, 2), np.arange(4)[None])

    def _is_due(self, n: int) -> bool:
        if self._length is not None:
            return n == self._length
        return n >= 100 and str(n).rstrip("0") in ("1", "2", "5")

    def add(self, record: tuple, x: Array) -> list[str]:
        """Take a draw, and return any problems that have just come to light."""
        # A view would keep a large state alive.
        self._waiting.append((record, x if x.size <= _WATCHED else x[-_WATCHED:].copy()))
        n = self._count = self._count + 1
        if n < self._next_ess and not self._is_due(n):
            return []
        new_records, new_values = zip(*self._waiting)
        self._records = np.concatenate([self._records, np.array([*new_records], DRAW)])
        self._values.append(np.array(new_values))
        records, self._waiting, self._next_ess = self._records[None], [], 2 * n + 10
        values = np.column_stack([self._records["logp"], np.concatenate(self._values)])
        self.ess = float(np.fmin.reduce(mean_errors(values[None], records["tour"])[1]))
        if not self._is_due(n):
            return []
        stats = {name: records[name] for name in DRAW.names or ()}
        stats |= {name: np.full((1, n), value) for name, value in self._constants.items()}
        of_run = 0.25 if self._length else min(0.25, n / _TYPICAL_RUN)
        causes = find_causes(self._flags, self._traits, stat_symptoms(stats, of_run))
        # What says no more than the plan did was a warning when the step was built.
        known = find_causes(self._flags, self._traits)
        news = [x for x in causes if x not in known and x.name not in self._reported]
        self._reported.update(cause.name for cause in news)
        return [cause.text for cause in news]

"""Watches one chain as it runs, since `pm.sample` has no hook for the end of a run."""

import numpy as np

from pymc_restore._jit import Array
from pymc_restore.diagnostics.problems import judge_stats
from pymc_restore.diagnostics.tours import mean_errors
from pymc_restore.process.tallies import DRAW

_WATCHED = 8  # coordinates in the running ESS, beside the log density
_TYPICAL_RUN = 4000


class Monitor:
    """Keeps a running ESS, and reports each kind of problem once.

    `draws` is the chain's length if PyMC says; else it is judged at 100, 200, 500, 1000, ...
    """

    def __init__(self, log_c: float, flags: int, draws: int | None) -> None:
        self._constants = {"log_c": log_c, "flags": flags}
        self._length = draws
        self._records: list[tuple] = []
        self._values: list[Array] = []
        self._next_ess = 10
        self._reported: set[str] = set()
        self.ess = 0.0

    def _is_due(self, n: int) -> bool:
        if self._length is not None:
            return n == self._length
        return n >= 100 and str(n).rstrip("0") in ("1", "2", "5")

    def add(self, record: tuple, x: Array) -> list[str]:
        """Take a draw, and return any problems that have just come to light."""
        self._records.append(record)
        self._values.append(x[-_WATCHED:].copy())
        n = len(self._records)
        if n < self._next_ess and not self._is_due(n):
            return []
        records = np.array(self._records, DRAW)[None]
        self._next_ess = int(1.25 * n) + 10
        values = np.column_stack([records["logp"][0], np.array(self._values)])
        self.ess = float(np.fmin.reduce(mean_errors(values[None], records["tour"])[1]))
        if not self._is_due(n):
            return []
        stats = {name: records[name] for name in DRAW.names or ()}
        stats |= {name: np.full((1, n), value) for name, value in self._constants.items()}
        of_run = 0.25 if self._length else min(0.25, n / _TYPICAL_RUN)
        problems = [
            p for p in judge_stats(stats, of_run).problems if _kind(p) not in self._reported
        ]
        self._reported.update(map(_kind, problems))
        return problems


def _kind(problem: str) -> str:
    return "".join(filter(str.isalpha, problem))[:20]

"""The precision that a run is to reach."""

from typing import NamedTuple

import numpy as np

from pymc_restore.causes import listed
from pymc_restore.core.arrays import Array
from pymc_restore.errors import warn
from pymc_restore.process.pace import USUAL_DRAWS
from pymc_restore.results.tours import log_evidence, mean_errors, tour_lengths

_USUAL_SE = 0.01
_MOST_RUNS = 100  # a huge target often means "until the time is up"
_PATIENCE = 30  # times the target, in draws, for an event to happen


def _unreached(values: dict[str, Array]) -> list[str]:
    """Name the events that never happened, or always did."""
    return [name for name, x in values.items() if x.size and x.dtype == bool and x.min() == x.max()]


class Goals(NamedTuple):
    """The least ESS of any variable and the largest error of the log evidence, if they are set."""

    ess: float | None
    evidence_se: float | None

    @property
    def runs(self) -> float:
        """About how many runs of the usual length they take, or zero if none is set."""
        runs = (self.ess or 0) / USUAL_DRAWS, (_USUAL_SE / (self.evidence_se or np.inf)) ** 2
        return float(np.clip(max(runs), 1, _MOST_RUNS)) if any(self) else 0.0

    def warn_of_unreached(self, values: dict[str, Array]) -> None:
        """Warn of events that a finished run knows no ESS of."""
        if self.ess and (names := _unreached(values)):
            warn(
                f"`target_ess` is not met for {listed(names)}, which was the same in every one of "
                f"{_PATIENCE} times that many draws. If it is no rare event, leave it out with "
                "`var_names`."
            )

    def shortfall(self, values: dict[str, Array], records: Array) -> float:
        """Return how many times as long the run must be, as far as its draws can tell."""
        factors = [0.0]
        if self.ess:
            sizes = [mean_errors(x, records["tour"])[1].ravel() for x in values.values()]
            factors.append(self.ess / np.fmin.reduce(np.concatenate(sizes), initial=records.size))
            if _unreached(values) and records.size < _PATIENCE * self.ess:
                factors.append(_PATIENCE * self.ess / records.size)
        if self.evidence_se:
            stats = {name: records[name] for name in records.dtype.names or ()}
            _, se = log_evidence(tour_lengths(stats | {"log_c": np.zeros(records.shape)}))
            factors.append((se / self.evidence_se) ** 2)
        return max(factors)

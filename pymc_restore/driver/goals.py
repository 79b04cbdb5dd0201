"""The precision that a run is to reach."""

from typing import NamedTuple

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.diagnostics.tours import log_evidence, mean_errors, tour_lengths
from pymc_restore.process.pace import USUAL_DRAWS

_USUAL_SE = 0.01
_MOST_RUNS = 100  # a huge target often means "until the time is up"


class Goals(NamedTuple):
    """The least ESS of any variable and the largest error of the log evidence, if they are set."""

    ess: float | None
    evidence_se: float | None

    @property
    def runs(self) -> float:
        """About how many runs of the usual length they take, or zero if none is set."""
        runs = (self.ess or 0) / USUAL_DRAWS, (_USUAL_SE / (self.evidence_se or np.inf)) ** 2
        return float(np.clip(max(runs), 1, _MOST_RUNS)) if any(self) else 0.0

    def shortfall(self, values: dict[str, Array], records: Array) -> float:
        """Return how many times as long the run must be, as far as its draws can tell."""
        factors = [0.0]
        if self.ess:
            sizes = [mean_errors(x, records["tour"])[1].ravel() for x in values.values()]
            factors.append(self.ess / np.fmin.reduce(np.concatenate(sizes), initial=records.size))
        if self.evidence_se:
            stats = {name: records[name] for name in records.dtype.names or ()}
            _, se = log_evidence(tour_lengths(stats | {"log_c": np.zeros(records.shape)}))
            factors.append((se / self.evidence_se) ** 2)
        return max(factors)

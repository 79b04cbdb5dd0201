"""Which variables tell where the log density fails."""

import numpy as np

from pymc_restore.tuning.fit.learned import Learned

_FEWEST_FAILURES = 3
_STANDARD_ERRORS = 5.0
_NEARLY_AS_CLEAR = 0.7


def failing_variables(learned: Learned) -> tuple[str, ...]:
    """Name the value variables that set the failed draws of mu apart from the others."""
    result, layout = learned.exploration.round, learned.exploration.draft.layout
    failed = result.failed[learned.mixture.in_bulk(result.failed)]
    if len(failed) < _FEWEST_FAILURES:
        return ()
    low, centre, high = np.quantile(result.states, [0.16, 0.5, 0.84], axis=0)
    scores = (failed - centre) / np.where(high > low, (high - low) / 2, 1.0)
    # Failures lie to one side, or in both tails. The size of a unit normal averages 0.8.
    shifts = np.maximum(np.abs(scores.mean(axis=0)), np.abs(scores).mean(axis=0) - 0.8)
    least = max(_STANDARD_ERRORS / np.sqrt(len(failed)), _NEARLY_AS_CLEAR * shifts.max())
    telling = np.zeros(layout.flat_size, bool)
    telling[layout.order] = shifts >= least
    return tuple(name for name, where in layout.slices.items() if telling[where].any())

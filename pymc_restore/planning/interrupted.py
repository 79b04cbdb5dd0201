"""The draws of tuning's latest round, for a user who would not wait for more."""

from typing import Any

import numpy as np

from pymc_restore.errors import warn
from pymc_restore.flags import Flag, Normalisation
from pymc_restore.kernels.kernel import KERNEL_NAMES
from pymc_restore.model.target import Target
from pymc_restore.output.results import Results
from pymc_restore.output.stats import all_stats, constant_stats
from pymc_restore.planning.tuning import Interrupted


def output_of_round(results: Results, target: Target, stop: Interrupted) -> Any:
    """Return a round's chains as ArviZ output, cut to one length."""
    process, chains = stop.report.plan.process, stop.report.chains
    n = int(np.quantile([len(x.draws) for x in chains], 0.25, method="lower"))
    if not n:
        raise KeyboardInterrupt
    states, records = map(
        np.array, zip(*((x.states[:n], x.draws[:n]) for x in chains if len(x.draws) >= n))
    )
    copies = np.concatenate([x.copies[:n] for x in chains if len(x.draws) >= n])
    states = states.reshape(records.size, -1)
    states, excess = process.to_model(states, copies)
    records["logp"] -= excess.reshape(records.shape)
    results.row_bytes(states[0])  # which notes the variables' shapes
    values = results.values(states)
    constants = constant_stats(
        process.rates.log_c,
        Flag.INTERRUPTED,
        Normalisation(unnormalised=tuple(target.unnormalised)),
        stop.traits,
    )
    warn(
        f"Ctrl-C stopped tuning, so these are the draws of its latest round: {len(records)} chains "
        f"of {n:,}. Check them with `diagnose`. To bound tuning, pass `tuning_seconds`."
    )
    return results.output(
        {name: x.reshape(records.shape + x.shape[1:]) for name, x in values.items()},
        all_stats(records, constants),
        None,
        restore_kernel=KERNEL_NAMES[process.kernel.kind],
        restore_holding_rate=process.rates.holding_rate,
        restore_stopped_by="Ctrl-C",
    )

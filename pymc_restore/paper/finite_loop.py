"""The compiled loop for a finite state space."""

from typing import NamedTuple

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.jit.decorators import entry
from pymc_restore.process.tallies import Output, end_tour, record


class Table(NamedTuple):
    """The local rates in compressed rows, summed along each row, with kappa, log p and mu's CDF."""

    starts: Array
    columns: Array
    cumulative: Array
    kappa: Array
    logp: Array
    mu: Array


@entry
def advance_finite(
    table: Table,
    rng: np.random.Generator,
    states: Array,
    x: Array,
    out: Output,
    interval: float,
    floor: float,
    jumps: int,
) -> None:
    """Make up to `jumps` jumps. With a `floor` above zero, its events give exact draws."""
    state = states[0]
    while out.filled[0] < len(out.draws) and jumps > 0:
        if state["hold"] > state["wait"]:
            state["hold"] -= state["wait"]
            state["wait"] = interval
            record(state, x, out)
            continue
        jumps -= 1
        state["wait"] -= state["hold"]
        state["hold"] = 0.0
        i = int(x[0])
        level = rng.random() * state["total"]
        if state["tour"] < 0 or level < table.kappa[i]:
            if state["tour"] >= 0 and level < floor:
                record(state, x, out)
            end_tour(state)
            i = np.searchsorted(table.mu, rng.random() * table.mu[-1], side="right")
        else:
            row = table.cumulative[table.starts[i] : table.starts[i + 1]]
            k = min(np.searchsorted(row, level - table.kappa[i], side="right"), row.size - 1)
            i = table.columns[table.starts[i] + k]
            state["local_moves"] += 1
        leaving = (
            table.cumulative[table.starts[i + 1] - 1]
            if table.starts[i + 1] > table.starts[i]
            else 0.0
        )
        x[0], state["logp"], state["total"] = i, table.logp[i], table.kappa[i] + leaving
        state["hold"] = rng.standard_exponential() / max(state["total"], 1e-300)
        state["length"] += state["hold"]

"""Mass that lies against the end of a table, beyond which the density was taken for zero."""

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.errors import BeyondTable
from pymc_restore.model.code.interpreter import Interpreter
from pymc_restore.model.target import Target

_FELT = 2e-3  # of the mass
_MOST_CHECKED = 16


def _chance_of_passing(target: Target, state: Array, logp: float) -> float:
    """Return the chance that a move to a state would stand, if the tables went on level."""
    point = target.layout.to_point(target.layout.to_flat(state, target.initial))
    try:
        (beyond,) = Interpreter(target.values, [target.indices.clipped])(*point.values())
    except BeyondTable:  # inside a loop, where nothing is clipped
        return 1.0
    except Exception:  # something else rules it out too
        return 0.0
    return float(np.exp(np.minimum(np.fmax(beyond - logp, -np.inf), 0)))


def against_edges(target: Target, states: Array, rng: np.random.Generator) -> tuple[str, ...]:
    """Name the value variables that take an index beyond its table from many of some draws."""
    layout, found = target.layout, []
    for name in filter(layout.places.__contains__, target.indices.names):
        columns, moved, rows = layout.places[name].ravel(), states.copy(), np.arange(len(states))
        places = rng.choice(columns, len(states))
        steps = np.where(places < layout.n_discrete, 1.0, 0.5 * states.std(axis=0)[places])
        moved[rows, places] += steps * rng.choice([-1, 1], len(states))
        cells = layout.to_flat(moved)[:, layout.order]
        inside = ((cells >= layout.lower) & (cells <= layout.upper)).all(axis=1)
        if (stopped := np.flatnonzero(inside & (target.evaluate(moved) == -np.inf))).size:
            some = stopped[:_MOST_CHECKED]
            chances = [
                _chance_of_passing(target, *x)
                for x in zip(moved[some], target.evaluate(states[some]))
            ]
            share = 2 * columns.size * np.mean(chances) * stopped.size / len(states)
            found += [name] * bool(share > _FELT and stopped.size > 1)
    return tuple(found)

"""One chain's draws, one at a time, for a driver that asks for them that way."""

from collections.abc import Mapping

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.model.target import Target
from pymc_restore.process.chain import Chain, Process, Snapshot, stalled
from pymc_restore.process.sweep import sweep
from pymc_restore.process.tallies import DRAW, STATE

Draw = tuple[dict[str, Array], Array, tuple]  # the sampled variables, the state, its record


class Feed:
    """Computes draws in batches, since entering compiled code costs more than a cheap draw."""

    def __init__(
        self, target: Target, process: Process, rng: np.random.Generator, patience: int
    ) -> None:
        self._chain, self._process, self._patience = Chain(target, process, rng), process, patience
        self._layout = target.layout
        # With no draws asked for, this only loads the compiled loop.
        self._stock(*self._chain.run(0, 1.0)[:2])

    def _stock(self, states: Array, records: Array) -> None:
        self._states, self._records, self._used = states, records, 0
        self._tuples = records.tolist()
        layout = self._layout
        values = layout.to_point(layout.completed(layout.to_flat(states)))
        variables = layout.variables if layout.complete else layout.sampled
        self._values = {v.name: values[v.name] for v in variables}

    def _take(self) -> Draw:
        i, self._used = self._used, self._used + 1
        return (
            {name: x[i, ...] for name, x in self._values.items()},
            self._states[i],
            self._tuples[i],
        )

    @property
    def batch(self) -> tuple[Array, int]:
        """The states that were computed together, and the place of the latest draw among them."""
        return self._states, self._used - 1

    def next(self, interval: float, batch: int) -> Draw:
        """Return the state after a further `interval`, of a process that owns every variable."""
        if self._used == len(self._records):
            self._chain.state["wait"] = interval
            stretch = self._chain.run(batch, interval, max_calls=self._patience * batch)
            if not len(stretch.draws):
                raise stalled(self._patience * batch, self._process)
            self._stock(stretch.states, stretch.draws)
        return self._take()

    def next_given(self, point: Mapping[str, Array], duration: float, tune: bool) -> Draw:
        """Update a block of the variables, given the others in `point`."""
        chain = self._chain
        chain.state["gain"] = 0.05 if tune and self._process.kernel.step is None else 0.0
        record = sweep(chain, self._process, self._layout.flatten(point), duration, self._patience)
        self._stock(chain.x[None].copy(), np.array([record]))
        return self._take()

    def save(self) -> list[Array]:
        """Return all but the generator's state, as arrays that PyMC can compare."""
        x, scalars, pool, _ = self._chain.snapshot()
        waiting = self._states[self._used :], self._records[self._used :].view(np.int64)
        return [x, scalars.view(np.int64), pool, *waiting]

    def load(self, saved: list[Array]) -> None:
        """Go back to what `save` returned."""
        x, scalars, pool, states, records = saved
        rng = dict(self._chain.rng.bit_generator.state)
        self._chain.restore(Snapshot(x, scalars.view(STATE), pool, rng))
        self._stock(states, records.view(DRAW))

"""The stats of one draw at a time, as a step method gives them to PyMC."""

from typing import Any

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.model.python.memory import derived_shapes, derived_values
from pymc_restore.model.target import Target
from pymc_restore.modes.labels import UNLISTED, Labels
from pymc_restore.output.stats import DRAW_NAMES, mode_stats, storable, stored_type
from pymc_restore.process.tallies import DRAW

_MOST_ELEMENTS = 100  # of a derived value, each of which is a stat of its own
_TAKEN = ("lp", "diverging", "warning", "tune")


class StepStats:
    """Names a plan's stats, and finds those that depend on a draw's state a batch at a time.

    A step that is not `alone` has none whose name another step might have too.
    """

    def __init__(
        self, target: Target, labels: Labels | None, constants: dict[str, Any], alone: bool
    ) -> None:
        self._target, self._labels, self._constants, self._alone = target, labels, constants, alone
        self._elements = {
            (storable(name) + "_" * (name in _TAKEN) + (str(list(index)) if index else "")): (
                name,
                index,
            )
            for name, shape in (derived_shapes(target) if alone else {}).items()
            for index in list(np.ndindex(shape))[:_MOST_ELEMENTS]
        }
        self._states: Array | None = None
        self._rows: list[dict[str, Any]] = []
        self.divergences = 0  # of the chain so far

    @property
    def dtypes(self) -> dict[str, type]:
        """The type of each stat."""
        dtypes: dict[str, type] = {name: DRAW[i].type for i, name in enumerate(DRAW_NAMES)}
        dtypes |= {name: stored_type(name, value) for name, value in self._constants.items()}
        if self._labels:
            dtypes |= dict.fromkeys(mode_stats(self._labels, np.array([UNLISTED])), np.int32)
        if self._alone:
            dtypes |= dict.fromkeys(["lp", *self._elements], np.float64) | {"diverging": np.bool_}
        return dtypes

    def _of_states(self, states: Array) -> list[dict[str, Any]]:
        columns = mode_stats(self._labels, self._labels.modes(states)) if self._labels else {}
        derived = derived_values(self._target, states) if self._elements else {}
        columns |= {
            stat: derived[name][:, *index] for stat, (name, index) in self._elements.items()
        }
        rows = zip(*(x.tolist() for x in columns.values())) if columns else [()] * len(states)
        return [dict(zip(columns, row), **self._constants) for row in rows]

    def of(self, record: tuple, states: Array, index: int) -> dict[str, Any]:
        """Return the stats of the draw at an index of a batch of states."""
        if states is not self._states:
            self._states, self._rows = states, self._of_states(states)
        stats: dict[str, Any] = dict(zip(DRAW_NAMES, record), **self._rows[index])
        if self._alone:
            before, self.divergences = self.divergences, stats["restore_divergences"]
            stats["lp"], stats["diverging"] = stats["restore_logp"], self.divergences > before
        return stats

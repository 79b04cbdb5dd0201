"""A model's draws as the output that `pm.sample` would give."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from pymc_restore._compat import from_groups
from pymc_restore.backends.pymc.description import data_groups, labels
from pymc_restore.backends.pymc.mapping import ToVariables, output_names
from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.errors import warn
from pymc_restore.output.container import PATH_GROUP, dataset, path_dim


class Results:
    """Maps states to the variables that the user asked for, and labels them.

    Once one state has been mapped, a deterministic that raises is NaN, and the run is kept.
    """

    def __init__(self, model: Any, layout: Layout, var_names: Sequence[str] | None) -> None:
        self._model, self._layout = model, layout
        names = output_names(model, var_names)
        self._to_variables = ToVariables(model, layout, names)
        self._singly = {name: ToVariables(model, layout, [name]) for name in names}
        self._shapes: dict[str, tuple[int, ...]] = {}
        self._failures: dict[str, str] = {}

    def row_bytes(self, state: Array) -> int:
        """Map one state, so that errors come before sampling, and return what a draw takes."""
        example = self._to_variables(self._layout.to_flat(state[None]))
        self._shapes = {name: x.shape[1:] for name, x in example.items()}
        return state.nbytes + sum(x.nbytes for x in example.values())

    def values(self, states: Array) -> dict[str, Array]:
        """Return an array for each variable, with the leading axes of `states`."""
        flat = self._layout.to_flat(states)
        with suppress(Exception):  # tried again below, a variable at a time
            values = self._to_variables(flat)
            if all(x.shape[flat.ndim - 1 :] == self._shapes[name] for name, x in values.items()):
                return values
        table = flat.reshape(-1, flat.shape[-1])
        return {
            name: self._salvage(name, table).reshape(flat.shape[:-1] + shape)
            for name, shape in self._shapes.items()
        }

    def _salvage(self, name: str, flat: Array) -> Array:
        """Evaluate one variable, halving the rows to find those at which it fails."""
        try:
            values = self._singly[name](flat)[name]
            if values.shape[1:] != self._shapes[name]:
                raise ValueError("its shape changes from draw to draw")
            return values
        except Exception as error:
            if len(flat) == 1:
                self._failures.setdefault(name, str(error).partition("\n")[0])
                return np.full((1, *self._shapes[name]), np.nan)
        return np.concatenate([self._salvage(name, half) for half in np.array_split(flat, 2)])

    def output(
        self,
        values: dict[str, Array],
        stats: dict[str, Array],
        path: dict[str, Array] | None = None,
        **attrs: Any,
    ) -> Any:
        """Return ArviZ output. `attrs` go on the posterior and on the stats."""
        for name, error in self._failures.items():
            warn(f"{name!r} could not be computed for some draws, and is NaN there: {error}")
        coords, dims = labels(self._model)
        groups = {
            "posterior": dataset(values, coords=coords, dims=dims, **attrs),
            "sample_stats": dataset(stats, **attrs),
        }
        try:
            for name, arrays in data_groups(self._model).items():
                groups[name] = dataset(arrays, [], coords, dims)
        except Exception as error:  # the user has the data, but not the draws
            warn(f"The model's data could not be copied to the output: {error}")
        if path is not None:
            groups[PATH_GROUP] = dataset(path, [path_dim(values, dims)], coords, dims)
        return from_groups(**groups)

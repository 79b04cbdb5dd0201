"""A model's draws as the output that `pm.sample` would give."""

from collections.abc import Sequence
from typing import Any

from pymc_restore._compat import from_groups
from pymc_restore._jit import Array
from pymc_restore.output.container import PATH_GROUP, dataset
from pymc_restore.target.description import data_groups, labels
from pymc_restore.target.layout import Layout
from pymc_restore.target.mapping import ToVariables, output_names


class Results:
    """Maps states to the variables that the user asked for, and labels them."""

    def __init__(self, model: Any, layout: Layout, var_names: Sequence[str] | None) -> None:
        self._model, self._layout = model, layout
        self._to_variables = ToVariables(model, layout, output_names(model, var_names))

    def values(self, states: Array) -> dict[str, Array]:
        """Return an array for each variable, with the leading axes of `states`."""
        return self._to_variables(self._layout.to_flat(states))

    def output(
        self,
        values: dict[str, Array],
        stats: dict[str, Array],
        path: dict[str, Array] | None = None,
        **attrs: Any,
    ) -> Any:
        """Return ArviZ output. `attrs` go on the posterior and on the stats."""
        coords, dims = labels(self._model)
        groups = {
            "posterior": dataset(values, coords=coords, dims=dims, **attrs),
            "sample_stats": dataset(stats, **attrs),
        }
        for name, arrays in data_groups(self._model).items():
            groups[name] = dataset(arrays, [], coords, dims)
        if path is not None:
            groups[PATH_GROUP] = dataset(path, ["jump"], coords, dims)
        return from_groups(**groups)

"""A model's draws as the output that `pm.sample` would give."""

import math
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from pymc_restore._compat import from_groups
from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.errors import warn
from pymc_restore.model.description import add_log_densities, data_groups, labels
from pymc_restore.model.mapping import ToVariables, output_names
from pymc_restore.model.python.memory import afresh, derived_shapes, derived_values
from pymc_restore.model.target import Target
from pymc_restore.output.container import PATH_GROUP, SAMPLE_DIMS, dataset, path_dim

_DENSITIES = ("log_likelihood", "log_prior")
_TIMED_SECONDS, _MOST_TIMED = 0.02, 256


def read_idata_kwargs(given: Any) -> dict[str, Any]:
    """Check `idata_kwargs`."""
    known = [*_DENSITIES, "coords", "dims"]
    if not isinstance(given, Mapping | None):
        raise TypeError(f"`idata_kwargs` must be a dict, not {given!r}.")
    if unknown := [key for key in given or {} if key not in known]:
        raise ValueError(f"`idata_kwargs` has {unknown}, but takes only {known}.")
    return dict(given or {})


def labelled_output(
    model: Any,
    options: dict[str, Any],
    values: dict[str, Array],
    stats: dict[str, Array],
    path: dict[str, Array] | None = None,
    **attrs: Any,
) -> Any:
    """Return a model's draws as ArviZ output, with any coords and dims among the `options`."""

    def labelled(
        values: dict[str, Array], leading: Sequence[str] = SAMPLE_DIMS, **attrs: Any
    ) -> Any:
        try:
            coords, dims = labels(model)
            coords |= options.get("coords") or {}
            dims |= options.get("dims") or {}
            return dataset(values, leading, coords, dims, **attrs)
        except (TypeError, ValueError) as error:  # draws outweigh their labels
            warn(f"The model's coords could not be used, so the output has none: {error}")
            return dataset(values, leading, **attrs)

    sampled = dataset(stats, **attrs)
    groups = {
        "posterior": labelled(values, **attrs).assign_coords(sampled.coords),
        "sample_stats": sampled,
    }
    try:
        for name, arrays in data_groups(model).items():
            groups[name] = labelled(arrays, [])
    except Exception as error:  # the user has the data, but not the draws
        warn(f"The model's data could not be copied to the output: {error}")
    if path is not None:
        groups[PATH_GROUP] = labelled(path, [path_dim(values, model.named_vars_to_dims)])
    return from_groups(**groups)


class Results:
    """Maps states to the variables that the user asked for, and labels them.

    Once one state has been mapped, a deterministic that raises is NaN, and the run is kept. The
    derived values of a `target`'s black boxes count as variables.
    """

    def __init__(
        self,
        model: Any,
        layout: Layout,
        var_names: Sequence[str] | None,
        idata_kwargs: dict[str, Any] | None = None,
        target: Target | None = None,
    ) -> None:
        self.model, self._layout, self._options = model, layout, idata_kwargs or {}
        self._target, self.calls, self.is_hurried = target, 0, False
        self.width = layout.flat_size  # of a draw, with any labels that were summed out
        self._wanted = [var_names] if isinstance(var_names, str) else var_names
        self._select(output_names(model, self._wanted, self._derived_names()))
        self._shapes: dict[str, tuple[int, ...]] = {}
        self._failures: dict[str, str] = {}
        self._free = [rv.name for rv in model.free_RVs]
        if any(map(self._options.get, _DENSITIES)) and var_names and not self.has_free_variables:
            raise ValueError(
                "The log densities in `idata_kwargs` need the draws of every free variable. Add "
                "them to `var_names`."
            )

    def _derived_names(self) -> list[str]:
        """Name the derived values, if `var_names` may mean some. Only a call can show them."""
        target = self._target
        if not (target and target.logged and set(self._wanted or ()) - set(self.model.named_vars)):
            return []
        with afresh(target):
            target.evaluate(target.initial[None, self._layout.order])
        return list(derived_shapes(target)) or list(self._wanted or ())

    def _select(self, names: list[str]) -> None:
        self._names, self._to_variables = names, ToVariables(self.model, self._layout, names)
        self._singly = {name: ToVariables(self.model, self._layout, [name]) for name in names}

    @property
    def has_free_variables(self) -> bool:
        """Whether all the free variables are among those returned."""
        return set(self._free) <= set(self._names)

    def _derived_shapes(self) -> dict[str, tuple[int, ...]]:
        shapes = derived_shapes(self._target) if self._target else {}
        return {name: x for name, x in shapes.items() if name in (self._wanted or shapes)}

    def row_bytes(self, state: Array, emptied: bool = False) -> int:
        """Map one state, so that errors come before sampling, and return what a draw takes.

        States may be `emptied` into the output, and so not be held beside it.
        """
        example = self._to_variables(self._layout.to_flat(state[None]))
        self._shapes = {name: x.shape[1:] for name, x in example.items()}
        of_variables = sum(x.nbytes for x in example.values())
        of_variables += 8 * sum(map(math.prod, self._derived_shapes().values()))
        return (
            max(state.nbytes, of_variables)
            if emptied and self.has_free_variables
            else state.nbytes + of_variables
        )

    def seconds_each(self, state: Array) -> float:
        """Time the mapping of one state among many."""
        n, seconds = 1, 0.0
        self._variables(np.tile(state, (2, 1)))  # which compiles
        while seconds < _TIMED_SECONDS and n < _MOST_TIMED:
            n, start = 4 * n, time.perf_counter()
            self._variables(np.tile(state, (n, 1)))
            seconds = time.perf_counter() - start
        return seconds / n

    def hurry(self) -> None:
        """From now on, give the free variables alone."""
        skipped = [x for x in (*self._names, *self._derived_shapes()) if x not in self._free]
        self._target, self.is_hurried = None, True
        self._select(self._free)
        self._shapes = {name: x for name, x in self._shapes.items() if name in self._free}
        if skipped:
            warn(
                f"Ctrl-C came while {', '.join(skipped)} were being computed, so the output "
                "has only the free variables. `pm.compute_deterministics` gives the rest."
            )

    def values(self, states: Array) -> dict[str, Array]:
        """Return an array for each variable, with the leading axes of `states`."""
        values, shapes = self._variables(states), self._derived_shapes()
        if self._target and shapes:
            derived = derived_values(self._target, states.reshape(-1, states.shape[-1]))
            for name, shape in shapes.items():
                free_name = name + "_" * (name in self.model.named_vars)
                values[free_name] = derived[name].reshape(states.shape[:-1] + shape)
        return values

    def _variables(self, states: Array) -> dict[str, Array]:
        flat = self._layout.to_flat(states)
        with suppress(Exception):  # tried again below, a variable at a time
            values = self._to_variables(flat)
            shapes = {name: x.shape[flat.ndim - 1 :] for name, x in values.items()}
            if shapes == shapes | self._shapes:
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
        return labelled_output(self.model, self._options, values, stats, path, **attrs)

    def add_log_densities(self, idata: Any) -> None:
        """Add the pointwise groups that `idata_kwargs` asks for."""
        for group in filter(self._options.get, _DENSITIES):
            try:
                add_log_densities(idata, self.model, group, self._options[group])
            except Exception as error:
                warn(f"The group {group} could not be computed: {error}")

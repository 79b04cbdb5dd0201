"""Arrays as ArviZ groups."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np
import xarray as xr

from pymc_restore._version import __version__
from pymc_restore.core.arrays import Array
from pymc_restore.errors import warn
from pymc_restore.output.stats import FORMAT, PREFIX, storable

PATH_GROUP = "restore_path"
SAMPLE_DIMS = ("chain", "draw")


def path_dim(names: Iterable[Any], dims: Mapping[str, Sequence[str | None]] | None) -> str:
    """Name the path's own dimension, given the model's variables and their dims."""
    taken = {*names, *(dim for axes in (dims or {}).values() for dim in axes)}
    return PREFIX + "jump" if "jump" in taken else "jump"


def _fits(dim: Any, length: int, lengths: dict, coords: Mapping[str, Any]) -> bool:
    labelled = coords.get(dim) is None or len(coords[dim]) == length
    return labelled and lengths.get(dim, length) == length


def _plain_labels(labels: Any) -> Any:
    """Write the tuples of a MultiIndex as strings, which ArviZ can print and netCDF can store."""
    if labels is None or not any(isinstance(x, tuple | np.ndarray) for x in labels[:1]):
        return labels
    return np.array([", ".join(map(str, x)) for x in labels])


def dataset(
    values: Mapping[str, Array],
    leading: Sequence[str] = SAMPLE_DIMS,
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, Sequence[str | None]] | None = None,
    **attrs: Any,
) -> xr.Dataset:
    """Label arrays that share their leading axes, with ArviZ's default names for the others.

    A name that xarray would refuse is replaced, with a warning: draws outweigh their labels.
    """
    variables, coords = {}, {storable(dim): _plain_labels(x) for dim, x in (coords or {}).items()}
    dims = {
        storable(name): [x and storable(x) for x in axes] for name, axes in (dims or {}).items()
    }
    values = {storable(name): x for name, x in values.items()}
    lengths: dict[str, int] = {}
    for name, array in values.items():
        if name in leading:
            warn(f"{name!r} is the name of a dimension, so that variable is now '{name}_'.")
        given = [*(dims or {}).get(name, ()), *[None] * array.ndim]
        axes = []
        for i, length in enumerate(array.shape[len(leading) :]):
            dim = wanted = given[i] or f"{name}_dim_{i}"
            # Data may be their own dim's labels, but no draws can be.
            taken = dim in leading or (
                dim in values and (leading or values[dim].shape != (length,))
            )
            if taken or not _fits(dim, length, lengths, coords):
                dim = f"{name}_dim_{i}"
                while dim in values or not _fits(dim, length, lengths, coords):
                    dim += "_"
                warn(
                    f"Axis {i} of {name!r} has length {length} and does not fit the dim "
                    f"{wanted!r}, so it is called {dim!r}. Check the model's dims and coords."
                )
            axes.append(dim)
            lengths[dim] = length
        variables[name + "_" * (name in leading)] = ([*leading, *axes], array)
        if tuple(leading) == SAMPLE_DIMS:  # an index of jumps would be as large as the path
            lengths.update(zip(leading, array.shape))
    labels = {
        dim: np.arange(length) if coords.get(dim) is None else coords[dim]
        for dim, length in lengths.items()
        if dim not in variables
    }
    attrs |= {"sample_dims": list(SAMPLE_DIMS)} if tuple(leading) == SAMPLE_DIMS else {}
    attrs |= {
        "created_at": datetime.now(UTC).isoformat(),
        "inference_library": "pymc_restore",
        "inference_library_version": __version__,
        PREFIX + "format": FORMAT,
    }
    return xr.Dataset(variables, labels, attrs)


def path_columns(
    chain: Array, holding_time: Array, tour: Array | None, regenerated: Array | None
) -> dict[str, Array]:
    """Name the path group's own columns."""
    columns = dict(chain=chain, holding_time=holding_time, tour=tour, regenerated=regenerated)
    return {PREFIX + name: column for name, column in columns.items() if column is not None}

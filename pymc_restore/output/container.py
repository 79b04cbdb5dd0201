"""Arrays as ArviZ groups."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np
import xarray as xr

from pymc_restore._jit import Array
from pymc_restore._version import __version__
from pymc_restore.output.stats import FORMAT, PREFIX

PATH_GROUP = "restore_path"
SAMPLE_DIMS = ("chain", "draw")


def dataset(
    values: Mapping[str, Array],
    leading: Sequence[str] = SAMPLE_DIMS,
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, Sequence[str | None]] | None = None,
    **attrs: Any,
) -> xr.Dataset:
    """Label arrays that share their leading axes, with ArviZ's default names for the others."""
    variables, labels = {}, {}
    for name, array in values.items():
        given = [*(dims or {}).get(name, ()), *[None] * array.ndim]
        own = [given[i] or f"{name}_dim_{i}" for i in range(array.ndim - len(leading))]
        variables[name] = ([*leading, *own], array)
        for dim, length in zip([*leading, *own], array.shape):
            if dim != "jump":  # an index of jumps would be as large as the path
                labels[dim] = (coords or {}).get(dim, np.arange(length))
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

"""The labels and data that go with a model's draws."""

from typing import Any

import numpy as np
import pymc
from pymc.backends.arviz import (
    coords_and_dims_for_inferencedata,
    find_constants,
    find_observations,
)

from pymc_restore._compat import SCALAR_OBSERVATION_NDIM
from pymc_restore.core.arrays import Array


def labels(model: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the model's coords and dims."""
    return coords_and_dims_for_inferencedata(model)


def data_groups(model: Any) -> dict[str, dict[str, Array]]:
    """Return the arrays that `pm.sample` puts in `observed_data` and `constant_data`."""
    observed = {
        name: np.array(x, ndmin=SCALAR_OBSERVATION_NDIM)
        for name, x in find_observations(model).items()
    }
    constant = {name: np.array(x) for name, x in find_constants(model).items()}
    groups = {"observed_data": observed, "constant_data": constant}
    return {name: arrays for name, arrays in groups.items() if arrays}


def add_log_densities(idata: Any, model: Any, group: str, names: Any) -> None:
    """Add the group "log_likelihood" or "log_prior", for some variables, or all if True."""
    compute = getattr(pymc.stats, f"compute_{group}")
    compute(idata, var_names=None if names is True else names, model=model, progressbar=False)

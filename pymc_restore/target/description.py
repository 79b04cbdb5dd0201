"""The labels and data that go with a model's draws."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import coords_and_dims_for_inferencedata

from pymc_restore._compat import group


def labels(model: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the model's coords and dims."""
    return coords_and_dims_for_inferencedata(model)


def data_groups(model: Any) -> dict[str, xr.Dataset]:
    """Return the groups `observed_data` and `constant_data`, as `pm.sample` writes them."""
    converted = pm.to_inference_data(prior={"_": np.zeros(1)}, model=model)
    groups = {name: group(converted, name) for name in ("observed_data", "constant_data")}
    return {name: dataset for name, dataset in groups.items() if dataset}

"""Every difference between the supported versions of PyMC and ArviZ."""

import warnings
from pathlib import Path
from typing import Any

import arviz
import numpy as np
import pandas as pd
import pymc
import pytensor
import xarray as xr

PYMC_MAJOR = int(pymc.__version__.split(".")[0])
ARVIZ_MAJOR = int(arviz.__version__.split(".")[0])

# Earlier versions have the LKJ normalising constant with the wrong sign.
LKJ_IS_NORMALISED = (PYMC_MAJOR, int(pymc.__version__.split(".")[1])) >= (6, 4)

# ArviZ 0 stores a single observation as a vector.
SCALAR_OBSERVATION_NDIM = int(ARVIZ_MAJOR == 0)

_OLD_NAMES = {} if ARVIZ_MAJOR else {"ci_prob": "hdi_prob"}

if ARVIZ_MAJOR > 0:
    from arviz_stats.base import array_stats


def cache_folders() -> list[Path]:
    """Return our part of PyTensor's cache for numba, or nothing if that is turned off."""
    folder = Path(pytensor.config.base_compiledir, "numba", "pymc_restore")
    return [folder] if pytensor.config.numba__cache else []


def pareto_shape(values: np.ndarray) -> float:
    """Return Pareto k of the upper tail of positive values, as in Pareto-smoothed sampling."""
    log_values = np.log(values)
    if np.ptp(np.sort(log_values)[-min(values.size // 5, int(3 * values.size**0.5)) :]) < 1e-9:
        return -np.inf  # a level tail, which ArviZ refuses to fit
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        if ARVIZ_MAJOR == 0:
            return float(arviz.psislw(log_values)[1])
        return float(array_stats.psislw(-log_values)[1])


def arviz_summary(posterior: xr.Dataset, **options: Any) -> pd.DataFrame:
    """Return ArviZ's summary as a plain, unrounded table."""
    # ArviZ 1 cannot take quantiles of booleans.
    posterior = posterior.map(lambda x: x.astype(float) if x.dtype == bool else x)
    with np.errstate(all="ignore"):
        if ARVIZ_MAJOR == 0 and options.pop("ci_kind", "hdi") != "hdi":
            raise ValueError('Before ArviZ 1, `ci_kind` can only be "hdi".')
        options = {_OLD_NAMES.get(name, name): x for name, x in options.items()}
        return pd.DataFrame(arviz.summary(posterior, round_to="none", **options))


def arviz_convergence(posterior: xr.Dataset) -> tuple[float, float]:
    """Return the largest R-hat and the smallest bulk ESS, of the elements that vary."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        found = (function(posterior.astype(float)) for function in (arviz.rhat, arviz.ess))
        rhat, ess = (np.concatenate([x[name].values for name in posterior], None) for x in found)
    return float(np.fmax.reduce(rhat)), float(np.fmin.reduce(ess))


def group(idata: Any, name: str) -> xr.Dataset | None:
    """Return a group of an InferenceData or a DataTree as a Dataset, or None if it is absent."""
    if not hasattr(idata, "groups"):
        raise TypeError(
            f"Expected ArviZ output, as `pm.sample` returns it, not {type(idata).__name__}."
        )
    if name not in idata:
        return None
    found = idata[name]
    return found.to_dataset() if isinstance(found, xr.DataTree) else found


def with_posterior(idata: Any, posterior: xr.Dataset) -> Any:
    """Return output that has another posterior, and shares the other groups' arrays."""
    names = idata.children if isinstance(idata, xr.DataTree) else idata.groups()
    groups: dict[str, Any] = {name: group(idata, name) for name in names}
    return from_groups(**groups | {"posterior": posterior})


def from_groups(**groups: xr.Dataset) -> Any:
    """Return the container that `pm.sample` uses."""
    if ARVIZ_MAJOR > 0:
        return xr.DataTree.from_dict(groups)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The group .* is not defined in the InferenceData scheme")
        return arviz.InferenceData(**groups)
